"""Powers, p-norms and geometric means as power cones, where that is better.

By default CVXPY rounds the exponent to a fraction, and builds a tower of second-order cones with
about two for each binary digit of its denominator. Newton's method is slow on a tall tower, and
loses digits at each storey. A low one is exact, and a little faster than a power cone.
"""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp

LOW_TOWERS = {-2, -1, 0, 0.25, 0.5, 1, 2, 3, 4}  # the exponents that take at most two cones


def with_power_cones(atom: Any) -> Any:
    if type(atom) is cp.PowerApprox and atom.p_used is not None:
        p = float(atom.p.value)
        # As a power cone, x⁶ would lose the domain x ≥ 0 that CVXPY gives it.
        if p not in LOW_TOWERS and not (p > 0 and p % 2 == 0):
            return cp.Power(*atom.args, p)
    if type(atom) is cp.PnormApprox and atom.original_p not in LOW_TOWERS:
        return cp.Pnorm(*atom.args, *atom.get_data())
    if _is_tall_mean(atom):
        return cp.GeoMean(*atom.args, *atom.get_data())
    return atom


def clashing_means(nodes: Iterable[Any]) -> list[Any]:
    """Those that must stay towers: CVXPY fails on general power cones of different lengths."""
    means, lengths = [], set()
    for node in nodes:
        if isinstance(node, cp.PowConeND):
            lengths.add(node.W.shape[node.axis])
        elif type(node) is cp.GeoMean or _is_tall_mean(node):
            means.append(node)
            lengths.add(len(node.w))
    return means if len(lengths) > 1 else []


def _is_tall_mean(atom: Any) -> bool:
    return type(atom) is cp.GeoMeanApprox and (atom.cone_num > 2 or atom.approx_error > 0)
