"""Against what a CVXPY user writes by hand: a parametrized projection and `Problem.solve()`."""

import time
import warnings

import cvxpy as cp
import numpy as np
from planted import plant
from scipy.optimize import fminbound
from timing import best_of, rounded, table

import vicvx

SIZES = {
    "box": 200,
    "ball": 50,
    "simplex": 50,
    "polytope": 50,
    "friction_cones": 60,
    "ellipsoid_and_box": 30,
    "spectraplex": 64,
    "log_sum_exp": 20,
}


def plain_projection(x, constraints):
    point = cp.Parameter(x.shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), constraints)

    def project(z):
        point.value = z
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve()
        return x.value

    return project


def plain_descent(F, project, x):
    def gap(z):
        f = F(z)
        d = project(z - f) - z
        return -f @ d - d @ d / 2

    while np.linalg.norm(d := project(x - F(x)) - x) > 1e-4:
        x = x + d * fminbound(lambda t, x=x, d=d: gap(x + t * d), 0, 1, xtol=1e-4)
    return x


def plain_golden_ratio(problem, accuracy, seconds):
    """Malitsky's adaptive method (2020). It may stop on the true error, which favours it."""
    end = time.perf_counter() + seconds
    project = plain_projection(problem.variable, problem.constraints)
    old = project(np.ones(problem.answer.size))
    f_old = problem.F(old)
    x = mean = project(old - 1e-3 * f_old)
    step, theta = 1e-2, 1.0
    while time.perf_counter() < end and problem.error(x) > accuracy:
        f = problem.F(x)
        inverse_slope = np.sum((x - old) ** 2) / max(np.sum((f - f_old) ** 2), 1e-300)
        new_step = max(min(10 / 9 * step, 0.375 * theta / step * inverse_slope), 1e-12)
        mean = (x + 2 * mean) / 3
        old, f_old, x = x, f, project(mean - new_step * f)
        step, theta = new_step, 1.5 * new_step / step
    return x


def projections(kind, n):
    drawn = (plant(seed, kind, n, units="plain") for seed in range(20))
    problem = next(each for each in drawn if "degenerate" not in each.label)
    rng = np.random.default_rng(0)
    path = 2 * rng.normal(size=n) + rng.normal(0, 0.01, (100, n)).cumsum(axis=0)
    ours = vicvx.ConvexSet(problem.variable, problem.constraints).project
    plain = plain_projection(problem.variable, problem.constraints)
    outside = problem.answer - problem.F(problem.answer)
    errors = [f"{problem.error(project(outside)):.0e}" for project in (plain, ours)]
    slow, fast = best_of(3, lambda: [*map(plain, path)], lambda: [*map(ours, path)])
    return f"projection: {kind.replace('_', ' ')}, n = {n}", rounded(slow / fast), *errors


def table_2():
    runs, x = [run for run in vicvx.problems.paper_runs() if run.table == 2], cp.Variable(5)
    constraints, F = [x >= np.arange(1, 6), x <= 6], runs[0].problem.F
    project, X = plain_projection(x, constraints), vicvx.ConvexSet(x, constraints)
    slow, fast = best_of(
        1,
        lambda: [plain_descent(F, project, run.x0) for run in runs],
        lambda: [vicvx.solve(F, X, run.x0, method="descent", tol=1e-4) for run in runs],
    )
    return "the paper's table 2, by descent", rounded(slow / fast), "same stop", "same stop"


def report():
    rows = [*(projections(kind, n) for kind, n in SIZES.items()), table_2()]
    return table(["task", "times faster", "error of the loop", "error of vicvx"], rows)
