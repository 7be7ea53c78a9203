"""Whether a player would leave a stationary point x.

A player whose problem is convex would not. Any other is tried on some lines through x. A choice y
can only pay if the player's Lagrangian lies below its tangent there, which is tested for all
players at once. The best such point of each line is then projected on the player's constraints,
and its cost is compared. So a gain is never inferred: it is a choice that the player can make.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vicvx.arrays import EPS, TINY, Indices, Vector, largest
from vicvx.clock import Clock
from vicvx.models.choices import Choices
from vicvx.models.flat_directions import FLAT, flat_directions
from vicvx.models.flat_problem import FlatProblem
from vicvx.models.hessians import Hessians
from vicvx.models.system import Role

# Steps along a ray, in the size of the player's entries. At zero that size is a guess, so they span
# many digits. They are closest together where most gains are.
ALONG_RAYS: Vector = np.union1d(4.0 ** np.arange(-12, 11), 2.0 ** np.arange(-3, 3, 0.5))
ZERO = 1e-8  # a smaller size may be what a solve leaves of zero
TO_TARGETS = np.linspace(1 / 8, 1, 8)  # the shares of the way to a bound or to a default start
SMALL_MOVE = 0.01  # the longest step that still counts against a local equilibrium
SHORTENINGS = 1 / 4, 1 / 32, 1 / 1000  # of a move that the constraints have cut off or bent
FEW_ENTRIES = 8  # a player with no more than these also moves each one alone
SEMIDEFINITE = -1e-12  # the least eigenvalue that rounding gives a singular Hessian
NEGLIGIBLE_FORCE = 1e-7  # of a multiplier, relative to the player's others


class Gain(NamedTuple):
    """A player lowers its cost by `amount` if it moves from `old` to `new`."""

    role: Role
    old: Vector
    new: Vector
    amount: float


class Lead(NamedTuple):
    """A move of one player's entries that may pay, and the most that it would."""

    move: Vector
    bound: float


class BestReplies:
    def __init__(self, problem: FlatProblem, solution: Any, clock: Clock) -> None:
        self._problem, self._solution, self._clock = problem, solution, clock
        self._z, self._given = solution.z[: problem.system.size], problem.F.given
        self._roles, self._are_quadratic = problem.system.doubtful_players

    def gains(self, *, only_small: bool = False) -> list[Gain]:
        """The players move in turn, so each gain but the first follows on the earlier moves."""
        if not self._suspects:
            return []
        z, found = self._z.copy(), []
        for player, leads in sorted(self._leads(only_small=only_small).items()):
            if (gain := self._confirmed(player, leads, z)) is not None:
                z[gain.role.columns] = gain.new
                found.append(gain)
        return found

    @cached_property
    def _hessians(self) -> Hessians:
        return Hessians(self._problem.system.formula, self._z, self._given)

    @cached_property
    def _suspects(self) -> dict[int, float]:
        """The least eigenvalue of each. A quadratic Lagrangian is convex unless it is negative."""
        if not self._roles:
            return {}
        least = self._hessians.least_eigenvalues([role.columns for role in self._roles])
        places = np.flatnonzero(~self._are_quadratic | (least < SEMIDEFINITE))
        return dict(zip(places.tolist(), least[places], strict=True))

    def _leads(self, *, only_small: bool) -> dict[int, list[Lead]]:
        problem, payoffs = self._problem, self._problem.system.payoffs
        own, owners = payoffs.columns, payoffs.owners
        x, lower, upper = self._z[own], problem.region.lower[own], problem.region.upper[own]
        starts = owners.searchsorted(np.arange(len(self._roles) + 1))
        # The moves keep the bounds, so those need no multipliers in the Lagrangian.
        tangent = np.nan_to_num(self._forces[own] + self._solution.bounds[own])
        now = payoffs.lagrangians(x, self._z, self._given)
        leads: dict[int, list[Lead]] = {}
        for direction, steps in self._lines(x, lower, upper, starts):
            self._clock.check()
            best, best_step = 10 * EPS * np.abs(now), np.zeros(now.size)
            for step in steps[steps <= SMALL_MOVE] if only_small else steps:
                y = np.clip(x + step * direction, lower, upper)
                fall = now - payoffs.lagrangians(y, self._z, self._given)
                fall += np.add.reduceat(tangent * (y - x), starts[:-1])
                is_better = np.isfinite(fall) & (fall > best)
                best[is_better], best_step[is_better] = fall[is_better], step
            move = np.clip(x + best_step[owners] * direction, lower, upper) - x
            for player in self._suspects.keys() & np.flatnonzero(best_step).tolist():
                lead = Lead(move[starts[player] : starts[player + 1]], best[player])
                leads.setdefault(player, []).append(lead)
        return leads

    @cached_property
    def _forces(self) -> Vector:
        return self._problem.F.value(self._problem.lifted(self._z))

    def _lines(
        self, x: Vector, lower: Vector, upper: Vector, starts: Indices
    ) -> Iterator[tuple[Vector, Vector]]:
        """Directions, which hold a move for each player, with the steps to take along them."""
        owners, firsts = self._problem.system.payoffs.owners, starts[:-1]
        targets = [np.where(np.isfinite(t), t, x) for t in (lower, upper, 0 * x, 0 * x + 1)]
        for target in np.unique(np.clip(targets, lower, upper), axis=0):
            yield target - x, TO_TARGETS

        size = np.maximum.reduceat(np.abs(x), firsts)[owners]
        size[size < ZERO] = 1
        inward = np.where(x < upper, 1, -1) * (3 + np.sin(np.arange(x.size)))  # no two are alike
        place, count = np.arange(x.size) - firsts[owners], np.diff(starts)[owners]
        alone = np.where((count > 1) & (count <= FEW_ENTRIES), place, -1)
        rays = [inward, *(1.0 * (alone == each) for each in range(alone.max() + 1))]
        for ray in rays + self._flat_rays(inward, starts):
            scaled = ray * size / (np.maximum.reduceat(np.abs(ray), firsts)[owners] + TINY)
            for direction in scaled, -scaled:
                if np.any(np.where(direction > 0, x < upper, (direction < 0) & (x > lower))):
                    yield direction, ALONG_RAYS

    def _flat_rays(self, inward: Vector, starts: Indices) -> list[Vector]:
        rays: list[Vector] = []
        for player, least in self._suspects.items():
            role = self._roles[player]
            own, entries = role.columns, slice(starts[player], starts[player + 1])
            if own.size == 1 or least > FLAT:
                continue
            self._clock.check()
            H, unit = self._hessians.of(own)
            force = largest(self._forces[own]) + largest(self._z[own] / unit**2)
            N, C = self._choices(role, self._z).face(self._solution, NEGLIGIBLE_FORCE * force)
            for rank, direction in enumerate(flat_directions(H, unit, N, C, inward[entries])):
                if rank == len(rays):
                    rays.append(np.zeros(inward.size))
                rays[rank][entries] = direction
        return rays

    def _choices(self, role: Role, z: Vector) -> Choices:
        return Choices(role, self._problem.form, self._problem.system.payoffs, z, self._given)

    def _confirmed(self, player: int, leads: list[Lead], z: Vector) -> Gain | None:
        role = self._roles[player]
        choices, x = self._choices(role, z), z[role.columns]
        for move, _ in sorted(leads, key=lambda lead: -lead.bound):
            for y in _allowed(choices, x, move):
                self._clock.check()
                if amount := self._clear_gain(player, choices, z, y):
                    return Gain(role, x, y, amount)
        return None

    def _clear_gain(self, player: int, choices: Choices, z: Vector, y: Vector) -> float:
        """Zero unless it exceeds what the errors of z and of the arithmetic could explain."""
        problem, payoffs, moved = self._problem, self._problem.system.payoffs, z.copy()
        moved[self._roles[player].columns] = y
        g = problem.region.g or (lambda _: 0.0)
        before, after = (
            payoffs.cost(player, each, self._given) + g(problem.lifted(each)) for each in (z, moved)
        )
        if not 0 < before - after < np.inf:
            return 0.0
        doubt = sum(payoffs.uncertainty(player, each, self._given) for each in (z, moved))
        doubt += NEGLIGIBLE_FORCE * abs(g(problem.lifted(z))) + choices.uncertainty(self._solution)
        return before - after if before - after > doubt else 0.0


def _allowed(choices: Choices, x: Vector, move: Vector) -> Iterator[Vector]:
    """The choice nearest to x + move; and if that is another point, those for shorter moves."""
    far = choices.nearest(x + move)
    if far is not None:
        yield far
        if np.array_equal(far, x + move):
            return
    length = min(largest(move), largest(x if far is None else far - x) or 1.0)
    for share in SHORTENINGS:
        if (y := choices.nearest(x + share * length / (largest(move) + TINY) * move)) is not None:
            yield y
