import sys

import pytest
from numpy.testing import assert_array_equal

import vicvx

PROBLEM = vicvx.problems.paper_example(1)


def test_results_share_an_axis():
    plt = pytest.importorskip("matplotlib.pyplot")
    results = [vicvx.solve(PROBLEM.F, PROBLEM.X, method=method) for method in ("descent", "newton")]
    ax = results[0].plot()
    assert results[1].plot(ax, label="mine") is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["descent", "mine"]
    assert_array_equal(ax.lines[0].get_xdata(), results[0].history.nfev)
    assert_array_equal(ax.lines[0].get_ydata()[:5], results[0].history.residual[:5])
    vicvx.solve(lambda x: x, vicvx.Box([0], 1)).plot(ax).figure.canvas.draw()  # a residual of zero
    plt.close("all")


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"vicvx\[plot\]"):
        vicvx.solve(PROBLEM.F, PROBLEM.X).plot()
