"""The extragradient method (Korpelevich, 1976), with the step s found by backtracking.

    y = Π(x − s·F(x)),    x ← Π(x − s·F(y)),    where s·‖F(y) − F(x)‖ ≤ SAFE·‖y − x‖.

It converges for every monotone, Lipschitz F that has a solution.
"""

from collections.abc import Iterator

from vicvx.arrays import is_finite, largest
from vicvx.core.iterate import ESCAPED, Iterate
from vicvx.core.problem import Problem
from vicvx.methods.first_order.steps import Stepper
from vicvx.methods.patience import Patience

SAFE, AIM = 0.9, 0.7  # the product of step and slope that is accepted, and the one that is tried
UNDEFINED = 2.0  # the product that is assumed where F is not defined, so that the step shrinks
MOST_GROWTH, MOST_RATIO = 1.5, 100  # one slope is a noisy measure, so it changes s only so much
MOST_REFUSALS = 60  # in a row; by then s has shrunk to nothing
WINDOW, PROGRESS = 2000, 0.99  # the method is slow but sure, so it ends only if it gains nothing


def extragradient(problem: Problem, start: Iterate) -> Iterator[Iterate]:
    stepper = Stepper(problem)
    x, f, step = start.x, start.f, AIM * stepper.first_step(start)[0]
    patience, refusals = Patience(WINDOW, PROGRESS), 0
    while refusals < MOST_REFUSALS and largest(x) < ESCAPED:
        y = stepper.advance(x, f, step)
        ratio = UNDEFINED if y is None else step * stepper.metric.slope(y.x - x, y.f - f)
        if y is not None and ratio <= SAFE:
            iterate = stepper.iterate(y, "extragradient")
            yield iterate
            following = stepper.project(x, y.f, step)
            if not patience.lasts(iterate.imbalance) or (following == x).all():
                return
            f_following = problem.F(following)
            if is_finite(f_following):
                x, f, refusals = following, f_following, 0
                step *= AIM / max(ratio, AIM / MOST_GROWTH)
                continue
            ratio = UNDEFINED
        step, refusals = step * AIM / min(ratio, MOST_RATIO), refusals + 1
