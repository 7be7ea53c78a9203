"""Tables 1 to 8 of Konnov, Panicucci and Passacantando (2008), beside what vicvx gets.

The method is theirs, with their settings: G = I, the exact line search, and ‖y(x) − x‖ ≤ 1e-4.
"""

from itertools import groupby

import numpy as np

import vicvx

runs, same = vicvx.problems.paper_runs(), 0
for table, rows in groupby(runs, lambda run: run.table):
    print(f"\nTable {table}: example {(table + 1) // 2}, box {2 - table % 2}")
    print(f"{'':11}{'iterations':>12}{'gap':>20}{'|F(x)|':>20}   largest difference")
    print(f"{'start':11}{'paper  ours':>12}{'paper      ours':>20}{'paper      ours':>20}   in x")
    for run in rows:
        F, X = run.problem.F, run.problem.X
        result = vicvx.solve(F, X, run.x0, method="descent", tol=1e-4)
        same += result.nit == run.nit
        print(
            f"{' '.join(f'{value:g}' for value in run.x0):11}{run.nit:6d}{result.nit:6d}"
            f"{run.gap:10.2e}{result.gap:10.2e}{run.norm_F:10.2e}{np.linalg.norm(F(result.x)):10.2e}"
            f"   {np.abs(result.x - run.x).max():.0e}"
        )
print(f"\n{same} of {len(runs)} iteration counts are the published ones.")
