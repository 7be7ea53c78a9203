"""The example that designs tolls, against answers that are known from elsewhere."""

import cvxpy as cp
import numpy as np
import pytest
from networks import by_origin
from test_examples import run  # noqa: F401

# ruff: noqa: F811


def test_congestion_tolls(run, tmp_path):
    """No tolls beat the best routing, which is the optimum of a convex program."""
    plt = pytest.importorskip("matplotlib.pyplot")
    names, _ = run("congestion_tolls", "--iterations", "3", "--plot", "picture.png")
    roads, (x, constraints) = names["roads"], by_origin(names["roads"])
    load = x / roads.capacity
    total = (roads.free_time * roads.capacity) @ (load + roads.b * load**5)
    cp.Problem(cp.Minimize(total / 1e4), constraints).solve(cp.CLARABEL)
    assert names["least"] == pytest.approx(names["planner"].percent(x.value), rel=1e-4)
    assert names["least"] < names["reached"] < 90
    assert plt.imread(tmp_path / "picture.png").std() > 0.05
    plt.close("all")


def test_a_toll_from_files(run, tmp_path):
    """Two roads take 10 + v and 20. The best routing has v = 5, which a toll of 5 brings about."""
    (tmp_path / "net").write_text("1 2 10 1 10 1 1;\n1 2 1 1 20 0 1;")
    (tmp_path / "trips").write_text("Origin 1\n2 : 25;")
    names, printed = run("congestion_tolls", "net", "trips", "--links", "1")
    assert names["planner"].toll.value == pytest.approx(np.array([5, 0]), abs=1e-4)
    assert "total time 95.00%" in printed
