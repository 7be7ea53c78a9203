"""Regions that are known only through projections: a user's own, and what is built from it."""

from collections.abc import Callable, Sequence

import numpy as np

from vicvx.arrays import EPS, TINY, Vector, clip, largest
from vicvx.clock import Clock
from vicvx.errors import InputError
from vicvx.metric import IDENTITY, Metric
from vicvx.projection.base import Projector
from vicvx.sets.regions import Region

MOST_ROUNDS = 10_000  # of Dykstra's method; sets that meet at a fair angle need under a hundred
SLOWNESS = 10  # the error over the last step, if each round gains a tenth

# A projection and its relative error, from a point.
Projection = Callable[[Vector], tuple[Vector, float]]


class OracleRegion(Region):
    """`start` makes a fresh Euclidean projection for each solve."""

    def __init__(self, lower: Vector, upper: Vector, start: Callable[[Clock], Projection]) -> None:
        self.lower, self.upper, self._start = lower, upper, start

    def projector(self, metric: Metric, clock: Clock) -> Projector:
        if not metric.is_scalar:
            raise InputError("G must be a scalar: a ProjectionSet has only a Euclidean projection")
        return _Oracle(self._start(clock))


class _Oracle(Projector):
    def __init__(self, projection: Projection) -> None:
        self._projection = projection

    def project(self, point: Vector, step: float = 1.0) -> Vector:
        y, self.error = self._projection(point)
        return y


def product(parts: Sequence[Region], offsets: Sequence[int]) -> OracleRegion:
    def start(clock: Clock) -> Projection:
        projectors = [part.projector(IDENTITY, clock) for part in parts]

        def projection(point: Vector) -> tuple[Vector, float]:
            pieces = zip(projectors, np.split(point, offsets[1:]), strict=True)
            y = np.concatenate([projector.project(piece) for projector, piece in pieces])
            return y, max(projector.error for projector in projectors)

        return projection

    lower = np.concatenate([part.lower for part in parts])
    upper = np.concatenate([part.upper for part in parts])
    return OracleRegion(lower, upper, start)


def intersection(one: Region, other: Region) -> OracleRegion:
    lower, upper = np.maximum(one.lower, other.lower), np.minimum(one.upper, other.upper)

    def start(clock: Clock) -> Projection:
        first, second = one.projector(IDENTITY, clock), other.projector(IDENTITY, clock)

        def projection(point: Vector) -> tuple[Vector, float]:
            y, error = _dykstra(first, second, point, clock)
            return clip(y, lower, upper), max(error, first.error, second.error)

        return projection

    return OracleRegion(lower, upper, start)


def _dykstra(
    first: Projector, second: Projector, point: Vector, clock: Clock
) -> tuple[Vector, float]:
    """The projection onto two sets at once, and its relative error (Boyle and Dykstra, 1986).

        y = Π₁(point − n),    z = Π₂(y + n),    n ← n + y − z.

    n is a normal of the second set at z. The convergence is linear at best.
    """
    normal = np.zeros(point.size)
    for _ in range(MOST_ROUNDS):
        clock.check()
        y = first.project(point - normal)
        z = second.project(y + normal)
        normal = normal + (y - z)
        apart = largest(y - z) / (max(largest(point), largest(z)) + TINY)
        if apart <= 4 * EPS:
            break
    return z, SLOWNESS * apart
