"""The iterates over the gap function φ of Fukushima (1992), on a disc cut by a half-plane.

F is nonsmooth and is not a gradient, like the examples of Konnov, Panicucci and Passacantando.
"""

import cvxpy as cp
import numpy as np
from support import pictures

import vicvx

x = cp.Variable(2)
X = vicvx.ConvexSet(x, [cp.norm(x) <= 2, x[0] + x[1] <= 1.5])


def F(x):
    u = x - [1.2, 0.9]
    return np.array([[0.3, -1], [1, 0.3]]) @ u + 0.5 * np.arctan(np.maximum(u, 3 * u))


start, paths, results = np.array([-1.7, -0.9]), {}, {}
for method in ("descent", "extragradient", "auto"):
    path = paths[method] = [start]
    result = results[method] = vicvx.solve(
        F, X, start, method=method, tol=1e-8, callback=lambda now, path=path: path.append(now.x)
    )
    print(f"{method:14} x = {result.x.round(6)} after {result.nfev} evaluations of F")


def paint(axes):
    ax, angle = axes[0], np.linspace(0, 2 * np.pi, 120)
    rim = np.array([X.project(point) for point in 2 * np.c_[np.cos(angle), np.sin(angle)]])
    points = np.concatenate([share * rim for share in np.linspace(0.02, 1, 25)])
    gaps = [vicvx.gap(F, X, point) for point in points]
    filled = ax.tricontourf(*points.T, np.sqrt(gaps), levels=16, cmap="Blues", alpha=0.75)
    ax.figure.colorbar(filled, ax=ax, label="√φ(x)", shrink=0.85)
    ax.plot(*rim.T, "k", lw=1)
    for (method, path), colour in zip(paths.items(), ("C3", "C2", "C1"), strict=True):
        ax.plot(*np.transpose(path), ".-", color=colour, label=method)
        results[method].plot(axes[1], color=colour, label=method)
    ax.plot(*results["auto"].x, "k*", ms=13)
    ax.set(
        aspect="equal",
        xlim=(-2.1, 2.1),
        ylim=(-2.1, 2.1),
        title="Iterates over the gap function on X",
    )
    axes[1].set(title="result.plot()")


if __name__ == "__main__":
    pictures.draw(pictures.parser(__doc__).parse_args().plot, paint, columns=2, size=(10, 4.2))
