"""A better start than one that lies far out, where F is flat or decays to zero.

On the segment from the point a of the bounds that is nearest to zero to the start x, the inequality
has one unknown t, and ⟨F(a + t(x − a)), x − a⟩ changes sign at its solution. Bisection needs only
that sign, which is all that a flat F has to offer.
"""

import math

import numpy as np

from vicvx.arrays import EPS, dot, is_finite
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem

CLOSE_ENOUGH = 1.1  # the ratio of the bracket's ends; Newton's method does the rest


def nearer_start(problem: Problem, start: Iterate) -> Iterate:
    """The start itself, unless F points from it towards zero."""
    anchor = problem.within_bounds(np.zeros(problem.n))
    way = start.x - anchor
    near, far, point = EPS, 1.0, start
    if not way.any() or dot(start.f, way) < 0:
        return start
    while far > CLOSE_ENOUGH * near:
        t = max(math.sqrt(near * far), far / 10)  # not at once to where only rounding is left
        x = problem.within_bounds(anchor + t * way)
        f = problem.F(x)
        if is_finite(f) and dot(f, way) >= 0:
            far, point = t, Iterate(x, f, start.method, math.nan, math.nan)
        else:
            near = t
    if near == EPS and is_finite(f := problem.F(anchor)):  # F points to it all the way
        return Iterate(anchor, f, start.method, math.nan, math.nan)
    return point
