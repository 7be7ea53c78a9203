"""Whether a player would leave a stationary point x.

A player whose problem is convex would not. Any other is tried on some lines through x. A choice y
can only pay if the player's Lagrangian lies below its tangent there, which is tested for all
players at once. The best such point of each line is then projected on the player's constraints,
and its cost is compared. So a gain is never inferred: it is a choice that the player can make.
"""

from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from vicvx.arrays import EPS, TINY, Indices, Vector, largest
from vicvx.clock import Clock
from vicvx.from_cvxpy.constraints import EQUAL
from vicvx.models.choices import Choices
from vicvx.models.flat_directions import FLAT, flat_directions
from vicvx.models.flat_problem import FlatProblem
from vicvx.models.hessians import Hessians
from vicvx.models.system import Role

# Steps along a ray, in the size of the player's entries. At zero that size is a guess, so they span
# many digits. They are closest together where most gains are.
ALONG_RAYS: Vector = np.union1d(4.0 ** np.arange(-12, 11), 2.0 ** np.arange(-3, 3, 0.5))
ZERO = 1e-8  # a smaller size may be what a solve leaves of zero
# The shares of the way to a bound or to a default start. What pays may be of a far smaller size.
TO_TARGETS: Vector = np.union1d(np.linspace(1 / 8, 1, 8), 1 - 4.0 ** -np.arange(2, 14))
SMALL_MOVE = 0.01  # the longest step that still counts against a local equilibrium
BISECTIONS = 16  # they find the edge of a level stretch to five digits
SHORTENINGS = 1 / 4, 1 / 32, 1 / 1000  # of a move that the constraints have cut off or bent
GRADIENT_STEPS, ROUGH = 40, 1e-3  # they improve a reply until it moves by less than this share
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

        def fall_at(direction: Vector, steps: Vector) -> Vector:
            y = np.clip(x + steps[owners] * direction, lower, upper)
            fall = now - payoffs.lagrangians(y, self._z, self._given)
            return fall + np.add.reduceat(tangent * (y - x), starts[:-1])

        for direction, steps in self._lines(x, lower, upper, starts):
            self._clock.check()
            taken = steps[steps <= SMALL_MOVE] if only_small else steps
            best, best_step = _best_steps(
                partial(fall_at, direction), taken, 10 * EPS * np.abs(now)
            )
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
        return Choices(role, self._problem, z, self._clock)

    def _confirmed(self, player: int, leads: list[Lead], z: Vector) -> Gain | None:
        role = self._roles[player]
        choices, x = self._choices(role, z), z[role.columns]
        has_priced_sides = any(not isinstance(price.constraint, EQUAL) for price in role.prices)
        moves = [lead.move for lead in sorted(leads, key=lambda lead: -lead.bound)]

        @cache  # the moves of different lines often end at the same corner
        def nearest(y: tuple[float, ...], *, stays: bool) -> Vector | None:
            return choices.nearest(np.array(y), stays_on_binding=stays)

        for stays, move in product((False, True) if has_priced_sides else (False,), moves):
            for y in _allowed(partial(nearest, stays=stays), x, move):
                self._clock.check()
                if self._pays_clearly(player, choices, z, choices.moved(y)):
                    y = self._improved(player, choices, x, y)
                    amount = self._cost(player, z) - self._cost(player, choices.moved(y))
                    return Gain(role, x, y, amount)
        return None

    def _pays_clearly(self, player: int, choices: Choices, z: Vector, moved: Vector) -> bool:
        """By more than the errors of z and of the arithmetic could explain."""
        gain = self._cost(player, z) - self._cost(player, moved)
        if not 0 < gain < np.inf:
            return False
        payoffs = self._problem.system.payoffs
        error = sum(payoffs.uncertainty(player, each, self._given) for each in (z, moved))
        error += NEGLIGIBLE_FORCE * abs(self._g(z)) + choices.uncertainty(self._solution)
        return gain > error

    def _improved(self, player: int, choices: Choices, x: Vector, y: Vector) -> Vector:
        """By projected gradient steps, each entry in its own size.

        A solve from a poor reply y would return to x.
        """
        payoffs, own = self._problem.system.payoffs, self._roles[player].columns
        cost, radius = self._cost(player, choices.moved(y)), 1.0
        for _ in range(GRADIENT_STEPS):
            self._clock.check()
            unit = np.where(y != 0, np.maximum(np.abs(y), np.abs(x)), largest(y) or largest(x))
            slope = unit * payoffs.slopes(player, choices.moved(y), self._given)[own]
            trial = choices.nearest(y - radius * unit * (slope / (largest(slope) + TINY)), unit)
            if trial is not None and largest((trial - y) / unit) <= ROUGH:
                break
            after = np.nan if trial is None else self._cost(player, choices.moved(trial))
            if trial is not None and -np.inf < after < cost:
                y, cost, radius = trial, after, min(2 * radius, 1.0)
            else:
                radius /= 4
        return y

    def _cost(self, player: int, z: Vector) -> float:
        return self._problem.system.payoffs.cost(player, z, self._given) + self._g(z)

    def _g(self, z: Vector) -> float:
        g = self._problem.region.g
        return 0.0 if g is None else g(self._problem.lifted(z))


def _best_steps(
    fall_at: Callable[[Vector], Vector], steps: Vector, rounding: Vector
) -> tuple[Vector, Vector]:
    """Each player's largest fall along a line, and the step to it; zero if there is none.

    Where a cost stays level for a long way, a narrow gain may lie just beyond. Bisection finds it.
    """
    best, best_step = rounding.copy(), np.zeros(rounding.size)
    level, beyond = best_step.copy(), np.full(rounding.size, np.inf)  # they bracket that edge

    def visit(step: Vector) -> None:
        fall = fall_at(step)
        is_better = np.isfinite(fall) & (fall > best)
        best[is_better], best_step[is_better] = fall[is_better], step[is_better]
        is_within, is_level = (level < step) & (step < beyond), np.abs(fall) <= rounding
        np.copyto(level, step, where=is_within & is_level)
        np.copyto(beyond, step, where=is_within & ~is_level)

    for step in steps:
        visit(np.full(rounding.size, step))
    for _ in range(BISECTIONS):
        has_edge = (level > SMALL_MOVE) & (beyond < np.inf) & (best_step == 0)
        if not has_edge.any():
            break
        visit(np.where(has_edge, (level + beyond) / 2, 0))
    return best, best_step


def _allowed(
    nearest: Callable[[tuple[float, ...]], Vector | None], x: Vector, move: Vector
) -> Iterator[Vector]:
    """The choice nearest to x + move; and if that is another point, those for shorter moves.

    They are made from x, and from zero, since x may lie on a side that cuts off any such move.
    """
    far = nearest(tuple(x + move))
    if far is not None:
        yield far
        if np.array_equal(far, x + move):
            return
    length = min(largest(move), largest(x if far is None else far - x) or 1.0)
    for origin, share in product((x, 0 * x) if x.any() else (x,), SHORTENINGS):
        y = nearest(tuple(origin + share * length * (move / (largest(move) + TINY))))
        if y is not None:
            yield y
