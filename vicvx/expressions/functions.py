"""The elementwise functions and their slopes.

Outside its domain a function is NaN, and so is its slope. Otherwise the slope 1/x of a logarithm
would offer stationary points at negative x. At a corner, the slope is that of one side.
"""

import math

import numpy as np
from scipy import special

from vicvx.expressions.tape import RECIPROCAL, Function

NONNEGATIVE: Function = Function(lambda x: np.where(x >= 0, x + 0.0, np.nan), [lambda *_: 1.0])
INVERSE: Function = Function(
    lambda x: np.where(x >= 0, 1 / np.abs(x), np.nan), [lambda value, x: -(value * value)]
)
AT_LEAST: Function = Function(lambda a, b: 1.0 * (a >= b), [lambda *_: 0.0] * 2)

EXP: Function = Function(np.exp, [lambda value, x: value])
LOG: Function = Function(np.log, [lambda _, x: INVERSE(x)])
LOG1P: Function = Function(np.log1p, [lambda _, x: INVERSE(1 + x)])
XLOGY: Function = Function(special.xlogy, [lambda _, x, y: LOG(y), lambda _, x, y: x * INVERSE(y)])
EXPIT: Function = Function(special.expit, [lambda value, x: value * EXPIT(-x)])
LOGADDEXP: Function = Function(
    np.logaddexp, [lambda _, a, b: EXPIT(a - b), lambda _, a, b: EXPIT(b - a)]
)

SQRT: Function = Function(np.sqrt, [lambda value, x: 0.5 / value])
POWER: Function = Function(
    lambda x, p: np.where((x < 0) & (p < 0), np.nan, x**p),
    [lambda _, x, p: p * POWER(x, p - 1), lambda value, x, p: XLOGY(value, x)],
)
SIGNED_POWER: Function = Function(
    np.power, [lambda _, x, p: p * SIGNED_POWER(x, p - 1), lambda value, x, p: XLOGY(value, x)]
)

ABS: Function = Function(np.abs, [lambda _, x: 2 * AT_LEAST(x, 0.0) - 1])
MAXIMUM: Function = Function(
    np.maximum, [lambda _, a, b: AT_LEAST(a, b), lambda _, a, b: 1 - AT_LEAST(a, b)]
)
# The root of a sum of squares. A finite slope at zero gives the norm the subgradient 0 there.
LENGTH: Function = Function(np.sqrt, [lambda value, _: 0.5 / (value + AT_LEAST(0.0, value))])

SIN: Function = Function(np.sin, [lambda _, x: COS(x)])
COS: Function = Function(np.cos, [lambda _, x: -SIN(x)])
TAN: Function = Function(np.tan, [lambda value, x: 1 + value * value])
SINH: Function = Function(np.sinh, [lambda _, x: COSH(x)])
COSH: Function = Function(np.cosh, [lambda _, x: SINH(x)])
TANH: Function = Function(np.tanh, [lambda _, x: 4 * EXPIT(2 * x) * EXPIT(-2 * x)])
ASINH: Function = Function(np.arcsinh, [lambda value, x: RECIPROCAL(COSH(value))])
ATANH: Function = Function(np.arctanh, [lambda _, x: INVERSE((1 - x) * (1 + x))])
NORMCDF: Function = Function(
    special.ndtr, [lambda _, x: EXP(-0.5 * (x * x)) / math.sqrt(2 * math.pi)]
)
