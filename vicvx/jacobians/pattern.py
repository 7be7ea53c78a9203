"""A Jacobian's pattern, and how to find it by group testing.

Cut the columns into blocks, give the blocks random colours, and move one colour at a time. A row
can depend on a block only if it changed with the block's colour. Halve the blocks and repeat. With
k entries in the longest row, about 2k colours make each answer worth a bit, so the whole search
takes about 2k·log₂(n/k) probes, in any order of the unknowns.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import DENSE_LIMIT, Indices, Mask, Matrix, Vector
from vicvx.jacobians.column_groups import column_groups
from vicvx.linalg.cells import Cells

FIRST_BLOCKS = 16
LONGEST_ROW = 256  # beyond the dense limit; a longer one costs more than a Krylov step
SAMPLES = 3  # columns that must all be half full for the matrix to count as dense
WORTH_A_ROUND = 0.7  # the share of candidates that a round must get below to earn another

Probe = Callable[[Mask], Mask]  # from the entries of x that move to those of F that change
Difference = Callable[[Indices], tuple[Vector, Vector]]  # F's change, and those columns' moves


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries that may be nonzero. It never changes, so threads can share it."""

    stored: Matrix  # CSR
    groups: tuple[tuple[Indices, Indices, Indices], ...]  # each: columns, entries, their rows

    @classmethod
    def of(cls, stored: Matrix, group: Indices | None = None) -> "Pattern":
        """`group` numbers the columns so that those with one number share no row."""
        n = stored.shape[0]
        rows = np.repeat(np.arange(n), np.diff(stored.indptr))
        group = column_groups(rows, stored.indices, n) if group is None else group
        count = int(group.max()) + 1
        parts = zip(_members(group, count), _members(group[stored.indices], count), strict=True)
        return cls(stored, tuple((columns, own, rows[own]) for columns, own in parts if own.size))

    def filled(self, difference: Difference) -> Matrix:
        stored = self.stored
        values, run = np.zeros(stored.nnz), np.zeros(stored.shape[0])
        for columns, own, rows in self.groups:
            change, run[columns] = difference(columns)
            values[own] = change[rows]
        values /= np.where(run != 0, run, np.inf)[stored.indices]
        return sp.csr_array((values, stored.indices, stored.indptr), stored.shape)


def find_pattern(probe: Probe, cells: Cells, known: Pattern | None = None) -> Pattern | None:
    """Whole blocks of cells, with those of `known` among them. None if the matrix is dense."""
    search = _Search(probe, cells)
    if search.looks_dense() or (found := search.links()) is None:
        return None
    E, shape = cells.membership, (cells.count, cells.count)
    links = sp.csr_array((np.ones(found[0].size), found), shape) + sp.eye_array(cells.count)
    if known is not None:
        links += E.T @ known.stored @ E
    rows, columns = links.tocoo().coords
    colour = column_groups(rows, columns, cells.count)
    stored = sp.csr_array(E @ links @ E.T).sorted_indices()
    return Pattern.of(stored, colour[cells.cell] * cells.size + cells.place)


class _Search:
    """Rows and columns count cells here, since a cone's entries mostly go together."""

    def __init__(self, probe: Probe, cells: Cells) -> None:
        self._probe, self._cells, self._random = probe, cells, np.random.default_rng(0)

    def looks_dense(self) -> bool:
        cell = self._cells.cell
        columns = self._random.choice(self._cells.count, SAMPLES)
        return all(2 * np.count_nonzero(self._probe(cell == j)) > cell.size for j in columns)

    def links(self) -> tuple[Indices, Indices] | None:
        count, colours = self._cells.count, FIRST_BLOCKS
        is_small, each = self._cells.cell.size <= DENSE_LIMIT, np.arange(count)
        halvings = (count // FIRST_BLOCKS).bit_length()  # a block has 2^halvings columns
        blocks = _blocks(count, halvings)
        rows, block = np.repeat(each, blocks), np.tile(np.arange(blocks), count)  # the candidates
        # The search goes on while its remaining rounds cost less than one probe for each column.
        while not (is_small and colours * (halvings + 2) >= count):
            colour = self._random.permutation(blocks) % colours
            changed = np.array(list(self._changes(colour[each >> halvings])))
            possible = changed[colour[block], rows]
            rows, block = rows[possible], block[possible]
            hits = int(changed.sum(axis=0).max())
            if hits > LONGEST_ROW and not is_small:
                return None
            colours = max(2 * hits, 2)
            if halvings:
                halvings -= 1
                blocks = _blocks(count, halvings)
                rows, block = _halves(rows, block, blocks)
            elif rows.size >= WORTH_A_ROUND * possible.size and hits < len(changed):
                return self._confirmed(rows, block)
        return self._one_by_one()

    def _changes(self, colour: Indices) -> Iterator[Mask]:
        """For each colour of the cells, the cells that change."""
        cells, of_entry = self._cells, colour[self._cells.cell]
        for number in range(colour.max() + 1):
            changed = np.zeros(cells.count, bool)
            changed[cells.cell[self._probe(of_entry == number)]] = True
            yield changed

    def _confirmed(self, rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
        """Where no two candidates of a row move together, each answer is about one of them."""
        colour = column_groups(rows, columns, self._cells.count)
        is_real, parts = np.zeros(rows.size, bool), _members(colour[columns], colour.max() + 1)
        for own, changed in zip(parts, self._changes(colour), strict=True):
            is_real[own] = changed[rows[own]]
        return rows[is_real], columns[is_real]

    def _one_by_one(self) -> tuple[Indices, Indices]:
        each = np.arange(self._cells.count)
        rows = [changed.nonzero()[0] for changed in self._changes(each)]
        return np.concatenate(rows), np.repeat(each, [own.size for own in rows])


def _blocks(columns: int, halvings: int) -> int:
    return ((columns - 1) >> halvings) + 1


def _halves(rows: Indices, block: Indices, blocks: int) -> tuple[Indices, Indices]:
    has_second = 2 * block + 1 < blocks
    return np.r_[rows, rows[has_second]], np.r_[2 * block, 2 * block[has_second] + 1]


def _members(group: Indices, count: int) -> list[Indices]:
    narrow = group.astype(np.min_scalar_type(count))  # NumPy sorts short integers in linear time
    ends = np.bincount(group, minlength=count).cumsum()
    return np.split(np.argsort(narrow, kind="stable"), ends[:-1])
