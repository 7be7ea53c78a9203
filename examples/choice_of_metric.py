"""Example 1 of Konnov, Panicucci and Passacantando (2008) on a polytope and on a ball.

The metric G changes the path of their descent method, and so its speed, but not its answer.
"""

import cvxpy as cp
import numpy as np
from support import pictures

import vicvx

F, x = vicvx.problems.paper_example(1).F, cp.Variable(5)
sets = {
    "polytope": vicvx.ConvexSet(x, [x >= 1, cp.sum(x) >= 12, x[0] + x[1] <= x[4] + 1]),
    "ball": vicvx.ConvexSet(x, [cp.norm(x - 4) <= 3]),
}
metrics = {"G = I": None, "G = 5 I": 5, "G = 30 I": 30, "G = 4 I + 1": 4 * np.eye(5) + 1}

results = {name: {} for name in sets}
for name, X in sets.items():
    print(f"{name:16}{'iterations':>10}{'F evals':>9}   x")
    runs = {label: {"method": "descent", "G": G, "tol": 1e-6} for label, G in metrics.items()}
    for label, options in (runs | {"default method": {}}).items():
        result = results[name][label] = vicvx.solve(F, X, np.full(5, 5.0), **options)
        print(f"  {label:14}{result.nit:10d}{result.nfev:9d}   {result.x.round(4)}")


def paint(axes):
    for ax, name in zip(axes, sets, strict=True):
        for label, result in results[name].items():
            result.plot(ax, label=label)
        ax.set(title=name, xscale="log")


if __name__ == "__main__":
    pictures.draw(pictures.parser(__doc__).parse_args().plot, paint, columns=2, size=(10, 4))
