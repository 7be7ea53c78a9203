"""Three cars cross a junction, and plan again after every step: a receding horizon.

Each wants to keep its lane and its speed, with little acceleration. They must stay 2.5 m apart,
which is a shared constraint that is not convex. The first plan starts from nothing. Each later one
starts from the plan before, shifted by a step.
"""

from itertools import combinations

import cvxpy as cp
import numpy as np
from support import pictures

import vicvx

HORIZON, STEPS, DT, GAP, MOST_ACCELERATION = 12, 16, 0.25, 2.5, 3.0
origins = np.array([[-10.0, -1], [1, -11], [12, 1]])
cruising = np.array([[5.0, 0], [0, 5], [-5, 0]])

places, speeds = ([cp.Variable((HORIZON + 1, 2)) for _ in origins] for _ in range(2))
pushes = [
    cp.Variable((HORIZON, 2), bounds=[-MOST_ACCELERATION, MOST_ACCELERATION]) for _ in origins
]
place_now = [cp.Parameter(2, value=each) for each in origins]
speed_now = [cp.Parameter(2, value=each) for each in cruising]


def car(i):
    p, v, a = places[i], speeds[i], pushes[i]
    across = np.abs(np.sign(cruising[i, ::-1]))
    off_lane, off_speed = p @ across - origins[i] @ across, v - cruising[i : i + 1]
    cost = 2 * cp.sum_squares(off_lane) + cp.sum_squares(off_speed) + cp.sum_squares(a)
    motion = [
        p[0] == place_now[i],
        v[0] == speed_now[i],
        p[1:] == p[:-1] + DT * v[:-1] + DT**2 / 2 * a,
        v[1:] == v[:-1] + DT * a,
    ]
    return vicvx.Player([p, v, a], cp.Minimize(cost), motion)


apart = [cp.sum((p[1:] - q[1:]) ** 2, axis=1) >= GAP**2 for p, q in combinations(places, 2)]
game = vicvx.Equilibrium([car(i) for i in range(len(origins))], shared=apart)


def advance():
    """Take the plan's first step. The rest, and one step of coasting, is the next start."""
    for p, v, a, p_now, v_now in zip(places, speeds, pushes, place_now, speed_now, strict=True):
        p_now.value, v_now.value = p.value[1], v.value[1]
        p.value = np.vstack([p.value[1:], p.value[-1] + DT * v.value[-1]])
        v.value = np.vstack([v.value[1:], v.value[-1]])
        a.value = np.vstack([a.value[1:], [0, 0]])


def paint(axes, paths, distances):
    axes[0].plot(paths[..., 0], paths[..., 1], ".-")
    axes[0].plot(*origins.T, "ko")
    axes[0].set(xlabel="east, m", ylabel="north, m", aspect="equal", title="paths, from the dots")
    axes[1].plot(DT * np.arange(STEPS + 1), distances)
    axes[1].axhline(GAP, color="k", linestyle=":")
    axes[1].set(xlabel="seconds", ylabel="m", ylim=(0, 12), title="distance of each pair")


if __name__ == "__main__":
    options = pictures.parser(__doc__).parse_args()
    plans, driven = [], [origins]
    for _ in range(STEPS):
        result = game.solve()
        if not result.success:
            raise SystemExit(result.message)
        plans.append(result)
        advance()
        driven.append([each.value for each in place_now])
    paths = np.array(driven)
    distances = np.linalg.norm([p - q for p, q in combinations(paths.swapaxes(0, 1), 2)], axis=2).T
    print("iterations of each plan:", *(plan.nit for plan in plans))
    print("least distance of each pair:", distances.min(axis=0).round(3))
    pictures.draw(options.plot, paint, paths, distances, columns=2, size=(9, 4))
