"""User equilibrium on a road network: no driver can do better on another route (Wardrop, 1952).

With no arguments it solves Braess's network (1968). Or give a network and a trips file in the TNTP
format. The unknowns are the link flows and F is the link times. The flows from each origin are
auxiliary variables of the set.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from support import pictures
from support.tntp import Network, TrafficError, read_network, read_trips

import vicvx

BRAESS = Network(
    tail=np.array([1, 1, 3, 3, 4]),
    head=np.array([3, 4, 2, 4, 2]),
    free_time=np.array([0.0, 50, 50, 10, 0]),
    delay=np.array([10.0, 1, 1, 1, 10]),
    power=np.ones(5),
)


class Roads:
    def __init__(self, network, trips):
        self.network, self.trips = network, trips
        self.nodes = np.unique([*network.tail, *network.head, *np.ravel(list(trips))])
        self.tail, self.head = np.searchsorted(self.nodes, [network.tail, network.head])
        self.demands = {}
        for (origin, destination), amount in trips.items():
            demand = self.demands.setdefault(origin, np.zeros(self.nodes.size))
            demand[self.nodes.searchsorted(destination)] = amount

    def times(self, flow):
        net = self.network
        return net.free_time + net.delay * np.maximum(flow, 0) ** net.power

    def slopes(self, flow):
        net = self.network
        return sp.diags_array(net.delay * net.power * np.maximum(flow, 1e-9) ** (net.power - 1))

    def open_to(self, origin):
        net = self.network
        return np.flatnonzero((net.tail >= net.first_through) | (net.tail == origin))

    def quickest(self, origin, times):
        """The least time from `origin` to every node."""
        links = self.open_to(origin)
        links = links[np.argsort(times[links], kind="stable")]
        pairs = self.tail[links] * self.nodes.size + self.head[links]
        links = links[np.unique(pairs, return_index=True)[1]]  # the quickest of parallel links
        ends = self.tail[links].astype(np.int32), self.head[links].astype(np.int32)
        graph = sp.csr_array((times[links] + 1e-300, ends), (self.nodes.size,) * 2)
        return dijkstra(graph, indices=self.nodes.searchsorted(origin))

    def feasible_flows(self):
        """The link flows x, and the constraints that make them carry all trips."""
        count = self.tail.size
        each, at = sp.eye_array(count, format="csc"), sp.eye_array(self.nodes.size, format="csc")
        inflow = at[:, self.head] - at[:, self.tail]
        x, constraints, parts = cp.Variable(count), [], []
        for origin, demand in self.demands.items():
            reached = np.isfinite(self.quickest(origin, np.ones(count)))
            for destination in self.nodes[(demand > 0) & ~reached]:
                raise TrafficError(f"no path from origin {origin} to destination {destination}")
            links = self.open_to(origin)
            links = links[reached[self.tail[links]]]
            flow = cp.Variable(links.size, nonneg=True)
            constraints.append(
                inflow[:, links] @ flow == demand - demand.sum() * (self.nodes == origin)
            )
            parts.append(each[:, links] @ flow)
        return x, [*constraints, x == sum(parts)]

    def solve(self):
        # A tiny toll keeps traffic from circling on links that take no time at all.
        net = self.network
        toll = 1e-7 * (net.free_time.max() or 1) * ((net.free_time == 0) & (net.delay == 0))
        X = vicvx.ConvexSet(*self.feasible_flows())
        return vicvx.solve(lambda flow: self.times(flow) + toll, X, jac=self.slopes)

    def relative_gap(self, flow):
        """The share of all travel time to be saved if every trip took its quickest route."""
        times, least = self.times(flow), 0.0
        for origin, demand in self.demands.items():
            least += demand[demand > 0] @ self.quickest(origin, times)[demand > 0]
        return abs(1 - least / (times @ flow)) if least else 0.0


def paint(ax, roads, flow):
    # TNTP networks have no coordinates: place the nodes so that distances resemble hop counts.
    ends = roads.tail.astype(np.int32), roads.head.astype(np.int32)
    hops = dijkstra(
        sp.csr_array((np.ones(flow.size), ends), (roads.nodes.size,) * 2), False, unweighted=True
    )
    squared = np.minimum(hops, hops[np.isfinite(hops)].max() + 1) ** 2
    squared -= squared.mean(axis=0)
    values, vectors = np.linalg.eigh(squared.mean(axis=1, keepdims=True) - squared)
    place, small = vectors[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1])), roads.nodes.size <= 30
    for tail, head, amount in zip(place[roads.tail], place[roads.head], flow, strict=True):
        share, gap = max(amount, 0) / flow.max(), 11 * small
        style = {"arrowstyle": "-|>" if small else "-", "shrinkA": gap, "shrinkB": gap}
        look = {"lw": 0.3 + 4 * share, "color": (share, 0.35, 0.8 * (1 - share))}
        ax.annotate("", head, tail, arrowprops=style | look | {"connectionstyle": "arc3,rad=0.08"})
        if flow.size <= 10:
            ax.text(*(tail + head) / 2, f"{amount:.3g}", ha="center")
    ax.scatter(*place.T, s=350 if small else 2, c="white", edgecolors="black")
    for node, position in zip(roads.nodes, place if small else [], strict=False):
        ax.text(*position, node, ha="center", va="center")
    ax.set(title="Equilibrium flows: wider and redder links carry more")
    ax.margins(0.08)
    ax.axis("off")


if __name__ == "__main__":
    parser = pictures.parser(__doc__)
    parser.add_argument("network", nargs="?", help="a TNTP network file")
    parser.add_argument("trips", nargs="?", help="a TNTP trips file")
    options = parser.parse_args()
    if options.network and not options.trips:
        parser.error("give a trips file after the network file")
    try:
        if options.network:
            roads = Roads(read_network(options.network), read_trips(options.trips))
        else:
            roads = Roads(BRAESS, {(1, 2): 6.0})
        result = roads.solve()
    except TrafficError as error:
        raise SystemExit(f"error: {error}") from None
    flow, net = np.maximum(result.x, 0), roads.network
    print(f"{'from':>6} {'to':>6} {'flow':>14} {'time':>12}")
    for row in zip(net.tail, net.head, flow, roads.times(flow), strict=True):
        print("{:6d} {:6d} {:14.6f} {:12.6f}".format(*row))
    print(f"total travel time: {flow @ roads.times(flow):.6f}")
    print(f"relative gap: {roads.relative_gap(flow):.1e}")
    pictures.draw(options.plot, paint, roads, flow)
    if not result.success:
        raise SystemExit(f"error: not solved. {result.message}")
