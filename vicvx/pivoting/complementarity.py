"""A mixed complementarity problem, brought to the form that Lemke's method takes.

The problem is 0 ≤ u ⊥ w = K u + r ≥ 0, but that a free uᵢ has the equation wᵢ = 0. Solving the rows
S for u_S swaps the roles of u_S and w_S. This principal pivot gives a problem of the same kind, and
keeps it monotone if it was. With the other entries N,

    u_S = K_SS⁻¹ (w_S − K_SN u_N − r_S),    w_N = K_NS u_S + K_NN u_N + r_N.

Once S holds the free entries, they can be left out.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dgesv

from vicvx.arrays import Indices, Mask, Matrix, Vector
from vicvx.conic.scaling.ruiz import balanced
from vicvx.pivoting.exact import clean_columns, clean_product

REGULAR = 1e-11  # a smaller pivot of a balanced matrix is taken for zero
SIGNED_WEIGHT = 1e-3  # so that free entries are the first to be called independent


class Standard(NamedTuple):
    """0 ≤ u ⊥ K u + r ≥ 0 over the `entries` that have a sign, after the swap."""

    K: Matrix
    r: Vector
    entries: Indices
    is_swapped: Mask  # over all entries

    def is_basic(self, is_basic_here: Mask) -> Mask:
        """A basis of this problem as one of the mixed problem."""
        is_basic = self.is_swapped.copy()
        is_basic[self.entries] ^= is_basic_here
        return is_basic


class Mixed:
    def __init__(self, K: Matrix, r: Vector, is_free: Mask) -> None:
        self._system = balanced(np.column_stack([K, r]))
        self._is_free, self.size = is_free, r.size

    def standard(self, also_swapped: Mask | None = None) -> Standard | None:
        """None if no regular block is found. For a monotone problem one always is."""
        wanted = self._is_free if also_swapped is None else self._is_free | also_swapped
        return self._swapped(wanted) or self._swapped(np.ones(self.size, bool))

    def _swapped(self, wanted: Mask) -> Standard | None:
        """A free entry whose column depends on others stays at zero."""
        is_swapped = self._independent(wanted)
        system = _principal_pivot(self._system, is_swapped) if is_swapped.any() else self._system
        if system is None:
            return None
        signed = np.flatnonzero(~self._is_free)
        system = system[np.ix_(signed, np.r_[signed, -1])]
        if is_swapped.any():
            system = balanced(system)
        return Standard(system[:, :-1], system[:, -1], signed, is_swapped)

    def _independent(self, wanted: Mask) -> Mask:
        """As many of the wanted columns of K as are independent."""
        entries, chosen = np.flatnonzero(wanted), np.zeros(self.size, bool)
        if entries.size:
            columns = self._system[:, entries]
            length = np.linalg.norm(columns, axis=0)
            weight = np.where(self._is_free[entries], 1.0, SIGNED_WEIGHT)
            length[length == 0] = 1.0
            R, order = qr(columns * weight / length, mode="r", pivoting=True)
            chosen[entries[order]] = np.abs(R.diagonal()) > REGULAR * SIGNED_WEIGHT
        return chosen


def _principal_pivot(system: Matrix, is_swapped: Mask) -> Matrix | None:
    """[K r] after the swap, or None if K_SS is singular."""
    S = np.flatnonzero(is_swapped)
    block, sides = system[np.ix_(S, S)], -system[S]
    sides[:, S] = np.eye(S.size)
    factors, _, u_S, _ = dgesv(block, sides)
    if np.abs(factors.diagonal()).min() <= REGULAR * np.abs(block).max():
        return None
    u_S = clean_columns(u_S)
    rest = system.copy()
    rest[:, S] = 0.0
    swapped = clean_product(system[:, S], u_S, rest)
    swapped[S] = u_S
    return swapped
