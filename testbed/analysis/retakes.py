"""The one loop that takes a faulty capture again."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from testbed.analysis.estimators import Estimator
from testbed.model.results import Fault
from testbed.records.steps import Capture

T = TypeVar("T")

# How many captures with each fault a receiver takes before it gives up.
TRIES: Mapping[Fault, int] = {Fault.CLIPPED: 3, Fault.GAP: 8, Fault.BURST: 4, Fault.LOST: 4}


@dataclass(frozen=True, eq=False)
class Observation(Generic[T]):
    """One receiver's capture, analysed."""

    estimate: T
    fault: Fault | None
    loudest_dbfs: float  # of any antenna
    capture: Capture | None  # None if the samples stayed at the node
    excluded_share: float = 0.0  # of the capture, for bursts
    floor: float | None = None  # as `Received` has it. A node of the first release gives none


def observe(estimator: Estimator[T], capture: Capture) -> Observation[T]:
    """Run an estimator on a capture. Clipping comes before any fault that the estimator finds."""
    estimate = estimator.estimate(capture.streams, capture.clear)
    fault = Fault.CLIPPED if capture.clipped else estimator.fault(estimate)
    share = max(capture.excluded_share, estimator.excluded_share(estimate))
    return Observation(estimate, fault, max(capture.level_dbfs), capture, share, capture.floor)


def until_clean(
    listeners: Sequence[str],
    take: Callable[[Sequence[str]], Mapping[str, Observation[T]]],
    tries: Mapping[Fault, int],
    discard: Callable[[Mapping[str, Observation[T]]], None],
) -> dict[str, Observation[T]]:
    """Return each listener's first observation with no fault, or its last of `tries`.

    Only the listeners with a fault capture again, and `discard` is given what they had. Clipping
    counts in a row, since only then does it show an overload and not a passing burst.
    """
    counts: defaultdict[str, Counter[Fault]] = defaultdict(Counter)
    latest: dict[str, Observation[T]] = {}
    while True:
        faulty = {}
        for name, seen in take(listeners).items():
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
        listeners = list(faulty)
