"""A point as a mixture of columns of zeros and ones, and the catalogue that they come from.

    x = Σ wⱼ cⱼ,   w ≥ 0,   and the weights in each group add up to the group's total.

A column in no group is a ray: it may have any weight. In a road network a group is a pair of
places, its columns are the routes between them, and a ray is a cycle.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from vicvx.arrays import EPS, Indices, Mask, Matrix, Vector
from vicvx.conic.form import ConicForm

RAY = -1  # in place of a group
SUM_ROUNDING = 4 * EPS  # columns whose costs differ by a smaller share count as equally cheap
POINT_ROUNDING = 1e-13  # the relative rounding of an entry of x, a sum of very many weights


class Catalogue(ABC):
    """All the columns of a set, known only through a search for the cheapest."""

    size: int  # the length of a column
    totals: Vector  # one for each group, all positive

    @abstractmethod
    def cheaper(self, costs: Vector, than: Vector) -> "Mixture":
        """Columns without weight: each group's cheapest, if it costs less `than` the group's entry.

        If there are rays of negative cost, it gives some, and the other columns may not be the
        cheapest.
        """

    @abstractmethod
    def adopt(self, mixture: "Mixture") -> "Mixture":
        """Those columns of another catalogue's mixture that are in this one too."""

    @abstractmethod
    def as_form(self) -> ConicForm:
        """The set of all mixtures' points, by constraints."""


@dataclass(frozen=True, eq=False)
class Mixture:
    """Weighted columns, stored as the rows of a CSR matrix. A mixture never changes.

    An array by groups may have one more entry, for the rays. The index `RAY` picks that one.
    """

    catalogue: Catalogue
    columns: Matrix
    group: Indices
    weights: Vector
    keys: NDArray[np.int64]  # linear in the column, and different for different columns

    @classmethod
    def of(cls, catalogue: Catalogue, columns: Matrix, group: Indices) -> "Mixture":
        """Columns that have no weight yet."""
        keys = np.add.reduceat(_entry_keys(catalogue.size)[columns.indices], columns.indptr[:-1])
        return cls(catalogue, columns, group, np.zeros(group.size), keys)

    @classmethod
    def empty(cls, catalogue: Catalogue) -> "Mixture":
        return cls.of(catalogue, sp.csr_array((0, catalogue.size)), np.zeros(0, np.intp))

    def __getitem__(self, chosen: Mask) -> "Mixture":
        if chosen.all():
            return self
        parts = self.columns[chosen], self.group[chosen], self.weights[chosen], self.keys[chosen]
        return Mixture(self.catalogue, *parts)

    def __add__(self, other: "Mixture") -> "Mixture":
        if not other.group.size:
            return self
        return Mixture(
            self.catalogue,
            sp.vstack([self.columns, other.columns], format="csr"),
            np.concatenate([self.group, other.group]),
            np.concatenate([self.weights, other.weights]),
            np.concatenate([self.keys, other.keys]),
        )

    @property
    def point(self) -> Vector:
        x: Vector = self.weights @ self.columns
        return x

    def least(self, values: Vector) -> Vector:
        """Each group's least of `values`, which has an entry for each column."""
        least = np.full(self.catalogue.totals.size + 1, np.inf)
        np.minimum.at(least, self.group, values)
        return least[:RAY]

    def excess(self, costs: Vector) -> Vector:
        """How much more each column costs than the cheapest of its group, or a ray than nothing."""
        each: Vector = self.columns @ costs
        each -= np.append(self.least(each), 0.0)[self.group]
        return each

    def widened(self, costs: Vector) -> "Mixture":
        """The columns in use, and any from the catalogue that are cheaper."""
        used = self[self.weights > 0]
        to_beat = used.least(used.columns @ (costs - SUM_ROUNDING * np.abs(costs)))
        return used + self.catalogue.cheaper(costs, to_beat)

    def filled(self, costs: Vector) -> "Mixture":
        """The mixture scaled to the totals. An empty group gets its cheapest column."""
        totals, mixture = self.catalogue.totals, self[self.weights > 0]
        is_empty = np.isinf(mixture.least(mixture.weights))
        if is_empty.any():
            new = self.catalogue.cheaper(costs, np.where(is_empty, np.inf, -np.inf))
            new = new[new.group != RAY]
            mixture += replace(new, weights=np.ones(new.group.size))
        grouped = mixture.group != RAY
        sums = np.bincount(mixture.group[grouped], mixture.weights[grouped], totals.size)
        factors = np.append(totals / sums, 1.0)
        return replace(mixture, weights=mixture.weights * factors[mixture.group])


@cache
def _entry_keys(size: int) -> NDArray[np.int64]:
    """Random, so that two of a million different sums agree with a chance below 1e-7."""
    return np.random.default_rng(0).integers(-(2**63), 2**63, size)
