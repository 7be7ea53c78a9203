"""Numbered jobs on an executor, in chunks of neighbours, such that a fatal one fails alone.

When a worker dies, the executor fails whatever ran beside the culprit, and a process pool fails
all that is left. So failed chunks run again, each with a worker to itself, and one that fails
there too is taken apart.

Futures report their end through a queue, since `wait` and `as_completed` never see one that an
executor's `shutdown` has cancelled.
"""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ProcessPoolExecutor
from contextlib import ExitStack
from queue import SimpleQueue
from typing import Any

Submit = Callable[[Executor, range], Future[Any]]
Outcomes = Iterator[tuple[range, Any]]
Ended = SimpleQueue[Future[Any]]

CHUNKS_PER_CORE = 4  # so that a slow chunk leaves no core idle for long


def run_in_chunks(executor: Executor, submit: Submit, count: int) -> Outcomes:
    """Each chunk with its value, as it ends. A single job may come with an exception instead."""
    running: dict[Future[Any], range] = {}
    suspects, is_broken, ended = [], False, Ended()
    try:
        for chunk in _chunks(count):
            running[_submitted(submit, executor, chunk, ended)] = chunk
        for future in (ended.get() for _ in running):
            error = _error_of(future)
            if error is None:
                yield running[future], future.result()
            elif isinstance(error, BrokenExecutor):
                suspects.append(running[future])
                is_broken = True
            elif future.cancelled():  # somebody wants the sweep to end
                yield from ((single, error) for single in _singles(running[future]))
            else:
                suspects += _singles(running[future])
    finally:
        for future in running:
            future.cancel()
    with ExitStack() as pools:
        if is_broken and isinstance(executor, ProcessPoolExecutor):
            lanes = getattr(executor, "_max_workers", 1)
            yield from _apart(suspects, submit, lambda: pools.enter_context(_like(executor)), lanes)
        else:
            yield from _apart(suspects, submit, lambda: executor, lanes=1)


def _chunks(count: int) -> list[range]:
    """Short chunks balance the load, and long ones stay warm. Executors do not tell their size."""
    wanted = max(CHUNKS_PER_CORE * (os.cpu_count() or 1), 2 * math.isqrt(count))
    length = max(1, math.ceil(count / wanted))
    return [range(start, min(start + length, count)) for start in range(0, count, length)]


def _apart(
    chunks: Iterable[range], submit: Submit, new_lane: Callable[[], Executor], lanes: int
) -> Outcomes:
    """A lane is an executor that is given one chunk at a time."""
    waiting, ended = deque(chunks), Ended()
    idle: list[Executor] = []
    running: dict[Future[Any], tuple[range, Executor]] = {}
    while waiting or running:
        while waiting and len(running) < lanes:
            chunk, lane = waiting.popleft(), idle.pop() if idle else new_lane()
            running[_submitted(submit, lane, chunk, ended)] = chunk, lane
        future = ended.get()
        (chunk, lane), error = running.pop(future), _error_of(future)
        if not isinstance(error, BrokenExecutor):
            idle.append(lane)
        if error is None:
            yield chunk, future.result()
        elif len(chunk) == 1:
            yield chunk, error
        else:
            waiting += _singles(chunk)


def _like(pool: ProcessPoolExecutor) -> ProcessPoolExecutor:
    """A pool of one worker that starts as those of `pool` did. There is no public way to ask."""
    settings = {
        name: getattr(pool, f"_{name}") for name in ("mp_context", "initializer", "initargs")
    }
    return ProcessPoolExecutor(1, **settings)


def _singles(chunk: range) -> list[range]:
    return [range(i, i + 1) for i in chunk]


def _submitted(submit: Submit, executor: Executor, chunk: range, ended: Ended) -> Future[Any]:
    try:
        future = submit(executor, chunk)
    except Exception as error:
        future = Future()
        future.set_exception(error)
    future.add_done_callback(ended.put)
    return future


def _error_of(future: Future[Any]) -> BaseException | None:
    return CancelledError("the executor cancelled it") if future.cancelled() else future.exception()
