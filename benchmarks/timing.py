"""Ratios of two timings taken in the same run."""

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    work: str
    baseline: str
    work_s: float
    baseline_s: float
    faster_by: float | None = None  # the aim, as baseline / work ...
    at_most: float | None = None  # ... or as work / baseline

    def __str__(self) -> str:
        if self.faster_by is not None:
            ratio = self.baseline_s / self.work_s
            verdict, met = f"{ratio:.3g}× faster (aim {self.faster_by:g}×)", ratio >= self.faster_by
        else:
            ratio = self.work_s / self.baseline_s
            verdict = f"{ratio:.2f}× the time (aim at most {self.at_most:g}×)"
            met = self.at_most is not None and ratio <= self.at_most
        return (
            f"{'ok  ' if met else 'MISS'} {self.work}: {verdict}\n"
            f"     {self.work_s * 1e3:.3f} ms against {self.baseline_s * 1e3:.3f} ms "
            f"for {self.baseline}"
        )


def best_times(*jobs: Callable[[], object], repeats: int = 15) -> list[float]:
    """Each job's best time in seconds. They take turns, so that load hits all alike."""
    best = [float("inf")] * len(jobs)
    for _ in range(repeats):
        for index, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            best[index] = min(best[index], time.perf_counter() - start)
    return best
