"""Siconos's box Newton solver with finite differences, for `peers.py`.

It runs under the system Python, where Debian's python3-siconos lives and vicvx does not. It reads
problems as JSON and writes each one's seconds, evaluations of F and answer.
"""

import json
import sys
import time

import box_operators
import numpy as np
import siconos.numerics as sn


def solve(F, lower, upper, x0, tol):
    n, calls = len(x0), 0

    def counted(x):
        nonlocal calls
        calls += 1
        return F(x)

    def value(_, x, out):
        out[:] = counted(x)

    def jacobian(_, x, out):
        f, moved = counted(x), x.copy()
        for j in range(n):
            moved[j] += 1e-7
            out[:, j] = (counted(moved) - f) / 1e-7
            moved[j] = x[j]

    begun = time.perf_counter()
    problem = sn.VI(n, value)
    problem.set_compute_nabla_F(jacobian)
    problem.set_box_constraints(np.array(lower), np.array(upper))
    options = sn.SolverOptions(sn.SICONOS_VI_BOX_QI)
    options.dparam[sn.SICONOS_DPARAM_TOL] = tol
    x = np.array(x0)
    sn.variationalInequality_box_newton_QiLSA(problem, x, np.zeros(n), options)
    return time.perf_counter() - begun, calls, x.tolist()


if __name__ == "__main__":
    answers = []
    for job in json.load(sys.stdin):
        name, *arguments = job.pop("operator")
        answers.append(solve(getattr(box_operators, name)(*arguments), **job))
    print("\n" + json.dumps(answers))
