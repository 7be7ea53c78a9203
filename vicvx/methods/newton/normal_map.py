"""Newton's method for a set that is known only by its projection, so that it has no KKT system.

It solves the normal equation (Robinson, 1992)

    F(Π(z)) + (z − Π(z))/s = 0

by finite differences, at n projections and n values of F an iteration. F is evaluated only on X.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vicvx.arrays import Vector, largest, norm
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.methods.first_order.steps import StepEnd, Stepper
from vicvx.methods.patience import Patience

LARGEST = 1_000  # unknowns; the Jacobian is dense
WINDOW, PROGRESS = 15, 0.5  # steps are expensive, so this many must halve the imbalance
DECREASE = 0.01  # the share of the foreseen fall that a step must deliver
LENGTHS = 0.5 ** np.arange(30)  # down to where the differences are no guide


def normal_map_newton(problem: Problem, start: Iterate) -> Iterator[Iterate]:
    stepper = Stepper(problem)
    step, zero = stepper.first_step(start)[0], np.zeros(problem.n)
    z = start.x - step * problem.metric.solve(start.f)
    point, patience = stepper.advance(z, zero, step), Patience(WINDOW, PROGRESS)
    while point is not None:
        size = norm(point.imbalance)
        if not size or not patience.lasts(size):
            return
        h = math.sqrt(problem.F.precision) * (largest(z) or step * size)
        direction = np.linalg.lstsq(_jacobian(stepper, z, point, step, h), -point.imbalance)[0]
        for length in LENGTHS:
            trial = stepper.advance(z + length * direction, zero, step)
            if trial is not None and norm(trial.imbalance) < (1 - DECREASE * length) * size:
                break
        else:
            yield replace(stepper.iterate(point, "newton"), error=0.0)
            return
        z, point = z + length * direction, trial
        yield stepper.iterate(point, "newton")


def _jacobian(stepper: Stepper, z: Vector, point: StepEnd, step: float, h: float) -> Vector:
    """Of the imbalance in z. A column is zero where F is not defined."""
    zero = np.zeros(z.size)
    nearby = (stepper.advance(z + move, zero, step) for move in h * np.eye(z.size))
    changes = [zero if near is None else near.imbalance - point.imbalance for near in nearby]
    return np.array(changes).T / h
