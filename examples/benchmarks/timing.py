"""Timing and tables for the benchmarks."""

import gc
import time


def timed(work, *arguments, **options):
    """The seconds that the call took, and its value."""
    gc.freeze()  # or a collection of all that was imported may fall within a short call
    begun = time.perf_counter()
    value = work(*arguments, **options)
    seconds = time.perf_counter() - begun
    gc.unfreeze()
    return seconds, value


def best_of(repeats, *works):
    """The least time of each. They take turns, so that a busy moment hits all alike."""
    rounds = [[timed(work)[0] for work in works] for _ in range(repeats)]
    return [min(seconds) for seconds in zip(*rounds, strict=True)]


def rounded(value):
    """Two digits are all that timings have."""
    return f"{float(f'{value:.2g}'):,.10g}"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
