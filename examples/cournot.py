"""Five firms in a Cournot market (Murphy, Sherali and Soyster, 1982), with a shared capacity.

F is each firm's marginal cost less its marginal revenue. The capacity's multiplier is its price:
the fee per unit that would make the firms keep within it of their own accord.
"""

import cvxpy as cp
import numpy as np

import vicvx

base_cost, exponent = np.array([10, 8, 6, 4, 2]), 1 / np.array([1.2, 1.1, 1.0, 0.9, 0.8])


def price(total):
    return (5000 / total) ** (1 / 1.1)


def F(q):
    marginal_revenue = price(q.sum()) * (1 - q / (1.1 * q.sum()))
    return base_cost + (q / 5) ** exponent - marginal_revenue


q = cp.Variable(5, nonneg=True)
capacity = cp.sum(q) <= 150
free = vicvx.solve(F, vicvx.ConvexSet(q))
limited = vicvx.solve(F, vicvx.ConvexSet(q, [capacity]))

for label, result in (("no limit", free), ("capacity 150", limited)):
    print(f"{label:13} outputs {result.x.round(3)}, market price {price(result.x.sum()):.3f}")
print(f"price of capacity: {limited.dual(capacity):.3f} per unit")
