"""`solve`: checks the arguments and puts the problem together."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from vicvx.clock import Clock
from vicvx.conic.form import PrimalDual
from vicvx.core.memory import Memory
from vicvx.core.problem import Problem
from vicvx.derivatives.origin import Origin
from vicvx.driver.options import Options, refuse_unknown
from vicvx.driver.run import Run
from vicvx.errors import InputError
from vicvx.expressions.operator import as_function
from vicvx.jacobians.source import make_jacobian
from vicvx.methods.line_search import LineSearch
from vicvx.metric import make_metric
from vicvx.operator import Operator, UserStopIteration
from vicvx.result import Progress, Result
from vicvx.sets.base import Set, require_set


def solve(
    F: Any,
    X: Set,
    x0: Any = None,
    *,
    method: str = "auto",
    jac: Any = None,
    jac_sparsity: Any = None,
    g: Any = None,
    G: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    line_search: LineSearch | None = None,
    callback: Callable[[Progress], Any] | None = None,
    verbose: bool = False,
    **unknown: Any,
) -> Result:
    """Find x in X with ⟨F(x), z − x⟩ ≥ 0 for all z in X.

    Parameters
    ----------
    F : callable or cvxpy.Expression
        Maps a point of X to a value of the same shape. It may be nonsmooth, and may return NaN or
        infinity where it is not defined. It never sees a point that breaks a simple bound.
        An expression of X's variable (a list for a list) brings its own exact Jacobian, and need
        not follow the DCP rules.
    X : ConvexSet, Box, Ball, Simplex, Polyhedron, Product or ProjectionSet
        Or an intersection `X & Y` of them.
    x0 : array_like or Result, optional
        The start, which is projected onto X. An earlier result gives a warm start.
    method : {"auto", "descent", "anderson", "extragradient", "newton"}
        "descent" is the method of Konnov, Panicucci and Passacantando.
    jac : matrix or callable, optional
        F's Jacobian over the point flattened in C order: dense or sparse, or a function of the
        point that returns one.
    jac_sparsity : matrix, optional
        The Jacobian's pattern, for finite differences by groups of columns.
    g : cvxpy.Expression, optional
        A convex function of X's variable. The problem is then
        ⟨F(x), z − x⟩ + g(z) − g(x) ≥ 0 for all z in X.
    G : float, array or sparse matrix, optional
        The metric in y(x) = Π(x − G⁻¹F(x)): symmetric positive definite; a vector is a diagonal.
    tol : float, optional
        Stop at ‖y(x) − x‖ ≤ tol. By default, stop at about 8 correct digits of x in any units.
    max_iter : int, optional
        50,000 by default. Methods stop earlier by themselves when they stall.
    time_limit : float, optional
        In seconds.
    line_search : ExactLineSearch or Armijo, optional
        For the descent method.
    callback : callable, optional
        Called after each iteration with an object that has `x`, `nit`, `nfev`, `residual`, `gap`
        and `method`. It stops the solve by returning True or raising `StopIteration`.
    verbose : bool
        Print a line for each iteration, and the result.

    Returns
    -------
    Result
        Check its `success`.

    Raises
    ------
    InputError
        If an argument is wrong; its subclass `EmptySetError` if X is empty.

    Examples
    --------
    >>> import cvxpy as cp, numpy as np, vicvx
    >>> x = cp.Variable(2)
    >>> X = vicvx.ConvexSet(x, [x >= 0, cp.sum(x) <= 2])
    >>> result = vicvx.solve(lambda x: np.array([x[0] + x[1] - 3, x[1] - x[0] + 0]), X)
    >>> result.success, result.x.round(6)
    (True, array([1.5, 0.5]))
    """
    refuse_unknown(unknown)
    options = Options(method, tol, max_iter, time_limit, line_search, callback, verbose=verbose)
    clock = Clock(options.time_limit)
    X = require_set(X)._shaped_like(x0.x if isinstance(x0, Result) else x0)
    F, X, jac = as_function(F, X, jac)
    layout = X._layout
    operator, metric = Operator(F, layout, clock), make_metric(G, layout.size)
    earlier = x0 if isinstance(x0, Result) else None
    if earlier is not None and earlier.x is None:
        raise InputError("x0 is a result with status 'error', which holds no point")
    start = None if x0 is None else X._flat(x0 if earlier is None else earlier.x, "x0")
    # Trial points overflow and leave F's domain as a matter of course.
    with np.errstate(all="ignore"):
        region = X._region_with(g)
        memory = None if earlier is None else earlier._memory
        memory = memory if memory and memory.n == layout.size else Memory(layout.size)
        jacobian = make_jacobian(jac, jac_sparsity, operator, region, known=memory.pattern)
        problem = Problem(
            operator,
            region,
            metric,
            clock,
            jacobian,
            may_rescale=tol is None and G is None,
            memory=memory,
        )
        options.check_fit(problem)
        try:
            run = Run(problem, options)
            result = run.result(start, _warm_start(problem, earlier))
            if not result.success:
                return result
            x, f = run.point.x, run.point.f
            origin = Origin(
                solve, F, jac, jac_sparsity, X, g, region, x, f, result._solution, result
            )
            return replace(result, _origin=origin)
        except UserStopIteration as carrier:
            stop = carrier.args[0]
    raise stop


def _warm_start(problem: Problem, earlier: Result | None) -> PrimalDual | None:
    """Pass on what the earlier solve learnt. It is only ever a guess, so it may be outdated."""
    if earlier is None:
        return None
    solution, form = earlier._solution, problem.region.form
    if form is None:
        return None if isinstance(solution, PrimalDual) else solution
    if not isinstance(solution, PrimalDual):
        return None
    return solution if (solution.rows.size, solution.z.size) == form.A.shape else None
