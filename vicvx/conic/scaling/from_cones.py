"""Sizes for the rows of curved cones, once the size of x is known.

They are those in which the certificate measures a cone. But an auxiliary entry has no size yet, so
it gets the one that the rest of its cone implies, as t does in x² ≤ t.
"""

import numpy as np

from vicvx.arrays import Vector
from vicvx.conic.cones.scaling import ConeScaling
from vicvx.conic.form import ConicForm, Kind
from vicvx.conic.scaling.scaled_form import spread_sizes


def row_scales(form: ConicForm, x_sizes: Vector) -> Vector:
    rows, row, column = form.rows, form.entry_rows, form.A.indices
    p, sizes = np.flatnonzero(rows.first & (rows.kind == Kind.ROTATED)), x_sizes
    while True:  # once for each square of a square
        sizes = spread_sizes(form, sizes, is_used=rows.kind <= Kind.SOC)
        terms, implied = form.magnitudes @ sizes + np.abs(form.b), np.zeros(form.b.size)
        squares = rows.cone_max(np.where(rows.place > 1, terms, 0.0))[p] ** 2
        for own, other in ((p, p + 1), (p + 1, p)):
            is_open = (terms[own] == 0) & (terms[other] > 0)
            implied[own[is_open]] = squares[is_open] / terms[other[is_open]]
        found = np.zeros(form.width)
        np.maximum.at(found, column, implied[row] / np.abs(form.A.data))
        if not np.any(found > sizes):
            return ConeScaling(rows).scales(np.where(terms > 0, terms, 1.0))
        sizes = np.maximum(sizes, found)
