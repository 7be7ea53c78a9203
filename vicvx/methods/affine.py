"""The specialists for an affine F on a polyhedron. They yield only answers, exact to rounding."""

from collections.abc import Iterator

import numpy as np

from vicvx.arrays import is_finite
from vicvx.conic.form import PrimalDual
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.methods.affine_fit import Affine
from vicvx.pivoting import active_set, search
from vicvx.pivoting.faces import AffineProblem

MOST_PIVOTS = 1_000_000  # about half a minute for 200 unknowns


def by_daqp(problem: Problem, affine: Affine, start: Iterate) -> Iterator[Iterate]:
    """It ends at once unless F is strongly monotone and X has no auxiliary entries."""
    guess = start.solution if isinstance(start.solution, PrimalDual) else None
    solution = active_set.solution(_dense(problem, affine), guess, problem.clock)
    if solution is not None and (answer := _answer(problem, affine, solution, "daqp")):
        yield answer


def by_pivoting(
    problem: Problem, affine: Affine, start: Iterate, most_pivots: int = MOST_PIVOTS
) -> Iterator[Iterate]:
    """For any M. It begins no new path after `most_pivots`, so zero asks for one short path."""
    dense = _dense(problem, affine)
    near = np.pad(start.x, (0, dense.q.size - problem.n))
    for solution in search.Search(dense, problem.clock).solutions(near, most_pivots):
        answer = _answer(problem, affine, solution, "pivoting")
        if answer is None:
            return
        yield answer


def _dense(problem: Problem, affine: Affine) -> AffineProblem:
    assert problem.region.form is not None
    return AffineProblem.on(problem.region.form, *affine)


def _answer(problem: Problem, affine: Affine, solution: PrimalDual, method: str) -> Iterate | None:
    """None if F turns out not to be affine there."""
    x = problem.within_bounds(solution.z[: problem.n])
    f = problem.F(x)
    if not (is_finite(f) and affine.matches(x, f)):
        return None
    return Iterate(x, f, method, residual=0.0, gap=0.0, solution=solution, error=0.0)
