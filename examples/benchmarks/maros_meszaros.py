"""The convex quadratic programs of Maros and Mészáros, from a folder of `.mat` files.

The files are those of github.com/qpsolvers/maros_meszaros_qpbenchmark. Each holds the program
min ½ xᵀP x + q·x with l ≤ A x ≤ u, which is the inequality for F(x) = P x + q.
"""

import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from profiles import draw
from scipy.io import loadmat
from scipy.stats import gmean
from timing import rounded, table

import vicvx

NO_LIMIT = 1e20  # as the files write it
SECONDS = 20
ACCURACY = 1e-6  # of each row relative to its terms, and of the cost relative to its own


@dataclass
class Program:
    P: sp.csr_array
    q: np.ndarray
    A: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def read(cls, path):
        saved = loadmat(path)  # whole numbers may be stored as unsigned bytes
        q, lower, upper = (saved[key].astype(float).ravel() for key in "qlu")
        lower[lower <= -NO_LIMIT * 0.9], upper[upper >= NO_LIMIT * 0.9] = -np.inf, np.inf
        P, A = (sp.csr_array(saved[key], dtype=float) for key in "PA")
        return cls(P, q, A, lower, upper)

    def constraints(self, x):
        is_equal = self.lower == self.upper
        equal = np.flatnonzero(is_equal)
        low, high = (np.flatnonzero(np.isfinite(b) & ~is_equal) for b in (self.lower, self.upper))
        parts = [self.A[equal] @ x == self.upper[equal]] if equal.size else []
        parts += [self.A[low] @ x >= self.lower[low]] if low.size else []
        return parts + ([self.A[high] @ x <= self.upper[high]] if high.size else [])

    def is_feasible(self, x):
        """No entry counts as less than a thousandth of the largest."""
        value, terms = self.A @ x, abs(self.A) @ (np.abs(x) + 1e-3 * np.abs(x).max())
        return bool(np.all(np.maximum(self.lower - value, value - self.upper) <= ACCURACY * terms))

    def costs_more(self, x, other):
        cost, least = (z @ (self.P @ z) / 2 + self.q @ z for z in (x, other))
        terms = np.abs(other) @ (abs(self.P @ other) + np.abs(self.q))
        return cost - least > ACCURACY * (terms + 1e-3)


def by_vicvx(program):
    x = cp.Variable(program.q.size)
    X, P = vicvx.ConvexSet(x, program.constraints(x)), program.P
    result = vicvx.solve(lambda z: P @ z + program.q, X, jac=P, time_limit=SECONDS)
    return result.x if result.success else None


def by_cvxpy(program):
    x = cp.Variable(program.q.size)
    cost = cp.quad_form(x, cp.psd_wrap(program.P)) / 2 + program.q @ x
    problem = cp.Problem(cp.Minimize(cost), program.constraints(x))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve("CLARABEL", time_limit=SECONDS)
        except cp.SolverError:
            return None
    return x.value if problem.status == cp.OPTIMAL else None


SOLVERS = {"vicvx": by_vicvx, "plain CVXPY, with Clarabel": by_cvxpy}


def outcomes(program):
    """For each solver: "solved", "wrong" or "unsolved", and the seconds.

    An answer is wrong if it is infeasible, or if the other's is feasible and clearly cheaper.
    """
    answers, seconds = [], []
    for solve in SOLVERS.values():
        begun = time.process_time()
        answers.append(solve(program))
        seconds.append(time.process_time() - begun)
    feasible = [x for x in answers if x is not None and program.is_feasible(x)]

    def word(x):
        if x is None:
            return "unsolved"
        is_beaten = any(program.costs_more(x, other) for other in feasible)
        return "wrong" if is_beaten or not program.is_feasible(x) else "solved"

    return [word(x) for x in answers], seconds


def report(folder, picture=None):
    paths = sorted(Path(folder).glob("*.mat"))
    if not paths:
        raise SystemExit(f"{folder} holds no .mat file")
    found = [outcomes(Program.read(path)) for path in paths]
    words, seconds = (np.array(part).T for part in zip(*found, strict=True))
    seconds[words != "solved"] = np.inf
    both, rows = np.isfinite(seconds).all(axis=0), []
    for name, own, times in zip(SOLVERS, words, seconds, strict=True):
        files = {word: [p.stem for p in np.array(paths)[own == word]] for word in set(own)}
        solved = len(files.get("solved", []))
        share = f"{solved} of {len(paths)} ({solved / len(paths):.0%})"
        lists = (", ".join(files.get(word, ["none"])) for word in ("wrong", "unsolved"))
        rows.append((name, share, *lists, rounded(gmean(times[both] / seconds[1, both]))))
    if picture:
        with np.errstate(invalid="ignore"):
            ratios = dict(zip(SOLVERS, seconds / seconds.min(axis=0), strict=True))
        draw({f"{len(paths)} programs of Maros and Mészáros": ratios}, picture)
    covered = f"The files: {', '.join(path.stem for path in paths)}."
    return (
        table(["solver", "solved", "wrong", "unsolved", "time / CVXPY's"], rows) + f"\n\n{covered}"
    )
