"""What a variational inequality asks: at the solution, −F points straight out of X."""

import cvxpy as cp
import numpy as np
from support import pictures

import vicvx

x = cp.Variable(2)
X = vicvx.ConvexSet(x, [x >= 0, cp.norm(x) <= 2])


def F(x):
    return np.array([x[0] + x[1] - 3.8, x[1] - x[0] - 1.2])


result = vicvx.solve(F, X)
print("x* =", result.x.round(6), " F(x*) =", F(result.x).round(6))


def paint(ax):
    angle, solution = np.linspace(0, np.pi / 2, 60), result.x
    ax.fill(np.r_[0, 2 * np.cos(angle)], np.r_[0, 2 * np.sin(angle)], color="C0", alpha=0.2)
    grid = np.array(np.meshgrid(*2 * [np.linspace(-0.2, 2.8, 13)]))
    ax.quiver(*grid, *-F(grid), color="0.65", width=0.003)
    arrows = {"−F(x*)": (solution - F(solution), "C3"), "z": (np.array([1.1, 0.5]), "C0")}
    for label, (tip, colour) in arrows.items():
        ax.annotate("", tip, solution, arrowprops={"color": colour, "arrowstyle": "-|>", "lw": 2})
        ax.text(*tip + 0.04, label, color=colour, size=13)
    along = np.array([solution[1], -solution[0]]) / 2
    ax.plot(*np.transpose([solution - along, solution + along]), "k--", lw=1)
    ax.plot(*solution, "ko")
    ax.text(*solution + [-0.07, 0.1], "x*", size=13)
    ax.text(0.3, 0.55, "X", color="C0", size=18)
    ax.set(aspect="equal", xlim=(-0.3, 2.9), ylim=(-0.3, 2.9), title="The grey arrows are −F")


if __name__ == "__main__":
    pictures.draw(pictures.parser(__doc__).parse_args().plot, paint, size=(4.6, 4.6))
