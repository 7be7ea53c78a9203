"""A strongly monotone affine F on a small dense polyhedron, by DAQP's active-set method.

DAQP's tolerances are absolute. So it gets units in which M has a unit diagonal, each row of A has
length one, and the answer is of about size one. What it returns is checked by `faces.py`.
"""

import math

import daqp
import numpy as np
from numpy.typing import NDArray

from vicvx.arrays import TINY, Matrix, Vector, largest
from vicvx.clock import Clock
from vicvx.conic.form import PrimalDual
from vicvx.pivoting.faces import AffineProblem

ACTIVE, AT_LOWER, EQUALITY = 1, 2, 5  # DAQP's flags for a constraint
INFINITY = 1e30  # as DAQP writes it
DEFINITE = 1e-4  # the least pivot of Cholesky's factor, for a unit diagonal: half of the digits
FEASIBLE = 1e-12  # DAQP's absolute tolerance, for data of size one
EXACT = 1e-13  # a relative residual that needs no more work
MOST_ITERATIONS = 10  # for each constraint; it takes about one


def solution(problem: AffineProblem, guess: PrimalDual | None, clock: Clock) -> PrimalDual | None:
    """None if M is not positive definite, or DAQP fails. `guess` gives the first active set."""
    form, diagonal = problem.form, problem.M.diagonal()
    if not diagonal.min() > 0:
        return None
    unit, n = diagonal**-0.5, diagonal.size
    M = np.multiply(problem.M, unit * unit[:, None], order="C")  # DAQP would transpose any other
    if not _is_definite(M):
        return None
    q, A = problem.q * unit, np.multiply(problem.A, unit, order="C")
    length = np.sqrt(np.einsum("ij,ij->i", A, A))
    A /= length[:, None]
    side_unit = np.concatenate([unit, length])
    floor = np.where(form.rows.is_equation, form.b, -np.inf)
    upper = np.concatenate([form.upper, form.b]) / side_unit
    lower = np.concatenate([form.lower, floor]) / side_unit
    size = max(largest(q), lower.max(), -upper.min()) or 1.0
    # Bounds cost DAQP a tenth of its time even if all are infinite.
    has_bounds = form.upper.min() < np.inf or form.lower.max() > -np.inf
    given = slice(0 if has_bounds or not length.size else n, None)
    z, _, flag, info = daqp.solve(
        M,
        q / size,
        A,
        np.minimum(upper[given] / size, INFINITY),
        np.maximum(lower[given] / size, -INFINITY),
        first_flags(lower, upper, guess)[given],
        is_avi=True,
        primal_tol=FEASIBLE,
        iter_limit=MOST_ITERATIONS * (upper.size + 10),
        time_limit=max(clock.remaining, TINY) if clock.remaining < math.inf else 0,
    )
    clock.check()
    if flag <= 0:
        return None
    multipliers = np.zeros(upper.size)
    multipliers[given] = info["lam"]
    return _exact(problem, z * size * unit, multipliers[:n], multipliers[n:] * size / length)


def _is_definite(M: Matrix) -> bool:
    """By NumPy's factorization, since SciPy's threads would fight those that F has woken."""
    try:
        return bool(np.linalg.cholesky(M + M.T).diagonal().min() >= DEFINITE)
    except np.linalg.LinAlgError:
        return False


def first_flags(lower: Vector, upper: Vector, guess: PrimalDual | None) -> NDArray[np.intc]:
    """The equations, and the constraints that held the guess. The bounds come before the rows."""
    flags = np.zeros(upper.size, np.intc)
    if guess is not None:
        multipliers = np.concatenate([guess.bounds, guess.rows])
        flags[(multipliers > 0) & (upper < np.inf)] = ACTIVE
        flags[(multipliers < 0) & (lower > -np.inf)] = ACTIVE | AT_LOWER
    flags[lower == upper] = EQUALITY
    return flags


def _exact(problem: AffineProblem, z: Vector, pushes: Vector, rows: Vector) -> PrimalDual | None:
    """DAQP's answer with its active bounds met exactly, and solved afresh if it is not exact."""
    is_held, side = pushes != 0, np.where(pushes > 0, problem.form.upper, problem.form.lower)
    point = problem.checked(np.where(is_held, side, z), rows, EXACT)
    return point or problem.solution_on(np.where(is_held, side, np.nan), rows != 0)
