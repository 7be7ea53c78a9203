"""The projection onto any conic form, exact to rounding.

A projection is the variational inequality with F(y) = G(y − point), so Newton's method on the KKT
system finds it. Newton starts from the last projection; only when that fails does an outside
solver supply a start. No solver is believed: every answer is judged by its KKT residual.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import TINY, Matrix, Vector, clip, dense, is_finite, largest
from vicvx.clock import Clock
from vicvx.conic.form import ConicForm, PrimalDual
from vicvx.conic.interior import interior_path
from vicvx.conic.kkt import KKT, Point
from vicvx.conic.newton import EXACT, Path, follow, sharpen
from vicvx.conic.scaling import ScaledForm
from vicvx.conic.smoothing import smoothing_path
from vicvx.errors import EmptySetError, InputError
from vicvx.metric import Metric
from vicvx.sets.projectors.base import Projector
from vicvx.sets.projectors.solvers import with_daqp
from vicvx.sets.projectors.solvers.base import Request, Solver
from vicvx.sets.projectors.solvers.with_clarabel import Clarabel
from vicvx.sets.projectors.solvers.with_osqp import OSQP

GOOD_ENOUGH = 10 * EXACT
LARGE = 2_000  # nonzeros from which a polyhedron goes to OSQP rather than Clarabel
MakeSolver = Callable[[ScaledForm, Matrix], Solver]


class ScaledProjection:
    """What projections onto one form in one metric have in common. Threads can share it."""

    def __init__(self, form: ConicForm, metric: Metric, x_sizes: Vector | None = None) -> None:
        self.original, self.metric = form, metric
        self.form = ScaledForm(form, np.broadcast_to(metric.diagonal, form.n), x_sizes)
        self.unit = unit = self.form.unit[: form.n]
        if metric.is_diagonal:
            diagonal = metric.diagonal * unit**2
            self.P = np.diag(diagonal) if form.n <= 100 else sp.diags_array(diagonal, format="csr")
        else:
            scale = sp.diags_array(unit)
            self.P = scale @ metric.as_matrix(form.n) @ scale
            self.P = dense(self.P) if form.n <= 100 else self.P


class _Distance:
    """The gradient of curvature · (½‖y − point‖²_G + step·g(y)), in scaled units."""

    def __init__(self, P: Matrix) -> None:
        self._P = self._matrix = P
        self.curvature, self.q = 1.0, np.zeros(0)

    def aim(self, q: Vector, curvature: float) -> None:
        if curvature != self.curvature:
            self.curvature, self._matrix = curvature, curvature * self._P
        self.q = curvature * q

    def value(self, z: Vector) -> Vector:
        n = self._matrix.shape[0]
        value = self.q.copy()
        value[:n] += self._matrix @ z[:n]
        return value

    def jacobian(self, z: Vector, value: Vector, residual: float) -> Matrix:
        return self._matrix

    def distrust(self) -> bool:
        return False


class IterativeProjector(Projector):
    """`forced` is a solver that must be asked first for every projection."""

    is_iterative = True

    def __init__(
        self, shared: ScaledProjection, clock: Clock, forced: MakeSolver | None = None
    ) -> None:
        self._clock, self._forced = clock, forced
        self._adopt(shared)

    def _adopt(self, shared: ScaledProjection) -> None:
        self._shared, form = shared, shared.form
        self._distance = _Distance(shared.P)
        self._kkt = KKT(form, self._distance, self._clock)
        self._solvers: dict[MakeSolver, Solver] = {}
        self._first = self._forced or (with_daqp.DAQP if with_daqp.suits(form) else None)
        self._try_osqp = form.is_polyhedral and form.sparse_A.nnz >= LARGE
        self._last: PrimalDual | None = None
        self._last_point: Point | None = None
        self._weight = 1.0  # the factor between the last multipliers and those of the inequality

    def project(self, point: Vector, step: float = 1.0) -> Vector:
        with np.errstate(all="ignore"):
            y = self._project(point, step)
            if self.error > GOOD_ENOUGH and not self._shared.form.is_polyhedral:
                y = self._project_resized(point, step, y)
        return y

    def solution(self) -> PrimalDual | None:
        if self._last is None or not self._weight:
            return None
        return self._shared.form.to_form(self._last).times(1 / self._weight)

    def resume(self, solution: PrimalDual) -> None:
        self._last, self._last_point = self._shared.form.from_form(solution), None
        self._weight = 1.0

    def _project(self, point: Vector, step: float) -> Vector:
        shared, form = self._shared, self._shared.form
        q = step * form.cost
        q[: form.n] -= shared.unit * shared.metric.apply(point)
        pull = largest(q)
        reach = max(form.extent, 0.0 if self._last is None else largest(self._last.z[: form.n]))
        # From afar the multipliers would dwarf y and round its digits away: flatten the objective.
        far = 0 < 64 * reach < pull
        curvature = max(2.0 ** round(math.log2(16 * reach / pull)), 1e-15) if far else 1.0
        self._distance.aim(q, curvature)
        self._kkt.least_size = curvature * pull + TINY
        weight = curvature * step
        if self._last is not None and weight != self._weight and self._weight:
            self._last, self._last_point = self._last.times(weight / self._weight), None
        self._weight = weight
        self._size = curvature * pull or form.extent or 1.0
        best, self.error = None, math.inf
        for candidate, error in self._candidates():
            if best is None or error < self.error:
                best, self.error = candidate, error
            if self.error <= GOOD_ENOUGH:
                break
        assert best is not None
        self._last, self._last_point = best.primal_dual, best if best.split else None
        return best.z[: form.n] * shared.unit

    def _project_resized(self, point: Vector, step: float, y: Vector) -> Vector:
        """Try again with the cones turned for the size that x has here; keep the better answer."""
        before, old = dict(self.__dict__), self._shared
        for size in (largest(y / old.unit), largest(point / old.unit)):
            if 0 < size < math.inf:
                self._adopt(ScaledProjection(old.original, old.metric, size * old.unit))
                again = self._project(point, step)
                if self.error < before["error"] / 10:
                    return again
        self.__dict__.update(before)
        return y

    def _candidates(self) -> Iterator[tuple[Point, float]]:
        """Answers with their errors, from the cheapest source to the most thorough."""
        kkt, form, last = self._kkt, self._shared.form, self._last
        if self._first is not None and (start := self._ask(self._first)) is not None:
            if self._first is with_daqp.DAQP:
                yield self._checked(start)
            yield from self._sharpened(start, thorough=self._forced is not None)
        if last is not None:
            warm = kkt.near(last) if self._last_point is None else kkt.again(self._last_point)
            yield _judged(sharpen(kkt, warm))
        zero = np.zeros(form.width)
        cold = PrimalDual(clip(zero, form.lower, form.upper), np.zeros(form.b.size), zero)
        if self._try_osqp:
            if (start := self._ask(OSQP)) is not None:
                yield from self._sharpened(start, thorough=False)
            self._try_osqp = False
        if form.is_polyhedral and form.sparse_A.nnz >= LARGE:
            yield self._followed(interior_path, cold)
        for _ in range(2):  # a kept solver that fails is rebuilt once
            was_kept = Clarabel in self._solvers
            if (start := self._ask(Clarabel)) is not None:
                yield from self._sharpened(start, thorough=True)
            self._solvers.pop(Clarabel, None)
            if not was_kept:
                break
        if self.error > 1e-9 and self._is_empty():
            raise EmptySetError
        if form.is_polyhedral and form.sparse_A.nnz < LARGE:
            yield self._followed(interior_path, cold)
        yield self._followed(smoothing_path, cold)

    def _ask(self, make: MakeSolver) -> PrimalDual | None:
        """A solver's answer. One that fails is dropped, and built anew when next needed."""
        self._clock.check()
        distance, answer = self._distance, None
        try:
            solver = self._solvers.pop(make, None) or make(self._shared.form, self._shared.P)
            answer = solver.solve(Request(distance.curvature, distance.q, self._size, self._clock.remaining))
        except InputError:
            raise
        except BaseException as fault:
            _reraise_unless_solver_fault(fault)
        if answer is None or not is_finite(answer.z) or not is_finite(answer.rows):
            return None
        self._solvers[make] = solver
        return answer

    def _is_empty(self) -> bool:
        form = self._shared.form
        self._clock.check()
        sizes = {form.extent or 1.0, min(largest(form.b), 1e6 * form.extent) or 1.0}
        try:
            solver = Clarabel(form, self._shared.P)
            return any(solver.proves_empty(size, self._clock.remaining) for size in sizes)
        except BaseException as fault:
            _reraise_unless_solver_fault(fault)
            return False

    def _checked(self, answer: PrimalDual) -> tuple[Point, float]:
        return _judged(self._kkt.near(answer), stepped=False)

    def _sharpened(self, start: PrimalDual, thorough: bool) -> Iterator[tuple[Point, float]]:
        yield _judged(sharpen(self._kkt, self._kkt.near(start)))
        if thorough:
            yield self._followed(smoothing_path, start)

    def _followed(self, path: Path, start: PrimalDual) -> tuple[Point, float]:
        last = deque(follow(self._kkt, path, start), maxlen=1)
        return _judged(last[0] if last else self._kkt.near(start))


def _judged(point: Point, stepped: bool = True) -> tuple[Point, float]:
    """Where no multipliers exist, y creeps on while the residual is already tiny."""
    creep = point.moved if stepped and 100 * EXACT < point.moved < math.inf else 0.0
    return point, max(point.error, creep)


def _reraise_unless_solver_fault(fault: BaseException) -> None:
    # Clarabel's Rust panics arrive as a BaseException.
    if not isinstance(fault, Exception) and type(fault).__name__ != "PanicException":
        raise fault
