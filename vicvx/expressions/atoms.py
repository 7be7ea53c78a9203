"""How each of CVXPY's atoms is written on a tape. A rule may give its entries in any shape.

The values are those of `Expression.value`, with no exponent rounded, and NaN outside the domain. So
a whole, positive power is a polynomial everywhere, although CVXPY's solvers restrict x³ to x ≥ 0.
"""

from collections.abc import Callable
from functools import partial, reduce
from operator import add, mul
from typing import Any

import numpy as np

from vicvx.arrays import dense
from vicvx.expressions import functions as fn
from vicvx.expressions.aggregates import NARROW
from vicvx.expressions.algebra import accumulated, convolution, eliminated, matmul, reduced
from vicvx.expressions.tape import Entries, Function, combination
from vicvx.from_cvxpy.atoms import MOVES, axis_of, exponent_of, numeric, weights_of

Rule = Callable[..., Entries]


class Corners:
    """The three functions from which all atoms with a corner are made."""

    def abs(self, x: Entries) -> Entries:
        return fn.ABS(x)

    def maximum(self, a: Entries, b: Entries) -> Entries:
        return fn.MAXIMUM(a, b)

    def length(self, x: Entries) -> Entries:
        """The Euclidean norm along the last axis."""
        return fn.LENGTH((x * x).sum())


def has_rule(name: str) -> bool:
    return name in SMOOTH or name in WITH_CONSTANTS or name in WITH_CORNERS


def _lines(atom: Any, x: Entries) -> Entries:
    """x with the axes that `atom` reduces merged into the last, in CVXPY's order of entries."""
    if axis_of(atom) is None or not x.shape:
        return Entries(x.tape, x.slots.ravel("F"))
    axes = np.atleast_1d(axis_of(atom))[::-1]
    moved = np.moveaxis(x.slots, axes, range(-axes.size, 0))
    return Entries(x.tape, moved.reshape(*moved.shape[: -axes.size], -1))


def _moved(atom: Any, *parts: Entries) -> Entries:
    """An atom that only moves entries does the same to their slots.

    Those are counted from 1 here, so a 0 is an entry that the atom has added, as `diag` does.
    """
    numbers = np.asarray(numeric(atom, [part.slots + 1 for part in parts]), np.intp)
    tape = parts[0].tape
    if numbers.all():
        return Entries(tape, numbers - 1)
    return Entries(tape, np.where(numbers > 0, numbers - 1, tape.entries(0.0).slots))


def _running(pair: Callable[[Entries, Entries], Entries], atom: Any, x: Entries) -> Entries:
    axis = axis_of(atom)
    if axis is None or not x.shape:
        return accumulated(pair, x.reshape(-1))
    along = accumulated(pair, Entries(x.tape, x.slots.swapaxes(axis, -1)))
    return Entries(x.tape, along.slots.swapaxes(axis, -1))


def _power(x: Entries, exponent: Entries | float, power: Function = fn.POWER) -> Entries:
    if exponent == 0:
        return x.tape.entries(np.ones(x.shape))
    if exponent == 1:
        return x
    if exponent == 2:
        return x * x
    return fn.SQRT(x) if exponent == 0.5 else power(x, exponent)


def _raised(power: Function, atom: Any, x: Entries, exponent: Entries | None = None) -> Entries:
    """The exponent is on the tape if it is a Parameter."""
    return _power(x, exponent_of(atom) if exponent is None else exponent, power)


def _huber(_: Any, x: Entries, threshold: Entries) -> Entries:
    """c (2x − c), where c is x clipped to the threshold."""
    clipped = -fn.MAXIMUM(-fn.MAXIMUM(x, -threshold), -threshold)
    return clipped * (2 * x - clipped)


def _relative_entropy(_: Any, x: Entries, y: Entries) -> Entries:
    return fn.XLOGY(x, x) - fn.XLOGY(x, y)


def _sum_of_squares(atom: Any, x: Entries) -> Entries:
    return _lines(atom, x * x).sum()


def _geo_mean(atom: Any, x: Entries) -> Entries:
    return fn.EXP(fn.LOG(_lines(atom, x)).sum(weights_of(atom)))


def _log_sum_exp(atom: Any, x: Entries) -> Entries:
    """Pairs keep the digits of tiny slopes. One long sum is a hub, which saves memory."""
    lines = _lines(atom, x)
    if lines.shape[-1] <= NARROW:
        return reduced(fn.LOGADDEXP, lines)
    top = reduced(fn.MAXIMUM, lines)
    return top + fn.LOG(fn.EXP(lines - top[..., None]).sum())


def _matrix_frac(_: Any, X: Entries, P: Entries) -> Entries:
    pivots, Y = eliminated(P, X.reshape((P.shape[0], -1)))
    return ((Y * Y).sum() / pivots).sum()


def _quad_over_lin(atom: Any, x: Any, y: Any) -> Entries:
    if not isinstance(x, Entries):
        x = y.tape.entries(dense(x))
    divisor = fn.NONNEGATIVE(y) if isinstance(y, Entries) else dense(y)
    return _sum_of_squares(atom, x) / divisor.reshape(())


def _quad_form(_: Any, x: Entries, P: Any) -> Entries:
    return (x.reshape(-1) * matmul(P, x.reshape(-1)).reshape(-1)).sum()


def _kron(_: Any, left: Any, right: Any) -> Entries:
    product: Entries = _full(left)[:, None, :, None] * _full(right)[None, :, None, :]
    return product


def _matrix_product(_: Any, left: Any, right: Any) -> Entries:
    return matmul(left, right) if left.shape and right.shape else _full(left) * _full(right)


def _full(operand: Any) -> Any:
    return operand if isinstance(operand, Entries) else dense(operand)


def _p_norm(atom: Any, corners: Corners, x: Entries) -> Entries:
    p, lines = exponent_of(atom), _lines(atom, x)
    if p == 2:
        return corners.length(lines)
    return _power(_power(fn.ABS(lines) if p > 1 else lines, p).sum(), 1 / p)


def _elementwise(function: Callable[[Entries], Entries]) -> Rule:
    return lambda _, x: function(x)


ELEMENTWISE: dict[str, Callable[[Entries], Entries]] = {
    "NegExpression": lambda x: -x,
    "exp": fn.EXP,
    "log": fn.LOG,
    "log1p": fn.LOG1P,
    "entr": lambda x: -fn.XLOGY(x, x),
    "xexp": lambda x: x * fn.EXP(x),
    "logistic": lambda x: fn.LOGADDEXP(x, 0.0),
    "one_minus_pos": lambda x: 1 - x,
    "sin": fn.SIN,
    "cos": fn.COS,
    "tan": fn.TAN,
    "sinh": fn.SINH,
    "tanh": fn.TANH,
    "asinh": fn.ASINH,
    "atanh": fn.ATANH,
    "normcdf": fn.NORMCDF,
}

# Rules of (atom, *arguments), with all arguments on the tape.
SMOOTH: dict[str, Rule] = {
    **dict.fromkeys(MOVES, _moved),
    **{name: _elementwise(function) for name, function in ELEMENTWISE.items()},
    "Power": partial(_raised, fn.POWER),
    "huber": _huber,
    "rel_entr": _relative_entropy,
    "kl_div": lambda atom, x, y: _relative_entropy(atom, x, y) - x + y,
    "Sum": lambda atom, x: _lines(atom, x).sum(),
    "Trace": lambda _, x: Entries(x.tape, np.linalg.diagonal(x.slots)).sum(),
    "Prod": lambda atom, x: reduced(mul, _lines(atom, x)),
    "cumsum": lambda atom, x: _running(add, atom, x),
    "cumprod": lambda atom, x: _running(mul, atom, x),
    "log_sum_exp": _log_sum_exp,
    "GeoMean": _geo_mean,
    "square of a norm": _sum_of_squares,
    "conv": lambda _, a, b: convolution(a.reshape(-1), b.reshape(-1)),
    "convolve": lambda _, a, b: convolution(a.reshape(-1), b.reshape(-1)),
    "log_det": lambda _, P: fn.LOG(eliminated(P, P[:, :0])[0]).sum(),
    "MatrixFrac": _matrix_frac,
    "tr_inv": lambda atom, P: _matrix_frac(atom, P.tape.entries(np.eye(P.shape[0])), P),
}

# Rules for atoms of Parameters alone, which have a value beyond the domain that variables get.
OF_PARAMETERS: dict[str, Rule] = {
    "Power": partial(_raised, fn.SIGNED_POWER),
    "quad_over_lin": lambda atom, x, y: _sum_of_squares(atom, x) / y.reshape(()),
}

# Rules of (atom, *arguments) that take constants as they are, so a sparse matrix stays sparse.
WITH_CONSTANTS: dict[str, Rule] = {
    "AddExpression": lambda _, *terms: combination([1] * len(terms), list(map(_full, terms))),
    "multiply": lambda _, a, b: _full(a) * _full(b),
    "DivExpression": lambda _, a, b: _full(a) / _full(b),
    "MulExpression": _matrix_product,
    "kron": _kron,
    "QuadForm": _quad_form,
    "quad_over_lin": _quad_over_lin,
}

# Rules of (atom, corners, *arguments).
WITH_CORNERS: dict[str, Rule] = {
    "abs": lambda _, corners, x: corners.abs(x),
    "maximum": lambda _, corners, *terms: reduce(corners.maximum, terms),
    "minimum": lambda _, corners, *terms: -reduce(corners.maximum, [-each for each in terms]),
    "max": lambda atom, corners, x: reduced(corners.maximum, _lines(atom, x)),
    "min": lambda atom, corners, x: -reduced(corners.maximum, -_lines(atom, x)),
    "cummax": lambda atom, corners, x: _running(corners.maximum, atom, x),
    "norm1": lambda atom, corners, x: corners.abs(_lines(atom, x)).sum(),
    "norm_inf": lambda atom, corners, x: reduced(corners.maximum, corners.abs(_lines(atom, x))),
    "Pnorm": _p_norm,
}
