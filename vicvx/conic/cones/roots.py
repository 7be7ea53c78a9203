"""Many scalar equations at once, by Newton's method inside brackets."""

from collections.abc import Callable

import numpy as np

from vicvx.arrays import EPS, Vector, clip

MOST_STEPS = 400  # enough to bisect a bracket of 1e50 down to rounding


def find_roots(
    equation: Callable[[Vector], tuple[Vector, Vector, Vector | float]],
    low: Vector,
    high: Vector,
    start: Vector,
) -> Vector:
    """Roots of functions that are negative at `low` and positive at `high`.

    `equation` returns the values, the slopes, and the size below which a value is rounding.
    A function that keeps its sign gives the end of the bracket that is nearest to a root. The last
    call of `equation` is at the roots, so a caller may keep what it computed there.
    """
    t = clip(np.where(np.isnan(start), 0, start), low, high)
    before_last = last = 2 * (high - low)
    for _ in range(MOST_STEPS):
        value, slope, noise = equation(t)
        done = ~(np.abs(value) > noise) | (last <= EPS * np.abs(t))
        if done.all():
            break
        below = value < 0
        low, high = np.where(below, t, low), np.where(below, high, t)
        newton = t - value / slope
        # Bisect where Newton's step leaves the bracket or shrinks too slowly.
        trusted = (newton >= low) & (newton <= high) & (2 * np.abs(newton - t) <= before_last)
        following = np.where(done, t, np.where(trusted, newton, (low + high) / 2))
        before_last, last, t = last, np.abs(following - t), following
    return t
