"""Performance profiles (Dolan and Moré, 2002): the share solved near the best time."""

from itertools import product

import numpy as np
import peers
from plain_loop import plain_golden_ratio
from planted import SETS, plant
from timing import rounded, table, timed

ACCURACY, SECONDS = 1e-6, 2


def seconds_if_right(problem, work):
    seconds, x = timed(work)
    return seconds if x is not None and problem.error(x) <= ACCURACY else np.inf


def on_all_sets():
    def solver(method):
        return lambda problem: problem.solve(method=method, time_limit=SECONDS).x

    solvers = {f'vicvx "{method}"': solver(method) for method in ("auto", "newton", "anderson")}
    solvers["plain CVXPY loop"] = lambda problem: plain_golden_ratio(problem, ACCURACY, SECONDS)
    kinds = [kind for kind in SETS if kind != "geometric_mean"]  # it makes the loop's solver panic
    cases = enumerate(product(kinds, (1, 1e2, 1e4)))
    problems = [plant(seed, kind, 36, condition, "plain") for seed, (kind, condition) in cases]
    return {
        name: [
            seconds_if_right(each, lambda solve=solve, each=each: solve(each)) for each in problems
        ]
        for name, solve in solvers.items()
    }


def on_affine_boxes():
    cases = product((5, 20, 80, 320), (1, 1e3, 1e6), range(2))
    problems = [peers.affine_problem("box", *case) for case in cases]
    times = {'vicvx "auto"': [], "DAQP": []}
    for problem, M, q in problems:
        for name, solve in zip(reversed(times), peers.affine_solvers(problem, M, q), strict=True):
            times[name].append(min(seconds_if_right(problem, solve) for _ in range(3)))
    if peers.has_siconos():
        jobs = [
            peers.box_job(["affine", M.tolist(), q.tolist()], -1, 1, 0 * q) for _, M, q in problems
        ]
        answers = zip(problems, peers.siconos(jobs), strict=True)
        times["Siconos"] = [
            seconds if problem.error(x) <= ACCURACY else np.inf
            for (problem, _, _), (seconds, _, x) in answers
        ]
    return times


def report(picture=None):
    panels = {
        "nonlinear F on 15 kinds of set": on_all_sets(),
        "affine F on boxes": on_affine_boxes(),
    }
    rows, ratios = [], {}
    for title, times in panels.items():
        best, ours = np.min(list(times.values()), axis=0), np.array(times['vicvx "auto"'])
        ratios[title] = {name: np.divide(seconds, best) for name, seconds in times.items()}
        for name, seconds in times.items():
            both = np.isfinite(seconds) & np.isfinite(ours)
            mean = np.exp(np.log(np.array(seconds)[both] / ours[both]).mean())
            rows.append(
                (title, name, f"{np.isfinite(seconds).sum()} of {best.size}", rounded(mean))
            )
    if picture:
        draw(ratios, picture)
    return table(["problems", "solver", "solved", 'time / "auto"\'s, where both solve'], rows)


def draw(ratios, picture):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * len(ratios), 3.8), layout="constrained")
    axes, factors = figure.subplots(1, len(ratios), squeeze=False)[0], np.geomspace(1, 1e3, 400)
    for ax, (title, solvers) in zip(axes, ratios.items(), strict=True):
        for name, ratio in solvers.items():
            ax.semilogx(factors, (ratio[:, None] <= factors).mean(axis=0), label=name)
        ax.set(title=title, xlabel="within this factor of the fastest", ylabel="share solved")
        ax.set(xlim=(1, 1e3), ylim=(0, 1.03))
        ax.legend(loc="best")
    figure.savefig(picture, dpi=110)
