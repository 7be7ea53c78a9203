"""The nearest correlation matrix (Higham, 2002), first plain and then with weights.

The estimates below contradict each other, so their matrix is indefinite. F is the gradient of a
weighted distance from them, on the semidefinite matrices with a unit diagonal.
"""

import cvxpy as cp
import numpy as np

import vicvx

estimates = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
trust = np.array([[1.0, 100, 1], [100, 1, 1], [1, 1, 1]])

C = cp.Variable((3, 3), PSD=True)
X = vicvx.ConvexSet(C, [cp.diag(C) == 1])
plain = vicvx.solve(lambda C: C - estimates, X)
weighted = vicvx.solve(lambda C: trust * (C - estimates), X)

print(f"the estimates have the eigenvalues {np.linalg.eigvalsh(estimates).round(4)}")
print(f"nearest correlation matrix:\n{plain.x.round(4)}")
print(f"if the first pair is trusted 100 times more:\n{weighted.x.round(4)}")
