"""The refusal of a job that needs more memory than the machine has, before it takes any."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from vicvx.errors import InputError

CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class TooLargeError(InputError, MemoryError):
    """The input is valid, but this machine cannot hold it."""


@cache
def machine_memory() -> float:
    """In bytes. Infinite where the system does not tell, as on Windows."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text("ascii")))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(count: float, bytes_each: int, what: str, advice: str) -> None:
    """`what` has a place `{}` for the count."""
    needed = count * bytes_each
    if needed > machine_memory():
        raise TooLargeError(
            f"{what.format(f'{count:,.0f}')}, which would take about {needed / 1e9:.3g} GB "
            f"of memory, and this machine has {machine_memory() / 1e9:.3g} GB. {advice}"
        )
