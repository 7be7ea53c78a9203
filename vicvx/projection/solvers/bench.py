"""The solvers of one projector: built when first needed, kept while they work, never believed."""

from vicvx.arrays import Matrix, is_finite
from vicvx.clock import Clock
from vicvx.conic.form import PrimalDual
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.errors import InputError
from vicvx.projection.solvers.base import MakeSolver, Request, Solver
from vicvx.projection.solvers.with_clarabel import Clarabel


class SolverBench:
    def __init__(self, form: ScaledForm, P: Matrix, clock: Clock) -> None:
        self._form, self._P, self._clock = form, P, clock
        self._kept: dict[MakeSolver, Solver] = {}

    def ask(self, make: MakeSolver, request: Request) -> PrimalDual | None:
        """A solver's answer, or None. A solver that fails is built anew when next needed."""
        self._clock.check()
        try:
            solver = self._kept.pop(make, None) or make(self._form, self._P)
            answer = solver.solve(request, self._clock.remaining)
        except BaseException as fault:
            _reraise_unless_solver_fault(fault)
            return None
        if answer is None or not is_finite(answer.z) or not is_finite(answer.rows):
            return None
        self._kept[make] = solver
        return answer

    def proves_empty(self, size: float) -> bool:
        self._clock.check()
        try:
            return Clarabel(self._form, self._P).proves_empty(size, self._clock)
        except BaseException as fault:
            _reraise_unless_solver_fault(fault)
            return False


def _reraise_unless_solver_fault(fault: BaseException) -> None:
    is_panic = type(fault).__name__ == "PanicException"  # Rust's arrive as a BaseException
    if isinstance(fault, InputError) or not (isinstance(fault, Exception) or is_panic):
        raise fault
