"""Ways to run a method: keeping its best iterate, and again in better units."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.core.rescaling import balanced_metrics
from vicvx.metric import Metric

FirstOrderMethod = Callable[[Problem, Iterate, Metric | None], Iterator[Iterate]]


class Best:
    """The iterate with the least imbalance so far."""

    def __init__(self, start: Iterate) -> None:
        self.point, self.least = start, math.inf

    def watch(self, iterates: Iterable[Iterate]) -> Iterator[Iterate]:
        for iterate in iterates:
            if iterate.imbalance < self.least or iterate.metric is not self.point.metric:
                self.point, self.least = iterate, iterate.imbalance
            yield iterate


def in_balanced_units(method: FirstOrderMethod, problem: Problem, start: Iterate) -> Iterator[Iterate]:
    """Run `method` in G, and when it stalls, in metrics that suit F better."""
    best = Best(start)
    yield from best.watch(method(problem, start, None))
    for metric in balanced_metrics(problem, best.point):
        yield from best.watch(method(problem, best.point, metric))
    yield replace(best.point, settled=True)
