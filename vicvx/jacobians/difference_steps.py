"""How long the steps of finite differences are.

A forward difference errs by about h·F'' for its length h, and by rounding/h. Both are alike at
h = √precision·size. At the start the size of an entry has to be guessed, and near a solution a
kink may lie closer than that.
"""

import math

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Mask, Matrix, Vector, dense, largest
from vicvx.jacobians.differences import Differences
from vicvx.linalg.matrix_free import MatrixFree, explicit
from vicvx.operator import CLEAR_OF_ROUNDING

LEAST_SIZE = 0.01  # of the largest entry, in balanced units
WITHIN_MOVE = 0.01  # of Newton's last step, which is about the distance to a kink at the solution
SHORTEST = 0.75  # the power of the precision that leaves a difference a quarter of its digits
TOO_LONG = 1e-3  # a difference that changes F by this share of itself is no longer local
# A guess that is found wrong changes by this power of the relative step. That is less than the
# range between too short and too long, and a few such changes cross any model's units.
CORRECTION, MOST_CORRECTIONS = 0.75, 4


def steps_at(z: Vector, precision: float, last_move: float = 0.0) -> Vector:
    """For a point in balanced units, which is not zero."""
    size = np.maximum(np.abs(z), LEAST_SIZE * largest(z))
    steps = np.minimum(math.sqrt(precision) * size, WITHIN_MOVE * last_move or math.inf)
    shortest: Vector = precision**SHORTEST * size
    return np.maximum(steps, shortest)


def first_differences(source: Differences, x: Vector, f: Vector, reach: Vector) -> Matrix:
    """The Jacobian where x's units are not known. Columns are redone until their steps fit.

    `reach` is the size that the set suggests for each entry, or zero.
    """
    precision, root = source.precision, math.sqrt(source.precision)
    longest = np.minimum(np.where(reach > 0, reach, np.inf), source.widths)
    size_of_zeros = np.minimum(np.where(reach > 0, reach, 1.0), largest(x) or np.inf)
    steps, push = root * np.where(x != 0, np.abs(x), size_of_zeros), np.abs(f)
    J = source.at(x, f, steps)
    for _ in range(MOST_CORRECTIONS):
        slopes = abs(explicit(J))
        steepest = dense(slopes.max(axis=0)).ravel()
        is_lost = steepest * steps <= CLEAR_OF_ROUNDING * precision * push
        too_short = is_lost & (f != 0) & (steps < longest)
        is_felt = slopes.diagonal() * steps > TOO_LONG * push
        too_long = is_felt & (f != 0) & (x == 0)
        redone = too_short | too_long
        if not redone.any():
            break
        steps = steps * np.select([too_short, too_long], [root**-CORRECTION, root**CORRECTION], 1)
        J = _with_columns(J, source.at(x, f, steps, redone), redone)
    return J


def _with_columns(J: Matrix, fresh: Matrix, redone: Mask) -> Matrix:
    """`fresh` is zero but in the `redone` columns, unless it is known only by its products."""
    if isinstance(fresh, MatrixFree):
        return fresh
    if isinstance(J, np.ndarray) or isinstance(fresh, np.ndarray):
        return np.where(redone, dense(fresh), dense(J))
    return sp.csr_array(J @ sp.diags_array(np.where(redone, 0.0, 1.0)) + fresh)
