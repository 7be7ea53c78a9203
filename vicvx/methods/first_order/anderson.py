"""Anderson acceleration of the forward step x ← Π(x − s·F(x)). F is evaluated only on X.

Each iterate has an imbalance, F plus a normal of X, which is zero at a solution. The method mixes
its last iterates so that their imbalances cancel best, and takes the forward step from the mix:

    x ← Π(x̄ − s·F̄),    for the mix (x̄, F̄) of `methods/first_order/mixing.py`.

When that stops paying, extragradient steps halve the imbalance, so it converges for monotone F.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace

from vicvx.arrays import dot
from vicvx.core.iterate import ESCAPED, Iterate
from vicvx.core.problem import Problem
from vicvx.methods.first_order.extragradient import extragradient
from vicvx.methods.first_order.mixing import History
from vicvx.methods.first_order.steps import StepEnd, Stepper
from vicvx.methods.patience import Patience

TOLERATED_RISE = 1.4  # of the imbalance, beyond which a step is refused
LARGEST_REMEMBERED = 5_000  # unknowns up to which a result keeps the history for a warm start
MOST_REFUSALS = 3  # in a row, after which the history is dropped and the step is halved
UNDEFINED = 4  # the factor by which a plain step shrinks if it ends where F is not defined
WINDOW, PROGRESS = 100, 0.9  # so many steps must cut the imbalance to this share, or mixing ends
# The step moves most of the way to 1/slope, within limits, since one slope is a noisy measure.
ADAPTATION, LEAST_RATIO, MOST_RATIO = 0.7, 1 / 8, 100
LEAST_FIT, MOST_FIT = 0.01, 10  # an old history suits F if its step·slope is between these


def anderson(problem: Problem, start: Iterate) -> Iterator[Iterate]:
    best, least = start, math.inf
    while True:
        for iterate in accelerated(problem, best):
            if iterate.imbalance < least:
                best, least = iterate, iterate.imbalance
            yield iterate
        for iterate in extragradient(problem, best):
            yield replace(iterate, method="anderson")
            if iterate.imbalance < least / 2:
                best, least = iterate, iterate.imbalance
                break
        else:
            return


def accelerated(problem: Problem, start: Iterate) -> Iterator[Iterate]:
    """The accelerated steps, with no extragradient steps to fall back on."""
    stepper = Stepper(problem)
    history, current = _begin(problem, stepper, start)
    if current is None:
        return
    iterate = stepper.iterate(current, "anderson")
    yield iterate
    size = least = iterate.imbalance
    patience, refusals = Patience(WINDOW, PROGRESS), 0
    while size and patience.lasts(size) and size * history.step < ESCAPED:
        was_plain = not history.count
        trial = stepper.advance(*history.mix(current), history.step)
        if trial is None:
            history.step /= UNDEFINED if was_plain else 1
            history.count = 0
            continue
        if not was_plain and _runs_up_a_tail(current, trial):
            history.count = 0
            continue
        iterate = stepper.iterate(trial, "anderson")
        ratio = history.step * history.add(current, trial)
        history.step *= min(max(ratio, LEAST_RATIO), MOST_RATIO) ** -ADAPTATION
        if iterate.imbalance <= TOLERATED_RISE * (size if was_plain else least):
            current, size, refusals = trial, iterate.imbalance, 0
            least = size if was_plain else min(least, size)
            yield iterate
        else:
            refusals += 1
        if refusals >= MOST_REFUSALS:
            history.count, history.step = 0, history.step / 2


def _runs_up_a_tail(old: StepEnd, new: StepEnd) -> bool:
    """Whether the step goes against F, towards where F merely decays."""
    move = new.x - old.x
    return dot(old.f, move) > max(dot(new.f, move), 0) and dot(old.imbalance, move) > 0


def _begin(problem: Problem, stepper: Stepper, start: Iterate) -> tuple[History, StepEnd | None]:
    """The first step, with an earlier solve's history if that still fits F."""
    history, end = copy.deepcopy(problem.memory.history), None
    problem.memory.history = None
    if history is not None and stepper.metric.is_identity:
        end = stepper.advance(start.x, start.f, history.step)
    if end is not None and (end.x != start.x).any():
        ratio = history.step * stepper.metric.slope(end.x - start.x, end.f - start.f)
        end = end if LEAST_FIT < ratio < MOST_FIT else None
    if end is None:
        step, end = stepper.first_step(start)
        history = History(problem.n, stepper.metric, step)
    if problem.n <= LARGEST_REMEMBERED and stepper.metric.is_identity:
        problem.memory.history = history
    return history, end
