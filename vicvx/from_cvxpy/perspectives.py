"""The perspective s·f(x/s), written out in cones.

In conic form, f(x) is the least c·z + d over the z with A z + b ∈ K. The perspective has the same
form with each constant multiplied by s: the least c·z + s·d with A z + s·b ∈ K.

CVXPY's own rule takes a constraint of several second-order cones for one cone. So it silently gives
another set for such an f as a weighted sum of squares.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone

from vicvx.arrays import Vector, dense


def written_out(f: Any, s: Any) -> tuple[Any, list[Any]]:
    """An affine expression to put in the perspective's place, and the constraints that bound it."""
    sign = 1 if f.is_convex() else -1
    conic = Dcp2Cone().apply(cp.Problem(cp.Minimize(sign * f)))[0]
    cones = [cone.copy([_homogeneous(arg, s) for arg in cone.args]) for cone in conic.constraints]
    return cp.reshape(sign * _homogeneous(conic.objective.expr, s), f.shape, order="C"), cones


def _homogeneous(affine: Any, s: Any) -> Any:
    return affine + cp.multiply(cp.sum(s) - 1, _at_zero(affine))


def _at_zero(affine: Any) -> Vector:
    """Dense throughout, since CVXPY cannot evaluate a stack of sparse matrices."""
    if isinstance(affine, cp.Variable):
        return np.zeros(affine.shape)
    value = affine.value if affine.is_constant() else affine.numeric([*map(_at_zero, affine.args)])
    return dense(value).reshape(affine.shape)
