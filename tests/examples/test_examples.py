"""Each example runs from another folder, and gets an answer that is known from elsewhere."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vicvx

TESTS = Path(__file__).parent
EXAMPLES = TESTS.parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        names = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return names, capsys.readouterr().out

    return run


def test_every_example_has_a_test_and_a_row_in_the_manual():
    manual = (EXAMPLES.parent / "docs" / "examples.md").read_text("utf-8")
    tests = "".join(path.read_text("utf-8") for path in TESTS.glob("test_*examples.py"))
    for script in EXAMPLES.glob("*.py"):
        assert f"def test_{script.stem}(" in tests
        assert script.name in manual


def test_paper_tables(run):
    assert "88 of 88" in run("paper_tables")[1]


def test_choice_of_metric(run):
    names, _ = run("choice_of_metric")
    for name, results in names["results"].items():
        x = results["default method"].x
        assert_allclose(names["sets"][name].project(x - names["F"](x)), x, atol=1e-8)
        assert all(
            result.success and np.abs(result.x - x).max() < 1e-4 for result in results.values()
        )


def test_gap_landscape(run):
    names, _ = run("gap_landscape")
    for result in names["results"].values():
        f = names["F"](result.x)  # minus a normal of the straight side
        assert_allclose([result.x.sum(), f[0] - f[1]], [1.5, 0], atol=1e-7)
        assert f[0] < 0


def test_cournot(run):
    names, printed = run("cournot")
    assert_allclose(names["free"].x, vicvx.problems.nash_cournot().solutions[0], atol=1e-3)
    fee = names["limited"].dual(names["capacity"])
    assert_allclose(names["F"](names["limited"].x), -fee, atol=1e-7)
    assert f"{fee:.3f}" in printed


def test_matrix_game(run):
    assert_allclose(run("matrix_game")[0]["result"].x, [[7 / 12, 5 / 12]] * 2)


def test_traffic(run):
    names, printed = run("traffic")
    assert_allclose(names["flow"], [4, 2, 2, 2, 4])
    assert "total travel time: 552.0000" in printed


def test_traffic_from_files(run, tmp_path):
    """A street of 40 nodes, beside a closed road. The node file is found by its name."""
    links = [f"{node} {node + 1} 2 3 1 1 1;" for node in range(1, 40)]
    (tmp_path / "Town_net.tntp").write_text("\n".join([*links, "1 40 1 0 inf 0 0;", "5 6"]))
    (tmp_path / "Town_trips.tntp").write_text("Origin 1\n40 : 4;")
    files = "Town_net.tntp", "Town_trips.tntp"
    assert "total travel time: 702.0000" in run("traffic", *files, "--length-weight", "0.5")[1]
    with pytest.raises(SystemExit, match=r"error: .*line 1: .*trips file"):
        run("traffic", *files[::-1])
    plt = pytest.importorskip("matplotlib.pyplot")
    assert not run("traffic", *files, "--plot", "by_hops.png")[0]["roads"].positions
    (tmp_path / "Town_Nodes.tntp").write_text("\n".join(f"{i} {i} {i % 7}" for i in range(1, 40)))
    assert len(run("traffic", *files, "--plot", "placed.png")[0]["roads"].positions) == 39
    assert all(plt.imread(tmp_path / name).std() > 0.02 for name in ("by_hops.png", "placed.png"))
    plt.close("all")


def test_frictional_contact(run):
    for push, acceleration, front, result in run("frictional_contact")[0]["rows"]:
        friction = min(push, 0.4 * 98.1)
        assert result.success
        assert_allclose(
            [acceleration, front], [(push - friction) / 10, 49.05 + 0.15 * friction], atol=1e-6
        )


def test_correlation_matrix(run):
    names, _ = run("correlation_matrix")
    assert_allclose(names["plain"].x, vicvx.problems.nearest_correlation().solutions[0], atol=1e-4)
    assert names["plain"].x[0, 1] < names["weighted"].x[0, 1] < 1


def test_american_option(run):
    """Against a binomial tree."""
    names, steps = run("american_option")[0], 2000
    up, growth = np.exp(0.2 / steps**0.5), np.exp(0.06 / steps)
    chance, value = (growth - 1 / up) / (up - 1 / up), np.zeros(steps + 2)
    for k in range(steps, -1, -1):
        held = (chance * value[1:] + (1 - chance) * value[:-1]) / growth
        value = np.maximum(held, 40 - 36 * up ** np.arange(-k, k + 1, 2))
    assert np.interp(36, names["prices"], names["value"]) == pytest.approx(value[0], abs=0.01)


def test_pollution_sweep(run):
    names, _ = run("pollution_sweep")
    assert all(result.success for result in names["results"])
    published = names["results"][names["limits"].index(100)]
    assert_allclose(published.x, vicvx.problems.river_basin().solutions[0], atol=1e-3)


@pytest.mark.parametrize(
    "name", ["american_option", "choice_of_metric", "gap_landscape", "traffic"]
)
def test_pictures(name, run, tmp_path):
    plt = pytest.importorskip("matplotlib.pyplot")
    run(name, "--plot", "picture.png")
    assert plt.imread(tmp_path / "picture.png").std() > 0.05
    plt.close("all")


def test_variational_inequality(run):
    """On the arc, −F is a positive multiple of x."""
    names, _ = run("variational_inequality", "--plot", "picture.png")
    x = names["result"].x
    force = -names["F"](x)
    assert_allclose(2 * force / np.linalg.norm(force), x, atol=1e-8)
    assert Path("picture.png").exists()
