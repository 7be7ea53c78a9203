"""Any DCP constraints, through CVXPY's compiler for Clarabel.

The compiler gives b − A z ∈ K, in unknowns and rows of its own choice. Three experiments tell what
they mean, with little reliance on its insides:

- A marker constraint x = 0 is compiled along. Its rows show which columns hold x, and are dropped.
- The rows' numbers are sent back as if they were multipliers. That shows who owns each row.
- b is a matrix times the Parameters' entries. That matrix is compared with the b that CVXPY gives.
"""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Indices, Matrix, Vector
from vicvx.conic.form import ConicForm, Kind, Rows
from vicvx.errors import InputError
from vicvx.from_cvxpy.copies import Copier, as_constant
from vicvx.from_cvxpy.state import skip_ids_before, unsupported
from vicvx.from_cvxpy.trees import nodes, parameters_in

# CVXPY's parametrized form of a product with a Parameter can take quadratic memory.
MOST_PARAMETER_ENTRIES = 2_000
AGREEMENT = 1e-9  # of two ways to add up the same terms; a wrong layout is off by about 1


class Compiler:
    """Compiles once if the Parameters allow; `compile` then only puts in their current values.

    `original` is from `originals`.
    """

    def __init__(
        self, variables: Sequence[Any], constraints: Sequence[Any], g: Any, original: dict[int, Any]
    ) -> None:
        self._variables, self._constraints, self._original = variables, constraints, original
        self._g = cp.Constant(0) if g is None else g
        self._roots = [*variables, *constraints, self._g]
        self._parameters = parameters_in(self._roots)
        self._problem: Any = None

    def compile(self) -> "Compiled":
        """The form for the Parameters' current values. Call it within `using_cvxpy`."""
        try:
            problem = self._problem or self._first_problem()
            return Compiled(problem, len(self._variables), self._constraints)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            used = {type(node).__name__ for node in nodes(self._roots) if node.args}
            raise InputError(
                f"CVXPY {cp.__version__} cannot compile X as a convex set: {error!r}. "
                f"X and g use {', '.join(sorted(used))}"
            ) from error

    def _first_problem(self) -> Any:
        skip_ids_before(1 + max((parameter.id for parameter in self._parameters), default=0))
        if 0 < sum(parameter.size for parameter in self._parameters) <= MOST_PARAMETER_ENTRIES:
            copier = Copier(self._original, lambda parameter: parameter, self._roots)
            problem = self._copied(copier)
            known_ids = {parameter.id for parameter in problem.parameters()}
            holds_all = len(known_ids) == len(self._parameters) and not copier.has_read_values
            if holds_all and _is_dpp(problem, self._roots):
                self._problem = problem
                return problem
        return self._copied(Copier(self._original, as_constant, self._roots))

    def _copied(self, copier: Copier) -> Any:
        markers = [cp.Zero(copier.copy(variable)) for variable in self._variables]
        constraints = [*markers, *map(copier.copy, self._constraints)]
        objective = cp.Minimize(copier.copy(self._g))
        return cp.Problem(objective, [*constraints, *copier.lifted])


def _is_dpp(problem: Any, roots: Sequence[Any]) -> bool:
    """CVXPY reads a Parameter that is no argument, such as an exponent, only once."""
    for node in nodes(roots):
        if isinstance(node, cp.perspective) and parameters_in([node.f]):
            return False
        if isinstance(node, cp.PowCone3D | cp.PowConeND) and parameters_in([node.alpha]):
            return False
    return bool(problem.is_dpp())


class _Source(NamedTuple):
    """Each entry of a constraint's raw multiplier is a weight times that of a row."""

    rows: Indices
    weights: Vector


class Compiled:
    """The `form` of a problem whose first constraints mark x, and the way back for multipliers."""

    def __init__(self, problem: Any, marker_count: int, constraints: Sequence[Any]) -> None:
        data, chain, inverse = problem.get_problem_data(
            cp.CLARABEL, solver_opts={"use_quad_obj": False}
        )
        A, rows = sp.csr_array(data["A"]), _rows(data["dims"])
        A.eliminate_zeros()
        if rows.kind.size != A.shape[0]:
            raise unsupported("it compiles X to cones of an unknown kind")
        sources, stated = _dual_sources(chain, inverse, A.shape), problem.constraints
        markers, copies = stated[:marker_count], stated[marker_count:]
        marked = np.concatenate([sources[marker.id].rows.ravel() for marker in markers])
        kept = np.delete(np.arange(A.shape[0]), marked)
        self._sources = [
            (own, np.searchsorted(kept, sources[copy.id].rows), sources[copy.id].weights)
            for own, copy in zip(constraints, copies, strict=False)
        ]
        self._side_map = _SideMap.of(problem, data, kept)
        columns = _only_columns(A, marked)
        self.form = _with_x_first(columns, A[kept], data["b"][kept], rows[kept], data["c"])

    def updated(self) -> ConicForm | None:
        """The form for the Parameters' current values, or None if more than b has changed."""
        sides = None if self._side_map is None else self._side_map.sides()
        if sides is None:
            return None
        form = self.form
        b = np.concatenate([sides, form.b[sides.size :]])  # the ties of x come last
        return form.with_sides(b, form.lower, form.upper)

    def duals(self, rows: Vector) -> list[tuple[Any, Any]]:
        """The user's constraints with their raw multipliers, from those of the form's rows."""
        return [(own, weight * rows[row]) for own, row, weight in self._sources]


def _dual_sources(chain: Any, inverse: Any, shape: tuple[int, int]) -> dict[int, _Source]:
    """Which rows make up each constraint's multiplier, by the constraint's id."""

    def invert(multipliers: Vector) -> dict[int, Any]:
        answer = SimpleNamespace(status="Solved", x=np.zeros(shape[1]), z=multipliers, obj_val=0.0)
        answer.solve_time = answer.iterations = 0
        return dict(chain.invert(answer, inverse).dual_vars)

    weights, numbers = invert(np.ones(shape[0])), invert(np.arange(shape[0], dtype=float))
    return {
        key: _Source(np.rint(np.divide(numbers[key], weight)).astype(int), np.asarray(weight))
        for key, weight in weights.items()
    }


class _SideMap:
    """b as a matrix times (the Parameters' entries, 1), while those in A and the cost stay put."""

    def __init__(self, program: Any, kept: Indices) -> None:
        self._parameters = sorted(program.parameters, key=lambda p: program.param_id_to_col[p.id])
        # A row of `tensor` is an entry of [−A b], by columns. A column is an entry of a Parameter.
        tensor, cost = sp.coo_array(program.A), sp.coo_array(program.q)
        width = program.x.size
        m = tensor.shape[0] // (width + 1)
        row_of_b = tensor.row - m * width
        in_b = row_of_b >= 0
        where = row_of_b[in_b], tensor.col[in_b]
        self.matrix = sp.csr_array((tensor.data[in_b], where), (m, tensor.shape[1]))[kept]
        self._elsewhere = np.union1d(tensor.col[~in_b], cost.col[cost.row < width])
        self._compiled_for = self._entries()[self._elsewhere]

    @classmethod
    def of(cls, problem: Any, data: dict[str, Any], kept: Indices) -> "_SideMap | None":
        program, own = data["param_prob"], set(map(id, problem.parameters()))
        if not own or own != set(map(id, program.parameters)):  # it replaces symmetric ones
            return None
        side_map, b = cls(program, kept), data["b"][kept]
        entries = side_map._entries()
        with np.errstate(invalid="ignore"):
            rounding = AGREEMENT * (abs(side_map.matrix) @ np.abs(entries))
            if np.any(np.abs(side_map.matrix @ entries - b) > rounding):
                raise unsupported("its Parameters enter the compiled form in an unknown way")
        return side_map

    def _entries(self) -> Vector:
        values = [np.ravel(each.value, order="F") for each in self._parameters]
        return np.concatenate([*values, [1]])

    def sides(self) -> Vector | None:
        entries = self._entries()
        is_current = np.array_equal(entries[self._elsewhere], self._compiled_for)
        return self.matrix @ entries if is_current else None


def _only_columns(A: Matrix, rows: Indices) -> Indices:
    """The column of the one entry in each of `rows`, or −1 if there is none."""
    columns, has_entry = np.full(rows.size, -1), A.indptr[rows + 1] > A.indptr[rows]
    columns[has_entry] = A.indices[A.indptr[rows[has_entry]]]
    return columns


def _with_x_first(column: Indices, A: Matrix, b: Vector, rows: Rows, cost: Vector) -> ConicForm:
    """The form in the unknowns (x, auxiliary). `column` is CVXPY's for each entry of x.

    The two halves of a symmetric matrix share a column, which becomes their mean. The structural
    zeros of a diagonal or sparse matrix have none (−1). Further equations tie such entries.
    """
    n, stored = column.size, np.flatnonzero(column >= 0)
    shares = np.bincount(column[stored], minlength=cost.size)
    auxiliary = np.flatnonzero(shares == 0)
    width = n + auxiliary.size
    weights = np.r_[1 / shares[column[stored]], np.ones(auxiliary.size)]
    where = np.r_[column[stored], auxiliary], np.r_[stored, n:width]
    change = sp.csr_array((weights, where), (cost.size, width))
    free = np.full(width, np.inf)
    form = ConicForm(n, (A @ change).sorted_indices(), b, rows, -free, free, cost @ change)

    leader = np.zeros(cost.size, int)  # one entry of x for each column
    leader[column[stored]] = stored
    twins, zeros = stored[leader[column[stored]] != stored], np.flatnonzero(column < 0)
    tie_count = twins.size + zeros.size
    if not tie_count:
        return form
    identity = sp.eye_array(width, format="csr")
    ties = sp.vstack([identity[twins] - identity[leader[column[twins]]], identity[zeros]])
    return form.constrained(ties, np.zeros(tie_count), Rows.of(Kind.ZERO, [tie_count]))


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
