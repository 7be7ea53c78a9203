"""A sparse likeness of a matrix that is known only by its products.

A sparse matrix is recovered exactly. Of a dense one, a few dominant directions are projected out,
since GMRES takes only one iteration for each, and the entries that stand out in the rest are kept.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import TINY, Indices, Mask, Matrix, Vector
from vicvx.jacobians.pattern import Pattern, find_pattern
from vicvx.linalg.matrix_free import MatrixFree
from vicvx.linalg.tiles import Cells, Tiling

GRAM_ROUNDING = 1e-14  # of the largest eigenvalue of a Gram matrix
SAMPLES = 24  # random products, which show the rows' sizes and the dominant directions
DOMINANT = 1.5  # a singular value of the samples over their least; at random they are all alike
STRONG = 0.05  # an entry over the length of its row
MARGIN = 2  # what a row has lost, times this, goes to its diagonal
MOST_RAISED = 1e3  # the factor on a column's unit
TYPICAL = 0.75  # the quantile of the units to which small ones are raised
UNLIKE = 0.7, 2  # the range of random factors that keep two probes from cancelling alike
LONGEST_ROW = 24  # of strong entries


def recovered(times: Callable[[Vector], Vector], pattern: Pattern, moves: Vector) -> Matrix:
    """The entries in `pattern`, from products with parts of `moves`."""

    def difference(columns: Indices) -> tuple[Vector, Vector]:
        v = np.zeros(moves.size)
        v[columns] = moves[columns]
        return times(v), moves[columns]

    return pattern.filled(difference)


class Sketcher:
    """It looks for the strong entries once. A poor sketch costs time, but no accuracy."""

    def __init__(self) -> None:
        self._pattern: Pattern | None = None
        self._has_searched = False

    def __call__(self, times: Callable[[Vector], Vector], sizes: Vector) -> MatrixFree:
        """`sizes` are the units of the columns."""
        n = sizes.size
        # An entry near zero would count as tiny, and its row would be lost in the others' rounding.
        sizes = np.maximum(sizes, np.minimum(MOST_RAISED * sizes, np.quantile(sizes, TYPICAL)))
        moves = np.random.default_rng(0).choice([-1.0, 1.0], (SAMPLES, n)) * sizes
        samples = np.array([times(move) for move in moves])
        deflated = _deflation(samples)
        samples = np.array([deflated(sample) for sample in samples])
        if not self._has_searched:
            least = STRONG * _rms(samples)
            self._pattern = _strong_pattern(lambda v: deflated(times(v)), moves, least)
            self._has_searched = True
        strong = sp.csr_array((n, n))
        if self._pattern is not None:
            strong = recovered(lambda v: deflated(times(v)), self._pattern, moves[0])
        # Cutting entries off can leave a definite matrix nearly singular.
        lost = _rms(samples - (strong @ moves.T).T) / np.where(sizes > 0, sizes, np.inf)
        return MatrixFree(times, sp.csr_array(strong + sp.diags_array(MARGIN * lost)))


def _strong_pattern(
    times: Callable[[Vector], Vector], moves: Vector, least: Vector
) -> Pattern | None:
    """Two entries may cancel in a probe, so it is made twice, and the pattern is made symmetric."""
    cells = Cells.singles(least.size)
    twins = moves[:2] * np.random.default_rng(0).uniform(*UNLIKE, (2, least.size))

    def probe(moved: Mask) -> Mask:
        return np.asarray(np.hypot(*(times(twin * moved) for twin in twins)) > least)

    found = find_pattern(probe, cells, longest=LONGEST_ROW)
    if found is None:
        return None
    links = found.stored.tocoo()
    return Pattern.of_tiles(Tiling(cells, np.r_[links.row, links.col], np.r_[links.col, links.row]))


def _deflation(samples: Vector) -> Callable[[Vector], Vector]:
    """The projection that removes the dominant directions, with all rows counted alike."""
    lengths = _rms(samples) + TINY
    balanced = samples / lengths
    squares, mixes = np.linalg.eigh(balanced @ balanced.T)
    is_dominant = squares > DOMINANT**2 * max(squares[0], squares[-1] * GRAM_ROUNDING)
    basis = (mixes[:, is_dominant] / np.sqrt(squares[is_dominant])).T @ balanced
    return lambda v: v - lengths * ((basis @ (v / lengths)) @ basis)


def _rms(samples: Vector) -> Vector:
    return np.asarray(np.sqrt(np.mean(samples**2, axis=0)))
