"""Newton-Krylov steps, for a Jacobian J that is known only by its products.

The step's system is factored with a diagonal sketch S in place of J. What that leaves out acts as a
further force u = −(J − S) dz. If dz₀ is the step with S, and R u the response to a force, then

    u + (J − S) R u = −(J − S) dz₀,    dz = dz₀ + R u.

GMRES finds u, in SciPy's restarted form GCROT(m, k). So the constraints hold exactly at every
iterate, and GMRES's residual is that of the forces.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, gcrotmk

from vicvx.arrays import Matrix, Vector, norm
from vicvx.linalg.step_system import Solve

FORCING = 1e-2  # the relative residual of a step; one of 1e-3 took longer in all
BASIS, KEPT, RESTARTS = 20, 10, 20  # vectors in a cycle, and those carried over to the next
SAMPLES = 8  # random products, which show the lengths of the rows to about a quarter


class MatrixFree:
    """J as its product with a vector. `sketch` is a diagonal matrix of about its size."""

    def __init__(self, times: Callable[[Vector], Vector], sketch: Matrix) -> None:
        self._times, self.sketch, self.shape = times, sketch, sketch.shape

    @classmethod
    def of(cls, times: Callable[[Vector], Vector], sizes: Vector) -> "MatrixFree":
        """The sketch has the length of each row, with the columns in the units `sizes`."""
        moves = np.random.default_rng(0).choice([-1.0, 1.0], (SAMPLES, sizes.size)) * sizes
        lengths = np.sqrt(np.mean([times(move) ** 2 for move in moves], axis=0))
        slopes = lengths / np.where(sizes > 0, sizes, np.inf)
        return cls(times, sp.diags_array(slopes, format="csr"))

    def __matmul__(self, v: Vector) -> Vector:
        return self._times(v)


class _Overflow(ArithmeticError):
    """SciPy would raise on it. A step of NaN fails as any other does."""


def explicit(J: Matrix) -> Matrix:
    """J if it has entries, else its sketch."""
    return J.sketch if isinstance(J, MatrixFree) else J


def by_gmres(J: MatrixFree, box: Vector, solve_sketch: Solve) -> Solve:
    n = J.sketch.shape[0]
    is_free = box[:n] < np.inf

    def left_out(dz: Vector) -> Vector:
        force = np.where(is_free, J @ dz[:n] - J.sketch @ dz[:n], 0.0)
        if not norm(force) < np.inf:
            raise _Overflow
        return force

    def solve(a: Vector, b: Vector) -> tuple[Vector, Vector]:
        def response(u: Vector) -> tuple[Vector, Vector]:
            return solve_sketch(np.pad(u, (0, a.size - n)), np.zeros(b.size))

        dz, d_rows = solve_sketch(a, b)
        system = LinearOperator((n, n), lambda u: u + left_out(response(u)[0]), dtype=float)
        # A force against a stiff bound moves nothing, so it must not loosen the goal.
        goal = FORCING * (norm(a / (1 + box)) + norm(b))
        try:
            u = gcrotmk(
                system, -left_out(dz), rtol=0, atol=goal, m=BASIS, k=KEPT, maxiter=RESTARTS
            )[0]
        except _Overflow:
            u = np.full(n, np.nan)
        more_dz, more_rows = response(u)
        return dz + more_dz, d_rows + more_rows

    return solve
