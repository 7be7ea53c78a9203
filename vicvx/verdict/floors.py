"""Least sizes for entries that constraints tie to larger ones.

A solver passes the rounding of large entries on to small ones. So in a block of X, no entry of x
and no constant of F counts as less than a share of the block's largest, in the user's own units.
"""

import numpy as np

from vicvx.arrays import TINY, Vector
from vicvx.conic.certificate import LEAST_SHARE
from vicvx.core.iterate import OWN_SHARE
from vicvx.verdict.probes import Probes


def with_least_sizes(probes: Probes, variation: Vector) -> tuple[Vector, Vector]:
    """The sizes of x, and F's variation for them."""
    blocks, own = probes.problem.blocks, np.abs(probes.x)
    size = np.maximum(own, np.where(blocks.is_tied, LEAST_SHARE * blocks.largest(own), 0.0))
    is_small = size > own
    if not is_small.any():
        return own, variation
    slopes = probes.variation(size, count=2)
    # An entry may be small only in its units, so F has a say too:
    # slope·size² must not exceed the same share, squared, of the block's largest.
    energy = blocks.largest(own * (variation + np.abs(probes.f)))
    negligible = LEAST_SHARE * np.sqrt(energy * size / (slopes + TINY))
    least = np.maximum(own, np.minimum(size, negligible))
    # The long moves of small entries judge their own rows only.
    raised = np.maximum(variation, slopes * least / (size + TINY))
    return least, np.where(is_small, raised, variation)


def with_least_constants(probes: Probes, variation: Vector) -> Vector:
    """A row that has shown no slope, as in a linear program, is measured against its value.

    If that is zero, its entry is in effect auxiliary, and the row has no size but the block's.
    """
    blocks, push = probes.problem.blocks, np.abs(probes.f)
    is_constant = blocks.is_tied & (variation <= OWN_SHARE * push)
    return np.where(
        is_constant, np.where(push > 0, push, blocks.largest(push + variation)), variation
    )
