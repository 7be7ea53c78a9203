"""Josephy's Newton method (1979), with Clarabel for each linearized inequality.

It is the search on curved sets, where an interior-point solver finds the face that binds far more
surely than semismooth steps do. They add the digits that it lacks. The way to each linearized
solution is halved until the KKT residual falls. It needs a monotone F.
"""

from collections.abc import Iterator

import numpy as np

from vicvx.arrays import clip, dot, largest
from vicvx.conic.form import Kind, PrimalDual
from vicvx.kkt.system import KKT, Point
from vicvx.linalg.matrix_free import MatrixFree
from vicvx.projection.solvers.base import Request
from vicvx.projection.solvers.bench import SolverBench
from vicvx.projection.solvers.with_clarabel import Clarabel, is_symmetric

TOLERANCE = 1e-11  # on a curved side, the error of x is about the root of the gap
# The entries of a semidefinite cone, beyond which the gap program is far slower than smoothing.
LARGEST_MATRIX = 300
LENGTHS = 0.5 ** np.arange(6)  # a shorter step is not worth a solve
NONLINEAR = 0.1  # the share of the residual that F's bending must explain for another step to help


def josephy_path(kkt: KKT, start: PrimalDual) -> Iterator[Point]:
    """Iterates until a step fails, or Clarabel's own error is what is left."""
    point, n, is_first = kkt.near(start._replace(bounds=0 * start.bounds)), kkt.form.n, True
    rows = kkt.form.rows
    has_large_matrix = np.any((rows.kind == Kind.PSD) & (rows.place >= LARGEST_MATRIX))
    while point.residual < np.inf:
        J = kkt.operator.jacobian(point.z, point.value, point.residual)
        if isinstance(J, MatrixFree) or (has_large_matrix and not is_symmetric(J)):
            return
        q = point.value.copy()
        q[:n] -= J @ point.z[:n]
        size = max(largest(point.z[:n]), largest(q)) or 1.0
        request = Request(q, size, tolerance=TOLERANCE)
        answer = SolverBench(kkt.form, J, kkt.clock).ask(Clarabel, request)
        if answer is None:
            return
        for length in LENGTHS:
            parts = zip(point.primal_dual, answer, strict=True)
            reached = PrimalDual(*(old + length * (new - old) for old, new in parts))
            trial = kkt.near(reached)
            # The start's multipliers are no guide, so its residual may be small by chance.
            if trial.residual < (np.inf if is_first else point.residual):
                break
        else:
            return
        bending = trial.value - q
        bending[:n] -= J @ trial.z[:n]
        if length == 1 and np.linalg.norm(bending) <= NONLINEAR * trial.residual:
            yield _as_it_is(kkt, reached)
            return
        yield trial
        point, is_first = trial, False


def _as_it_is(kkt: KKT, answer: PrimalDual) -> Point:
    """An interior point balances F far better than it is complementary. `near` would mix both."""
    form = kkt.form
    z = clip(answer.z, form.lower, form.upper)
    s = kkt.cones.split(form.b - form.A @ z).s
    return kkt.point(z, s, answer.rows, answer.bounds, abs(dot(s, answer.rows)) / s.size)
