"""Each player's Hessian H: that of its Lagrangian, which is its own block of F's Jacobian.

The Jacobian is kept as S + U V, with all three sparse: V gives the change of the aggregates, and U
their effect on F. It is the Schur complement of the Jacobian with the aggregates as unknowns.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from vicvx.arrays import TINY, Indices, Matrix, Vector, largest
from vicvx.expressions.formula import Formula

BESIDE_ZERO = 1e-12  # far below the solution's digits
SMALL_PLAYER = 100  # entries; the dense Hessians of players up to this size are examined together
BATCH = 500_000  # entries of the dense Hessians that are held at once
LEAST_SLOPE = 1e-3  # of a player's largest; a smaller row is not scaled up, and so counts as flat


class Hessians:
    def __init__(self, formula: Formula, z: Vector, given: Vector) -> None:
        J = formula.lifted.program.linearized(formula.lift(z, given), given)
        if not J.is_finite:  # an infinite curvature at zero, as that of x^1.5, is read beside it
            beside = np.where(z == 0, BESIDE_ZERO * (largest(z) or 1.0), z)
            J = formula.lifted.program.linearized(formula.lift(beside, given), given)
        self._S, self._U, self._V = _eliminated(sp.csr_array(J.matrix()), z.size)

    def of(self, own: Indices) -> tuple[Matrix, Vector]:
        """H as an operator, and the units of the entries in which its rows are near one."""
        S, U, V = self._S[own][:, own], self._U[own], self._V[:, own]
        slopes = abs(S).sum(axis=1) + abs(U) @ abs(V).sum(axis=1)
        return aslinearoperator(S) + aslinearoperator(U) @ aslinearoperator(V), _units(slopes)

    def least_eigenvalues(self, players: Sequence[Indices]) -> Vector:
        """For the players with these columns, in those units. A large player gets −∞."""
        sizes, least = np.array([own.size for own in players]), np.full(len(players), -np.inf)
        for size in np.unique(sizes[sizes <= SMALL_PLAYER]):
            alike = np.flatnonzero(sizes == size)
            for batch in np.array_split(alike, 1 + alike.size * size**2 // BATCH):
                H = self._blocks(np.array([players[each] for each in batch]))
                unit = _units(np.abs(H).sum(axis=-1))
                least[batch] = np.linalg.eigvalsh(unit[:, :, None] * H * unit[:, None])[:, 0]
        return least

    def _blocks(self, columns: Indices) -> Vector:
        """One for each row of `columns`."""
        i, j = (each.ravel() for each in np.broadcast_arrays(columns[:, :, None], columns[:, None]))
        entries = np.ravel(self._S[i, j])
        if self._U.shape[1]:
            entries = entries + (self._U[i] * self._V.T.tocsr()[j]).sum(axis=1)
        return entries.reshape(*columns.shape, -1)


def _units(slopes: Vector) -> Vector:
    relative = slopes.max(axis=-1, keepdims=True)
    return 1 / np.sqrt(np.maximum(slopes, np.where(relative > TINY, LEAST_SLOPE * relative, 1)))


def _eliminated(J: Matrix, n: int) -> tuple[Matrix, Matrix, Matrix]:
    """S, U and V from J = [[S, U], [−W, I − N]], where N says how aggregates read each other.

    N is nilpotent, so V = (I − N)⁻¹W = W + N W + N²W + … ends.
    """
    if J.shape[0] == n:
        return J, sp.csr_array((n, 0)), sp.csr_array((0, n))
    N = sp.eye_array(J.shape[0] - n) - J[n:, n:]
    V = -J[n:, :n]
    term = N @ V
    while term.nnz:
        V, term = V + term, N @ term
    return J[:n, :n], J[:n, n:], V
