"""Sizes for the rows of curved cones, once the size of x is known.

They are those in which the certificate measures a cone. But an auxiliary entry has no size yet, so
it gets the one that the rest of its cone implies, as t does in x² ≤ t.
"""

import numpy as np

from vicvx.arrays import Vector
from vicvx.conic.cones.scaling import ConeScaling
from vicvx.conic.form import ConicForm, Kind
from vicvx.conic.units.scaled_form import spread_sizes


def row_scales(form: ConicForm, x_sizes: Vector) -> Vector:
    rows = form.rows
    sizes = spread_sizes(form, x_sizes, is_used=rows.kind <= Kind.SOC)
    terms = form.magnitudes @ sizes + np.abs(form.b)
    p = np.flatnonzero(rows.first & (rows.kind == Kind.ROTATED))
    squares = rows.cone_max(np.where(rows.place > 1, terms, 0.0))[p] ** 2
    for own, other in ((p, p + 1), (p + 1, p)):
        is_open = (terms[own] == 0) & (terms[other] > 0)
        terms[own[is_open]] = squares[is_open] / terms[other[is_open]]
    return ConeScaling(rows).scales(np.where(terms > 0, terms, 1.0))
