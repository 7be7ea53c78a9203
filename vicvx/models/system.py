"""A model as one variational inequality.

Part i has the Lagrangian Lᵢ = θᵢ − Σ ⟨μ, inside⟩: its cost, with a term for each of its constraints
`inside` ∈ K that cannot go into X. Their KKT conditions together are the inequality with

    F = ∇ᵢLᵢ, plus a condition's expression,   for part i's variables,
    F = inside,                                for a multiplier μ in the dual cone of K

(Facchinei and Kanzow, Generalized Nash equilibrium problems, 2007). X holds the convex constraints
that are shared or in one part's own variables, and g the convex corners in one player's own.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from vicvx.arrays import Indices, Mask
from vicvx.errors import InputError
from vicvx.expressions.atoms import Corners
from vicvx.expressions.formula import Formula
from vicvx.expressions.gradient import gradients
from vicvx.expressions.lowering import PLAIN, Lowering, symmetrized
from vicvx.expressions.survey import ALL_VARIABLES, Survey
from vicvx.expressions.tape import Entries, Tape, combination, flat_slots
from vicvx.from_cvxpy import using_cvxpy
from vicvx.from_cvxpy.constraints import inside, sides
from vicvx.from_cvxpy.domains import Edge, EdgeKind, is_entrywise, keeps_its_domain
from vicvx.from_cvxpy.leaves import is_symmetric
from vicvx.from_cvxpy.trees import brief
from vicvx.models.convexity import Convexity, Curvature
from vicvx.models.costs import split_cost
from vicvx.models.flat_set import FlatSet, LinearRows
from vicvx.models.hessians import SMALL_PLAYER
from vicvx.models.parts import Condition, Part, Player
from vicvx.models.payoffs import Payoffs
from vicvx.models.unknowns import ChosenCorners, Price, Unknowns, add_price
from vicvx.sets.checks import check_convex_term
from vicvx.sets.layout import ArrayLayout, ListLayout


@dataclass
class Role:
    """A part of the model, and what belongs to it in the system."""

    part: Part
    bits: int  # its variables, for the survey
    columns: Indices  # its places in the flat point
    chosen: ChosenCorners
    prices: list[Price] = field(default_factory=list)
    cost: list[Any] = field(default_factory=list)  # a player's terms that are not in g


class System:
    """The unknowns are the parts' variables in order, then multipliers and slopes of corners."""

    def __init__(
        self, parts: Sequence[Player | Condition], shared: Sequence[Any], *, in_cones: bool = False
    ) -> None:
        self._parts, self._shared, self._in_cones = parts, shared, in_cones
        self.variables = [variable for part in parts for variable in part._variables]
        self._survey = _checked_survey(parts, shared, self.variables)
        self._lowering = Lowering(self._survey)
        self._inputs = self._lowering.declare_all(self.variables)
        self.n = self._inputs.size
        self._unknowns = Unknowns(self._lowering, self.n)
        self.convex_constraints: list[Any] = []  # the user's own that are in X
        self.prices: list[Price] = []
        self._domains: list[Any] = []
        self._convex_terms: list[Any] = []

        self.roles = self._roles(parts)
        listings = Counter(id(each) for part in parts for each in part._constraints)
        shared_ids = set(map(id, shared))
        for role in self.roles:
            for constraint in role.part._constraints:
                if id(constraint) not in shared_ids:
                    self._add_own(role, constraint, listings[id(constraint)])
            if isinstance(role.part, Player):
                self._add_cost(role, role.part)
        for constraint in shared:
            self._add_shared(constraint)
        self._rows = LinearRows(self.convex_constraints, self._lowering, self._inputs)
        self.edges = self._all_edges()
        self.formula = self._formula()
        self.size = self.formula.unknowns.size
        self.g = cp.sum(cp.hstack(self._convex_terms)) if self._convex_terms else None
        self.layout = ListLayout(
            [ArrayLayout(v.shape, symmetric=is_symmetric(v)) for v in self.variables]
        )

    def _roles(self, parts: Sequence[Part]) -> list[Role]:
        roles, start = [], 0
        for part in parts:
            size = sum(variable.size for variable in part._variables)
            bits, columns = self._survey.bits(part._variables), np.arange(start, start + size)
            roles.append(Role(part, bits, columns, ChosenCorners(self._unknowns)))
            start += size
        return roles

    def _add_own(self, role: Role, constraint: Any, listings: int) -> None:
        """If several parts list a constraint, each gets a multiplier of its own."""
        if listings == 1 and self._fits_in_X(constraint, role.bits):
            self.convex_constraints.append(constraint)
            return
        if listings > 1 and len(sides(constraint)) > 1:
            raise InputError(
                f"several parts list the cone {brief(constraint)}; share it, or write one each"
            )
        self.prices.append(add_price(self._unknowns, constraint))
        role.prices.append(self.prices[-1])

    def _add_cost(self, role: Role, player: Player) -> None:
        """With the domains of the cost, and of the player's own constraints that have a price."""
        objective, sign = player._expressions[0], player._sign
        cost = split_cost(objective, sign, role.bits, self._survey, in_cones=self._in_cones)
        self._convex_terms += cost.convex
        role.cost = cost.on_tape
        priced = _all_sides(price.constraint for price in role.prices)
        for edge in self._survey.edges([*cost.on_tape, *priced], role.bits):
            self._add_domain(role, edge)

    def _add_shared(self, constraint: Any) -> None:
        bits = self._survey.bits(sides(constraint))
        if self._fits_in_X(constraint, bits):
            self.convex_constraints.append(constraint)
            return
        self.prices.append(add_price(self._unknowns, constraint))
        for role in self.roles:
            if role.bits & bits:
                role.prices.append(self.prices[-1])

    def _add_domain(self, role: Role, edge: Edge) -> None:
        """F is NaN beyond an edge. A constraint is needed only if the best reply can be on it.

        It can be on a flat edge. It reaches a steep one only if the atom has a weight of zero, so
        that gets a constraint only if it is as cheap as a bound.
        """
        is_flat = edge.kind is EdgeKind.FLAT
        is_cheap = edge.kind is EdgeKind.STEEP and is_entrywise(edge.inside)
        if not (is_flat or is_cheap) or edge.inside.is_nonneg():
            return
        constraint = edge.inside >= 0
        if self._fits_in_X(constraint, role.bits):
            self._domains.append(constraint)
        elif is_flat:
            role.prices.append(add_price(self._unknowns, constraint))

    def _fits_in_X(self, constraint: Any, bits: int) -> bool:
        is_own = not self._survey.bits(sides(constraint)) & ~bits
        return is_own and constraint.is_dcp() and keeps_its_domain(constraint)

    def _cost_and_lagrangian(self, role: Role, corners: Corners) -> tuple[Entries, Entries]:
        tape, lower = (
            self._lowering.tape,
            partial(self._lowering.lower, corners=corners, of=role.bits),
        )
        terms = [lower(term).reshape(()) for term in role.cost]
        cost = _total([each if role.part._sign > 0 else -each for each in terms], tape)
        charges = []
        for price in role.prices:
            lowered = inside(price.constraint, [*map(lower, sides(price.constraint))])
            pairs = zip(price.multipliers, lowered, strict=True)
            charges += [-(mu * each).reshape(-1).sum() for mu, each in pairs]
        return cost, _total([cost, *charges], tape)

    def _formula(self) -> Formula:
        tape, extra = self._lowering.tape, self._unknowns
        lagrangians = [self._cost_and_lagrangian(role, role.chosen)[1] for role in self.roles]
        conditions = [
            (r, self._stated(r.part)) for r in self.roles if isinstance(r.part, Condition)
        ]
        self._lowering.forget_small_nodes()
        owners = np.repeat(np.arange(len(self.roles)), [role.columns.size for role in self.roles])
        forces = gradients(tape, flat_slots(lagrangians), self._inputs, owners).slots
        for role, stated in conditions:
            forces[role.columns] = (stated + Entries(tape, forces[role.columns])).slots
        outputs = np.concatenate([forces, *extra.forces])
        unknowns = np.concatenate([self._inputs, *extra.slots])
        return Formula(tape, outputs, unknowns, self._lowering.givens)

    def _stated(self, condition: Condition) -> Entries:
        """Its expressions as one vector, entry by entry with its variables."""
        lowering, pieces, start = self._lowering, [], 0
        slots = flat_slots([lowering.lower(each) for each in condition._expressions])
        for variable in condition._variables:
            own = slots[start : start + variable.size].reshape(variable.shape)
            pieces.append(symmetrized(Entries(lowering.tape, own), variable))
            start += variable.size
        return Entries(lowering.tape, flat_slots(pieces))

    @cached_property
    def _convexity(self) -> Convexity:
        return Convexity(self._survey)

    @cached_property
    def nonconvex_constraints(self) -> list[Any]:
        """The priced ones that are not known to be convex for those whom they bind."""
        with using_cvxpy():
            return [
                price.constraint
                for role in self.roles
                for price in role.prices
                if not self._convexity.of_constraint(price.constraint, role.bits).is_convex
            ]

    @cached_property
    def doubtful_players(self) -> tuple[list[Role], Mask]:
        """Those whose problem is not known to be convex, and whether each one's is quadratic."""
        roles, are_quadratic = [], []
        with using_cvxpy():
            for role in (role for role in self.roles if isinstance(role.part, Player)):
                # The Hessians of many small players are examined sooner than their expressions.
                is_quick = role.columns.size <= SMALL_PLAYER and not role.chosen.corners
                is_quick = is_quick and self.formula.lifted.program.is_affine
                pieces = [Curvature(2)] if is_quick else self._curvatures(role)
                if not all(each.is_convex for each in pieces):
                    roles.append(role)
                    are_quadratic.append(all(each.degree <= 2 for each in pieces))
        return roles, np.array(are_quadratic)

    def _curvatures(self, role: Role) -> list[Curvature]:
        convexity, own = self._convexity, role.bits
        terms = [convexity.of(term, own).times(role.part._sign) for term in role.cost]
        return terms + [convexity.of_constraint(price.constraint, own) for price in role.prices]

    @cached_property
    def payoffs(self) -> Payoffs:
        """Those of the doubtful players."""
        roles = self.doubtful_players[0]
        with using_cvxpy():  # which also keeps other threads off the tape
            pairs = [self._cost_and_lagrangian(role, PLAIN) for role in roles]
            costs, lagrangians = map(flat_slots, zip(*pairs, strict=True))
            return Payoffs(self.formula, self.n, [r.columns for r in roles], costs, lagrangians)

    @cached_property
    def has_terms_for_cones(self) -> bool:
        """Whether a cost has a convex term with a domain, in its player's variables alone."""
        with using_cvxpy():
            return bool(self.edges) and any(
                split_cost(term, role.part._sign, role.bits, self._survey, in_cones=True).convex
                for role in self.roles
                for term in role.cost
            )

    @cached_property
    def in_cones(self) -> "System | None":
        """With those terms in g as well. None if it would have other unknowns."""
        with using_cvxpy():
            twin = System(self._parts, self._shared, in_cones=True)
        return twin if twin.size == self.size else None

    @cached_property
    def elementwise_multipliers(self) -> Indices:
        """The places of the multipliers of the constraints that are neither in X nor cones."""
        places = [price.places[0] for price in self.prices if not price.is_cone]
        return np.concatenate([np.zeros(0, int), *places], axis=None)

    def g_with(self, term: Any) -> Any:
        """g, with a further convex term that all players have in their costs."""
        if term is None:
            return self.g
        if self.g is None:
            return term
        check_convex_term(term)
        return self.g + term

    def _all_edges(self) -> list[Edge]:
        """Those of all the domains that F needs."""
        stated = [each for role in self.roles for each in role.part._expressions]
        stated += _all_sides(price.constraint for price in self.prices)
        return list(self._survey.edges(stated, ALL_VARIABLES))

    def set_with(self, variables: Sequence[Any] = (), constraints: Sequence[Any] = ()) -> FlatSet:
        """X, with further variables and constraints."""
        extra = self._unknowns
        return FlatSet(
            [*self.variables, *extra.variables, *variables],
            [*self._domains, *self.convex_constraints, *extra.constraints, *constraints],
            self._rows,
        )

    @cached_property
    def X(self) -> FlatSet:
        return self.set_with()

    @cached_property
    def lifted_X(self) -> FlatSet:
        """With the aggregates as further unknowns."""
        count = self.formula.aggregates.size
        return self.set_with([cp.Variable(count)]) if count else self.X


def _total(terms: Sequence[Entries], tape: Tape) -> Entries:
    if not terms:
        return tape.entries(0.0)
    return terms[0] if len(terms) == 1 else combination([1] * len(terms), terms)


def _checked_survey(
    parts: Sequence[Player | Condition], shared: Sequence[Any], variables: Sequence[Any]
) -> Survey:
    """Each variable must belong to exactly one part."""
    chooser: dict[int, int] = {}
    for place, part in enumerate(parts):
        for variable in part._variables:
            first = chooser.setdefault(id(variable), place)
            if first != place:
                raise InputError(
                    f"the variable {variable.name()} is chosen twice: by {parts[first]}, which is "
                    f"parts[{first}], and by {part}, which is parts[{place}]"
                )
    survey = Survey(variables)
    _refuse_strangers(survey, "a shared constraint", _all_sides(shared))
    for part in parts:
        _refuse_strangers(survey, part, [*part._expressions, *_all_sides(part._constraints)])
    return survey


def _refuse_strangers(survey: Survey, user: Part | str, expressions: Sequence[Any]) -> None:
    strangers = survey.newly_met(expressions)
    if strangers:
        raise InputError(
            f"no one chooses the variable {strangers[0].name()}, which {user} uses; give it to a "
            "Player or a Condition, or make it a Parameter"
        )


def _all_sides(constraints: Iterable[Any]) -> list[Any]:
    return [side for constraint in constraints for side in sides(constraint)]
