"""Array types, norms, and the checked conversion of what users pass in."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg.blas import dgemm, idamax
from scipy.linalg.lapack import dgetrf, dgetrs

from vicvx.errors import InputError

Vector: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any  # a 2-d array or a SciPy sparse array
Inverse: TypeAlias = Callable[[Vector], Vector]  # solves with a matrix that has been factored

EPS = float(np.finfo(float).eps)
TINY = 1e-300  # added to a divisor that may be zero
HUGE = 1e150  # beyond this, squares overflow
# From this length BLAS starts threads. On vectors they gain little, and they spin on afterwards
# and slow down whatever follows, so `einsum` does the work instead.
LONG = 10_000
DENSE_LIMIT = 5_000  # the largest order of a dense matrix that vicvx forms by itself
# Products are quicker dense up to this many entries, where SciPy's overhead outweighs any sparsity,
# and up to this many for each stored one.
QUICK_IF_DENSE, DENSE_PER_STORED = 60_000, 4


def dot(u: Vector, v: Vector) -> float:
    return float(u.dot(v) if u.size < LONG else np.einsum("i,i", u, v))


def norm(v: Vector) -> float:
    return math.sqrt(dot(v, v))


def product(A: Matrix, B: Matrix) -> Matrix:
    """A @ B, for use just before one of SciPy's factorizations.

    NumPy and SciPy each bring their own BLAS. The threads of one spin on after a call, and made
    the other's next call up to nine times slower on two cores.
    """
    if not (isinstance(A, np.ndarray) and A.size and B.size):
        return A @ B
    return dgemm(1.0, B.T, A.T).T


def dense_lu(K: Matrix) -> Inverse:
    """In place, for a K in C order. A singular K gives infinities or NaN."""
    if not K.size:
        return lambda rhs: rhs
    lu, pivots, _ = dgetrf(K.T, overwrite_a=True)
    return lambda rhs: dgetrs(lu, pivots, rhs, trans=1)[0]


def largest(v: Vector) -> float:
    """The largest magnitude in `v`. It may overlook a NaN."""
    return abs(float(v[idamax(v)])) if v.size else 0.0


def is_finite(v: Vector) -> bool:
    """A finite sum of squares is the quickest proof, but it may overflow."""
    return (v.size < LONG and math.isfinite(np.vdot(v, v))) or bool(np.isfinite(v).all())


def clip(v: Vector, lower: Vector, upper: Vector) -> Vector:
    """`np.clip` without its overhead on short vectors."""
    clipped = np.maximum(v, lower)
    return np.minimum(clipped, upper, out=clipped)


def dense(matrix: Matrix) -> Vector:
    return np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix)


def quickest(matrix: Matrix) -> Matrix:
    """A sparse matrix, or the same dense if that makes its products quicker."""
    rows, columns = matrix.shape
    is_small = rows * columns <= max(QUICK_IF_DENSE, DENSE_PER_STORED * matrix.nnz)
    return matrix.toarray() if is_small else matrix


def same_pattern(one: Matrix, other: Matrix) -> bool:
    """Of two matrices in the same compressed form."""
    return np.array_equal(one.indptr, other.indptr) and np.array_equal(one.indices, other.indices)


def compressed(matrix: Matrix) -> Matrix:
    """In CSR form. From a dense matrix, this is several times quicker than SciPy's way."""
    if not isinstance(matrix, np.ndarray):
        return matrix if isinstance(matrix, sp.csr_array) else sp.csr_array(matrix)
    is_stored = matrix != 0
    index = np.int32 if matrix.size < 2**31 else np.int64
    ends = np.zeros(len(matrix) + 1, index)
    is_stored.sum(axis=1).cumsum(out=ends[1:])
    columns = np.empty(matrix.shape, index)
    columns[:] = np.arange(matrix.shape[1])
    return sp.csr_array((matrix[is_stored], columns[is_stored], ends), matrix.shape)


def real_array(value: Any, name: str) -> Vector:
    """A float64 copy of `value`, with NaN for each masked entry."""
    try:
        array = np.asarray(value if type(value) is np.ndarray else _unmasked(value))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} has no regular shape: {error}") from None
    if array.dtype.kind in "fiub":
        return array.astype(float, order="C")
    if value is None:
        raise InputError(f"{name} is None; expected real numbers")
    if sp.issparse(value):
        return real_array(value.toarray(), name)
    if array.dtype.kind == "O" and all(hasattr(item, "__float__") for item in array.flat):
        return array.astype(float, order="C")
    found = "complex numbers" if array.dtype.kind == "c" else type(value).__name__
    raise InputError(f"{name} must hold real numbers, not {found}{_hint(array)}")


def _hint(array: NDArray[Any]) -> str:
    if any(item is None for item in array.flat):
        return "; where there is no bound, write an infinity rather than None"
    if any(hasattr(item, "is_dcp") for item in array.flat):
        return "; to use a CVXPY expression as F, pass it itself rather than in a function"
    return ""


def _unmasked(value: Any) -> Any:
    """NumPy's conversions drop a mask, and expose the numbers under it."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int, np.float64}:
        return [_unmasked(item) for item in value]
    return value


def finite_array(value: Any, name: str) -> Vector:
    array = real_array(value, name)
    require_finite(array, name)
    return array


def require_finite(array: Vector, name: str) -> None:
    if not is_finite(array):
        raise InputError(f"{name} must be finite, but it holds NaN, infinity or a masked entry")


def real_matrix(value: Any, name: str) -> Matrix:
    """A float64 copy of `value`: in CSR form if it is sparse, else dense."""
    if not sp.issparse(value):
        return real_array(value, name)
    matrix = sp.csr_array(value, copy=True)
    matrix.data = real_array(matrix.data, name)
    return matrix


def entries(matrix: Matrix) -> Vector:
    """The stored entries of a dense or sparse matrix, as a view."""
    return matrix.ravel() if isinstance(matrix, np.ndarray) else matrix.data


def number(value: Any, name: str, *, positive: bool = False, finite: bool = True) -> float:
    """`value` as one float that is not negative."""
    array = real_array(value, name)
    if array.ndim or not (array > 0 if positive else array >= 0) or (finite and array == np.inf):
        kind = ("finite " if finite else "") + ("positive" if positive else "nonnegative")
        raise InputError(f"{name} must be a {kind} number, not {value!r}")
    return float(array)


def count(value: Any, name: str, least: int = 0) -> int:
    """`value` as a whole number."""
    whole = isinstance(value, int | np.integer) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)
