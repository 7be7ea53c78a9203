"""Published test problems, with their sources and answers.

Examples
--------
>>> import vicvx
>>> problem = vicvx.problems.kojima_shindo()
>>> problem.error(vicvx.solve(problem.F, problem.X).x) < problem.accuracy
True
"""

from vicvx.problems.paper import PaperRun, paper_example, paper_runs
from vicvx.problems.problem import Problem
from vicvx.problems.published import (
    fukushima_ellipsoid,
    fukushima_two_ellipsoids,
    kojima_shindo,
    murty,
    nash_cournot,
    nearest_correlation,
    river_basin,
)

__all__ = [
    "PaperRun",
    "Problem",
    "fukushima_ellipsoid",
    "fukushima_two_ellipsoids",
    "kojima_shindo",
    "murty",
    "nash_cournot",
    "nearest_correlation",
    "paper_example",
    "paper_runs",
    "river_basin",
]
