"""The order in which Newton's method tries its iterations.

    semismooth   plain steps, which are all that a good start needs
    a path       for a monotone F: an interior one on a polyhedron, and Josephy's on a curved set
    proximal     the proximal point method, which follows F and does not mind kinks
    direct       a path that stays near the start, and also finds answers that F points away from

The driver stops it at the first solution.
"""

from collections.abc import Iterator

import numpy as np

from vicvx.conic.form import ConicForm
from vicvx.conic.scaling.from_equations import is_unpaired
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.kkt.barrier import barrier_path
from vicvx.kkt.interior import interior_path
from vicvx.kkt.smoothing import smoothing_path
from vicvx.linalg.cells import Cells
from vicvx.linalg.matrix_free import explicit
from vicvx.methods.nearer_start import nearer_start
from vicvx.methods.newton.josephy import josephy_path
from vicvx.methods.newton.linearization import first_jacobian
from vicvx.methods.newton.phases import follow, proximal, semismooth
from vicvx.methods.newton.system import NEARLY, System

LARGE = 200  # unknowns from which a way that is unlikely to arrive costs too much


def newton(problem: Problem, start: Iterate) -> Iterator[Iterate]:
    yield from on_square_system(problem, start, start)
    yield from along_F(problem, start)
    nearer = nearer_start(problem, start)
    if nearer is not start:
        yield from along_F(problem, nearer)
    yield from direct(problem, start)


def along_F(problem: Problem, start: Iterate) -> Iterator[Iterate]:
    """The ways that converge for a monotone F."""
    system = System(problem, start)
    is_warm, is_polyhedral = start.solution is not None, system.form.is_polyhedral
    if is_warm or (_is_small(system) and not is_polyhedral):
        yield from semismooth(system)
    if _is_contact(system.form):
        attempt = yield from proximal(system)
        yield from _paths(system)
    else:
        yield from _paths(system)
        attempt = yield from proximal(system)
    if attempt.least_error > NEARLY:
        problem.inside(attempt.last)  # if X is empty, say so before trying further


def _paths(system: System) -> Iterator[Iterate]:
    """The start may have misled the scaling, so a second path has units for the best point."""
    problem, is_polyhedral = system.problem, system.form.is_polyhedral
    path = interior_path if is_polyhedral else josephy_path
    attempt = yield from follow(system, path)
    # A cone's scaling needs the size of x, which a start outside X does not show.
    origin = attempt.best if attempt.has_gained or is_polyhedral else problem.inside(system.origin)
    if origin is not None and (attempt.has_gained or not problem.is_box):
        yield from follow(System(problem, origin, resize=True), path)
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


def _is_small(system: System) -> bool:
    return system.form.width < LARGE
