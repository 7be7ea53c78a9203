"""Sets as people write them, each against plain CVXPY on a tidy description of the same set.

`python awkward_sets.py FIRST LAST` prints each seed from FIRST to LAST that is not right.
"""

import sys
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np
from timing import table

import vicvx

WRONG = 1e-3  # of the answer's size. On a curved side, the reference has only four or five digits
WORDS = ("right", "wrong", "warned or unsolved")
KINDS = {}


def listed(build):
    """`build(rng, x, inner)` returns constraints that `inner` meets: as written, and tidy."""
    KINDS[build.__name__] = build
    return build


def homogeneous_rows(rng, inner, count):
    """Rows that are zero at `inner`."""
    A = rng.normal(size=(count, inner.size))
    return A - np.outer(A @ inner, inner) / (inner @ inner)


@listed
def tiny_floors(rng, x, inner):
    return [x >= inner * 10 ** rng.uniform(-16, -9)], [x >= 0]


@listed
def huge_caps(rng, x, inner):
    cap = inner.max() * 10 ** rng.uniform(7, 20)
    return [x >= 0, x <= cap, rng.random((3, x.size)) @ x <= cap], [x >= 0]


@listed
def rounded_zeros(rng, x, inner):
    A, zero = homogeneous_rows(rng, inner, x.size // 2), 0.1 + 0.2 - 0.3
    sides = zero * rng.choice([-1, 1], len(A))
    return [x >= zero, A @ x <= sides, 0 * A @ x == sides], [x >= 0, A @ x <= 0]


@listed
def redundant_rows(rng, x, inner):
    A, mix = rng.normal(size=(x.size // 3, x.size)), rng.normal(size=(x.size, x.size // 3))
    tidy = [x >= 0, A @ x == A @ inner]
    return [*tidy, (mix @ A) @ x == mix @ A @ inner, x[:-1] + x[1:] >= 0, 3 * x >= 0], tidy


@listed
def empty_interior(rng, x, inner):
    """Each equation as two inequalities, and a cycle of inequalities that must all bind."""
    A, ratio = rng.normal(size=(x.size // 4, x.size)), cp.multiply(1 / inner[:3], x[:3])
    written = [A @ x <= A @ inner, A @ x >= A @ inner, ratio <= ratio[[1, 2, 0]]]
    return written, [A @ x == A @ inner, ratio[1:] == ratio[0]]


@listed
def auxiliary_variables(rng, x, inner):
    """x ≥ 0 as a sum of parts in units of their own, and a 1-norm by its epigraph."""
    parts, unit = cp.Variable((x.size, 3), nonneg=True), 10 ** rng.uniform(-3, 3, 3)
    deviation, budget = cp.Variable(x.size), inner.sum() / 2
    written = [x == parts @ unit, cp.abs(x - inner) <= deviation, cp.sum(deviation) <= budget]
    return written, [x >= 0, cp.norm1(x - inner) <= budget]


def companion(rng, x, inner, variant):
    """A plain constraint beside the awkward ones: none, rows, an ellipsoid or exponentials."""
    A, size = rng.normal(size=(x.size, x.size)) / x.size**0.5, inner.mean()
    offset = A @ (x - inner) / size
    return [[], [offset <= 1], [cp.norm(offset) <= 2], [cp.log_sum_exp(offset) <= 4]][variant]


def kind_of(seed):
    return list(KINDS)[seed % len(KINDS)]


def verdicts(seed):
    """One of WORDS for a projection, and one for a monotone F whose solution is that projection."""
    rng, variant = np.random.default_rng(seed), seed // len(KINDS) % 4
    n, size = int(rng.integers(5, 30)), 10 ** rng.uniform(-2, 2)
    x, inner = cp.Variable(n), size * rng.uniform(0.5, 2, n)
    written, tidy = KINDS[kind_of(seed)](rng, x, inner)
    others, point = companion(rng, x, inner, variant), inner + 3 * size * rng.normal(size=n)
    cp.Problem(cp.Minimize(cp.sum_squares((x - point) / size)), tidy + others).solve("CLARABEL")
    answer, X = x.value, vicvx.ConvexSet(x, written + others)

    def word(found, *, is_claimed):
        is_right = np.abs(found - answer).max() <= WRONG * np.abs(answer).max()
        return WORDS[2] if not is_claimed else WORDS[0] if is_right else WORDS[1]

    def F(z):
        u = (z - answer) / size
        return z - point + size * (np.tanh(u) + np.roll(u, 1) - np.roll(u, -1))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        projected = X.project(point)
    result = vicvx.solve(F, X, time_limit=10)
    return word(projected, is_claimed=not caught), word(result.x, is_claimed=result.success)


def tally(seeds):
    counts = {kind: Counter() for kind in KINDS}
    for seed in seeds:
        words = verdicts(seed)
        counts[kind_of(seed)].update(words)
        if set(words) != {"right"}:
            print(seed, kind_of(seed), words, flush=True)
    rows = [(kind.replace("_", " "), *(counts[kind][word] for word in WORDS)) for kind in KINDS]
    return table(["kind", *WORDS], rows)


def report(count=600):
    return tally(range(count))


if __name__ == "__main__":
    print(tally(range(int(sys.argv[1]), int(sys.argv[2]) + 1)))
