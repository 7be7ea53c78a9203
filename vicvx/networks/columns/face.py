"""The face of a set of mixtures that a solution lies in: what its columns in use can reach.

    x = x* + Dᵀ s,

where the rows of D are independent moves among those columns. Which of them are taken does not
matter, and nor does it that other weights give the same x*. The multipliers of these equations are
minus the costs, tolls included.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu
from scipy.sparse.linalg import splu

from vicvx.arrays import TINY, Mask, Matrix, Vector, dot, largest
from vicvx.conic.form import ConicForm, Kind, PrimalDual, Rows
from vicvx.networks.columns.equilibrium import Balance
from vicvx.networks.columns.moves import Moves

UNUSED, MOST_UNUSED = 1e-11, 1e-3  # of a group's total: rounding, and what no solve leaves behind
TIE = 1e-9  # a relative change of the costs, well above a solve's error, that should change no use
IN_STEP = 1e-7  # columns whose costs change alike to this share of the largest change stay tied
AMPLE = 1e-5  # of the most room that any move has
BLOCK = 128  # rows that one round finds; its memory is that many numbers for each move
INDEPENDENT = 1e-9  # a pivot below this, beside entries near one, is rounding


class Face:
    """Its `form` has the unknowns (x, s), and `solution` is x* with its multipliers."""

    def __init__(self, balance: Balance, x: Vector, lower: Vector, upper: Vector) -> None:
        mixture, self._costs = balance.mixture, balance.costs + balance.tolls
        totals = np.append(mixture.catalogue.totals, largest(x))[mixture.group]
        excess = mixture.excess(self._costs) / (mixture.columns @ np.abs(self._costs) + TINY)
        # Of a column's share and its relative excess cost, the smaller is zero but for the error.
        self._used = mixture[mixture.weights > np.clip(excess, UNUSED, MOST_UNUSED) * totals]
        moves = Moves(self._used)
        room = np.minimum(-moves.lower, moves.upper)
        chosen = np.zeros(room.size, bool)
        # A move with little room would look like a corner, so it is taken only if it is needed.
        for candidates in (room > AMPLE * largest(room[room < np.inf]), room > 0):
            chosen = _extended_basis(moves.directions, chosen, candidates)
        self._room = room[chosen]

        n, zeros = x.size, np.zeros(self._room.size)
        A = sp.hstack([sp.eye_array(n), -moves.directions[chosen].T], format="csr")
        lower = np.where(lower > 0, lower, -np.inf)  # no mixture is negative anyway
        bounds = np.r_[lower, zeros - np.inf], np.r_[upper, zeros + np.inf]
        self.form = ConicForm(n, A, x, Rows.of(Kind.ZERO, [n]), *bounds, np.zeros(A.shape[1]))
        self.solution = PrimalDual(np.r_[x, zeros], -self._costs, np.r_[balance.tolls, zeros])

    def leaves_at(self, change: PrimalDual) -> float | None:
        """A tiny share of this change that, either way, empties a column or brings in another.

        None if it does neither, so that the solution stays in this face.
        """
        costs, rates, used, n = self._costs, -change.rows, self._used, self.form.n
        if not rates.any():
            return None
        flows = self.form.b + self.form.b.mean()
        share = TIE * (dot(np.abs(costs), flows) or 1.0) / dot(np.abs(rates), flows)
        if np.any(share * np.abs(change.z[n:]) > self._room):
            return share
        for way in (share, -share):
            gains = used.widened(costs + way * rates).excess(rates)
            if largest(gains) > IN_STEP * largest(rates):
                return share
        return None


def _extended_basis(D: Matrix, chosen: Mask, candidates: Mask) -> Mask:
    """The `chosen` rows of D, and enough of the candidates to span them all. Short ones go first.

    Random vectors that are orthogonal to the rows chosen so far show which others are independent
    of them. Gaussian elimination with partial pivoting picks as many of those as it can.
    """
    chosen, random, rank = chosen.copy(), np.random.default_rng(chosen.sum()), BLOCK
    while rank == BLOCK and (rest := np.flatnonzero(candidates & ~chosen)).size:
        basis, probes = D[chosen], random.normal(size=(D.shape[1], min(BLOCK, rest.size)))
        if chosen.any():
            probes -= basis.T @ splu(sp.csc_array(basis @ basis.T)).solve(basis @ probes)
        places, _, U = lu((D[rest] @ probes) / np.diff(D.indptr)[rest, None], p_indices=True)
        rank = int(np.sum(np.abs(U.diagonal()) > INDEPENDENT))
        chosen[rest[places < rank]] = True
    return chosen
