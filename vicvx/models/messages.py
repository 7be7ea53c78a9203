"""What went wrong in a model, in the names of its variables, players and constraints."""

import re
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from vicvx.arrays import Vector, largest
from vicvx.errors import EmptySetError
from vicvx.from_cvxpy import using_cvxpy
from vicvx.from_cvxpy.constraints import EQUAL, sides
from vicvx.from_cvxpy.trees import brief
from vicvx.models.best_reply import Gain
from vicvx.models.flat_problem import FlatProblem
from vicvx.models.system import System
from vicvx.result import Result, Status
from vicvx.sets.convex_set import ConvexSet
from vicvx.sets.layout import ArrayLayout

FLAT_ENTRY = re.compile(r"\b(?:x\[|component )(\d+)")  # how `solve` names an entry in a message
VIOLATED = 1e-6  # the relative distance to a constraint from which a message names it
RESUME = "The result holds the best point so far; pass it as x0 to go on."
HEADLINES = {
    Status.max_iter: f"Reached max_iter. {RESUME}",
    Status.time_limit: f"Reached the time limit. {RESUME}",
    Status.stopped: f"The callback asked to stop. {RESUME}",
    Status.stalled: "The solve stalled before it found an equilibrium.",
    Status.diverged: "Values or slopes grew without bound, so there may be no equilibrium.",
}
ONLY_LOCAL = "The equilibrium is only local:"
NONE_FOUND = "No equilibrium was found from there; the game may have none in pure strategies."
ADVICE = "Check the signs of the objectives and conditions, bound the variables, or set a start."


def entry_name(system: System, index: int) -> str:
    """Of an entry of the flat point."""
    for price in system.prices:
        if any(index in places for places in price.places):
            return f"the multiplier of {_constraint_name(price.constraint)}"
    for variable in system.variables:
        if index < variable.size:
            return f"{variable.name()}{ArrayLayout(variable.shape).subscript(index)}"
        index -= variable.size
    return "an unknown that stands for a corner or a total"


def _constraint_name(constraint: Any) -> str:
    """With its variables, if it is too long to show them."""
    text = brief(constraint)
    names = list(dict.fromkeys(v.name() for side in sides(constraint) for v in side.variables()))
    return text if all(name in text for name in names) else f"{text}, in {brief(', '.join(names))}"


def of_gain(system: System, gain: Gain) -> str:
    most = int(np.abs(gain.new - gain.old).argmax())
    others = ", and other entries with it" if np.count_nonzero(gain.new != gain.old) > 1 else ""
    return (
        f"{gain.role.part} would gain {gain.amount:.3g} by moving "
        f"{entry_name(system, gain.role.columns[most])} from {gain.old[most] + 0:.6g} to "
        f"{gain.new[most] + 0:.6g}{others}."
    )


def of_failure(problem: FlatProblem, failure: Result) -> str:
    """`failure` is what `solve` gave, in flat points."""
    system, z = problem.system, failure.x
    sentences = [HEADLINES[failure.status], *_violations(problem, z)]
    entry = FLAT_ENTRY.search(failure.message)
    if len(sentences) > 1 and RESUME not in sentences[0]:  # only its multiplier may have diverged
        advice = "It may be impossible; if not, start where it holds."
        return f"No equilibrium was found. {sentences[1]} {advice}"
    if entry is not None:
        index = int(entry[1])
        part = next((f" of {role.part}" for role in system.roles if index in role.columns), "")
        name = entry_name(system, index)
        sentences.append(f"The worst condition{part} is that for {name}, at {z[index]:.6g}.")
    return " ".join(sentences if RESUME in sentences[0] else [*sentences, ADVICE])


def _violations(problem: FlatProblem, z: Vector) -> Iterator[str]:
    """A sentence on the priced constraint that z is furthest from, if it breaks one."""
    system = problem.system
    prices, f = system.prices, problem.F.value(z)
    if not prices:
        return
    # The constraints' change under a relative change of z gives each one a unit.
    change = problem.F.formula.program.linearized(z, problem.F.given).forward
    unit = np.abs(change(z * (2 + np.sin(np.arange(z.size)))))
    shares = []
    for price in prices:
        c, own = f[price.places[0].ravel()], unit[price.places[0].ravel()]
        excess = np.abs(c) if isinstance(price.constraint, EQUAL) else np.maximum(-c, 0)
        if price.is_cone:
            parts = [f[places] for places in price.places]
            excess, own = (
                _distance_to_cone(price.constraint, parts),
                np.abs(np.concatenate(parts, axis=None)).max(),
            )
        shares.append((largest(np.nan_to_num(excess / (own + excess))), largest(excess)))
    worst = shares.index(max(shares))
    if shares[worst][0] > VIOLATED:
        name = _constraint_name(prices[worst].constraint)
        yield f"The constraint {name} is violated by {shares[worst][1]:.3g}."


def _distance_to_cone(cone: Any, parts: list[Vector]) -> Any:
    with using_cvxpy(), suppress(ValueError, cp.SolverError):  # the values may be NaN or huge
        return np.nan_to_num(np.ravel(cone.copy([*map(cp.Constant, parts)]).violation()))
    return np.zeros(1)


def of_undefined_start(problem: FlatProblem, z: Vector | None) -> str | None:
    """None if all is defined at z. Without a z, no start was found at all."""
    z = problem.within_bounds(np.ones(problem.system.size)) if z is None else z
    undefined = np.flatnonzero(~np.isfinite(problem.F.value(z)))
    if not undefined.size:
        return None
    return (
        f"the condition for {entry_name(problem.system, int(undefined[0]))} is not finite at the "
        "start; check that the data are finite, and start where every logarithm, root and "
        "quotient is defined"
    )


def of_empty_set(system: System) -> str:
    """It names the first constraint that leaves no point, which bisection finds."""
    variables, constraints = system.X._variables, system.X._constraints

    def emptiness(count: int) -> EmptySetError | None:
        try:
            ConvexSet(variables, constraints[:count])._project(np.zeros(system.size), None)
        except EmptySetError as error:
            return error
        return None

    count = bisect_left(range(len(constraints) + 1), 1, key=lambda k: emptiness(k) is not None)
    if count > len(constraints):
        return "no point meets the constraints within the domains of the objectives"
    entry = FLAT_ENTRY.search(str(emptiness(count)))
    crossed = f"the limits of {entry_name(system, int(entry[1]))} cross" if entry else ""
    if not count:
        return crossed or "no point meets the bounds of the variables"
    cause = f"the constraint {_constraint_name(constraints[count - 1])} cannot hold"
    others = "the bounds, the domains of the objectives and the other constraints"
    return f"{cause}: {crossed}" if crossed else f"{cause}, given {others}"
