"""The order in which Newton's method tries its ways.

    land      plain semismooth steps, which are all that a good start needs
    a path    the backbone for a monotone F: interior on a polyhedron, and Josephy's on a curved set
    proximal  it follows F, and does not mind kinks
    direct    a path that stays near the start, and also finds answers that F points away from

The driver stops it at the first solution.
"""

from collections.abc import Iterator

import numpy as np

from vicvx.arrays import largest
from vicvx.conic.barrier import barrier_path
from vicvx.conic.form import ConicForm
from vicvx.conic.interior import interior_path
from vicvx.conic.matrix_free import explicit
from vicvx.conic.smoothing import smoothing_path
from vicvx.conic.tiles import Cells
from vicvx.conic.units.from_equations import is_unpaired
from vicvx.core.drawn_in import drawn_in
from vicvx.core.iterate import Iterate
from vicvx.core.linearization import first_jacobian
from vicvx.core.problem import Problem
from vicvx.methods.newton.josephy import josephy_path
from vicvx.methods.newton.system import NEARLY, OUTGROWN, Attempt, System
from vicvx.methods.newton.ways import follow, land, proximal

LARGE = 200  # unknowns from which a way that is unlikely to arrive costs too much
RENEWALS = 30  # of the units; each can make up for a factor of OUTGROWN or more
RUN_OFF = OUTGROWN**0.5  # the growth of both x and the residual that shows F pushing x away
FLAT = NEARLY**0.5  # a relative residual that, if no step reduces it, points to a flat F
STRIDES = (1e4, 1e6)  # factors on the steps of differences, to resolve where F is nearly flat


def newton(problem: Problem, start: Iterate) -> Iterator[Iterate]:
    yield from on_square_system(problem, start, start)
    yield from along_F(problem, start)
    nearer = drawn_in(problem, start)
    if nearer is not start:
        yield from along_F(problem, nearer)
    yield from direct(problem, start)


def along_F(problem: Problem, start: Iterate) -> Iterator[Iterate]:
    """The ways that converge for a monotone F."""
    system = System(problem, start)
    is_warm, is_polyhedral = start.solution is not None, system.form.is_polyhedral
    if is_warm or (_is_small(system) and not is_polyhedral):
        yield from land(system)
    if _is_contact(system.form):
        attempt = yield from proximal(system)
        yield from _paths(system)
    else:
        yield from _paths(system)
        attempt = yield from proximal(system)
    if attempt.least_error > NEARLY:
        problem.inside(attempt.last)  # if X is empty, say so before trying further
    yield from _in_new_units(attempt)


def _paths(system: System) -> Iterator[Iterate]:
    """The start may have misled the scaling, so a second path has units for the best point."""
    problem, is_polyhedral = system.problem, system.form.is_polyhedral
    path = interior_path if is_polyhedral else josephy_path
    attempt = yield from follow(system, path)
    if not problem.is_box and (is_polyhedral or attempt.has_gained):
        yield from follow(System(problem, attempt.best, resize=True), path)
    if not is_polyhedral:
        yield from follow(system, smoothing_path)


def _is_contact(form: ConicForm) -> bool:
    """Whether X is a product of small cones. There the proximal method is twice as fast."""
    return not form.rows.linear and Cells.of_cones(form.A, form.rows, form.n) is not None


def direct(problem: Problem, start: Iterate) -> Iterator[Iterate]:
    """The way that does not ask F to be monotone."""
    system = System(problem, start, resize=True, unpaired=True)
    yield from follow(system, barrier_path if system.form.is_polyhedral else smoothing_path)


def on_square_system(problem: Problem, start: Iterate, latest: Iterate) -> Iterator[Iterate]:
    """`direct`, if some equations have nothing to do with the free entries of their numbers."""
    is_free = np.isinf(problem.region.lower) & np.isinf(problem.region.upper)
    if problem.is_box and is_free.any() and start.solution is None:
        J = first_jacobian(problem, latest)
        if is_unpaired(explicit(J), is_free):
            problem.guessed_jacobian = J if latest is start else None
            yield from direct(problem, start)
        problem.guessed_jacobian = J  # for the stage that goes on from `latest`


def _in_new_units(attempt: Attempt) -> Iterator[Iterate]:
    """Go on for as long as the units were in the way, or an attempt gains a digit."""
    problem, strides = attempt.system.problem, list(STRIDES)
    for _ in range(RENEWALS):
        if _has_run_off(attempt):
            return
        if attempt.has_outgrown_units:
            system = System(problem, attempt.last, resize=True)
        elif attempt.has_gained and strides:
            stride, is_flat = strides.pop(0), attempt.least_error < FLAT
            system = System(problem, attempt.best, stride if is_flat else 1.0, resize=True)
        else:
            return
        if system.form.is_polyhedral and _is_small(system):
            yield from follow(system, interior_path)
        attempt = yield from proximal(system)


def _has_run_off(attempt: Attempt) -> bool:
    has_grown = largest(attempt.last.x) > RUN_OFF * largest(attempt.system.origin.x) > 0
    return bool(has_grown and attempt.last.residual > RUN_OFF * attempt.best.residual)


def _is_small(system: System) -> bool:
    return system.form.width < LARGE
