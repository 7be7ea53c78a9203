"""Columns that share no row can be differenced at once (Curtis, Powell and Reid, 1974)."""

from itertools import pairwise

import numpy as np

from vicvx.arrays import Indices

NARROW = 1.5  # a band up to this many times the longest row is as good as any grouping


def column_groups(rows: Indices, columns: Indices, n: int) -> Indices:
    """A group number for each of the n columns of a pattern: the first that is free in its rows."""
    if not rows.size:
        return np.zeros(n, int)
    band = int((columns - rows).max() - (columns - rows).min()) + 1
    if band <= NARROW * np.bincount(rows).max():
        return np.arange(n) % band
    by_column = rows[np.argsort(columns, kind="stable")].tolist()
    ends = [0, *np.bincount(columns, minlength=n).cumsum().tolist()]
    taken = [0] * (int(rows.max()) + 1)  # in each row, a bit for each group that it holds
    group = []
    for start, end in pairwise(ends):
        own, barred = by_column[start:end], 0
        for row in own:
            barred |= taken[row]
        first_free = ~barred & (barred + 1)
        for row in own:
            taken[row] |= first_free
        group.append(first_free.bit_length() - 1)
    return np.array(group)
