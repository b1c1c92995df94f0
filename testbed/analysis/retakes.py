"""Running estimators on captures, and the one loop that takes a faulty capture again."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Generic, TypeVar

from testbed.analysis.estimators import Estimator
from testbed.model.results import Fault
from testbed.records.steps import NodeCapture

T = TypeVar("T")

# How many captures with each fault a receiver takes before it gives up.
TRIES: Mapping[Fault, int] = {Fault.CLIPPED: 3, Fault.GAP: 8, Fault.BURST: 4, Fault.LOST: 4}


@dataclass(frozen=True, eq=False)
class Observation(Generic[T]):
    """One receiver's capture, analysed."""

    estimate: T
    fault: Fault | None
    loudest_dbfs: float  # of any antenna
    capture: NodeCapture | None  # None if the samples stayed at the node
    excluded_share: float = 0.0  # of the capture, for bursts
    floor: float | None = None  # as `Received` has it. A node of the first release gives none


def observe(estimator: Estimator[T], capture: NodeCapture) -> Observation[T]:
    """Run an estimator on a capture. Clipping comes before any fault that the estimator finds."""
    estimate = estimator.estimate(capture.streams, capture.clear)
    fault = Fault.CLIPPED if capture.clipped else estimator.fault(estimate)
    share = max(capture.excluded_share, estimator.excluded_share(estimate))
    return Observation(estimate, fault, max(capture.level_dbfs), capture, share, capture.floor)


class Observers(Generic[T]):
    """Each receiver's estimator, at work on all cores. Get it from `observing`."""

    def __init__(self, estimators: Mapping[str, Estimator[T]], pool: ThreadPoolExecutor) -> None:
        self._estimators, self._pool = estimators, pool
        self._seen: dict[str, Future[Observation[T]]] = {}

    def start(self, captures: Mapping[str, NodeCapture]) -> None:
        """Begin on these captures."""
        for name, estimator in self._estimators.items():
            self._seen[name] = self._pool.submit(observe, estimator, captures[name])

    def results(self) -> dict[str, Observation[T]]:
        """Wait for every observation."""
        return {name: seen.result() for name, seen in self._seen.items()}


@contextmanager
def observing(estimators: Mapping[str, Estimator[T]]) -> Iterator[Observers[T]]:
    """Have the estimators get ready while their captures are being taken."""
    pool = ThreadPoolExecutor(os.cpu_count())
    try:  # a thread whose start is interrupted would otherwise keep the process alive
        for estimator in estimators.values():
            pool.submit(estimator.prepare)
        yield Observers(estimators, pool)
    finally:
        pool.shutdown(cancel_futures=True)


def observe_all(
    estimators: Mapping[str, Estimator[T]], captures: Mapping[str, NodeCapture]
) -> dict[str, Observation[T]]:
    """Run each receiver's estimator on its capture."""
    with observing(estimators) as observers:
        observers.start(captures)
        return observers.results()


def until_clean(
    receivers: Sequence[str],
    take: Callable[[Sequence[str]], Mapping[str, Observation[T]]],
    tries: Mapping[Fault, int],
    discard: Callable[[Mapping[str, Observation[T]]], None],
) -> dict[str, Observation[T]]:
    """Return each receiver's first observation with no fault, or its last of `tries`.

    Only the receivers with a fault capture again, and `discard` is given what they had. Clipping
    counts in a row, since only then does it show an overload and not a passing burst.
    """
    counts: defaultdict[str, Counter[Fault]] = defaultdict(Counter)
    latest: dict[str, Observation[T]] = {}
    while True:
        faulty = {}
        for name, seen in take(receivers).items():
            latest[name] = seen
            if seen.fault is not Fault.CLIPPED:
                counts[name][Fault.CLIPPED] = 0
            if seen.fault:
                counts[name][seen.fault] += 1
                if counts[name][seen.fault] < tries.get(seen.fault, 1):
                    faulty[name] = seen
        if not faulty:
            return latest
        discard(faulty)
        receivers = list(faulty)
