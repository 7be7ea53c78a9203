"""What an atom is, what it is computed from, and its options.

Exponents and weights are those that the user gave, and not CVXPY's fractions near them.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Vector
from vicvx.from_cvxpy.trees import altered, operands

# The atoms that only move entries about, or put zeros between them.
MOVES = (
    *("index", "special_index", "reshape", "transpose", "Promote", "broadcast_to", "Hstack"),
    *("Vstack", "Concatenate", "diag_vec", "diag_mat", "upper_tri", "real", "conj", "psd_wrap"),
    *("nsd_wrap", "nonneg_wrap", "nonpos_wrap", "symmetric_wrap", "skew_symmetric_wrap"),
    "hermitian_wrap",
)


def arguments_of(node: Any) -> list[Any]:
    """The expressions that `node` is computed from, with those that CVXPY keeps aside."""
    name = name_of(node)
    if name == "square of a norm":
        return list(node.args[0].args)
    if name == "Power" and node.p.parameters():
        return [*node.args, node.p]
    if name == "huber":
        return [*node.args, node.M]
    return operands(node)


def name_of(node: Any) -> str:
    """The name of the rule for `node`. A subclass gets none, since it may mean something else."""
    name = type(node).__name__.removesuffix("Approx")
    if name == "Power" and node.p_used == 2 and name_of(node.args[0]) == "Pnorm":
        return "square of a norm" if node.args[0].p == 2 else name
    # CVXPY compiles the mean of one entry as that entry, of any sign.
    return "special_index" if name == "GeoMean" and len(node.w) == 1 else name


def axis_of(atom: Any) -> Any:
    """The axis that an atom reduces: one, a tuple of them, or None for all."""
    return (atom.args[0] if name_of(atom) == "square of a norm" else atom).axis


def exponent_of(atom: Any) -> float:
    """The p of a power or of a p-norm, before CVXPY rounds it."""
    return float(atom.original_p if isinstance(atom, cp.Pnorm) else atom.p.value)


def weights_of(mean: Any) -> Vector:
    """A geometric mean's weight for each of its entries, zeros included. They add up to one."""
    weights = np.zeros(mean._keep.size)
    weights[mean._keep] = mean.p
    return np.asarray(weights / weights.sum())


def numeric(atom: Any, values: list[Any]) -> Any:
    """Its value in its own shape, from the values of its `operands`. It may be sparse."""
    if isinstance(atom, cp.GeoMeanApprox):
        atom = altered(atom, w=np.divide(atom.p, np.sum(atom.p)))
    elif isinstance(atom, cp.PnormApprox):
        atom = altered(atom, p=atom.original_p)
    value = atom.numeric(values)
    if sp.issparse(value) or np.shape(value) == atom.shape:
        return value
    is_whole = np.size(value) == atom.size
    return np.reshape(value, atom.shape) if is_whole else np.broadcast_to(value, atom.shape)
