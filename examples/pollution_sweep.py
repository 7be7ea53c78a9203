"""Three firms on a river share limits on pollution (Krawczyk and Uryasev, 2000).

The limit is a Parameter, so the set is compiled once for the whole sweep. Its multipliers are the
charges that would make the firms keep to it.
"""

import cvxpy as cp
import numpy as np

import vicvx

pollution = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])  # at two stations, per unit
output, limit = cp.Variable(3, nonneg=True), cp.Parameter()
clean = pollution @ output <= limit
X = vicvx.ConvexSet(output, [clean])


def F(q):
    marginal_cost = [0.10, 0.12, 0.15] + np.array([0.02, 0.10, 0.02]) * q
    return marginal_cost - (3 - 0.01 * q.sum()) + 0.01 * q


def build(value):
    limit.value = value
    return F, X


limits = [25, 50, 100, 200, 300, 400, 500]
results = vicvx.sweep(build, limits)

print(f"limit {'outputs of the three firms':>26}  charges at the stations")
for value, result in zip(limits, results, strict=True):
    print(f"{value:5d}" + "".join(f"{each:9.3f}" for each in (*result.x, *result.dual(clean))))
