"""The map of K onto itself that brings the terms of every row of a cone to about one.

A second-order cone has one scale. The factors of a product have one each, and so have the diagonal
of a semidefinite matrix and the last row of an exponential cone. Rotated cones (p, q, u) come out
as the second-order cones (p + q, p − q, u).
"""

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Matrix, Vector
from vicvx.conic.cones.semidefinite import triangle
from vicvx.conic.form import Kind, Rows

LEAST = 1e-100  # the scale of a row with no terms; products of such scales still fit in a float


class ConeScaling:
    def __init__(self, rows: Rows) -> None:
        self._rows, kind = rows, rows.kind
        self._p = np.flatnonzero(rows.first & (kind == Kind.ROTATED))
        self._x = np.flatnonzero(rows.first & (kind == Kind.EXP))
        self._u = np.flatnonzero((kind == Kind.ROTATED) & (rows.place > 1))
        self._bases = np.flatnonzero(rows.alpha > 0)
        self._tips = np.flatnonzero((kind == Kind.POWER) & (rows.alpha == 0))
        self._entries = np.flatnonzero(kind == Kind.PSD)
        self._diagonals = np.empty((2, kind.size), int)  # of each entry's row and column
        for cone in np.flatnonzero(kind[rows.starts] == Kind.PSD):
            start, size = rows.starts[cone], rows.sizes[cone]
            i, j = triangle(size)
            self._diagonals[:, start : start + size] = start + np.flatnonzero(i == j)[[i, j]]
        self._diagonals = self._diagonals[:, self._entries]

    def scales(self, terms: Vector) -> Vector:
        """Sizes for the rows that cover their `terms`, in the proportions that each cone allows."""
        terms = np.maximum(terms, LEAST)
        scales = self._rows.cone_max(terms).copy()
        if self._p.size:
            self._scale_rotated(terms, scales)
        if self._x.size:
            x = self._x
            scales[x] = scales[x + 1] = np.maximum(terms[x], terms[x + 1])
            scales[x + 2] = terms[x + 2]
        if self._tips.size:
            self._scale_powers(terms, scales)
        if self._entries.size:
            (i, j), own, diagonal = self._diagonals, terms[self._entries], terms.copy()
            np.maximum.at(diagonal, i, own * (own / np.maximum(own, terms[j])))
            np.maximum.at(diagonal, j, own * (own / np.maximum(own, terms[i])))
            scales[self._entries] = np.sqrt(diagonal[i] * diagonal[j])
        return scales

    def _scale_rotated(self, terms: Vector, scales: Vector) -> None:
        p, rows, of_u = self._p, self._rows, np.zeros(terms.size)
        of_u[self._u] = terms[self._u]
        u = rows.cone_max(of_u)[p]
        scales[p] = np.maximum(terms[p], u * (u / np.maximum(u, terms[p + 1])))
        scales[p + 1] = np.maximum(terms[p + 1], u * (u / scales[p]))
        top = self._u - rows.place[self._u]
        scales[self._u] = np.sqrt(scales[top] * scales[top + 1])

    def _scale_powers(self, terms: Vector, scales: Vector) -> None:
        """Bases are raised to a common level, where their mean is below the last row's terms."""
        rows, bases, tips = self._rows, self._bases, self._tips
        scales[bases], scales[tips] = terms[bases], terms[tips]
        is_short = np.zeros(rows.starts.size, bool)
        is_short[rows.cone[tips]] = self._means(scales)[rows.cone[tips]] < terms[tips]
        raised = bases[is_short[rows.cone[bases]]]
        tip = raised - rows.place[raised] + rows.sizes[rows.cone[raised]] - 1
        shortfall = terms[tip] / self._means(scales)[rows.cone[raised]]
        scales[raised] = np.maximum(
            terms[raised], np.minimum(terms[raised] * shortfall, terms[tip])
        )
        scales[tips] = self._means(scales)[rows.cone[tips]]

    def _means(self, scales: Vector) -> Vector:
        rows, bases = self._rows, self._bases
        logs = rows.alpha[bases] * np.log(scales[bases])
        return np.exp(np.bincount(rows.cone[bases], logs, rows.starts.size))

    def mapped(self, s: Vector, multipliers: Vector, scales: Vector) -> tuple[Vector, Vector]:
        """The images of a slack and of its multipliers, whose inner product stays the same."""
        s, dual, p, x = s / scales, multipliers * scales, self._p, self._x
        if p.size:
            s[p], s[p + 1] = s[p] + s[p + 1], s[p] - s[p + 1]
            dual[p], dual[p + 1] = (dual[p] + dual[p + 1]) / 2, (dual[p] - dual[p + 1]) / 2
        if x.size:
            shift = np.log(scales[x] / scales[x + 2])
            s[x] += shift * s[x + 1]
            dual[x + 1] -= shift * dual[x]
        return s, dual

    def matrix(self, scales: Vector) -> Matrix:
        """That which `mapped` applies to the slack."""
        p, q, x, each, diagonal = self._p, self._p + 1, self._x, np.arange(scales.size), 1 / scales
        off = np.r_[diagonal[q], diagonal[p], np.log(scales[x] / scales[x + 2]) / scales[x]]
        diagonal[q] *= -1
        where = np.r_[each, p, q, x], np.r_[each, q, p, x + 1]
        return sp.csr_array((np.r_[diagonal, off], where))
