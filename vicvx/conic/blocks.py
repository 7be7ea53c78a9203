"""The blocks of entries of x that constraints tie together. X is the product of its blocks.

They are the connected components of the graph that links each column of A to the cones it is in.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from vicvx.arrays import Mask, Vector, largest
from vicvx.conic.form import ConicForm, PrimalDual


class Blocks:
    """Unless they are to be kept `apart`, all n entries count as one block."""

    def __init__(self, form: ConicForm | None, n: int, *, apart: bool) -> None:
        self._form, self._n, self.count = form, n, 1
        if form is not None and apart and (form.rows.starts.size > 1 or form.A.nnz < n):
            cones, cone = form.rows.starts.size, form.rows.cone
            where = form.A.indices, form.width + cone[form.entry_rows]
            graph = sp.csr_array((np.ones(form.A.nnz), where), (form.width + cones,) * 2)
            self.count, block = connected_components(graph, directed=False)
            self._of_column, self._of_row = block[:n], block[form.width + cone]

    def largest(self, values: Vector) -> Vector:
        """For each entry, the largest of the nonnegative `values` in its block."""
        if self.count == 1:
            return np.full(self._n, largest(values))
        most = np.zeros(self.count)
        np.maximum.at(most, self._of_column, values)
        return np.asarray(most[self._of_column])

    def divided(self, solution: PrimalDual, factors: Vector) -> PrimalDual:
        """The multipliers over the factor of their block, which `factors` gives for each entry."""
        by_block = np.ones(self.count)
        by_block[self._of_column] = factors
        rows = solution.rows / by_block[self._of_row]
        return PrimalDual(solution.z, rows, solution.bounds / factors)

    @cached_property
    def is_tied(self) -> Mask:
        """Whether an entry is in any row."""
        if self._form is None:
            return np.ones(self._n, bool)
        return np.bincount(self._form.A.indices, minlength=self._n)[: self._n] > 0
