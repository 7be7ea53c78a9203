"""CVXPY's global state: its caches, its warnings, and the counter that hands out ids."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp
from cvxpy.lin_ops import lin_utils

from vicvx.errors import InputError

_lock = threading.RLock()


@contextmanager
def using_cvxpy() -> Iterator[None]:
    """Admit one thread at a time, and suppress CVXPY's warnings."""
    with _lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def next_id() -> int:
    """No object that was made in this process has this id, or a later one."""
    return int(lin_utils.ID_COUNTER.count)


def skip_ids_before(first: int) -> None:
    """Objects from another process carry ids that this one may have yet to hand out."""
    with _lock:
        lin_utils.ID_COUNTER.count = max(next_id(), first)


def unsupported(symptom: str) -> InputError:
    return InputError(
        f"vicvx does not work with CVXPY {cp.__version__}: {symptom}. "
        "Install a later vicvx, or CVXPY 1.9.4."
    )
