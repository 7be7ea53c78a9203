"""What all sets have in common, and the two ways to combine them."""

import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from vicvx.arrays import Vector, largest, norm, number, require_finite
from vicvx.clock import Clock
from vicvx.errors import EmptySetError, InputError
from vicvx.metric import IDENTITY, Metric, make_metric
from vicvx.projection.base import PROMISED_ACCURACY, Projector
from vicvx.sets import oracles
from vicvx.sets.layout import ArrayLayout, Layout, ListLayout
from vicvx.sets.regions import ConicRegion, Region

ROUGHLY_IN = 1e-6  # a projection with a larger error does not show that a point is near the set
ROUNDING = 1e-14  # of a projection, relative to the point


class _Kept(NamedTuple):
    """The projector of the last `project`, which starts the next one warm."""

    region: Region
    metric: Metric
    projector: Projector


class Set(ABC):
    """A closed convex set. It pickles, and threads can share it."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._reset()

    def _reset(self) -> None:
        """Create everything that a pickle leaves out."""
        self._lock = threading.RLock()
        self._cache: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("_lock", "_cache")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._reset()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of shape {self._layout.shape}>"

    @abstractmethod
    def _region(self) -> Region:
        """The set as it is now: the same object until the set changes."""

    def _parameters(self) -> list[Any]:
        """Every CVXPY Parameter that the set depends on."""
        return []

    def _region_with(self, g: Any) -> Region:
        """The region with the convex term g, which may be None."""
        if g is None:
            return self._region()
        raise InputError("g is an expression of X's variable, so X must be a ConvexSet")

    def _shaped_like(self, point: Any) -> "Set":
        """This set; or, if scalars alone define it and `point` is longer, its like for `point`."""
        return self

    def project(self, point: Any, G: Any = None) -> Any:
        """The point of the set that is nearest to `point` in the norm of G.

        Warns with a `RuntimeWarning` if it cannot be found to a relative error of 1e-9.

        Parameters
        ----------
        point : array_like
            Of the set's shape.
        G : float, array or sparse matrix, optional
            Symmetric positive definite; a vector is a diagonal. The default is the identity.

        Examples
        --------
        >>> import vicvx
        >>> vicvx.Ball([0, 0], 5).project([6, 8])
        array([3., 4.])
        """
        X = self._shaped_like(point)
        y, error = X._project(X._flat(point, "point"), G)
        warn_if_inexact(error, stacklevel=3)
        return X._layout.unflatten(y)

    def contains(self, point: Any, tol: float = 1e-8) -> bool:
        """Whether `point` lies within the Euclidean distance `tol` of the set.

        Examples
        --------
        >>> import vicvx
        >>> vicvx.Simplex(2).contains([0.25, 0.75])
        True
        """
        X = self._shaped_like(point)
        flat, tol = X._flat(point, "point"), number(tol, "tol")
        try:
            y, error = X._project(flat, None)
        except EmptySetError:
            return False
        rounding = ROUNDING * largest(flat) if tol else 0.0
        return error < ROUGHLY_IN and norm(y - flat) <= tol + rounding

    def __and__(self, other: "Set") -> "Set":
        return Intersection(self, other) if isinstance(other, Set) else NotImplemented

    def _flat(self, point: Any, name: str) -> Vector:
        flat = self._layout.flatten(point, name)
        require_finite(flat, name)
        return flat

    def _project(self, point: Vector, G: Any) -> tuple[Vector, float]:
        with self._lock:
            region = self._region()
            # Taken out while in use, so that an interrupted projector is never used again.
            kept: _Kept | None = self._cache.pop("projector", None)
            metric = make_metric(G, point.size, kept.metric if kept else IDENTITY)
            if kept is None or kept.region is not region or kept.metric is not metric:
                kept = _Kept(region, metric, region.projector(metric, Clock()))
            y = kept.projector.project(point)
            self._cache["projector"] = kept
            return y, kept.projector.error


class Combination(Set):
    """A set made of others, rebuilt when one of them changes."""

    def __init__(self, layout: Layout, parts: Sequence[Set], offsets: Sequence[int]) -> None:
        super().__init__(layout)
        self._parts, self._offsets = tuple(parts), tuple(offsets)

    def _parameters(self) -> list[Any]:
        return list({id(p): p for part in self._parts for p in part._parameters()}.values())

    @abstractmethod
    def _without_form(self, regions: Sequence[Region]) -> Region:
        """The combination when a part is known only by its projection."""

    def _region(self) -> Region:
        with self._lock:
            regions = [part._region() for part in self._parts]
            if self._cache.get("parts") != regions:
                self._cache.update(region=self._combined(regions), parts=regions)
            whole: Region = self._cache["region"]
            return whole

    def _combined(self, regions: Sequence[Region]) -> Region:
        spelled = [region.spelled_out() for region in regions]
        conic = [region for region in spelled if isinstance(region, ConicRegion)]
        if len(conic) < len(regions):
            return self._without_form(regions)
        return ConicRegion.combine(conic, self._offsets, self._layout.size)


class Intersection(Combination):
    """What `X & Y` returns."""

    def __init__(self, one: Set, other: Set) -> None:
        one, other = one._shaped_like(_origin(other)), other._shaped_like(_origin(one))
        if one._layout.shape != other._layout.shape:
            shapes = f"{one._layout.shape} and {other._layout.shape}"
            raise InputError(f"the sets in X & Y must have one shape, not {shapes}")
        super().__init__(one._layout, [one, other], [0, 0])

    def _without_form(self, regions: Sequence[Region]) -> Region:
        return oracles.intersection(*regions)

    def _combined(self, regions: Sequence[Region]) -> Region:
        one, other = regions
        return one.intersected(other) or other.intersected(one) or super()._combined(regions)

    def _shaped_like(self, point: Any) -> Set:
        one, other = (part._shaped_like(point) for part in self._parts)
        return self if (one, other) == self._parts else one & other


class Product(Combination):
    """The Cartesian product. Its points are lists, with one entry for each factor.

    Examples
    --------
    >>> import vicvx
    >>> vicvx.Product(vicvx.Simplex(2), vicvx.Box([0], [1])).project([[1, 1], [3]])
    [array([0.5, 0.5]), array([1.])]
    """

    def __init__(self, *factors: Set) -> None:
        if not factors or not all(isinstance(factor, Set) for factor in factors):
            raise InputError("Product takes one or more vicvx sets, each as its own argument")
        layout = ListLayout([factor._layout for factor in factors])
        super().__init__(layout, factors, layout.offsets[:-1])

    def _without_form(self, regions: Sequence[Region]) -> Region:
        return oracles.product(regions, self._offsets)

    def _shaped_like(self, point: Any) -> Set:
        if not isinstance(point, list | tuple) or len(point) != len(self._parts):
            return self
        pairs = zip(self._parts, point, strict=True)
        parts = tuple(part._shaped_like(entry) for part, entry in pairs)
        return self if parts == self._parts else Product(*parts)


def _origin(X: Set) -> Any:
    """None for a set of lists, since no scalar set takes their shape."""
    return np.zeros(X._layout.shape) if isinstance(X._layout, ArrayLayout) else None


def warn_if_inexact(error: float, stacklevel: int) -> None:
    """For calls that return a bare number or array, and have no other way to say so."""
    if error > PROMISED_ACCURACY:
        message = f"the projection is inexact: its relative error is about {error:.0e}"
        warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)


def require_set(X: Any) -> Set:
    if not isinstance(X, Set):
        raise InputError(
            f"X must be a vicvx set such as ConvexSet(x, constraints) or Box(lower, upper), "
            f"not {type(X).__name__}"
        )
    return X
