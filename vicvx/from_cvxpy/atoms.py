"""What an atom is, and what it is computed from."""

from typing import Any

import cvxpy as cp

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
    return list(node.args) if isinstance(node, cp.atoms.atom.Atom) else []


def name_of(node: Any) -> str:
    """The name of the rule for `node`. A subclass gets none, since it may mean something else."""
    name = type(node).__name__.removesuffix("Approx")
    if name == "Power" and node.p_used == 2 and name_of(node.args[0]) == "Pnorm":
        return "square of a norm" if node.args[0].p == 2 else name
    return name
