"""Against Siconos and DAQP, each on the problems that it takes, at equal accuracy."""

import json
import subprocess
from pathlib import Path

import box_operators
import cvxpy as cp
import daqp
import numpy as np
from planted import SETS, Planted
from timing import best_of, rounded, table, timed

import vicvx
from vicvx.problems.paper import A, B

SYSTEM_PYTHON = "/usr/bin/python3"
ACCURACY = 2e-6  # the paper's answers have no more digits


def has_siconos():
    command = [SYSTEM_PYTHON, "-c", "import siconos.numerics"]
    return (
        Path(SYSTEM_PYTHON).exists() and not subprocess.run(command, capture_output=True).returncode
    )


def box_job(operator, lower, upper, x0):
    sides = {"lower": lower, "upper": upper, "x0": x0}
    vectors = {
        key: np.broadcast_to(value, len(x0)).astype(float).tolist() for key, value in sides.items()
    }
    return {"operator": operator, "tol": 1e-8, **vectors}


def siconos(jobs):
    """For each job: seconds, evaluations of F, and x."""
    command = [SYSTEM_PYTHON, "-B", Path(__file__).with_name("siconos_peer.py")]
    done = subprocess.run(
        command, input=json.dumps(jobs), capture_output=True, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def ours(jobs):
    def solve(F, job):
        return vicvx.solve(F, sets[str(job["lower"])], job["x0"])

    sets, answers = {str(job["lower"]): vicvx.Box(job["lower"], job["upper"]) for job in jobs}, []
    for job in jobs:
        name, *arguments = job["operator"]
        seconds, result = timed(solve, getattr(box_operators, name)(*arguments), job)
        answers.append((seconds, result.nfev, result.x))
    return answers


def against_siconos(label, jobs, solutions, repeats):
    rounds = [[solver(jobs) for solver in (siconos, ours)] for _ in range(repeats)]
    for answers in rounds[0]:
        for (_, _, x), known in zip(answers, solutions, strict=True):
            assert np.abs(x - known).max() <= ACCURACY * np.abs(known).max(), label
    theirs, mine = np.min(
        [[sum(one[0] for one in side) for side in both] for both in rounds], axis=0
    )
    calls = [rounded(np.mean([one[1] for one in side])) for side in rounds[0]]
    return label, "Siconos", rounded(theirs / mine), *calls


def siconos_rows():
    runs = vicvx.problems.paper_runs()
    jobs = [
        box_job(
            ["paper", (run.table + 1) // 2, A.tolist(), B.tolist()],
            1 if run.table % 2 else range(1, 6),
            6,
            run.x0,
        )
        for run in runs
    ]
    yield against_siconos(
        "the paper's 88 runs", jobs, [run.problem.solutions[0] for run in runs], 9
    )
    chain = box_job(["chain", 1000], -1, 1, np.zeros(1000))
    yield against_siconos(
        "chain, n = 1,000", [chain], [box_operators.chain_point(1000).clip(-1, 1)], 2
    )


def affine_problem(kind, n, condition, seed=0):
    """F(x) = M x + q on a box or a polytope, with M and q as its last two values."""
    rng, x = np.random.default_rng(seed), cp.Variable(n)
    constraints, answer, normal = SETS[kind](x, rng, lambda k: rng.uniform(0.1, 1, k), np.ones)
    Q, skew = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(n, n)) / n**0.5
    M = (Q * np.geomspace(1 / condition, 1, n)) @ Q.T + skew - skew.T
    q = -normal - M @ answer
    F = box_operators.affine(M, q)
    return Planted(f"affine on a {kind}, n = {n}", F, M, x, constraints, answer, np.ones(n)), M, q


def affine_solvers(problem, M, q):
    """DAQP and vicvx, both from the same arrays."""
    if len(problem.constraints) == 2:
        one = np.ones(q.size)
        return (
            lambda: daqp.solve(M, q, np.zeros((0, q.size)), one, -one, is_avi=True)[0],
            lambda: vicvx.solve(problem.F, vicvx.Box(-one, one), jac=M).x,
        )
    product, bound = problem.constraints[0].args
    rows, b = np.ascontiguousarray(product.args[0].value), np.array(bound.value)
    return (
        lambda: daqp.solve(M, q, rows, b, np.full(b.size, -1e30), is_avi=True)[0],
        lambda: vicvx.solve(problem.F, vicvx.Polyhedron(rows, b), jac=M).x,
    )


def daqp_rows():
    for n in (10, 50, 200):
        problem, M, q = affine_problem("polytope", n, 100)
        solvers = affine_solvers(problem, M, q)
        assert all(problem.error(solve()) <= ACCURACY for solve in solvers)
        theirs, mine = best_of(5, *solvers)
        yield problem.label, "DAQP", rounded(theirs / mine), "given M", "given M"


def report():
    rows = [*(siconos_rows() if has_siconos() else []), *daqp_rows()]
    header = ["problem", "peer", "peer's time / vicvx's", "peer's F evaluations", "vicvx's"]
    return table(header, rows) + ("" if has_siconos() else "\n\nSiconos is not installed.")
