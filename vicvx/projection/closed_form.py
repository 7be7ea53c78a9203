"""Sets that fall apart into simple pieces on separate entries of x, for a diagonal G.

The distance is then a sum over the pieces, so each is projected alone, and the rest is clipped.
"""

from typing import Protocol, TypeAlias

import numpy as np

from vicvx.arrays import Indices, Mask, Vector, clip
from vicvx.conic.form import ConicForm, Kind, PrimalDual
from vicvx.metric import Metric
from vicvx.projection.base import Projector
from vicvx.projection.orthogonal import OrthogonalRows
from vicvx.projection.round import RoundSets
from vicvx.projection.slices import BoxSlices


class Piece(Protocol):
    """Constraints of one kind. They own some `columns` of x, with the bounds on them."""

    columns: Indices | slice

    def project(self, point: Vector) -> Vector:
        """The projection of the entries in `columns`."""

    def multipliers(self, point: Vector) -> Vector:
        """Those of the piece's rows, for the projection of the entries in `columns`."""


Pieces: TypeAlias = list[tuple[Indices, Piece]]  # each with its rows


class ClosedForm(Projector):
    """Clips to the bounds, and lets each piece replace its own entries."""

    def __init__(self, form: ConicForm, metric: Metric, pieces: Pieces) -> None:
        self._form, self._metric, self._pieces = form, metric, pieces
        covers_x = len(pieces) == 1 and isinstance(pieces[0][1].columns, slice)
        self._only_piece = pieces[0][1] if covers_x else None

    def project(self, point: Vector, step: float = 1.0) -> Vector:
        if self._only_piece is not None:
            y = self._only_piece.project(point)
        else:
            y = clip(point, self._form.lower, self._form.upper)
            for _, piece in self._pieces:
                y[piece.columns] = piece.project(point[piece.columns])
        self._last = point, y, step
        return y

    def solution(self) -> PrimalDual:
        (point, y, step), form = self._last, self._form
        rows, bounds = np.zeros(form.b.size), self._metric.apply(point - y)
        if self._pieces:
            for own_rows, piece in self._pieces:
                rows[own_rows] = piece.multipliers(point[piece.columns])
            is_held = (y == form.lower) | (y == form.upper)
            bounds = np.where(is_held, bounds - form.A.T @ rows, 0.0)
        return PrimalDual(y, rows / step, bounds / step)


def recognize(form: ConicForm, metric: Metric) -> Pieces | None:
    """The pieces of `form`, or None if it has no closed form."""
    if form.width > form.n or form.has_cost or not metric.is_diagonal:
        return None
    if not form.b.size:
        return []
    # An entry may stand in a matrix cone, and in the equation of its symmetry.
    most_uses = 1 if form.is_polyhedral else 2
    if form.A.nnz > most_uses * form.n or Kind.ROTATED in form.rows.kind:
        return None
    pieces: Pieces = []
    weights, every_column = np.broadcast_to(metric.diagonal, form.n), np.arange(form.n)
    owners = np.zeros(form.n, int)
    for shape, is_own in _rows_by_shape(form):
        if not is_own.any():
            continue
        rows = np.flatnonzero(is_own)
        piece = shape.recognize(form, rows, weights)
        if piece is None:
            return None
        owners[piece.columns] += 1
        if np.array_equal(every_column[piece.columns], every_column):
            piece.columns = slice(None)  # which spares a copy
        pieces.append((rows, piece))
    return pieces if owners.max() <= 1 else None


def _rows_by_shape(
    form: ConicForm,
) -> list[tuple[type[BoxSlices | RoundSets | OrthogonalRows], Mask]]:
    """An equation on the entries of a matrix cone, such as its symmetry, goes with the cone."""
    kind, row, column = form.rows.kind, form.entry_rows, form.A.indices
    is_linear, is_other_cone = kind <= Kind.NONNEG, kind >= Kind.PSD
    is_in_cone = np.bincount(column[is_other_cone[row]], minlength=form.n) > 0
    touches_cone = np.bincount(row[is_in_cone[column]], minlength=kind.size) > 0
    return [
        (BoxSlices, is_linear & ~touches_cone),
        (RoundSets, kind == Kind.SOC),
        (OrthogonalRows, is_other_cone | (is_linear & touches_cone)),
    ]
