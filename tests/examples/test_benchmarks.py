"""The benchmarks' parts run and agree on the answers. Nothing here is timed."""

import maros_meszaros
import numpy as np
import peers
import plain_loop
import planted
import pytest
import run
import scale
import scipy.sparse as sp
import stacks
from scipy.io import savemat


@pytest.mark.parametrize("old", ["", "\nold\n\n"])
def test_a_table_replaces_its_own_place_only(old):
    rest = "<!-- end -->\nprose\n<!-- b -->\n<!-- end -->\n"
    assert run.with_table(f"<!-- a -->\n{old}{rest}", "a", "new") == f"<!-- a -->\n\nnew\n\n{rest}"


def test_the_plain_loop_solves():
    problem = planted.plant(0, "ball", 3, 1, "plain")
    assert problem.error(plain_loop.plain_golden_ratio(problem, 1e-4, seconds=60)) <= 1e-4


@pytest.mark.parametrize("kind", ["box", "polytope"])
def test_daqp_agrees(kind):
    problem, M, q = peers.affine_problem(kind, 8, 100)
    assert all(problem.error(solve()) < 1e-7 for solve in peers.affine_solvers(problem, M, q))


@pytest.mark.skipif(not peers.has_siconos(), reason="Siconos is not installed")
def test_siconos_agrees():
    job = peers.box_job(["affine", [[2, 1], [-1, 2]], [-1, 5]], -1, 1, [0, 0])
    for solver in (peers.siconos, peers.ours):
        np.testing.assert_allclose(solver([job])[0][2], [1, -1], atol=1e-6)


@pytest.mark.parametrize("label", scale.CASES)
def test_the_smallest_size_of_each_case(label):
    work, n = scale.CASES[label]
    assert n / 2 <= work(n)[0] <= 2 * n  # each case also checks its own answer


@pytest.mark.parametrize(("dimension", "contacts"), [(2, 68), (3, 72)])
def test_a_wall_has_redundant_contacts_and_no_force_from_nowhere(dimension, contacts):
    wall = stacks.wall(70, dimension)
    W = wall.W.toarray()
    assert wall.shape == (contacts, dimension)
    assert np.linalg.matrix_rank(np.c_[W, wall.q]) == np.linalg.matrix_rank(W) < len(W) * 0.6


def test_a_small_wall_is_solved():
    wall = stacks.wall(70, 2)
    result = wall.solve()
    assert result.success and wall.error(result.x) <= 1e-8


@pytest.mark.skipif(not peers.has_siconos(), reason="Siconos is not installed")
def test_siconos_solves_the_same_wall():
    assert stacks.siconos(stacks.wall(70, 2), "NSGS")[1] <= stacks.RIGHT


def test_a_program_in_the_format_of_maros_and_meszaros(tmp_path):
    """Minimize (x² + y²)/2 − 4x with x + y = 2 and y ≥ 0. Small whole numbers come as bytes."""
    data = {"P": sp.eye(2, format="csc"), "q": [[-4], [0]], "A": sp.csc_matrix([[1, 1], [0, 1]])}
    savemat(tmp_path / "TINY.mat", data | {"l": np.uint8([[2], [0]]), "u": [[2], [1e20]]})
    program = maros_meszaros.Program.read(tmp_path / "TINY.mat")
    np.testing.assert_allclose(maros_meszaros.by_vicvx(program), [2, 0], atol=1e-9)
    assert not program.is_feasible(np.array([3.0, -1]))
    assert program.costs_more(np.ones(2), np.array([2.0, 0]))
    report = maros_meszaros.report(tmp_path, tmp_path / "profile.png")
    assert "| vicvx | 1 of 1 (100%) | none | none |" in report
    assert (tmp_path / "profile.png").exists()
