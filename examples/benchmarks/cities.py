"""`Flows` on growing grids and on a TNTP network: solves, AequilibraE, and gradients in tolls.

Each solve has a fresh process, and is checked by shortest paths. AequilibraE may live in an
environment of its own: give that environment's Python as --peer.
"""

import argparse
import json
import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
from networks import grid, relative_gap
from scale import peak_megabytes
from timing import rounded, table, timed

import vicvx

GRIDS = ((13, 79), (18, 112), (25, 158), (36, 224))  # the side, and the zones
GRADIENT_GRIDS = 3  # each takes three more solves
PEER_GAP = 1e-5
STEP = 1e-7  # of a difference in the tolls; a longer one brings other routes into use


def solved(roads):
    """Seconds to build the set and solve, peak memory, the relative gap, and the iterations."""
    seconds, result = timed(lambda: vicvx.solve(roads.F, roads.X, jac=roads.jac))
    assert result.success, result.message
    memory, gap = peak_megabytes(), relative_gap(roads, result.x, roads.F(result.x))
    assert gap < 1e-10
    return seconds, memory, gap, result.nit


def on_grid(side, zones):
    before, roads = peak_megabytes(), grid(side, zones)
    seconds, memory, _, iterations = solved(roads)
    millions = roads.tail.size * zones / 1e6
    figures = seconds, memory, seconds / millions, (memory - before) / millions
    return f"{roads.tail.size:,}", f"{len(roads.demand):,}", iterations, *map(rounded, figures)


def toll_gradient(name, roads):
    """The slope of the total travel time in every link's toll, against one central difference."""
    size = roads.tail.size
    centre = roads.free_time * np.random.default_rng(0).uniform(0, 0.1, size)
    toll, along = cp.Parameter(size, value=centre), roads.free_time * np.cos(np.arange(size))

    def solve(start=None):
        return vicvx.solve(lambda x: roads.F(x) + toll.value, roads.X, start, jac=roads.jac)

    def total_time(step):
        toll.value = centre + step * along
        x = solve(result).x
        return x @ roads.F(x)

    solving, result = timed(solve)
    marginal = roads.F(result.x) + roads.jac(result.x) @ result.x
    seconds, gradient = timed(result.derivative, toll, of=marginal @ cp.Variable(size))
    figures = solving, seconds, seconds / solving, peak_megabytes()
    error = 1 - 2 * STEP * (gradient @ along) / (total_time(STEP) - total_time(-STEP))
    return name, f"{size:,}", *map(rounded, figures), f"{abs(error):.0e}"


def in_fresh_process(work, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def by_aequilibrae(roads, python):
    """Seconds and the relative gap; None if that Python lacks it."""
    if subprocess.run([python, "-c", "import aequilibrae"], capture_output=True).returncode:
        return None
    columns = {"a_node": roads.tail, "b_node": roads.head}
    columns |= {name: getattr(roads, name) for name in ("capacity", "free_time", "b", "power")}
    job = {
        "links": {name: column.tolist() for name, column in columns.items()},
        "trips": [[*pair, amount] for pair, amount in roads.demand.items()],
        "closed_zones": max(roads.no_through, default=0),
        "gap": PEER_GAP,
    }
    command = [python, "-B", Path(__file__).with_name("aequilibrae_peer.py")]
    done = subprocess.run(command, input=json.dumps(job), capture_output=True, text=True)
    assert not done.returncode, done.stderr
    seconds, flow = json.loads(done.stdout.splitlines()[-1])
    return seconds, relative_gap(roads, np.array(flow), roads.F(np.array(flow)))


def race(name, roads, python):
    seconds, memory, gap, _ = in_fresh_process(solved, roads)
    rows = [("vicvx", rounded(seconds), f"{gap:.0e}", rounded(memory))]
    peer = by_aequilibrae(roads, python)
    if peer:
        rows.append(("AequilibraE, `bfw`", rounded(peer[0]), f"{peer[1]:.0e}", "not measured"))
    text = table([name, "seconds", "relative gap", "peak MB"], rows)
    return text if peer else f"{text}\n\nAequilibraE is not installed."


def growth(grids):
    header = ["links", "pairs", "iterations", "seconds", "peak MB"]
    header += ["seconds per million links × origins", "added MB per million"]
    return table(header, [in_fresh_process(on_grid, *sizes) for sizes in grids])


def gradients(networks):
    header = ["gradient in all tolls", "links", "solve, seconds", "gradient, seconds", "ratio"]
    header += ["peak MB", "off a difference by"]
    return table(header, [in_fresh_process(toll_gradient, *each) for each in networks])


def report(tntp=None, python=sys.executable, grids=GRIDS):
    cities = [(Path(tntp[0]).stem.split("_")[0], vicvx.problems.read_tntp(*tntp))] if tntp else []
    tables = [race(*city, python) for city in cities] + ([growth(grids)] if grids else [])
    networks = [*cities, *(("grid", grid(*sizes)) for sizes in grids[:GRADIENT_GRIDS])]
    return "\n\n".join([*tables, gradients(networks)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tntp", nargs=2, metavar=("NETWORK", "TRIPS"), help="add a road network")
    parser.add_argument("--peer", default=sys.executable, help="a Python that has AequilibraE")
    parser.add_argument("--grids", type=int, default=len(GRIDS), help="how many grids to solve")
    options = parser.parse_args()
    print(report(options.tntp, options.peer, GRIDS[: options.grids]))
