"""CVXPY constraints to a conic form, and multipliers back. Only this module knows CVXPY's insides.

Nothing here writes to the user's variables or constraints.
"""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.lin_ops import lin_utils

from vicvx.arrays import Indices, Vector, real_array
from vicvx.conic.form import ConicForm, Kind, Rows
from vicvx.errors import InputError

# CVXPY's parametrized form of a product with a Parameter can take quadratic memory.
MOST_PARAMETER_ENTRIES = 2_000

_lock = threading.RLock()


@contextmanager
def using_cvxpy() -> Iterator[None]:
    """CVXPY keeps global state and warns freely: one thread at a time, in silence."""
    with _lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


class Compiler:
    """Compiles once; `form()` then only puts in the Parameters' current values."""

    def __init__(
        self, variables: Sequence[cp.Variable], constraints: Sequence[Any], g: Any = None
    ) -> None:
        self._n = sum(variable.size for variable in variables)
        with using_cvxpy():
            _reserve_ids([*variables, *constraints, *([] if g is None else [g])])
            # The rows of these stand-in constraints show which columns hold x.
            self._markers = [cp.Zero(variable) for variable in variables]
            objective = cp.Minimize(0 if g is None else g)
            self._problem = cp.Problem(objective, [*self._markers, *constraints])
            entries = sum(parameter.size for parameter in self._problem.parameters())
            self._recompiles = entries > MOST_PARAMETER_ENTRIES or not self._problem.is_dpp()

    def form(self) -> tuple[ConicForm, "DualReader"]:
        with using_cvxpy():
            try:
                data, chain, inverse = self._problem.get_problem_data(
                    cp.CLARABEL, solver_opts={"use_quad_obj": False}, ignore_dpp=self._recompiles
                )
            except (cp.SolverError, cp.DCPError, ValueError, NotImplementedError) as error:
                raise InputError(f"CVXPY cannot compile X as a convex set: {error}") from error
        A = sp.csr_array(data["A"])
        A.eliminate_zeros()
        reader = DualReader(chain, inverse, *A.shape)
        numbers = reader.invert(np.arange(A.shape[0], dtype=float))
        marked = np.concatenate([np.ravel(numbers[marker.id]) for marker in self._markers])
        marked = np.abs(marked).astype(int)
        reader.kept = kept = np.delete(np.arange(A.shape[0]), marked)
        owner = np.full(self._n, -1)
        stored = A.indptr[marked + 1] > A.indptr[marked]
        owner[stored] = A.indices[A.indptr[marked[stored]]]
        change, ties = _put_x_first(owner, A.shape[1])
        form = replace(
            ConicForm.free(change.shape[1]),
            n=self._n,
            A=A[kept] @ change,
            b=data["b"][kept],
            rows=_rows(data["dims"])[kept],
            cost=data["c"] @ change,
        )
        if ties is not None:
            m = ties.shape[0]
            form = form.constrained(ties, np.zeros(m), Rows.of(Kind.ZERO, [m]))
        return form, reader


class DualReader:
    """Turns the multipliers of a form's rows into CVXPY's, by constraint id."""

    def __init__(self, chain: Any, inverse: Any, m: int, width: int) -> None:
        self._chain, self._inverse, self._shape = chain, inverse, (m, width)
        self.kept = np.arange(m)

    def invert(self, multipliers: Vector) -> dict[int, Any]:
        z = np.zeros(self._shape[1])
        answer = SimpleNamespace(status="Solved", x=z, z=multipliers, obj_val=0.0)
        answer.solve_time = answer.iterations = 0
        with using_cvxpy():
            return dict(self._chain.invert(answer, self._inverse).dual_vars)

    def read(self, rows: Vector) -> dict[int, Any]:
        multipliers = np.zeros(self._shape[0])
        multipliers[self.kept] = rows[: self.kept.size]
        return self.invert(multipliers)


def shaped_dual(constraint: Any, value: Any) -> Any:
    """What `constraint.dual_value` would be after a solve that found the raw multiplier `value`."""
    twin = object.__new__(type(constraint))
    twin.__dict__.update(constraint.__dict__)
    saved: list[Any] = []
    twin.dual_variables = [SimpleNamespace(save_value=saved.append)] * len(twin.dual_variables)
    twin.save_dual_value(np.array(value))
    return saved[0][()] if len(saved) == 1 else saved


def evaluate(expression: Any, values: dict[int, Vector]) -> Any:
    """The value of `expression` with its variables, by id, at `values`."""
    if isinstance(expression, cp.Variable):
        return values[expression.id]
    if not expression.variables():
        return expression.value
    arguments = [evaluate(argument, values) for argument in expression.args]
    if isinstance(expression, cp.transforms.indicator):
        return 0.0  # its constraints are part of the set
    return expression.numeric(arguments)


def constant_value(expression: Any, name: str) -> Vector:
    """The current value of an expression with no variables."""
    with using_cvxpy():
        return real_array(expression.value, name)


def _reserve_ids(objects: Sequence[Any]) -> None:
    """Objects unpickled from another process carry ids that this one has yet to hand out."""
    ids = [leaf.id for item in objects for leaf in (*item.variables(), *item.parameters())]
    ids += [item.id for item in objects if isinstance(item, cp.Constraint)]
    lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, max(ids) + 1)


def _put_x_first(owner: Indices, width: int) -> tuple[Any, Any]:
    """The change from CVXPY's columns to (x, auxiliary), and the equations that tie x.

    `owner` is the column of each entry of x. The two halves of a symmetric matrix share one, and
    the structural zeros of a diagonal or sparse matrix have none (−1).
    """
    n, held = owner.size, np.flatnonzero(owner >= 0)
    shares = np.bincount(owner[held], minlength=width)
    auxiliary = np.flatnonzero(shares == 0)
    weights = np.r_[1 / shares[owner[held]], np.ones(auxiliary.size)]
    where = np.r_[owner[held], auxiliary], np.r_[held, n : n + auxiliary.size]
    change = sp.csr_array((weights, where), (width, n + auxiliary.size))
    leader = np.zeros(width, int)
    leader[owner[held]] = held
    twins, zeros = held[leader[owner[held]] != held], np.flatnonzero(owner < 0)
    if not twins.size + zeros.size:
        return change, None
    identity = sp.eye_array(n + auxiliary.size, format="csr")
    return change, sp.vstack([identity[twins] - identity[leader[owner[twins]]], identity[zeros]])


def _rows(dims: Any) -> Rows:
    exponents = [[alpha, 1 - alpha, 0] for alpha in dims.p3d] + [[*a, 0] for a in dims.pnd]
    alpha = np.array([a for cone in exponents for a in cone], float)
    return Rows.join(
        [
            Rows.of(Kind.ZERO, [dims.zero]),
            Rows.of(Kind.NONNEG, [dims.nonneg]),
            Rows.of(Kind.SOC, dims.soc),
            Rows.of(Kind.PSD, [order * (order + 1) // 2 for order in dims.psd]),
            Rows.of(Kind.EXP, [3] * dims.exp),
            Rows.of(Kind.POWER, [len(cone) for cone in exponents], alpha),
        ]
    )
