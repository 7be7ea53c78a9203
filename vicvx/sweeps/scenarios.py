"""Many scenarios, each warm-started from the one before."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any
from uuid import UUID, uuid4

from vicvx.driver.options import check_options
from vicvx.driver.solve import solve
from vicvx.errors import InputError
from vicvx.expressions.operator import leaves
from vicvx.from_cvxpy import parameters_in
from vicvx.from_cvxpy.state import next_id, skip_ids_before
from vicvx.models.equilibrium import Equilibrium
from vicvx.result import Result, Status, blank_result
from vicvx.sets.base import Set, require_set
from vicvx.sweeps.chunks import run_in_chunks

Build = Callable[[Any], tuple[Any, Set] | Equilibrium]
Solver = Callable[..., Result]

BAR_WIDTH = 30

_building = threading.RLock()


def sweep(
    build: Build,
    values: Iterable[Any],
    *,
    executor: Any = None,
    progress: bool = False,
    **options: Any,
) -> list[Result]:
    """Solve one problem for each of `values`, and return the results in their order.

    Each solve starts from the last successful one. A scenario that raises becomes a result with
    the status `error`, and the others go on.

    Parameters
    ----------
    build : callable
        Maps a value to `(F, X)`, or to an `Equilibrium`, whose variables are not written to. If it
        sets Parameters and returns the same objects each time, they are compiled once.
    values : iterable
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the scenarios in chunks of neighbours. For other processes, `build`, `values` and
        `options` must pickle. Threads of one process take turns at scenarios whose X has
        Parameters. A scenario that kills its worker fails alone.
    progress : bool
        Draw a progress bar on standard error.
    **options
        Passed to `solve`. An `x0` serves wherever there is no earlier result.

    Examples
    --------
    >>> import vicvx
    >>> X = vicvx.Box([0], [1])
    >>> results = vicvx.sweep(lambda a: (lambda x: x - a, X), [0.5, 2])
    >>> [float(result.x[0]) for result in results]
    [0.5, 1.0]
    """
    if not callable(build):
        raise InputError(f"build must be a function, not {type(build).__name__}")
    if not isinstance(values, Iterable):
        raise InputError(f"values must be iterable, not {type(values).__name__}")
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    check_options(options)
    scenarios = list(values)
    if executor is None:
        finished: Iterable[tuple[int, Result]] = enumerate(_in_order(build, scenarios, options))
    else:
        finished = _on_executor(executor, build, scenarios, options)
    results = {}
    for index, result in finished:
        results[index] = result
        if progress:
            _draw_bar(len(results), len(scenarios))
    return [results[index] for index in range(len(scenarios))]


def _in_order(build: Build, values: Sequence[Any], options: dict[str, Any]) -> Iterator[Result]:
    earlier: Result | None = None
    for value in values:
        try:
            with _built(build, value, options) as solver:
                result = _solve_scenario(solver, earlier, options)
        except Exception as error:
            result = _failure(error)
        earlier = result if result.success else earlier
        yield replace(result, _memory=None, _origin=None)  # or each would hold on to its problem


@contextmanager
def _built(build: Build, value: Any, options: dict[str, Any]) -> Iterator[Solver]:
    """The scenario. While one with Parameters is solved, no other thread may build and set them."""
    with ExitStack() as held:
        held.enter_context(_building)
        built = build(value)
        if isinstance(built, Equilibrium):
            yield built._solve
            return
        if not isinstance(built, tuple | list) or len(built) != 2:
            raise InputError(
                f"build must return (F, X) or an Equilibrium, not {type(built).__name__}"
            )
        F, X = built
        if not (require_set(X)._parameters() or parameters_in([options.get("g"), *leaves(F)])):
            held.close()
        yield partial(solve, F, X)


def _solve_scenario(solver: Solver, earlier: Result | None, options: dict[str, Any]) -> Result:
    if earlier is not None:
        warm: dict[str, Any] = options | {"x0": earlier}
        # The earlier x may have another shape, or F be undefined there. Other errors come again.
        with suppress(InputError):
            result = solver(**warm)
            if result.status not in (Status.stalled, Status.diverged):
                return result
    return solver(**options)


def _on_executor(
    executor: Any, build: Build, values: Sequence[Any], options: dict[str, Any]
) -> Iterator[tuple[int, Result]]:
    def submit(to: Executor, chunk: range) -> Future[Any]:
        # Dask runs equal calls only once, so each gets a token of its own.
        return to.submit(_run_chunk, build, [values[i] for i in chunk], options, next_id(), uuid4())

    for chunk, outcome in run_in_chunks(executor, submit, len(values)):
        if isinstance(outcome, BaseException):
            yield chunk[0], _failure(outcome)
        else:
            results, workers_next_id = outcome
            skip_ids_before(workers_next_id)
            yield from zip(chunk, results, strict=True)


def _run_chunk(
    build: Build, values: Sequence[Any], options: dict[str, Any], first_id: int, token: UUID
) -> tuple[list[Result], int]:
    """What `build` makes in CVXPY gets ids that the caller has not used, and will not use."""
    skip_ids_before(first_id)
    return list(_in_order(build, values, options)), next_id()


def _failure(error: BaseException) -> Result:
    return blank_result(Status.error, f"{type(error).__name__}: {error}")


def _draw_bar(done: int, total: int) -> None:
    bar = ("#" * (BAR_WIDTH * done // total)).ljust(BAR_WIDTH, "-")
    end = "\n" if done == total else ""
    print(f"\r[{bar}] {done}/{total}", end=end, file=sys.stderr, flush=True)
