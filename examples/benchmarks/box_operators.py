"""Operators that need NumPy alone, so that a peer under another Python runs the very same code."""

import numpy as np


def paper(example, A, b):
    """The examples of Konnov, Panicucci and Passacantando (2008)."""
    A, b, following = np.array(A), np.array(b), np.array([1, 2, 3, 4, 0])
    kinked = np.arange(5) < example - 1

    def F(x):
        if example == 4:
            u = np.maximum(abs(x) - 2, abs(x + x[following]) - 4)
        elif example == 1:
            u = x - 2
            u[0] = max(u[0], 2 * u[0])
        else:
            u = x - 2 + kinked * np.maximum(x[following] - 2, 0)
        return A @ x + 10 * np.arctan(u) + b

    return F


def chain_point(n):
    """Clipped to [-1, 1], it solves `chain(n)` on that box."""
    return 1.5 * np.random.default_rng(11).normal(size=n)


def chain(n):
    """The paper's kind of F in n unknowns, with a kink at the solution in every one."""
    answer = np.clip(chain_point(n), -1, 1)
    normal = chain_point(n) - answer

    def F(x):
        u = x - answer
        linear = 0.5 * u + np.roll(u, 1) - np.roll(u, -1)
        return linear + 10 * np.arctan(np.maximum(u, 2 * u)) - normal

    return F


def affine(M, q):
    M, q = np.array(M), np.array(q)
    return lambda x: M @ x + q
