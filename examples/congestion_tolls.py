"""Tolls on a few roads that cut the total travel time, once drivers have reacted to them.

With no arguments the town is a grid of streets around a ring road. Or give a network and a trips
file in the TNTP format. SciPy lowers the total time, with its gradient from `Result.derivative`.
"""

import warnings

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize
from support import pictures, road_map

import vicvx
from vicvx.problems.roads import RoadNetwork


def town(side=5):
    """Everyone on the edge drives to the opposite point. The streets inside are narrow."""
    rng, node = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    one = np.r_[node[:-1].ravel(), node[:, :-1].ravel()]
    other = np.r_[node[1:].ravel(), node[:, 1:].ravel()]
    tail, head, edge = np.r_[one, other], np.r_[other, one], np.setdiff1d(node, node[1:-1, 1:-1])
    on_ring = np.isin(tail, edge) & np.isin(head, edge)
    return RoadNetwork(
        tail=tail,
        head=head,
        capacity=np.where(on_ring, 900.0, 300.0),
        free_time=np.where(on_ring, 3, 1) * rng.uniform(0.9, 1.1, tail.size),
        demand={(start, side**2 - 1 - start): rng.uniform(300, 500) for start in edge.tolist()},
        positions={int(label): divmod(label, side) for label in node.ravel()},
    )


class Planner:
    """It may charge on the `count` links where a driver delays the others most."""

    def __init__(self, roads, count):
        self.roads, self.toll = roads, cp.Parameter(roads.tail.size, nonneg=True)
        self.toll.value = np.zeros(roads.tail.size)
        self.result = self.untolled = self.solved(None)
        delays = self.marginal_times(self.untolled.x) - roads.F(self.untolled.x)
        self.links, self.unit = np.argsort(-delays)[:count], delays.max() or 1.0

    def solved(self, start):
        roads = self.roads
        result = vicvx.solve(lambda x: roads.F(x) + self.toll.value, roads.X, start, jac=roads.jac)
        if not result.success:
            raise SystemExit(f"error: not solved. {result.message}")
        return result

    def marginal_times(self, flow):
        """The gradient of the total time in the flows."""
        return self.roads.F(flow) + self.roads.jac(flow) @ flow

    def percent(self, flow):
        """The total time, in percent of that without tolls."""
        before = self.untolled.x
        return 100 * (flow @ self.roads.F(flow)) / (before @ self.roads.F(before))

    def loss(self, charges):
        """That percentage and its gradient. The `charges` are in units of the worst delay."""
        self.toll.value = np.bincount(self.links, self.unit * charges, self.toll.size)
        self.result = self.solved(self.result)
        flow, before = self.result.x, self.untolled.x
        slopes = 100 * self.marginal_times(flow) / (before @ self.roads.F(before))
        with warnings.catch_warnings(action="ignore"):  # at a corner, either side's slope will do
            gradient = self.result.derivative(self.toll, of=slopes @ cp.Variable(flow.size))
        return self.percent(flow), self.unit * gradient[self.links]


def paint(axes, planner, path, least):
    road_map.paint(axes[0], planner.roads, planner.toll.value)
    axes[0].set_title("Wider and redder links have higher tolls")
    axes[1].plot(path, "o-", color="crimson", label=f"tolls on {planner.links.size} links")
    axes[1].axhline(least, color="gray", linestyle="--", label="the best routing of all")
    axes[1].set(xlabel="iteration of L-BFGS-B", ylabel="total time, % of that without tolls")
    axes[1].legend()


if __name__ == "__main__":
    parser = pictures.parser(__doc__)
    parser.add_argument("files", nargs="*", help="TNTP files: network, trips and perhaps nodes")
    parser.add_argument("--links", type=int, default=24, help="how many links may have a toll")
    parser.add_argument("--iterations", type=int, default=15, help="the most for SciPy")
    options = parser.parse_args()
    if len(options.files) not in (0, 2, 3) or options.links < 1:
        parser.error("give a network and a trips file, or no file, and at least one link")
    try:
        roads = vicvx.problems.read_tntp(*options.files) if options.files else town()
        planner, path = Planner(roads, options.links), [100.0]
    except vicvx.InputError as error:
        raise SystemExit(f"error: {error}") from None
    best = minimize(
        planner.loss,
        np.zeros(planner.links.size),
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, None)] * planner.links.size,
        options={"maxiter": options.iterations},
        callback=lambda intermediate_result: path.append(intermediate_result.fun),
    )
    reached = planner.loss(best.x)[0]
    least = planner.percent(vicvx.solve(planner.marginal_times, roads.X).x)  # the system optimum
    print(f"{'from':>6} {'to':>6} {'toll':>10}")
    for link in np.flatnonzero(planner.toll.value):
        print(f"{roads.tail[link]:6d} {roads.head[link]:6d} {planner.toll.value[link]:10.3f}")
    print(f"total time {reached:.2f}% of that without tolls, after {best.nfev} solves")
    print(f"no routing gets below {least:.2f}%")
    pictures.draw(options.plot, paint, planner, path, least, columns=2, size=(10, 4.6))
