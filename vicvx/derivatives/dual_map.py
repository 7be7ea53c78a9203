"""The matrix L that takes a form's multipliers to those of the constraints that the user wrote.

Its transpose takes a loosening of those constraints to a change of the form's sides, since a
multiplier is the value of such a loosening. The way back through CVXPY and the presolve is a
linear function near the solution, so L is read off a few of its values.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Matrix, Vector
from vicvx.conic.form import Kind, PrimalDual
from vicvx.derivatives.differences import by_columns
from vicvx.derivatives.kkt import LinearizedKKT
from vicvx.derivatives.tangent import NEAR
from vicvx.sets.multipliers import look_up
from vicvx.sets.regions import Region

PROBE = 2.0**-10  # of the multipliers' size: far above rounding, and well within their cone
MATCH = 1e-9  # a guess at L must give a further value to this, which allows for a probe's rounding


def multipliers_of(constraints: Sequence[Any], region: Region, solution: PrimalDual) -> list[Any]:
    """One array for each part of each constraint's multiplier."""
    table, parts = region.duals(solution), []
    for constraint in constraints:
        found = look_up(table, constraint)
        parts += found if isinstance(found, list) else [found]
    return list(map(np.asarray, parts))


def dual_map(constraints: Sequence[Any], region: Region, kkt: LinearizedKKT) -> Matrix:
    """L, with a column for each of the form's rows and bounds, which is zero if that is slack."""
    if not constraints:
        return sp.csr_array((0, kkt.size - kkt.multipliers.start))
    z, rows, bounds = kkt.solution

    def read(multipliers: Vector) -> Vector:
        solution = PrimalDual(z, *np.split(multipliers, [rows.size]))
        return np.concatenate(multipliers_of(constraints, region, solution), axis=None)

    # The probes are about a point well inside the multipliers' cone, so that none changes sign.
    size = _multiplier_sizes(kkt)
    inner = np.r_[rows, bounds] + size * np.r_[kkt.form.rows.loosening, np.ones(z.size)]
    centre, active = read(inner), np.flatnonzero(size)
    probes = sp.diags_array(PROBE * size, format="csc")[:, active]
    changes = _matrix_of(lambda t: read(inner + probes @ t) - centre, active.size, centre.size)
    pseudoinverse = sp.diags_array((PROBE * size[active]) ** -2) @ probes.T
    return changes @ pseudoinverse


def _multiplier_sizes(kkt: LinearizedKKT) -> Vector:
    """A typical multiplier for each row and bound: 0 if it is slack, negative for a lower bound."""
    tangent = kkt.tangent
    form, z, near = tangent.form, tangent.point.z, NEAR * tangent.size
    is_slack = (form.rows.kind <= Kind.NONNEG) & (tangent.slack > near)
    of_rows = np.where(is_slack, 0, abs(tangent.row_map).sum(axis=0))
    at_lower, at_upper = z - form.lower <= near, form.upper - z <= near
    sign = np.select(
        [at_lower & at_upper, at_lower, at_upper], [np.copysign(1, kkt.solution.bounds), -1, 1], 0
    )
    return np.asarray(tangent.size * np.r_[of_rows, sign / form.unit])


def _matrix_of(linear: Callable[[Vector], Vector], width: int, height: int) -> Matrix:
    """Mostly each row has one entry, whose value and column two products show. A third checks."""
    values = linear(np.ones(width))
    rows = np.flatnonzero(values)
    places = linear(np.arange(width) / max(width, 1))[rows] / values[rows] * width
    columns = np.clip(np.rint(places), 0, width - 1).astype(int)
    guess = sp.csr_array((values[rows], (rows, columns)), (height, width))
    random = np.random.default_rng(0).random(width)
    if np.all(np.abs(guess @ random - linear(random)) <= MATCH * np.abs(values)):
        return guess
    return by_columns(linear, width, height)
