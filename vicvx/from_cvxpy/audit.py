"""Checks that CVXPY's private parts still mean what we take them to mean."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from vicvx.arrays import Vector, dense
from vicvx.conic.form import Kind
from vicvx.from_cvxpy.compiler import AGREEMENT, Compiled, Compiler
from vicvx.from_cvxpy.state import unsupported
from vicvx.from_cvxpy.trees import brief, nodes
from vicvx.from_cvxpy.values import Evaluation, largest_finite

SIGNS = {cp.constraints.Inequality: 1, cp.constraints.Equality: 1, cp.Zero: 1, cp.NonNeg: -1}


def check_linear_rows(compiled: Compiled, x: Vector, at_x: Evaluation) -> None:
    """At the point x, each linear constraint must equal its rows."""
    form = compiled.form
    # Rows and expressions with auxiliary entries come out as NaN, and are passed over.
    z = np.concatenate([x, np.full(form.width - form.n, np.nan)])
    # The multipliers' way back carries any values of the rows to their constraints.
    for constraint, excess in compiled.duals(form.A @ z - form.b):
        if type(constraint) in SIGNS and constraint.expr.is_affine():
            found = SIGNS[type(constraint)] * np.ravel(excess)
            if _differs(found, constraint.expr, at_x):
                raise unsupported(f"its compiled form disagrees with {brief(constraint)}")


def _differs(found: Vector, expression: Any, at_x: Evaluation) -> bool:
    """By more than the rounding of the expression's value, and of the terms that cancel in it."""
    written = dense(at_x.value(expression)).ravel()
    miss = np.abs(found - written)
    if not np.any(miss > AGREEMENT * np.abs(written)):
        return False
    terms = (dense(at_x.value(node)) for node in nodes([expression]) if node.args)
    return bool(np.any(miss > AGREEMENT * max(map(largest_finite, terms), default=0)))


@cache
def check_conventions() -> None:
    """A sample of every cone and attribute must compile to the rows that `Kind` describes."""
    x, y = cp.Variable(9), cp.Variable(bounds=[-3, 5])
    signed = cp.Variable(nonneg=True)
    sample = [
        x[0] == 7,
        cp.SOC(x[1], x[2:4]),
        cp.PSD(cp.reshape(x, (3, 3), order="C")),
        cp.ExpCone(x[0], x[1], x[2]),
        cp.PowCone3D(x[3], x[4], x[5], 0.25),
        cp.PowConeND(x[:3], x[3], np.array([0.2, 0.3, 0.5])),
    ]
    form = Compiler([x, y, signed], sample, cp.sum(x), {}).compile().form
    z, root = np.arange(1.0, 12), np.sqrt(2)
    expected: dict[int, Sequence[float]] = {
        Kind.ZERO: [6],
        Kind.NONNEG: [-5, 11, 13],
        Kind.SOC: [2, 3, 4],
        Kind.PSD: [1, 3 * root, 5, 5 * root, 7 * root, 9],
        Kind.EXP: [1, 2, 3],
        Kind.POWER: [4, 5, 6, 1, 2, 3, 4],
    }
    if form.width != z.size or not _agree(form.cost, [1] * 9 + [0, 0]):
        raise unsupported("it compiles a sample to other unknowns")
    slack = form.b - form.A @ z
    for kind, rows in expected.items():
        found = slack[form.rows.kind == kind]
        if not _agree(np.sort(found) if kind == Kind.NONNEG else found, rows):
            raise unsupported("it compiles a sample to other rows for one of its cones")
    if not _agree(form.rows.alpha[form.rows.alpha > 0], [0.25, 0.75, 0.2, 0.3, 0.5]):
        raise unsupported("it compiles a sample to other exponents")


def _agree(found: Vector, expected: Sequence[float]) -> bool:
    return found.size == len(expected) and np.allclose(found, expected, AGREEMENT, 0)
