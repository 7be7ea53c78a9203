"""Powers, p-norms and geometric means as power cones, where that is better.

By default CVXPY rounds the exponent to a fraction, and builds a tower of second-order cones with
about two for each binary digit of its denominator. Newton's method is slow on a tall tower, and
loses digits at each level. A low one is exact, and a little faster than a power cone.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from vicvx.from_cvxpy.atoms import name_of

LOW_TOWERS = {-2, -1, 0, 0.25, 0.5, 1, 2, 3, 4}  # the exponents that take at most two cones


def with_power_cones(atom: Any, length: int) -> Any:
    """The atom, or its equal in power cones. `length` is from `cone_length`."""
    if type(atom) is cp.PowerApprox and atom.p_used is not None:
        p = float(atom.p.value)
        # As a power cone, x⁶ would lose the domain x ≥ 0 that CVXPY gives it.
        if p not in LOW_TOWERS and not (p > 0 and p % 2 == 0):
            return cp.Power(*atom.args, p)
    if type(atom) is cp.PnormApprox and atom.original_p not in LOW_TOWERS:
        return cp.Pnorm(*atom.args, *atom.get_data())
    if name_of(atom) == "GeoMean":
        count = len(atom.w)
        if (_needs_cone(atom) and count <= length) or (_is_tall_mean(atom) and count == length):
            return _mean_of_length(atom, length)
    return atom


def cone_length(nodes: Sequence[Any]) -> int:
    """One length for all general power cones, since CVXPY fails if their lengths differ."""
    stated = [node.W.shape[node.axis] for node in nodes if isinstance(node, cp.PowConeND)]
    means = [node for node in nodes if name_of(node) == "GeoMean"]
    chosen = [*filter(_needs_cone, means)] or [*filter(_is_tall_mean, means)]
    return int(max(stated or [len(mean.w) for mean in chosen], default=0))


def _needs_cone(mean: Any) -> bool:
    return type(mean) is cp.GeoMean or mean.approx_error > 0


def _is_tall_mean(mean: Any) -> bool:
    return type(mean) is cp.GeoMeanApprox and mean.cone_num > 2


def _mean_of_length(mean: Any, length: int) -> Any:
    """Its entries that have a weight are repeated to that length, and share their weights."""
    entries, weights = mean._aligned_arg(), np.array(mean.p, float)
    picked = np.arange(length) % weights.size
    shares = (weights / np.bincount(picked))[picked]
    exact = cp.GeoMean(entries[picked], shares, axis=0 if entries.ndim > 1 else None)
    return cp.reshape(exact, mean.shape, order="F")
