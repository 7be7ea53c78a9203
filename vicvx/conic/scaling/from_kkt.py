"""Units for Newton's method: one equilibration of the KKT matrix.

Ruiz's method (2001) brings the largest entry of each row and column of [[J, Aᵀ], [A, 0]] near one,
with the same factor on a row and its column. Then one factor on all of F makes the multipliers
about as large as x, as the scaling of the cost does in OSQP and Clarabel.

On a box, each row of F may be in any units. There √|Jᵢⱼ Jⱼᵢ| stands for J, since it shows the
product of two rows' factors and not their ratio. An entry without any takes the slope that would
cancel Fᵢ across the box.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from vicvx.arrays import Matrix, Vector, largest
from vicvx.conic.form import ConicForm, Kind
from vicvx.conic.scaling.ruiz import EVEN, MOST_ROUNDS
from vicvx.conic.scaling.scaled_form import row_max, spread_sizes

# The first x may be far smaller than the answer. So the factor on F may shrink J only this much.
MOST_SHRINKAGE = 100
MOST_FITS = 50  # iterations on the normal equations; the fit is only a start


def kkt_curvature(
    form: ConicForm, J: Matrix, x: Vector, f: Vector, multipliers: Vector, *, trust_x: bool
) -> Vector:
    """1/unit² for each entry of z, or of x alone where curved cones have a say in the others."""
    if not form.b.size:
        links, width = sp.coo_array(abs(J * J.T) ** 0.5), (form.upper - form.lower)[: form.n]
        is_flat = (links.sum(axis=1) == 0) & (width > 0) & (width < np.inf)
        return np.where(is_flat, np.abs(f) / width, _equilibrated(form, links)[0][: form.n] ** -2)
    J = sp.coo_array(J)
    unit, row_factor = _equilibrated(form, J)
    z = np.pad(x, (0, form.width - form.n))
    force = largest((np.pad(f, (0, form.width - form.n)) + form.cost) * unit)
    force = max(force, largest(multipliers / row_factor))
    slopes = _largest_slopes(J, unit)
    slope = float(slopes[slopes > 0].mean()) if slopes.any() else 0.0
    length = _length(form, z, unit, row_factor)
    factor = max(slope, force / length if length else 0.0) or 1.0
    if slope and not trust_x:
        factor = min(factor, MOST_SHRINKAGE * slope)
    curvature: Vector = factor / unit**2
    return curvature if form.is_polyhedral else curvature[: form.n]


def _equilibrated(form: ConicForm, J: Matrix) -> tuple[Vector, Vector]:
    """The factors for the columns and for the rows.

    Ruiz's method has many fixed points. It starts from J's diagonal if that is full, which follows
    any change of units. On a box, a fit that brings all entries near one does so too (Curtis and
    Reid, 1972).
    """
    columns, entries, diagonal = form.A.indices, np.abs(form.A.data), np.abs(J.diagonal())
    unit, row_factor = np.ones(form.width), np.ones(form.b.size)
    if diagonal.all():
        unit = _or_one(spread_sizes(form, diagonal**-0.5))
        row_factor = 1 / _or_one(row_max(form, entries * unit[columns]))
    elif not form.b.size and J.nnz:
        normal = J.sign() + sp.diags_array(J.sign().sum(axis=1))
        logs = np.bincount(J.row, np.log(J.data), form.n)
        unit[: form.n] = np.exp(cg(normal, -logs, maxiter=MOST_FITS)[0])
    for _ in range(MOST_ROUNDS):
        scaled = entries * unit[columns] * row_factor[form.entry_rows]
        of_columns, of_rows = _largest_slopes(J, unit), _or_one(row_max(form, scaled))
        np.maximum.at(of_columns, columns, scaled)
        of_columns = _or_one(of_columns)
        unit, row_factor = unit / np.sqrt(of_columns), row_factor / np.sqrt(of_rows)
        if largest(np.log(np.concatenate([of_columns, of_rows]))) < np.log(EVEN):
            break
    return unit, row_factor


def _largest_slopes(J: Matrix, unit: Vector) -> Vector:
    """Of each row and its column."""
    scaled, most = np.abs(J.data) * unit[J.row] * unit[J.col], np.zeros(unit.size)
    np.maximum.at(most, J.row, scaled)
    np.maximum.at(most, J.col, scaled)
    return most


def _length(form: ConicForm, z: Vector, unit: Vector, row_factor: Vector) -> float:
    """How large the scaled answer may be: as z, its violation, or the median side."""
    slack = form.b - form.A @ z
    violation = np.where(form.rows.kind == Kind.NONNEG, np.minimum(slack, 0), slack)
    sides = np.abs(np.concatenate([form.b * row_factor, form.lower / unit, form.upper / unit]))
    sides = sides[(sides > 0) & (sides < np.inf)]
    median = float(np.median(sides)) if sides.size else 0.0
    return max(largest(z / unit), largest(violation * row_factor), median)


def _or_one(values: Vector) -> Vector:
    return np.where(values > 0, values, 1.0)
