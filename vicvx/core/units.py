"""The units in which Newton's method sees x, judged from the set and from F's Jacobian."""

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Matrix, Vector, largest
from vicvx.conic.form import ConicForm
from vicvx.conic.sizes import fit_sizes


def column_max(J: Matrix) -> Vector:
    if isinstance(J, np.ndarray):
        return np.abs(J).max(axis=0)
    most = np.zeros(J.shape[1])
    np.maximum.at(most, J.indices, np.abs(J.data))
    return most


def expected_sizes(form: ConicForm, x: Vector) -> Vector:
    """How large each entry of x may be expected to get; zero where nothing tells."""
    width = (form.upper - form.lower)[: form.n]
    reach = np.where(width < np.inf, width, 0)
    if form.b.size:
        sizes = np.exp2(fit_sizes(form)[0][: form.n])
        coupled = np.bincount(form.A.indices, minlength=form.width)[: form.n] > 0
        if not form.b.any():  # a cone tells only the proportions
            sizes *= largest(coupled * x / sizes)
        reach = np.where(coupled, np.minimum(np.maximum(sizes, np.abs(x)), width), reach)
    return reach


def curvature_of(J: Matrix, x: Vector, f: Vector, reach: Vector) -> Vector:
    """The diagonal that equilibrates J, by Ruiz's method. A constant F counts as F/reach."""
    # Unlike J itself, this does not change when one equation is multiplied by a constant.
    links = (
        np.sqrt(np.abs(J * J.T)) if isinstance(J, np.ndarray) else sp.csr_array(abs(J * J.T).sqrt())
    )
    steepest = column_max(links)
    reach = np.where((reach > 0) | (steepest > 0), reach, np.maximum(np.abs(x), largest(x) or 1.0))
    own = np.abs(J.diagonal()) + np.where(reach > 0, np.abs(f) / reach, 0)
    curvature = np.where(own > 0, own, steepest)
    for _ in range(6):
        unit = np.where(curvature > 0, curvature**-0.5, 0)
        scaled = (
            unit[:, None] * links if isinstance(links, np.ndarray) else sp.diags_array(unit) @ links
        )
        excess = np.maximum(column_max(scaled) * unit, own * unit**2)
        curvature = curvature * excess
        if np.all((excess < 2) & ((excess > 0.5) | (excess == 0))):
            break
    return curvature
