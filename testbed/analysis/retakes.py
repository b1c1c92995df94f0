"""Running estimators on captures, and the one loop that takes a faulty capture again."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Generic, TypeVar

from testbed.analysis.estimators import Estimator
from testbed.model.results import Fault
from testbed.records.steps import NodeCapture

T = TypeVar("T")
OnArrival = Callable[[Mapping[str, NodeCapture]], object]

# How many captures with each fault a receiver takes before it gives up.
TRIES: Mapping[Fault, int] = {Fault.CLIPPED: 3, Fault.GAP: 8, Fault.BURST: 4, Fault.LOST: 4}


@dataclass(frozen=True, eq=False)
class Observation(Generic[T]):
    """One receiver's capture, with its estimator's result."""

    estimate: T
    fault: Fault | None
    loudest_dbfs: float  # the level at the loudest antenna
    capture: NodeCapture | None  # None if the samples stayed at the node
    excluded_share: float = 0.0  # the share of the capture that was left out for bursts
    floor: float | None = None  # the noise beside the signal's band, if the node reports it


def observe(estimator: Estimator[T], capture: NodeCapture) -> Observation[T]:
    """Run an estimator on a capture. Clipping comes before any fault that the estimator finds."""
    estimate = estimator.estimate(capture.streams, capture.clear)
    fault = Fault.CLIPPED if capture.clipped else estimator.fault(estimate)
    # The estimator would take the distortion of clipping for bursts.
    share = max(
        capture.excluded_share, 0 if capture.clipped else estimator.excluded_share(estimate)
    )
    return Observation(estimate, fault, max(capture.level_dbfs), capture, share, capture.floor)


def observe_on_arrival(
    estimators: Mapping[str, Estimator[T]], capture: Callable[[OnArrival], object]
) -> dict[str, Observation[T]]:
    """Run each receiver's estimator in a pool of threads, as soon as its capture arrives.

    `capture` takes the captures, and passes them to the function that it is given. The estimators
    prepare themselves meanwhile.
    """
    pool, futures = ThreadPoolExecutor(os.cpu_count()), {}

    def start(captures: Mapping[str, NodeCapture]) -> None:
        for name, estimator in estimators.items():
            futures[name] = pool.submit(observe, estimator, captures[name])

    try:  # a thread whose start is interrupted would otherwise keep the process alive
        for estimator in estimators.values():
            pool.submit(estimator.prepare)
        capture(start)
        return {name: future.result() for name, future in futures.items()}
    finally:
        pool.shutdown(cancel_futures=True)


def observe_all(
    estimators: Mapping[str, Estimator[T]], captures: Mapping[str, NodeCapture]
) -> dict[str, Observation[T]]:
    """Run each receiver's estimator on its capture."""
    return observe_on_arrival(estimators, lambda start: start(captures))


def until_clean(
    receivers: Sequence[str],
    take: Callable[[Sequence[str]], Mapping[str, Observation[T]]],
    tries: Mapping[Fault, int],
    discard: Callable[[Mapping[str, Observation[T]]], None],
) -> dict[str, Observation[T]]:
    """Return each receiver's first observation with no fault, or its last once `tries` run out.

    Only the receivers with a fault capture again, and `discard` is given their faulty observations.
    Only consecutive clipped captures count, since they show an overload and not a passing burst.
    """
    counts: defaultdict[str, Counter[Fault]] = defaultdict(Counter)
    latest: dict[str, Observation[T]] = {}
    while True:
        faulty = {}
        for name, observation in take(receivers).items():
            latest[name] = observation
            if observation.fault is not Fault.CLIPPED:
                counts[name][Fault.CLIPPED] = 0
            if observation.fault:
                counts[name][observation.fault] += 1
                if counts[name][observation.fault] < tries.get(observation.fault, 1):
                    faulty[name] = observation
        if not faulty:
            return latest
        discard(faulty)
        receivers = list(faulty)
