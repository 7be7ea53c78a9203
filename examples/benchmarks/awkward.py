"""Problems on which a verdict is hard, each in natural units, where everything is of order one.

Each comes with an error measure that owes nothing to vicvx: the distance from a planted answer, or
where answers are not unique, the residual of the conditions that define them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq, linprog, nnls
from scipy.special import expit, softmax

LARGEST = 1e3  # an entry beyond this size excuses no larger residual
KINDS = {}


@dataclass
class Natural:
    """F on lower ≤ z ≤ upper, with `rows` = (A, b) for A z ≤ b, or on cones of three entries."""

    F: Callable
    error: Callable
    lower: np.ndarray
    upper: np.ndarray
    M: np.ndarray | None = None  # the Jacobian, if F is affine
    start: np.ndarray | None = None
    rows: tuple | None = None
    friction: np.ndarray | None = None  # the coefficient of each cone
    must_solve: bool = True  # otherwise an honest failure will do
    any_F_units: bool = False  # whether F's units may be unrelated to z's


def listed(build):
    """`build(rng, variant)` returns a problem, in one of the variants 0 to 3."""
    KINDS[build.__name__] = build
    return build


def orthant(n, cap=np.inf):
    return np.zeros(n), np.full(n, cap)


def distance_from(answer):
    return lambda z: abs(z - answer).max()


def kkt_error(z, f, scale, A, b):
    """The worst relative residual of any row of the KKT system on A z ≤ b, multipliers fitted."""
    slack = (b - A @ z) / (abs(A) @ np.clip(abs(z), 1, LARGEST) + abs(b))
    system = np.vstack([A.T / scale[:, None], np.diag(np.maximum(slack, 0))])
    target = np.r_[-f / scale, np.zeros(len(b))]
    multipliers = nnls(system, target, maxiter=10_000)[0]
    return max(abs(system @ multipliers - target).max(), -slack.min())


def affine(M, q, lower, upper, rows=None, **traits):
    """F(z) = M z + q, judged by its KKT system."""
    one, (A, b) = np.eye(len(q)), rows or (np.zeros((0, len(q))), [])
    A, b = np.vstack([A, -one, one]), np.r_[b, -lower, upper]
    finite = np.isfinite(b)

    def error(z):
        scale = abs(M) @ np.clip(abs(z), 1, LARGEST) + abs(q)
        return kkt_error(z, M @ z + q, np.where(scale > 0, scale, 1), A[finite], b[finite])

    return Natural(lambda z: M @ z + q, error, lower, upper, M, rows=rows, **traits)


def monotone_matrix(rng, n, rank):
    """Of the given rank, and well conditioned on its range."""
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0][:, :rank]
    skew = rng.normal(size=(rank, rank)) / np.sqrt(rank)
    return Q @ (np.diag(np.geomspace(1, 0.05, rank)) + skew - skew.T) @ Q.T


def some_start(rng, n):
    return rng.uniform(0, 3, n) if rng.random() < 0.5 else None


def plant(rng, *, has_rows=False, is_capped=False, pushing=1.0, nonzero=1.0, is_singular=False):
    """A monotone affine problem and its answer, on some bounds and rows.

    F pushes against a share `pushing` of those. `nonzero=0` puts the answer at the origin.
    """
    n = int(rng.integers(3, 9))
    answer = rng.uniform(0.5, 2, n) * (rng.random(n) < 0.6)
    answer[:2] = 0, rng.uniform(0.5, 2)
    answer *= nonzero
    at_cap = is_capped & (answer > 0) & (rng.random(n) < 0.25)
    upper = np.where(at_cap, answer, np.where(is_capped & (rng.random(n) < 0.5), 4, np.inf))
    A = rng.normal(size=(n if has_rows else 0, n))
    active = np.arange(len(A)) < n // 3
    A[active, 0] = -abs(A[active, 0])  # raising z[0] loosens them all, so X has an interior
    b = A @ answer + ~active * rng.uniform(0.2, 1, len(A))
    push = rng.uniform(0.2, 1, n + len(A)) * (rng.random(n + len(A)) < pushing)
    push[0] *= pushing == 1
    normal = push[:n] * (1.0 * at_cap - (answer == 0)) + A.T @ (push[n:] * active)
    M = monotone_matrix(rng, n, max(1, n // 2) if is_singular else n)
    problem = affine(M, -M @ answer - normal, np.zeros(n), upper, (A, b) if has_rows else None)
    error = problem.error if is_singular else distance_from(answer)
    return replace(problem, error=error, start=some_start(rng, n)), answer


@listed
def regular(rng, variant):
    problem, _ = plant(rng, has_rows=variant >= 2, is_capped=True)
    return replace(problem, any_F_units=variant == 1)


@listed
def degenerate(rng, variant):
    """An entry and its F vanish together. In the last variant all do."""
    pushing = 0.4 * (variant != 3)
    problem, answer = plant(rng, has_rows=variant == 1, pushing=pushing, nonzero=variant < 2)
    return replace(problem, start=rng.uniform(0, 3, answer.size))


@listed
def singular(rng, variant):
    """The answer is not unique."""
    pushing = 1 if variant < 2 else 0.5
    return plant(rng, has_rows=variant % 2, is_capped=True, pushing=pushing, is_singular=True)[0]


@listed
def homogeneous(rng, variant):
    """F(z) = M z: zero is an answer, and but for the first variant, so is a whole ray."""
    n = int(rng.integers(3, 9))
    M = monotone_matrix(rng, n, n)
    ray = rng.uniform(0.5, 2, n) * (np.arange(n) < (n if variant == 1 else 2))
    if variant == 3:  # not monotone, but solved by substitution from the last row up
        M = np.triu(rng.integers(-3, 4, (n, n)), 1) + np.diag(np.r_[0, rng.integers(0, 3, n - 1)])
    elif variant:
        across = np.eye(n) - np.outer(ray, ray) / (ray @ ray)
        M = across @ M @ across
    start = rng.uniform(0, 3, n)
    return affine(1.0 * M, np.zeros(n), *orthant(n), start=start, must_solve=variant != 3)


@listed
def flat_tail(rng, variant):
    """From a distant start, where F saturates or, losing its monotonicity, decays."""
    base, answer = plant(rng)
    M, at_answer, is_monotone = base.M, base.F(answer), variant < 2
    saturate = [np.tanh, lambda u: expit(u + 1) - expit(1)][variant % 2]

    def F(z):
        if is_monotone:
            return M.T @ saturate(M @ (z - answer)) + at_answer
        return base.F(z) * np.exp(-z)

    start = rng.uniform(1, 3, answer.size) * (10 ** rng.uniform(1, 3) if is_monotone else 8)
    sides = orthant(answer.size, 1e4 if variant == 3 else np.inf)
    return Natural(F, base.error, *sides, start=start, must_solve=is_monotone)


@listed
def scalar_tail(rng, variant):
    """F decays far out, but points to its root all the way."""
    root = rng.uniform(1, 4, 1)
    decay = [
        lambda d: np.exp(-d),
        lambda d: 1 / np.cosh(d),
        lambda d: 1 / (1 + d * d),
        lambda d: expit(-d),
    ][variant]
    lower = np.array([-np.inf if variant in (1, 2) else 0])
    upper, start = rng.choice([np.inf, 1e4], 1), root + rng.uniform(3, 20)
    return Natural(
        lambda z: (z - root) * decay(z - root), distance_from(root), lower, upper, start=start
    )


@listed
def logit_market(rng, variant):
    """Firms of one product each set prices. The equilibrium comes from nested root finding."""
    n = int(rng.integers(2, 6)) if variant else 1
    quality, cost, slope = rng.uniform(1, 10, n), rng.uniform(0.5, 2, n), rng.uniform(0.5, 3)

    def F(p):
        share = softmax(np.r_[0, quality - slope * p])[1:]
        return -share * (1 - slope * (p - cost) * (1 - share))

    def shares(outside):
        def excess(share, value):
            return np.log(share / outside) + 1 / (1 - share) - value

        values = quality - slope * cost
        return np.array([brentq(excess, 1e-99, 1 - 1e-9, (v,), xtol=1e-15) for v in values])

    outside = brentq(lambda rest: shares(rest).sum() + rest - 1, 1e-15, 1, xtol=1e-18)
    prices = cost + 1 / (slope * (1 - shares(outside)))
    start = [prices + rng.uniform(3, 12) / slope, None, cost, np.full(n, 8.0)][variant]
    return Natural(F, distance_from(prices), *orthant(n), start=start, must_solve=n == 1)


def optimality_conditions(cost, A, b, start=None):
    """Of the least cost @ x with x ≥ 0 and A x ≥ b. The cost is checked against HiGHS's too."""
    (m, n), best = A.shape, linprog(cost, -A, -b).fun
    M = np.block([[np.zeros((n, n)), -A.T], [A, np.zeros((m, m))]])
    problem = affine(M, np.r_[cost, -b], *orthant(n + m), start=start)

    def error(z):
        excess = abs(cost @ z[:n] - best) / (abs(cost) @ np.clip(abs(z[:n]), 1, LARGEST))
        return max(problem.error(z), excess)

    return replace(problem, error=error)


@listed
def linear_program(rng, variant):
    """A constant F on a polyhedron, or the conditions of a diet, a transport or any program."""
    if variant == 0:
        base, answer = plant(rng, has_rows=True, is_capped=True)
        return affine(0 * base.M, base.F(answer), base.lower, base.upper, base.rows)
    m, n = rng.integers(2, 4), rng.integers(3, 6)
    if variant == 1:
        A, b = rng.uniform(0.5, 4, (m, n)), rng.uniform(5, 15, m)
    elif variant == 2:  # supply may meet demand exactly, which leaves the prices free to shift
        A = np.r_[-np.kron(np.eye(m), np.ones(n)), np.tile(np.eye(n), m)]
        shipped = rng.integers(1, 4, (m, n))
        b = np.r_[-shipped.sum(axis=1) - rng.integers(2), shipped.sum(axis=0)]
    else:  # each equation as two inequalities
        A = np.kron([[1], [-1]], rng.integers(-3, 4, (m, n)))
        b = A @ rng.integers(0, 3, n)
    cost = rng.integers(1, 10, A.shape[1])
    return optimality_conditions(1.0 * cost, 1.0 * A, 1.0 * b, some_start(rng, sum(A.shape)))


@listed
def production_plan(rng, variant):
    """A bulk good is made and stored over some periods, beside a workshop of two products."""
    periods = 2 + variant
    one, demand = np.eye(periods), rng.integers(2, 10, periods) * 10.0 ** rng.integers(3)
    balance = np.c_[one, np.eye(periods, k=-1) - one]
    A = block_diag(np.r_[balance, np.c_[-one, 0 * one], -balance], -rng.integers(1, 5, (2, 2)))
    capacity = np.full(periods, demand.max() * rng.choice([1, 1.5]))
    b = np.r_[demand, -capacity, -demand, -rng.integers(5, 20, 2)]
    cost = np.r_[rng.integers(1, 6, periods), np.ones(periods), -rng.integers(2, 8, 2)]
    return optimality_conditions(cost, A, b)


@listed
def ideal_switches(rng, variant):
    """Resistors and ideal diodes. The unknowns are the potentials and the diodes' currents.

    Some diodes are parallel or opposed, and some have neither current nor voltage.
    """
    nodes, diodes = rng.integers(2, 6), rng.integers(2, 6)

    def branches(count):
        ends = np.array([rng.choice(nodes + 1, 2, replace=False) for _ in range(count)])
        return (np.eye(nodes + 1)[ends[:, 0]] - np.eye(nodes + 1)[ends[:, 1]])[:, 1:]

    R, D = branches(nodes + 1), branches(diodes)
    if variant < 2:  # otherwise a node may float
        R = np.r_[R, np.eye(nodes)]
    potential = rng.integers(-1, 3, nodes) * (rng.random(nodes) < 0.6) * 1.0
    D = D * np.where(D @ potential > 0, -1, 1)[:, None]
    current = (D @ potential == 0) * rng.integers(0, 3, diodes)
    conductance = R.T @ (R * 10 ** rng.uniform(-1, 1, (len(R), 1)))
    M = np.block([[conductance, D.T], [-D, np.zeros((diodes, diodes))]])
    q = np.r_[-conductance @ potential - D.T @ current, np.zeros(diodes)]
    lower = np.r_[np.full(nodes, -np.inf), np.zeros(diodes)]
    start = rng.uniform(0, 3, q.size) if variant % 2 else None
    return affine(M, q, lower, np.full(q.size, np.inf), start=start)


def onto_friction_cones(z, mu):
    """Each row of z is a normal force and then the tangent ones."""
    normal, slip = z[:, 0], np.linalg.norm(z[:, 1:], axis=1)
    edge = np.maximum(normal + mu * slip, 0) / (1 + mu**2)
    rim = np.c_[edge, z[:, 1:] * (mu * edge / np.where(slip > 0, slip, 1))[:, None]]
    return np.where(((slip <= mu * normal) & (normal >= 0))[:, None], z, rim)


@listed
def redundant_contacts(rng, variant):
    """More contact forces than motions. They slide, stick or separate.

    The last variant is Coulomb's law, which is not monotone; the others relax it.
    """
    k = int(rng.integers(2, 7))
    mu, angle, mode = rng.uniform(0.2, 0.9, k), rng.uniform(0, 2 * np.pi, k), rng.integers(0, 3, k)
    mode[0], tangent = 0, np.c_[np.cos(angle), np.sin(angle)]
    force = np.c_[mode < 2, tangent * (mu * np.array([1, 0.4, 0])[mode])[:, None]]
    velocity = np.c_[np.choose(mode, [mu, 0, 1]), -tangent * (mode != 1)[:, None]]
    force, velocity = (part * rng.uniform(0.3, 2, (k, 1)) for part in (force, velocity))
    if variant == 2:
        velocity[rng.random(k) < 0.5] = 0
    H = rng.normal(size=(3 * k, rng.integers(k, 2 * k + 1))) / np.sqrt(3 * k)
    W, lift = H @ H.T, mu * (variant == 3)
    velocity[:, 0] -= lift * np.linalg.norm(velocity[:, 1:], axis=1)
    q = velocity.ravel() - W @ force.ravel()

    def F(z):
        u = (W @ z + q).reshape(k, 3)
        u[:, 0] += lift * np.linalg.norm(u[:, 1:], axis=1)
        return u.ravel()

    def error(z):
        moved = onto_friction_cones((z - F(z)).reshape(k, 3), mu).ravel()
        return abs(z - moved).max() / np.clip(abs(z).max(), 1, LARGEST)

    M, free = None if variant == 3 else W, np.full(3 * k, np.inf)
    return Natural(F, error, -free, free, M, friction=mu, must_solve=variant != 3)


@listed
def unsolvable(rng, variant):
    """F pushes outward for ever: steadily along a ray, or ever more faintly along one entry."""
    base, answer = plant(rng)
    n, traits = answer.size, {"error": lambda _: np.inf, "must_solve": False}
    if variant < 2:  # ray @ F(z) is negative and constant, so F(z) ≥ 0 nowhere
        ray = rng.uniform(0.5, 1, n) * (np.arange(n) < (n if variant else 2))
        across = np.eye(n) - np.outer(ray, ray) / (ray @ ray)
        M = across @ base.M @ across
        q = across @ base.F(answer) - M @ answer - 10 ** rng.uniform(-3, 0) * ray
        return replace(base, F=lambda z: M @ z + q, M=M, **traits)
    decay = [lambda t: np.exp(-t), lambda t: 1 - np.tanh(t), lambda t: 1 / (1 + t * t)]
    decay = decay[rng.integers(3)]

    def F(z):
        return np.r_[-decay(z[0]), base.F(np.r_[0, z[1:]])[1:]]

    return replace(base, F=F, M=None, **traits)
