"""Columns that share no row can be differenced at once (Curtis, Powell and Reid, 1974)."""

import numpy as np

from vicvx.arrays import Indices


def column_groups(rows: Indices, columns: Indices, n: int) -> Indices:
    """A group number for each of the n columns of a pattern."""
    if not rows.size:
        return np.zeros(n, int)
    band = int((columns - rows).max() - (columns - rows).min()) + 1
    if band <= 1.5 * np.bincount(rows).max():
        return np.arange(n) % band
    priority = np.random.default_rng(0).permutation(n)
    group, number = np.zeros(n, int), 0
    while rows.size:
        chosen = _independent_columns(rows, columns, priority)
        group[chosen], number = number, number + 1
        left = ~chosen[columns]
        rows, columns = rows[left], columns[left]
    return group


def _independent_columns(rows: Indices, columns: Indices, priority: Indices) -> np.ndarray:
    """A maximal set of columns with no row in common, by Luby's rounds rather than one by one."""
    n = priority.size
    chosen = np.zeros(n, bool)
    while rows.size:
        first = np.full(n, n)
        np.minimum.at(first, rows, priority[columns])
        beaten, taken, blocked = np.zeros((3, n), bool)
        beaten[columns[priority[columns] > first[rows]]] = True
        winning = ~beaten[columns]
        chosen[columns[winning]] = taken[rows[winning]] = True
        blocked[columns[taken[rows]]] = True
        rows, columns = rows[~blocked[columns]], columns[~blocked[columns]]
    return chosen
