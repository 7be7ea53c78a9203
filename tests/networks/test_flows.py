"""Flows: against answers in closed form, against CVXPY, and against shortest paths."""

import pickle
from dataclasses import replace
from itertools import pairwise

import cities
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from counting import calls_of
from networks import by_origin, grid, relative_gap
from numpy.testing import assert_allclose

import vicvx
from vicvx.linalg import step_solver
from vicvx.networks.columns import control
from vicvx.networks.columns.region import ColumnRegion
from vicvx.problems.roads import RoadNetwork

TAIL, HEAD = ["s", "s", "a", "a", "b"], ["a", "b", "t", "b", "t"]
BRAESS = vicvx.Flows(TAIL, HEAD, {("s", "t"): 6})
PARALLEL = vicvx.Flows([0, 0], [1, 1], {(0, 1): 10})


def braess(x):
    return np.array([0, 50, 50, 10, 0]) + np.array([10, 1, 1, 1, 10]) * x


def solved(F, X, *start, **options):
    result = vicvx.solve(F, X, *start, **options)
    assert result.success, result.message
    return result


def oncoming(roads, strength):
    """One direction of each street is slowed by the other, but not the other way round."""
    links = roads.tail.size
    coupling = strength * sp.eye_array(links, k=links // 2)
    return lambda x: roads.F(x) + coupling @ x, lambda x: roads.jac(x) + coupling


def tangle(seed):
    """A ring with random links, which may be parallel or loops. Every node is an origin."""
    rng = np.random.default_rng(seed)
    nodes = rng.integers(3, 9)
    ring, extra = np.arange(nodes), rng.integers(nodes, size=(2, 2 * nodes))
    tail, head = np.r_[ring, extra[0]], np.r_[np.roll(ring, 1), extra[1]]
    demand = {(start, rng.integers(nodes)): rng.uniform(0.1, 3) for start in ring}
    ones = np.ones(tail.size)
    return RoadNetwork(tail=tail, head=head, capacity=ones, free_time=ones, demand=demand), rng


@pytest.mark.parametrize("method", ["auto", "newton", "anderson", "extragradient", "descent"])
def test_braess_by_each_method(method):
    result = solved(braess, BRAESS, method=method, tol=1e-7 if method == "descent" else None)
    assert_allclose(result.x, [4, 2, 2, 2, 4], rtol=1e-6)
    assert BRAESS.travel_times(result) == {("s", "t"): pytest.approx(92)}
    routes = {route.nodes: route for route in BRAESS.routes(result)["s", "t"]}
    assert {"".join(nodes): route.links for nodes, route in routes.items()} == {
        "sat": (0, 2),
        "sbt": (1, 4),
        "sabt": (0, 3, 4),
    }
    assert_allclose([route[2:] for route in routes.values()], [(2, 92, 0)] * 3, rtol=1e-6)


@pytest.mark.parametrize("flow_unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("time_unit", [1e-8, 1, 1e8])
def test_a_capacity_has_a_toll_in_any_units(flow_unit, time_unit):
    """With 1 on the bridge, the outer routes take 87.5 and the one over it 81."""
    X = vicvx.Flows(TAIL, HEAD, {("s", "t"): 6 * flow_unit})
    box = vicvx.Box(0, flow_unit * np.array([9, 9, 9, 1, 9]))

    def F(x):
        assert 0 <= x[3] <= flow_unit
        return time_unit * braess(x / flow_unit)

    result = solved(F, box & X)
    assert_allclose(result.x / flow_unit, [3.5, 2.5, 2.5, 1, 3.5], rtol=1e-8)
    assert_allclose(result.dual(box)["upper"] / time_unit, [0, 0, 0, 6.5, 0], atol=1e-6)
    assert X.travel_times(result)["s", "t"] / time_unit == pytest.approx(87.5)
    quietest = X.routes(result)["s", "t"][-1]
    assert_allclose([quietest.time, quietest.toll], time_unit * np.array([81, 6.5]))


def test_a_closed_link_and_a_least_flow():
    x = cp.Variable(5)
    closed = x <= [9, 9, 9, 0, 9]
    result = solved(braess, BRAESS & vicvx.ConvexSet(x, [closed]))
    assert_allclose(result.x, [3, 3, 3, 0, 3], atol=1e-8)
    assert result.dual(closed)[3] >= 13 - 1e-6
    least = vicvx.Box([0, 8], np.inf)
    result = solved(lambda x: x, PARALLEL & least & vicvx.Box(0, 9))
    assert_allclose([result.x, result.dual(least)["lower"]], [[2, 8], [0, 6]], atol=1e-7)


def test_capacities_on_a_grid():
    roads = grid(7, 10)
    capacity = 1.05 * solved(lambda x: roads.F(x) ** 3, roads.X).x + 1
    box = vicvx.Box(0, capacity)
    result = solved(roads.F, roads.X & box, jac=roads.jac)
    tolls = result.dual(box)["upper"]
    assert np.count_nonzero(tolls) > 10 and np.all(result.x <= capacity)
    assert_allclose(result.x[tolls > 0], capacity[tolls > 0], rtol=1e-7)
    assert relative_gap(roads, result.x, roads.F(result.x) + tolls) < 1e-9


@pytest.mark.parametrize("upper", [4.999, -1])
def test_capacities_that_cannot_carry_the_demand(upper):
    with pytest.raises(vicvx.EmptySetError):
        vicvx.solve(lambda x: x, PARALLEL & vicvx.Box(-5, upper))


def test_capacities_that_just_carry_the_demand():
    assert_allclose(solved(lambda x: x, PARALLEL & vicvx.Box(0, [3, 7])).x, [3, 7])


@pytest.mark.parametrize("strength", [0.0, 3e-4], ids=["separable", "asymmetric"])
@pytest.mark.parametrize("has_jac", [True, False])
def test_a_grid(strength, has_jac):
    roads = grid(9, 14)
    F, jac = oncoming(roads, strength)
    result = solved(F, roads.X, jac=jac if has_jac else None)
    assert relative_gap(roads, result.x, F(result.x)) < 1e-10
    times, total = roads.X.travel_times(result), np.zeros(roads.tail.size)
    for pair, routes in roads.X.routes(result).items():
        assert sum(route.flow for route in routes) == pytest.approx(roads.demand[pair])
        for route in routes:
            links = list(route.links)
            total[links] += route.flow
            steps = zip(roads.tail[links], roads.head[links], strict=True)
            assert list(pairwise(route.nodes)) == list(steps)
            assert (route.nodes[0], route.nodes[-1]) == pair
            assert F(result.x)[links].sum() == pytest.approx(times[pair])
    assert_allclose(total, result.x, atol=1e-7)


@pytest.mark.parametrize("strength", [0.0, 3e-4], ids=["separable", "asymmetric"])
def test_a_flow_for_each_origin_in_cvxpy(strength, monkeypatch):
    """The origins' blocks are eliminated one by one."""
    roads, calls = grid(12, 12), calls_of(monkeypatch, step_solver, "factor_bordered")
    F = oncoming(roads, strength)[0]
    x = solved(F, vicvx.ConvexSet(*by_origin(roads))).x
    assert relative_gap(roads, x, F(x)) < 1e-9
    assert calls


@pytest.mark.parametrize("seed", range(12))
def test_projections_agree_with_cvxpy(seed):
    """The points draw flow into cycles. Odd seeds add bounds, and the metric takes each form."""
    roads, rng = tangle(seed)
    X, (x, constraints), n = roads.X, by_origin(roads), roads.tail.size
    if seed % 2:
        inner = X.project(rng.normal(1, 3, n))
        lower, upper = 0.5 * inner * (rng.random(n) < 0.2), inner + rng.uniform(0.1, 1, n)
        X, constraints = X & vicvx.Box(lower, upper), [*constraints, x >= lower, x <= upper]
    root = [np.eye(n), np.diag(10 ** rng.uniform(-1, 1, n)), np.eye(n) + rng.random((n, n)) / n]
    root, point = root[seed % 3], rng.normal(0, 4, n)
    program = cp.Problem(cp.Minimize(cp.sum_squares(root @ (x - point))), constraints)
    program.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    y = X.project(point, root.T @ root)
    assert_allclose(y, x.value, atol=1e-5)
    assert X.contains(y) and not X.contains(point)


@pytest.mark.parametrize("seed", range(8))
def test_a_planted_answer_with_a_strong_rotation(seed):
    """point − Π(point) is a normal at Π(point), so F is made to point against it there."""
    roads, rng = tangle(seed)
    n = roads.tail.size
    point, skew = rng.normal(0, 3, n), rng.normal(size=(n, n))
    answer, M = roads.X.project(point), np.eye(n) + skew - skew.T
    x = solved(lambda x: M @ (x - answer) + answer - point, roads.X).x
    assert_allclose(x, answer, atol=1e-7)


def test_what_real_networks_hold():
    """A zone, parallel links, a free cycle, a dead end, an island, and pairs without trips."""
    tail, head = [0, 0, 1, 2, 1, 1, 0, "zone", 7], [1, 1, 2, 1, 3, 5, "zone", 3, 8]
    demand = {(0, 3): 4, (0, "zone"): 1, (0, 5): 0, (3, 0): 0, ("away", 0): 0, (1, 1): 9}
    X = vicvx.Flows(tail, head, demand, no_through=["zone", "unknown"])
    result = solved(lambda x: x * [1, 3, 0, 0, 0, 0, 0, 0, 0] + [0, 0, 0, 0, 2, 1, 1, 0, 0], X)
    assert_allclose(result.x, [3, 1, 0, 0, 4, 0, 1, 0, 0], atol=1e-9)
    assert list(X.travel_times(result).values()) == pytest.approx([5, 1, 4, np.inf, np.inf, 0])
    assert [len(routes) for routes in X.routes(result).values()] == [2, 1, 0, 0, 0, 0]


def test_no_demand_at_all():
    X = vicvx.Flows([0, 1], [1, 0], {})
    assert_allclose(solved(lambda x: x + 1, X).x, 0)
    assert_allclose(X.project([1, 3]), [2, 2])


@pytest.mark.parametrize("demand", [0, 1e-9])
def test_a_least_flow_that_only_a_cycle_can_carry(demand):
    X = vicvx.Flows([0, 1], [1, 0], {(0, 1): demand}) & vicvx.Box([2, 0], 5)
    assert_allclose(solved(lambda x: x + 1, X).x, [2, 2 - demand], rtol=1e-8)


def test_a_cycle_that_pays_without_end_is_no_success():
    X = vicvx.Flows([0, 1], [1, 0], {(0, 1): 1})
    assert not vicvx.solve(lambda x: np.array([1.0, -2.0]), X).success


def test_times_that_are_infinite_beyond_a_capacity():
    """No link can take all 10. At the answer both have 1 to spare."""

    def queue(x):
        spare = np.array([8.0, 4.0]) - x
        return 1 / spare if spare.min() > 0 else np.full(2, np.inf)

    assert_allclose(solved(queue, PARALLEL).x, [7, 3])
    assert not vicvx.solve(queue, vicvx.Flows([0, 0], [1, 1], {(0, 1): 13}), max_iter=200).success


def test_x0_chooses_among_equilibria():
    for x0, answer in [([6, 4], [10, 0]), ([4, 6], [0, 10])]:
        assert_allclose(solved(lambda x: 20 - x, PARALLEL, x0).x, answer)


def test_the_gap():
    """At (10, 0), y(x) is (5, 5)."""
    assert vicvx.gap(lambda x: x, PARALLEL, [10, 0]) == pytest.approx(25)


def test_warm_starts_follow_a_change_of_demand():
    roads = grid(8, 12)

    def build(factor):
        trips = list(roads.demand.items())[: 120 if factor == 1 else None]
        return roads.F, replace(roads, demand={pair: factor * one for pair, one in trips}).X

    results = vicvx.sweep(build, [1, 1.01, 1.0101], jac=roads.jac)
    cold = solved(*build(1.0101), jac=roads.jac)
    assert all(result.success for result in results)
    assert_allclose(results[-1].x, cold.x, atol=1e-3)
    assert results[-1].nfev < cold.nfev / 2
    again = solved(*build(1.0101), pickle.loads(pickle.dumps(cold)), jac=roads.jac)
    assert again.nit <= 1


def test_a_warm_start_from_another_set():
    for first, second in [(vicvx.Simplex(2, 3), PARALLEL), (PARALLEL, vicvx.Simplex(2, 10))]:
        earlier = solved(lambda x: x, first)
        assert_allclose(solved(lambda x: x + [0, 2], second, earlier).x, [6, 4])


def test_a_stopped_solve_has_routes_and_goes_on():
    roads = grid(8, 12)
    stopped = vicvx.solve(roads.F, roads.X, jac=roads.jac, max_iter=3)
    assert stopped.status == "max_iter"
    routes = [route for own in roads.X.routes(stopped).values() for route in own]
    assert sum(route.flow * len(route.links) for route in routes) == pytest.approx(stopped.x.sum())
    x = solved(roads.F, roads.X, stopped, jac=roads.jac).x
    assert relative_gap(roads, x, roads.F(x)) < 1e-10


def test_with_other_sets():
    cordon = vicvx.Polyhedron([[1, 0, 0, 0, 1]], [7])
    result = solved(braess, BRAESS & cordon)
    assert_allclose(result.x, [3.5, 2.5, 2.5, 1, 3.5], rtol=1e-7)
    assert_allclose(result.dual(cordon)["b"], [6.5], rtol=1e-6)
    with pytest.raises(vicvx.InputError, match="no routes"):
        BRAESS.routes(result)
    both = vicvx.Product(PARALLEL, PARALLEL & vicvx.Box(0, [9, 2]))
    assert_allclose(both.project([[3, 1], [0, 0]]), [[6, 4], [8, 2]], atol=1e-8)


def test_routes_survive_pickling_and_belong_to_one_set():
    X, result = pickle.loads(pickle.dumps((BRAESS, solved(braess, BRAESS))))
    assert len(X.routes(result)["s", "t"]) == len(BRAESS.routes(result)["s", "t"]) == 3
    with pytest.raises(vicvx.InputError, match="another network"):
        vicvx.Flows(TAIL, HEAD, {("s", "t"): 5}).routes(result)
    with pytest.raises(vicvx.InputError, match="what solve returns"):
        X.travel_times(result.x)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"demand": {("s", "t"): 6, ("s", "island"): 1}}, "origin 's' to destination 'island'"),
        ({"no_through": ["a", "b"]}, "origin 's' to destination 't'"),
        ({"demand": {("t", "s"): 1, ("b", "a"): 1}}, "1 more"),
        ({"demand": {("s", "t"): -1}}, "from 's' to 't' must be finite"),
        ({"demand": {("s", "t"): np.nan}}, "from 's' to 't' must be finite"),
        ({"demand": {("s", "t"): [1, 2]}}, "one number"),
        ({"demand": {"st": 1}}, "keys"),
        ({"demand": np.ones((2, 2))}, "must map"),
        ({"head": HEAD[1:]}, "5 and 4"),
        ({"tail": [[1]] * 5}, "hashable"),
        ({"tail": np.full(5, np.nan)}, "NaN"),
        ({"no_through": "ab"}, "one string"),
    ],
)
def test_wrong_input(change, cause):
    with pytest.raises(vicvx.InputError, match=cause):
        vicvx.Flows(**{"tail": TAIL, "head": HEAD, "demand": {("s", "t"): 6}} | change)


def test_the_benchmark_checks_its_answer():
    assert cities.on_grid(5, 6)[:2] == ("80", "30")
    roads = grid(5, 6)
    free_flow = solved(lambda x: roads.free_time, roads.X).x
    assert relative_gap(roads, free_flow, roads.F(free_flow)) > 1e-3


def test_a_step_is_cut_where_the_costs_push_back_or_end():
    assert control.step_length(lambda t: 10 * t, saving=1.0) == pytest.approx(0.1)
    assert control.step_length(lambda t: t if t < 0.3 else np.nan, saving=1.0) == 0.25


def test_damping_rises_after_a_cut_step_and_falls_after_a_full_one():
    cut, middling, full = (control.next_damping(1.0, 0.1, 1.0, t) for t in (0.1, 0.5, 1.0))
    assert cut > middling == 1 > full


def test_rounds_end_at_rounding_or_when_idle_near_it():
    near = 5 * control.POINT_ROUNDING
    assert control.is_at_rounding(0.0, 0.0, idle_rounds=0)
    assert not control.is_at_rounding(near, near, idle_rounds=0)
    assert control.is_at_rounding(near, near, idle_rounds=2)


def test_times_that_are_never_defined_under_load_are_no_success():
    assert not vicvx.solve(lambda x: np.where(x > 0, np.inf, 1.0), PARALLEL).success


def test_a_solve_projects_only_to_measure_its_result(monkeypatch):
    """On a city, one projection takes as long as the solve."""
    projections = calls_of(monkeypatch, ColumnRegion, "toward")
    solved(braess, BRAESS)
    assert len(projections) <= 1
    vicvx.solve(braess, BRAESS, max_iter=1)
    assert len(projections) <= 1
