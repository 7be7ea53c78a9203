"""The short way to a projection onto a small polyhedron: DAQP's answer, checked in a few products.

DAQP takes less time than building a point for Newton's method, and is nearly always exact.
"""

import math

import numpy as np

from vicvx.arrays import Vector, clip, is_finite, largest
from vicvx.conic.form import Kind, PrimalDual
from vicvx.conic.kkt import Operator
from vicvx.conic.scaling import ScaledForm


class PolyhedralCheck:
    def __init__(self, form: ScaledForm, operator: Operator) -> None:
        self._form, self._operator = form, operator
        self._least_multiplier: Vector = np.where(form.rows.kind == Kind.ZERO, -np.inf, 0.0)

    def __call__(self, answer: PrimalDual, least_size: float) -> tuple[PrimalDual, float]:
        """The answer within its bounds and signs, and its relative KKT residual."""
        form, (z, rows, bounds) = self._form, answer
        if form.has_bounds:
            z = clip(w := z + bounds, form.lower, form.upper)
            bounds = w - z
        signed = np.maximum(rows + (form.A.dot(z) - form.b), self._least_multiplier)
        value = self._operator.value(z)
        size = max(largest(z), largest(value), least_size)
        value += form.At.dot(signed)
        if form.has_bounds:
            value += bounds
        else:
            bounds = 0 * z
        error = max(largest(value), largest(signed - rows)) / size
        if largest(signed) > 100 * size or not is_finite(value):  # either would hide a breach
            error = math.inf
        return PrimalDual(z, signed, bounds), error
