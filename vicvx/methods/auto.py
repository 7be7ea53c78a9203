"""The default: a list of stages. Each runs until it has no more to offer, and the driver stops
at the first solution.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from vicvx.conic.form import Kind
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.core.start import first_iterate
from vicvx.jacobians.source import GivenJacobian
from vicvx.methods import broyden
from vicvx.methods.affine import by_daqp, by_pivoting
from vicvx.methods.affine_fit import Affine, recognize
from vicvx.methods.descent import descent
from vicvx.methods.first_order.anderson import accelerated, anderson
from vicvx.methods.line_search import Armijo, LineSearch
from vicvx.methods.nearer_start import nearer_start
from vicvx.methods.newton import normal_map
from vicvx.methods.newton.phases import semismooth
from vicvx.methods.newton.strategy import along_F, direct, on_square_system
from vicvx.methods.newton.system import System
from vicvx.methods.runs import Best, while_fast

MANY_ROWS = 50  # from which a set that is not small costs as much to project onto as to solve on
COSTLY_JACOBIAN = 2_000  # values of F
SMALL = 300  # unknowns and rows up to which the specialists are quicker than Newton's method
TINY_BOX = 50  # unknowns up to which DAQP is quicker than Anderson with projections in closed form
# A digit by Newton's method costs about this many of Anderson's iterations, and one more for
# each so many values of F that a Jacobian takes.
PER_DIGIT = 10
CRAWL = 300  # iterations in which the last stage must halve the imbalance


def auto(
    problem: Problem, start: Iterate, line_search: LineSearch | None = None
) -> Iterator[Iterate]:
    if broyden.suits(problem):
        yield from broyden.broyden(problem, start)
    stages = _Stages(problem, start)
    if _daqp_goes_first(problem):
        yield from stages.specialists()
    if _has_jac(problem):
        yield from on_square_system(problem, start, start)
    if not _newton_goes_first(problem):
        yield from stages.anderson_while_fast()
    if _is_small(problem) and not _daqp_goes_first(problem):
        yield from stages.specialists()
    if problem.region.form is None:
        yield from stages.newton_on_the_projection()
    else:
        yield from stages.proximal_newton()
        yield from stages.long_pivoting()
        yield from stages.newton_from_elsewhere()
    yield from stages.without_slopes(line_search or Armijo())


class _Stages:
    """What the stages hand on: Anderson's best point, and what they have seen of F."""

    def __init__(self, problem: Problem, start: Iterate) -> None:
        self._problem, self._start = problem, start
        self._best = Best(start)

    @cached_property
    def _affine(self) -> Affine | None:
        return recognize(self._problem, self._best.point)

    @cached_property
    def _nearer(self) -> Iterate:
        return nearer_start(self._problem, self._start)

    def specialists(self) -> Iterator[Iterate]:
        """For an affine F on a polyhedron: DAQP, and one short path of pivots."""
        if self._affine:
            yield from by_daqp(self._problem, self._affine, self._best.point)
        if self._affine and _is_small(self._problem):
            # Of several solutions, pivoting may find any. One near the start is the better guess.
            self._problem.guessed_jacobian = self._affine.M
            yield from semismooth(System(self._problem, self._best.point))
            yield from by_pivoting(self._problem, self._affine, self._start, most_pivots=0)

    def anderson_while_fast(self) -> Iterator[Iterate]:
        """For as long as a digit costs fewer values of F than by Newton's method."""
        problem = self._problem
        extra = problem.n if problem.region.form is None else problem.jacobian.cost // PER_DIGIT
        self._best = Best(_in_X(problem, self._start))
        iterates = while_fast(accelerated(problem, self._best.point), PER_DIGIT + extra, 0.1)
        yield from self._best.watch(iterates)

    def newton_on_the_projection(self) -> Iterator[Iterate]:
        if self._problem.n <= normal_map.LARGEST:
            yield from normal_map.normal_map_newton(self._problem, self._best.point)

    def proximal_newton(self) -> Iterator[Iterate]:
        """Where Anderson has gained nothing, the start may lie far out on a plateau."""
        is_far_out = not self._best.has_gained and self._nearer is not self._start
        origin = self._nearer if is_far_out else self._best.point
        if not _has_jac(self._problem):
            yield from on_square_system(self._problem, self._start, origin)
        yield from along_F(self._problem, origin)

    def long_pivoting(self) -> Iterator[Iterate]:
        if self._affine:
            yield from by_pivoting(self._problem, self._affine, self._start)

    def newton_from_elsewhere(self) -> Iterator[Iterate]:
        """For an F that is not monotone."""
        if self._best.has_gained and self._nearer is not self._best.point:  # a gain up a tail
            yield from along_F(self._problem, self._nearer)
        yield from direct(self._problem, self._start)

    def without_slopes(self, line_search: LineSearch) -> Iterator[Iterate]:
        """Slow, but sure for a monotone F, however rough it is or however wrong its jac."""
        best = Best(_in_X(self._problem, self._best.point))
        iterates = anderson(self._problem, best.point)
        yield from best.watch(while_fast(iterates, CRAWL, 0.5))
        yield from while_fast(descent(self._problem, best.point, line_search), CRAWL, 0.5)


def starts_outside(problem: Problem) -> bool:
    """Whether the first stage may do without a projection of the start."""
    return broyden.suits(problem) or _daqp_goes_first(problem) or _newton_goes_first(problem)


def _has_jac(problem: Problem) -> bool:
    return isinstance(problem.jacobian, GivenJacobian)


def _is_small(problem: Problem) -> bool:
    form = problem.region.form
    return form is not None and form.width + form.b.size <= SMALL


def _daqp_goes_first(problem: Problem) -> bool:
    """If the matrix comes free, and Anderson's projections would cost as much as DAQP's solve."""
    form = problem.region.form
    if form is None or not form.is_polyhedral or not _has_jac(problem):
        return False
    return form.A.nnz > form.width or form.width <= TINY_BOX


def _in_X(problem: Problem, point: Iterate) -> Iterate:
    return problem.inside(point) or first_iterate(problem, None, None, "auto")


def _newton_goes_first(problem: Problem) -> bool:
    """Where projections are costly, and where it was Newton's method that solved the last time."""
    form = problem.region.form
    if form is None:
        return problem.region.is_projection_expensive
    if problem.memory.method == "newton":
        return True
    is_large = form.b.size >= MANY_ROWS and not _is_small(problem)
    has_hard_cones = bool(np.any(form.rows.kind >= Kind.PSD))
    is_costly = is_large or has_hard_cones or form.has_cost
    return is_costly and problem.jacobian.cost <= COSTLY_JACOBIAN and problem.projector.is_iterative
