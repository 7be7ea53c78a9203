"""CVXPY expressions written on a tape."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Indices, Vector, real_matrix
from vicvx.errors import InputError
from vicvx.expressions import atoms
from vicvx.expressions.atoms import Corners
from vicvx.expressions.survey import Survey, rule_arguments
from vicvx.expressions.tape import Entries, Tape, flat_slots, require_room
from vicvx.from_cvxpy import parameters_in
from vicvx.from_cvxpy.atoms import arguments_of, name_of, numeric
from vicvx.from_cvxpy.leaves import is_symmetric, stored_entries
from vicvx.from_cvxpy.trees import bottom_up, operands
from vicvx.from_cvxpy.values import current_value

PLAIN = Corners()
SMALL_NODE = 100  # entries


class Givens:
    """The inputs that are read at each solve: Parameters, and their atoms that have no rule."""

    def __init__(self) -> None:
        self.sources: list[Any] = []
        self._inputs: list[Entries] = []
        self._places: dict[int, slice] = {}
        self._size = 0

    def add(self, source: Any, tape: Tape) -> Entries:
        """Of a sparse Parameter, only the stored entries are inputs."""
        stored = stored_entries(source)
        count = source.size if stored is None else stored[0].size
        inputs = tape.inputs(count)
        self.sources.append(source)
        self._inputs.append(inputs)
        self._places[id(source)] = slice(self._size, self._size + count)
        self._size += count
        if stored is None:
            return inputs
        slots = np.full(source.shape, tape.entries(0.0).slots)
        slots[stored] = inputs.slots
        return Entries(tape, slots)

    @property
    def slots(self) -> Indices:
        return flat_slots(self._inputs)

    def place_of(self, source: Any) -> slice:
        """Where in `slots` and `values` it is; empty if it is not there."""
        return self._places.get(id(source), slice(0, 0))

    def values(self) -> Vector:
        return np.concatenate([np.zeros(0), *map(current_value, self.sources)])


class Lowering:
    """Writes expressions on one tape, each node once."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.tape, self.givens = survey, Tape(), Givens()
        self._lowered: dict[tuple[int, Corners], Any] = {}
        self._leaves: set[int] = set()  # the nodes that inputs stand for

    def declare(self, variable: Any, inputs: Entries) -> None:
        """Let `inputs` stand for a variable, or for any expression, flattened in C order."""
        entries = inputs.reshape(variable.shape)
        self.survey.reach(variable)
        self._leaves.add(id(variable))
        self._lowered[id(variable), PLAIN] = symmetrized(entries, variable)

    def declare_all(self, variables: Sequence[Any]) -> Indices:
        """New inputs for these variables, one after another."""
        inputs, start = self.tape.inputs(sum(variable.size for variable in variables)), 0
        for variable in variables:
            self.declare(variable, inputs[start : start + variable.size])
            start += variable.size
        return inputs.slots

    def lower(self, expression: Any, corners: Corners = PLAIN, of: int = 0) -> Entries:
        """`corners` writes those corners that hold one of the variables `of`."""

        def key(node: Any) -> tuple[int, Corners]:
            has_such_corner = of and self.survey.reach(node).in_corners & of
            return id(node), corners if has_such_corner else PLAIN

        self.survey.reach(expression)
        for node in bottom_up(expression, lambda node: key(node) in self._lowered, rule_arguments):
            name = name_of(node)
            if atoms.has_rule(name):
                arguments = [self._lowered[key(each)] for each in arguments_of(node)]
                lowered = self._by_rule(node, name, arguments, key(node)[1])
            else:
                lowered = self._without_rule(node)
            self._lowered[key(node)] = lowered
        return self._on_tape(self._lowered[key(expression)])

    def forget_small_nodes(self) -> None:
        """Their records outweigh their part of the tape. If needed, they are written again."""
        self.tape.forget_stages()
        self._lowered = {
            key: lowered
            for key, lowered in self._lowered.items()
            if key[0] in self._leaves or math.prod(lowered.shape) > SMALL_NODE
        }
        self.survey.keep_only({node for node, _ in self._lowered})

    def _by_rule(self, node: Any, name: str, arguments: list[Any], corners: Corners) -> Any:
        if not any(isinstance(argument, Entries) for argument in arguments):
            if name == "square of a norm":  # its argument is that of the norm
                arguments = [numeric(operands(node)[0], arguments)]
            return _constant(numeric(node, arguments[: len(operands(node))]), node)
        require_room(node.size)
        is_given = name in atoms.OF_PARAMETERS and not self.survey.reach(node).variables
        if name in atoms.WITH_CONSTANTS and not is_given:
            return atoms.WITH_CONSTANTS[name](node, *arguments).reshape(node.shape)
        arguments = [self._on_tape(argument) for argument in arguments]
        if name in atoms.WITH_CORNERS:
            return atoms.WITH_CORNERS[name](node, corners, *arguments).reshape(node.shape)
        rules = atoms.OF_PARAMETERS if is_given else atoms.SMOOTH
        return rules[name](node, *arguments).reshape(node.shape)

    def _without_rule(self, node: Any) -> Any:
        variables = self.survey.reach(node).variables
        if variables:
            raise InputError(
                f"the atom {type(node).__name__} has no rule for its derivative, so it cannot "
                f"take {self.survey.listed(variables)[0].name()}; the manual's page on modelling "
                "lists the atoms that have one"
            )
        if parameters_in([node]):
            self._leaves.add(id(node))
            return self.givens.add(node, self.tape).reshape(node.shape)
        return _constant(node.value, node)

    def _on_tape(self, lowered: Any) -> Entries:
        return self.tape.entries(lowered.toarray() if sp.issparse(lowered) else lowered)


def symmetrized(entries: Entries, variable: Any) -> Entries:
    """The two halves of a symmetric variable are separate unknowns, which must count equally."""
    return (entries + entries.T) / 2 if is_symmetric(variable) else entries


def _constant(value: Any, node: Any) -> Any:
    constant = real_matrix(value, "a constant in an expression")
    return constant if sp.issparse(constant) else constant.reshape(node.shape)
