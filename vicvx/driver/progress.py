"""What the user sees of each iteration: the table of `verbose=True`, and the callback."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vicvx.result import Progress, Row


def print_row(row: Row, seconds: float) -> None:
    nit, nfev, residual, gap, method = row
    if nit == 0:
        print(f"{'iter':>6} {'F evals':>8} {'residual':>10} {'gap':>10} {'seconds':>8}  method")
    print(f"{nit:6d} {nfev:8d} {residual:10.2e} {gap:10.2e} {seconds:8.3f}  {method}", flush=True)


def asks_to_stop(callback: Callable[[Progress], Any], x: Any, row: Row) -> bool:
    try:
        answer = callback(Progress(x, *row))
    except StopIteration:  # SciPy's convention
        return True
    return isinstance(answer, bool | np.bool_) and bool(answer)
