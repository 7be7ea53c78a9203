"""Whether F(x) = M x + q, and then M and q.

An affine F is straight along every segment, so two values refute most others. Its differences are
exact at any length, so very long ones give M to rounding, whatever the units are.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import EPS, Matrix, Vector, dense, is_finite
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.jacobians.source import GivenJacobian

MOST_ENTRIES = 1000  # of z and of b together; beyond it, dense methods take seconds to start
AGREEMENT = 1e-10  # relative to F's terms. It leaves room for rounding where they cancel
FAR = 2.0**40  # longer than any model's unit, so that q's rounding does not show in a slope
# Where a segment is checked. Not in the middle, about which an odd F would look straight; and on a
# far one so early that a bend near its start is not lost in the rounding of its end.
ALONG_NEAR, ALONG_FAR = 0.375, 2.0**-20


class Affine(NamedTuple):
    M: Matrix  # dense
    q: Vector

    def matches(self, x: Vector, f: Vector) -> bool:
        terms = np.abs(self.M) @ np.abs(x) + np.abs(self.q)
        return bool((np.abs(self.M @ x + self.q - f) <= AGREEMENT * terms).all())


class Sample(NamedTuple):
    x: Vector
    f: Vector


def recognize(problem: Problem, start: Iterate) -> Affine | None:
    """None unless F looks affine and X is a polyhedron that suits dense methods.

    It is a guess, since F may bend where it was not seen. A `jac` is used only if F bears it out.
    """
    form = problem.region.form
    if form is None or not form.is_polyhedral or form.width + form.b.size > MOST_ENTRIES:
        return None
    return None if problem.F.precision > EPS else _fitted(problem, Sample(start.x, start.f))


def _fitted(problem: Problem, start: Sample) -> Affine | None:
    """A near segment refutes most F. Then M is `jac` if that fits, or else far differences."""
    shares = _shares(problem.n)
    near = _straight_from(
        problem, start, shares * _longest_steps(problem, start.x, 1.0), ALONG_NEAR
    )
    if near is None:
        return None
    nearest_zero = problem.within_bounds(np.zeros(problem.n))
    is_start = (nearest_zero == start.x).all()
    base = start if is_start else Sample(nearest_zero, problem.F.afar(nearest_zero))
    if isinstance(problem.jacobian, GivenJacobian):
        J = problem.jacobian.at(start.x)
        if isinstance(J, np.ndarray) or sp.issparse(J):
            affine = _through(base, dense(J))
            if affine.matches(*near):
                return affine
    far = _straight_from(
        problem, near, shares[::-1] * _longest_steps(problem, near.x, FAR), ALONG_FAR
    )
    if far is None or not is_finite(base.f):
        return None
    affine = _through(base, _slopes(problem, base))
    return affine if affine.matches(*near) and affine.matches(*far) else None


@lru_cache(maxsize=8)
def _shares(n: int) -> Vector:
    """Of each entry's longest step: all unlike, so that no symmetry of F hides a bend."""
    return np.random.default_rng(0).uniform(0.3, 0.9, n)


def _longest_steps(problem: Problem, x: Vector, length: float) -> Vector:
    """Towards the side with more room: as far as `length` or x's own size, if the bounds allow."""
    up, down = problem.region.upper - x, x - problem.region.lower
    reach = np.maximum(np.abs(x), length)
    return np.where(up >= down, np.minimum(up, reach), -np.minimum(down, reach))


def _straight_from(problem: Problem, start: Sample, move: Vector, share: float) -> Sample | None:
    """The end of the move, unless F bends on the way."""
    end = start.x + move
    f_end, f_between = problem.F.afar(end), problem.F.afar(start.x + share * move)
    bend = np.abs(start.f + share * (f_end - start.f) - f_between)
    is_straight = (bend <= AGREEMENT * (np.abs(start.f) + share * np.abs(f_end))).all()
    return Sample(end, f_end) if is_straight and is_finite(f_end) else None


def _through(base: Sample, M: Matrix) -> Affine:
    return Affine(M, base.f - M @ base.x)


def _slopes(problem: Problem, base: Sample) -> Matrix:
    ends = problem.within_bounds(base.x + _longest_steps(problem, base.x, FAR))
    M, moved = np.zeros((problem.n, problem.n)), base.x.copy()
    for j in np.flatnonzero(ends != base.x).tolist():
        moved[j] = ends[j]
        M[:, j] = (problem.F.afar(moved) - base.f) / (ends[j] - base.x[j])
        moved[j] = base.x[j]
    return M
