"""Seeded problems with planted answers, across sets, sizes, conditioning, kinks and units.

Each set comes with one of its points and a normal there. F is strongly monotone, is no gradient,
and equals minus that normal at the point, which is therefore the only solution.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from timing import table

import vicvx

RIGHT = 1e-7  # the relative error up to which an answer counts as right
SETS = {}


def listed(build):
    """`build(u, rng, strength, row)` returns constraints on u, a point and a normal there.

    `strength(k)` draws k multipliers, and `row(k)` draws k factors for constraint rows.
    """
    SETS[build.__name__] = build
    return build


@listed
def box(u, rng, strength, row):
    answer = np.clip(1.5 * rng.normal(size=u.size), -1, 1)
    return [u >= -1, u <= 1], answer, np.trunc(answer) * strength(u.size)


@listed
def orthant(u, rng, strength, row):
    answer = np.maximum(rng.normal(size=u.size), 0)
    answer[0] = 1
    return [u >= 0], answer, -strength(u.size) * (answer == 0)


@listed
def simplex(u, rng, strength, row):
    bounds, answer, normal = orthant(u, rng, strength, row)
    r = row(1)[0]
    return [*bounds, r * cp.sum(u) == r * answer.sum()], answer, normal + strength(1)


@listed
def polytope(u, rng, strength, row):
    n, answer = u.size, rng.normal(size=u.size)
    A, active, r = rng.normal(size=(2 * n, n)) / n**0.5, np.arange(2 * n) <= n // 2, row(2 * n)
    b = A @ answer + np.where(active, 0, rng.uniform(0.1, 1, 2 * n))
    return [(r[:, None] * A) @ u <= r * b], answer, A.T @ (active * strength(2 * n))


@listed
def redundant_polytope(u, rng, strength, row):
    """More active rows than unknowns, some of them repeated, and dependent equations."""
    n, answer = u.size, rng.normal(size=u.size)
    A = np.abs(rng.normal(size=(n + 2, n))) / n**0.5
    A, E = np.vstack([A, A[:2]]), rng.normal(size=(n // 4 + 1, n))
    E, r = np.vstack([E, E.sum(axis=0)]), row(n + 4)
    constraints = [(r[:, None] * A) @ u <= r * (A @ answer), E @ u == E @ answer, u <= 1e12]
    return constraints, answer, A.T @ (strength(n + 4) * (rng.random(n + 4) < 0.4)) + E[0]


@listed
def l1_ball(u, rng, strength, row):
    point, r = rng.normal(size=u.size), row(1)[0]
    point[0] = 2
    answer = point - np.clip(point, -1, 1)
    return [r * cp.norm1(u) <= r * np.abs(answer).sum()], answer, strength(1) * (point - answer)


@listed
def ball(u, rng, strength, row):
    centre, out, r = rng.normal(size=u.size), rng.normal(size=u.size), row(1)[0]
    return [r * cp.norm(u - centre) <= r * np.linalg.norm(out)], centre + out, strength(1) * out


@listed
def ellipsoid_and_box(u, rng, strength, row):
    _, answer, normal = box(u, rng, strength, row)
    L, r = rng.normal(size=(u.size, u.size)) / u.size**0.5, row(1)[0]
    constraints = [r * cp.sum_squares(L @ u) <= r * np.sum((L @ answer) ** 2), cp.abs(u) <= 1]
    return constraints, answer, normal + strength(1) * (L.T @ L @ answer)


@listed
def weighted_squares(u, rng, strength, row):
    answer, w, r = rng.normal(size=u.size), rng.uniform(0.2, 2, u.size), row(1)[0]
    return [(r * w) @ cp.square(u) <= r * w @ answer**2], answer, strength(1) * w * answer


@listed
def p_norm_ball(u, rng, strength, row):
    answer, r = rng.normal(size=u.size), row(1)[0]
    constraints = [r * cp.pnorm(u, 3) <= r * np.linalg.norm(answer, 3)]
    return constraints, answer, strength(1) * answer * np.abs(answer)


@listed
def friction_cones(u, rng, strength, row):
    """Contacts that slide, stick and separate."""
    k, r = u.size // 3, row(1)[0]
    angle, mode = rng.uniform(0, 2 * np.pi, k), np.arange(k) % 3
    tangent = np.array([np.cos(angle), np.sin(angle)])
    answer = np.vstack([mode < 2, tangent * np.array([0.5, 0.2, 0])[mode]])
    normal = np.vstack([-np.array([0.5, 0, 1])[mode], tangent * (mode != 1)]) * strength(k)
    forces = cp.reshape(u, (3, k), order="C")
    return [r * cp.norm(forces[1:], axis=0) <= 0.5 * r * forces[0]], answer.ravel(), normal.ravel()


@listed
def spectraplex(u, rng, strength, row):
    k, r = round(u.size**0.5), row(1)[0]
    Q, kept = np.linalg.qr(rng.normal(size=(k, k)))[0], np.arange(k) < (k + 1) // 2
    answer = (Q * (kept * rng.uniform(0.5, 2, k))) @ Q.T
    normal = np.eye(k) * strength(1) - (Q * (~kept * strength(k))) @ Q.T
    S = cp.reshape(u, (k, k), order="C")
    constraints = [r * S >> 0, S == S.T, cp.trace(S) == np.trace(answer)]
    return constraints, answer.ravel(), normal.ravel()


@listed
def log_sum_exp(u, rng, strength, row):
    answer, r = rng.normal(size=u.size), row(1)[0]
    constraints = [r * cp.log_sum_exp(u) <= r * np.log(np.exp(answer).sum())]
    return constraints, answer, 0.3 * strength(1) * np.exp(answer)


@listed
def entropy(u, rng, strength, row):
    answer, r = rng.uniform(0.05, 2, u.size), row(1)[0]
    constraints = [r * cp.sum(cp.entr(u)) >= -r * answer @ np.log(answer)]
    return constraints, answer, strength(1) * (np.log(answer) + 1)


@listed
def power_cones(u, rng, strength, row):
    k, r = u.size // 3, row(1)[0]
    (a, b), alpha = rng.uniform(0.2, 2, (2, k)), rng.uniform(0.1, 0.9, k)
    c = a**alpha * b ** (1 - alpha)
    normal = np.array([-alpha * c / a, (alpha - 1) * c / b, np.ones(k)]) * strength(k)
    cones = cp.PowCone3D(r * u[:k], r * u[k : 2 * k], r * u[2 * k :], alpha)
    return [cones], np.r_[a, b, c], normal.ravel()


@listed
def geometric_mean(u, rng, strength, row):
    answer, r = rng.uniform(0.2, 2, u.size), row(1)[0]
    mean = np.exp(np.log(answer).mean())
    cone = cp.PowConeND(r * u, cp.Constant(r * mean), np.full(u.size, 1 / u.size))
    return [cone], answer, -strength(1) / answer


UNITS = ("plain", "F", "x", "rows", "mixed")


@dataclass
class Planted:
    label: str
    F: Callable
    jac: Callable | None
    variable: cp.Variable
    constraints: list
    answer: np.ndarray
    unit: np.ndarray

    def error(self, x):
        """Relative, in the units in which all components are alike."""
        return np.abs((x - self.answer) / self.unit).max() / np.abs(self.answer / self.unit).max()

    def solve(self, **options):
        X = vicvx.ConvexSet(self.variable, self.constraints)
        return vicvx.solve(self.F, X, jac=self.jac, **options)


def plant(seed, kind=None, n=None, condition=None, units=None):
    """The problem of this seed. What is not given is drawn."""
    rng = np.random.default_rng(seed)
    kind = kind or list(SETS)[seed % len(SETS)]
    n = n or int(rng.choice([9, 36] if kind == "spectraplex" else [3, 9, 36, 90]))
    condition = condition or float(rng.choice([1, 1e2, 1e4, 1e6]))
    units = units or str(rng.choice(UNITS))
    kink, degenerate, has_jac = rng.random(3) < [0.5, 0.4, 0.3]
    extreme = 10.0 ** rng.choice([-10, 10])
    unit = (
        10 ** rng.uniform(-4, 4, n)
        if units == "mixed"
        else np.full(n, extreme if units == "x" else 1.0)
    )
    F_unit = 1 / unit if units == "mixed" else np.full(n, extreme if units == "F" else 1.0)

    x = cp.Variable(n)
    constraints, answer, normal = SETS[kind](
        cp.multiply(1 / unit, x) if units in ("x", "mixed") else x,
        rng,
        lambda k: rng.uniform(0.1, 1, k) * (rng.random(k) > 0.5 * degenerate),
        lambda k: 10.0 ** (rng.choice([-10, 0, 10], k) * (units == "rows")),
    )
    Q, skew = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(n, n)) / n**0.5
    M = (Q * np.geomspace(1 / condition, 1, n)) @ Q.T + rng.choice([0.01, 1]) * (skew - skew.T)
    bend = condition**-0.5

    def F(z):
        d = z / unit - answer
        return F_unit * (M @ d + bend * np.arctan(np.maximum(d, (1 + kink) * d)) - normal)

    def jac(z):
        d = z / unit - answer
        slope = 1.0 + kink * (d > 0)
        return F_unit[:, None] * (M + np.diag(bend * slope / (1 + (slope * d) ** 2))) / unit

    traits = " kink" * int(kink) + " degenerate" * int(degenerate) + " jac" * int(has_jac)
    label = f"{seed}: {kind}, n={n}, condition={condition:g}, units={units}{traits}"
    return Planted(label, F, jac if has_jac else None, x, constraints, unit * answer, unit)


def report(count=480):
    outcomes = []
    for seed in range(count):
        problem = plant(seed)
        result = problem.solve(time_limit=20)
        outcomes.append((result.success, problem.error(result.x)))
        if not result.success or outcomes[-1][1] > RIGHT:
            print(f"{problem.label}: {result.status}, error {outcomes[-1][1]:.0e}")
    errors = np.array([error for success, error in outcomes if success])
    counts = count, np.sum(errors <= RIGHT), np.sum(errors > RIGHT)
    header = ["problems", "solved", "false successes", "median error", "largest error"]
    return table(header, [(*counts, f"{np.median(errors):.0e}", f"{errors.max():.0e}")])
