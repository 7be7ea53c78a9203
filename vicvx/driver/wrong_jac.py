"""Whether the user's Jacobian disagrees with F: J·d against F(x + d) − F(x), for random d."""

import numpy as np

from vicvx.arrays import Vector, is_finite, largest, norm
from vicvx.core.problem import Problem
from vicvx.jacobians.difference_steps import LEAST_SIZE
from vicvx.jacobians.source import GivenJacobian
from vicvx.operator import CLEAR_OF_ROUNDING

DIRECTIONS = 3  # one may cross a kink, but hardly all
# In multiples of the precision's fourth root: the way from x, which may sit on a kink, and d.
AWAY, ALONG = 10, 0.01
MISMATCH = 0.05  # of the change: far more than F's curvature explains over d


def jac_disagrees(problem: Problem, x: Vector, f: Vector) -> bool:
    """In every direction in which F's change can be measured."""
    if not isinstance(problem.jacobian, GivenJacobian):
        return False
    random, misses = np.random.default_rng(0), []
    length = problem.F.precision**0.25 * np.maximum(np.abs(x), LEAST_SIZE * largest(x) or 1.0)
    for _ in range(DIRECTIONS):
        base = problem.within_bounds(x + AWAY * length * random.normal(size=x.size))
        end = problem.within_bounds(base + ALONG * length * random.normal(size=x.size))
        change = problem.F(end) - problem.F(base)
        predicted = problem.jacobian.at(base) @ (end - base)
        scale = max(norm(change), norm(predicted))
        if is_finite(change) and scale > CLEAR_OF_ROUNDING * problem.F.precision * norm(f):
            misses.append(norm(change - predicted) > MISMATCH * scale)
    return bool(misses) and all(misses)
