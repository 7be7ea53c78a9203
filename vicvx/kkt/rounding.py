"""What rounding does to the KKT system of `system.py`. In exact arithmetic none of this is needed.

A computed sum is wrong by about the precision times the magnitudes of its terms. Projecting onto a
cone mixes its rows, so each of them has the error of the largest.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import EPS, Matrix, Vector
from vicvx.conic.form import PrimalDual
from vicvx.conic.scaling.scaled_form import ScaledForm

SLACK_ULPS, RESIDUAL_ULPS = 4, 8  # units in the last place that the few sums behind each may lose


class Noise(NamedTuple):
    """The residuals that rounding alone can leave, row by row."""

    dual: Vector
    primal: Vector


def slack_noise(form: ScaledForm, s: Vector) -> Vector:
    """The rounding of s − b. In a row with the side 1e12, it is far above any other residual."""
    return form.rows.cone_max(SLACK_ULPS * EPS * np.maximum(np.abs(s), np.abs(form.b)))


def residual_noise(
    form: ScaledForm, point: PrimalDual, value: Vector, J: Matrix, precision: float
) -> Noise:
    """`value` and J are the operator's at the point, and `precision` is that of its arithmetic."""
    z, rows, cone_max = np.abs(point.z), np.abs(point.rows), form.rows.cone_max
    dual = np.abs(value) + abs(form.At) @ cone_max(rows)
    dual[: form.n] += _magnitudes(J, z[: form.n])
    primal = cone_max(abs(form.A) @ z + np.abs(form.b) + rows)
    return Noise(RESIDUAL_ULPS * precision * dual, RESIDUAL_ULPS * EPS * primal)


def _magnitudes(J: Matrix, size: Vector) -> Vector:
    """|J| times `size`. An operator shows no entries, but in these units they are about one."""
    if isinstance(J, np.ndarray) or sp.issparse(J):
        return np.asarray(abs(J) @ size)
    return np.asarray(size + np.abs(J @ size))


class Tips:
    """The values of z at which the cones' rows with a single entry have no slack.

    A step only nears a cone's tip, and an entry that tends to 0 never gains a digit.
    """

    def __init__(self, form: ScaledForm) -> None:
        A, linear = form.sparse_A, form.rows.linear
        rows = linear + np.flatnonzero(np.diff(A.indptr[linear:]) == 1)
        columns, tips = A.indices[A.indptr[rows]], form.b[rows] / A.data[A.indptr[rows]]
        is_allowed = (form.lower[columns] <= tips) & (tips <= form.upper[columns])
        self._rows, self._columns = rows[is_allowed], columns[is_allowed]
        self._tips = tips[is_allowed]

    def snapped(self, z: Vector, s: Vector, distance: float) -> Vector:
        """z with its entries at their tips, where s is there and they are within `distance`."""
        if not self._rows.size:
            return z
        is_there = (s[self._rows] == 0) & (np.abs(z[self._columns] - self._tips) <= distance)
        z = z.copy()
        z[self._columns[is_there]] = self._tips[is_there]
        return z
