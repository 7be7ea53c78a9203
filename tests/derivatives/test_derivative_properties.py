"""A derivative is right, or it warns, or it is refused: against differences of whole solves."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vicvx
from vicvx import ConvexSet

SEEDS = range(2)


def square(x):
    return cp.bmat([[x[0], x[1]], [x[1], x[2]]])


def general_power_cone(x, p):
    weights = cp.hstack([p[0] / 4, 1 - p[0] / 4])
    return [cp.PowConeND(cp.hstack([2 - x[0], 2 - x[1]]), x[2], weights)]


def behind_an_auxiliary(x, p):
    y = cp.Variable(3, bounds=[-p, p[1]])
    return [x == p[2] * y]


# From x and a positive Parameter with three entries near 1.
CONSTRAINTS = {
    "power cone's exponent": lambda x, p: [cp.PowCone3D(2 - x[0], 4 - 2 * x[1], x[2], p[0] / 3)],
    "general power cone's exponents": general_power_cone,
    "edge of a power": lambda x, p: [cp.sum((x - p) ** 1.5) <= 8],
    "edge of a cube": lambda x, p: [cp.sum((x + p) ** 3) <= 30],
    "edge of a root": lambda x, p: [cp.sum(cp.sqrt(x + p)) >= 2 * p[0]],
    "edge of the entropy": lambda x, p: [cp.sum(cp.entr(x + p)) >= -4],
    "rounded weights": lambda x, p: [cp.geo_mean(x + p, [0.3141, 0.2718, 0.4141]) >= 2],
    "a weight of zero": lambda x, p: [cp.geo_mean(x + p, [1, 2, 0]) >= p[2]],
    "odd norm": lambda x, p: [cp.pnorm(cp.multiply(p, x), 2.718) <= 1],
    "negative power": lambda x, p: [x <= (-p) ** -2, x >= (-p) ** -3],
    "huber": lambda x, p: [cp.sum(cp.huber(x - p, 0.7)) <= p[0]],
    "quadratic over linear": lambda x, p: [cp.quad_over_lin(x[:2] - p[:2], x[2] + p[2]) <= 1],
    "largest entries": lambda x, p: [cp.sum_largest(cp.multiply(p, x), 2) <= p[1]],
    "maximum": lambda x, p: [cp.maximum(x[0], p[0] * x[1], -x[2]) <= p[2]],
    "eigenvalue": lambda x, p: [cp.lambda_max(square(x - p)) <= 1],
    "determinant": lambda x, p: [cp.log_det(square(x) + cp.diag(p[:2])) >= p[2]],
    "relative entropy": lambda x, p: [cp.sum(cp.rel_entr(x + 2, p)) <= 3],
    "auxiliary bounds": behind_an_auxiliary,
}


def outcome(result, parameter, of=None):
    """The derivative, or None if it came with a warning or was refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = result.derivative(parameter, of)
        except vicvx.InputError:
            return None
    return None if any("corner" in str(each.message) for each in caught) else found


def by_solves(value, parameter, direction, step=1e-4):
    centre, ends = np.array(parameter.value), []
    for length in (step, -step):
        parameter.value = centre + length * direction
        ends.append(value())
    parameter.value = centre
    return (ends[0] - ends[1]) / (2 * step)


@pytest.mark.filterwarnings("ignore::UserWarning")  # CVXPY says that it rounds weights
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_random_problems(kind, seed):
    """Odd seeds have a Python F, and other units. Random data have no corner."""
    rng = np.random.default_rng([seed, len(kind)])
    unit, size = 10.0 ** (rng.integers(-2, 3, 3) * (seed % 2)), 1e-6 ** (seed % 2)
    x, p = cp.Variable(3), cp.Parameter(3, pos=True, value=size * rng.uniform(0.7, 1.3, 3))
    skew = rng.normal(size=(3, 3)) / 2
    M, pull = np.eye(3) + skew - skew.T, 4 * rng.normal(size=3)
    X, direction = ConvexSet(x, CONSTRAINTS[kind](x / unit, p / size)), size * rng.normal(size=3)
    F = M @ x - cp.multiply(pull, p)
    if seed % 2:
        F = lambda z: (M @ (z / unit) - pull * p.value / size) / unit  # noqa: E731
    found = outcome(vicvx.solve(F, X), p)
    expected = by_solves(lambda: vicvx.solve(F, X).x, p, direction)
    assert found is not None
    assert_allclose(found @ direction / unit, expected / unit, atol=1e-5, rtol=1e-5)


def test_a_warm_projection_that_fails_at_the_apex_of_a_cone():
    test_random_problems("edge of a power", seed=6)


@pytest.mark.parametrize("structure", ["symmetric", "PSD", "NSD"])
def test_the_bounds_of_a_structured_variable(structure):
    p, pull = cp.Parameter(value=1.0), np.array([[5, 3], [3, 0.5]])
    x = cp.Variable((2, 2), bounds=[None, p], **{structure: True})
    F, X = lambda z: z - pull, ConvexSet(x)
    expected = by_solves(lambda: vicvx.solve(F, X).x, p, 1)
    assert_allclose(vicvx.solve(F, X).derivative(p), expected, atol=1e-6)


@pytest.mark.parametrize("is_expression", [False, True])
@pytest.mark.parametrize("size", [1e-6, 1, 5e6, 3e9])
@pytest.mark.parametrize("value", [0.0, 1.0])
class TestAnySize:
    """The Parameter's own size says nothing of how far it must move for x to show it."""

    def solved(self, is_expression, F, constraints):
        x = cp.Variable(2)
        result = vicvx.solve(F(x) if is_expression else F, ConvexSet(x, constraints(x)))
        assert result.success
        return result

    def test_a_corner(self, is_expression, size, value):
        t = cp.Parameter(value=value)
        result = self.solved(is_expression, lambda x: x - size, lambda x: [x <= size + (value - t)])
        with pytest.warns(RuntimeWarning, match="corner"):
            assert_allclose(result.derivative(t), -1, atol=1e-4)

    def test_a_slope(self, is_expression, size, value):
        t, pull = cp.Parameter(value=value), np.array([size, 1])
        shift = (lambda: t) if is_expression else (lambda: t.value)
        result = self.solved(is_expression, lambda x: x - (pull + 0.3 * shift()), lambda _: [])
        assert_allclose(result.derivative(t), 0.3, rtol=1e-6)

    def test_a_small_entry_beside_a_large_one(self, is_expression, size, value):
        t, second = cp.Parameter(value=value), np.array([0, 1])
        shift = (lambda: t - value) if is_expression else (lambda: t.value - value)
        for gap in (0.01, 0):
            pull = np.array([size, -gap])
            F = lambda x, pull=pull: x - pull - second * shift()  # noqa: E731
            found = outcome(self.solved(is_expression, F, lambda x: [x >= 0]), t)
            assert found == pytest.approx([0, 0]) if gap else found is None


@pytest.mark.parametrize("lead", [1, 10, 25, 35, 50, 200])
def test_the_log_of_a_rare_choice(lead):
    score, x = cp.Parameter(2, value=[lead, 0]), cp.Variable(2)
    goal = cp.Maximize(score @ x + cp.sum(cp.entr(x)))
    result = vicvx.Equilibrium([vicvx.Player(x, goal, [cp.sum(x) == 1])]).solve()
    found, share = outcome(result, score, cp.log(x[1])), 1 / (1 + np.exp(-lead))
    assert found is not None or lead > 10
    assert found is None or found == pytest.approx([-share, share], abs=1e-5)


@pytest.mark.parametrize("lead", [5, 45, 200])
def test_the_odds_of_two_rare_choices(lead):
    score, x = cp.Parameter(3, value=[lead, 0, 1]), cp.Variable(3)
    goal = cp.Maximize(score @ x + cp.sum(cp.entr(x)))
    result = vicvx.Equilibrium([vicvx.Player(x, goal, [cp.sum(x) == 1])]).solve()
    for of, odds in [(x[2] / x[1], np.e), (cp.log(x[2]) - cp.log(x[1]), 1)]:
        found = outcome(result, score, of)
        assert found is not None or lead > 10
        assert found is None or found == pytest.approx([0, -odds, odds], abs=1e-5)


@pytest.mark.parametrize("flat", [1e-8, 1e-30, 1e-90])
def test_an_entry_along_which_F_is_all_but_constant(flat):
    """The first entry's cost is the price, at which the others take 1 and 1/2."""
    x, cost = cp.Variable(3, nonneg=True), cp.Parameter(3, value=[1.0, 0, 0])
    result = vicvx.solve(cp.multiply([flat, 1, 2], x) + cost, ConvexSet(x, [cp.sum(x) == 4]))
    expected = [[-1.5, 1, 0.5], [1, -1, 0], [0.5, 0, -0.5]]
    assert_allclose(result.derivative(cost), expected, atol=1e-6)
