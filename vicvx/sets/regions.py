"""A set at one moment, in flat coordinates. Regions never change, so threads can share them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from threading import Event
from typing import Any

from vicvx.arrays import Vector
from vicvx.clock import Clock
from vicvx.conic.form import ConicForm, PrimalDual, combine
from vicvx.conic.presolve import Presolved
from vicvx.metric import IDENTITY, Metric
from vicvx.projection.base import Projector, Solution
from vicvx.projection.closed_form import ClosedForm, Pieces, recognize
from vicvx.projection.iterative import IterativeProjector
from vicvx.projection.solvers.base import MakeSolver
from vicvx.sets.multipliers import BoundOwner, Duals, RowOwner, tabulate


class Region(ABC):
    """`lower` and `upper` are the simple bounds; `form` is None if a user's projection is in it.

    The form may leave out bounds that its cones imply.
    """

    lower: Vector
    upper: Vector
    form: ConicForm | None = None
    g: Callable[[Vector], float] | None = None
    is_projection_expensive = False  # whether one projection is as hard as a whole solve

    @abstractmethod
    def projector(self, metric: Metric, clock: Clock) -> Projector:
        """A projector for one thread, with no memory of earlier solves."""

    def duals(self, solution: Solution) -> Duals:
        """The table of the multipliers of what the user wrote."""
        return {}

    @property
    def is_oracle(self) -> bool:
        """Whether a Euclidean projection is all that is known of it."""
        return self.form is None

    def certified_error(
        self, x: Vector, f: Vector, sizes: Vector, solution: Solution
    ) -> float | None:
        """By what share of `sizes` f must change to make x a solution.

        None if that takes a projection to tell.
        """
        return None

    def intersected(self, other: "Region") -> "Region | None":
        """The intersection, if this region has a better way to it than the general one."""
        return None

    def spelled_out(self) -> "Region":
        """The same set with a conic form, if it has one."""
        return self


class ConicRegion(Region):
    """The form as it was `written`, with those who own its rows and bounds."""

    form: ConicForm

    def __init__(
        self,
        written: ConicForm,
        row_owners: Sequence[RowOwner] = (),
        bound_owners: Sequence[BoundOwner] = (),
        forced: MakeSolver | None = None,
        g: Callable[[Vector], float] | None = None,
    ) -> None:
        self._written, self._forced, self.g = written, forced, g
        self._row_owners, self._bound_owners = row_owners, bound_owners
        self._presolved = Presolved(written)
        self._inhabited = Event()  # whether any projector has found a point
        self.form = self._presolved.form
        self.lower, self.upper = self._presolved.lower, self._presolved.upper

    @classmethod
    def combine(
        cls, parts: Sequence["ConicRegion"], offsets: Sequence[int], n: int
    ) -> "ConicRegion":
        """The product or the intersection of `parts`."""
        row_owners, bound_owners, rows = [], [], 0
        for part, offset in zip(parts, offsets, strict=True):
            row_owners += [one._replace(start=one.start + rows) for one in part._row_owners]
            bound_owners += [one._replace(start=one.start + offset) for one in part._bound_owners]
            rows += part._written.b.size
        forced = next((part._forced for part in parts if part._forced), None)
        form = combine([part._written for part in parts], offsets, n)
        return cls(form, row_owners, bound_owners, forced)

    def projector(self, metric: Metric, clock: Clock) -> Projector:
        pieces = self._euclidean_pieces if metric.is_identity else self._pieces(metric)
        if pieces is None:
            bounds = self.lower, self.upper
            return IterativeProjector(
                self.form, metric, clock, self._forced, bounds, self._inhabited
            )
        self._inhabited.set()  # or the closed form would have said otherwise
        return ClosedForm(self.form, metric, pieces)

    @cached_property
    def _euclidean_pieces(self) -> Pieces | None:
        return self._pieces(IDENTITY)

    def _pieces(self, metric: Metric) -> Pieces | None:
        return None if self._forced else recognize(self.form, metric)

    def duals(self, solution: PrimalDual) -> Duals:
        return tabulate(self.owned_multipliers(solution))

    def owned_multipliers(self, solution: PrimalDual) -> Iterator[tuple[Any, Any]]:
        """Each constraint, or argument of a shorthand, with its raw multiplier."""
        rows, bounds = self._presolved.multipliers(solution)
        for owner in self._row_owners:
            yield from owner.read(rows[owner.start :])
        for bound in self._bound_owners:
            tightest = self._written.upper if bound.side > 0 else self._written.lower
            yield bound.owner, bound.take(bounds, tightest)
