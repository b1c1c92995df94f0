"""A stretch of a capture, indexed as the capture is, and the frames found in it so far."""

import bisect
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from testbed.dsp.search.basis import MAX_SPILL, extent
from testbed.dsp.search.fit import Fit
from testbed.dsp.search.measure import rebuild
from testbed.dsp.search.pilot import Pilot, Samples

Shifts = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Frame:
    at: int  # where the first sample of the fit's basis lies
    shifts: Shifts  # and how much later on each antenna
    fit: Fit
    tried: tuple[int, int]  # the samples, counted from `at`, that it was offered
    claimed: tuple[int, int]  # the samples of the capture that it accounts for
    head_at: int  # like `at`, for the head of a frame whose tail slipped
    problems: tuple[str, ...] = ()
    break_at: int | None = None
    slip: int | None = None

    @property
    def start(self) -> int:
        return self.head_at - extent(self.fit.basis.group)[0]

    @property
    def length(self) -> int:
        return int(self.fit.basis.columns.shape[1])


class Piece:
    def __init__(self, samples: Samples, origin: int, total: int, peel: bool) -> None:
        """With `peel`, frames are taken out of the samples as they are added."""
        self.origin, self.total, self.antennas = origin, total, len(samples)
        self.frames: list[Frame] = []
        self._raw, self._peel = samples, peel
        self._rest = samples - samples.mean(1, keepdims=True)
        self._longest = 0

    def take(self, start: int, count: int, shifts: Shifts | None = None) -> Samples:
        """What is still unexplained; zeros beyond the ends."""
        return self._cut(self._rest, start, count, shifts)

    def take_raw(self, start: int, count: int, shifts: Shifts) -> Samples:
        return self._cut(self._raw, start, count, shifts)

    def add(self, frame: Frame) -> None:
        bisect.insort(self.frames, frame, key=_first_claimed)
        self._longest = max(self._longest, frame.claimed[1] - frame.claimed[0])
        self._put(frame, -1)

    def remove(self, frame: Frame) -> None:
        self.frames.remove(frame)
        self._put(frame, 1)

    def overlapping(self, start: int, stop: int) -> list[Frame]:
        first = bisect.bisect_left(self.frames, start - self._longest, key=_first_claimed)
        last = bisect.bisect_left(self.frames, stop, key=_first_claimed)
        return [frame for frame in self.frames[first:last] if frame.claimed[1] > start]

    def unclaimed(self, pilot: Pilot, at: int) -> tuple[int, int]:
        """The longest part of a pilot placed at `at` that none of its frames accounts for."""
        first, gaps = 0, []
        for frame in self.overlapping(at, at + len(pilot)):
            if pilot in frame.fit.basis.group:
                gaps.append((first, max(first, frame.claimed[0] - at)))
                first = min(max(first, frame.claimed[1] - at), len(pilot))
        return max([*gaps, (first, len(pilot))], key=lambda gap: gap[1] - gap[0])

    def _cut(self, samples: Samples, start: int, count: int, shifts: Shifts | None) -> Samples:
        if shifts is not None and shifts.any():
            rows = zip(samples[:, None], start + shifts, strict=True)
            return np.vstack([self._cut(row, int(at), count, None) for row, at in rows])
        out = np.zeros((len(samples), count), complex)
        ours, theirs = self._overlap(start, count)
        out[:, theirs] = samples[:, ours]
        return out

    def _put(self, frame: Frame, sign: int) -> None:
        if not self._peel:
            return
        basis = frame.fit.basis
        first, last = basis.rows.start - basis.reach, basis.rows.stop + basis.reach
        first, last = first or -MAX_SPILL, last + MAX_SPILL * (last == frame.length)
        for rest, model, shift in zip(self._rest, rebuild(frame.fit), frame.shifts, strict=True):
            ours, theirs = self._overlap(frame.at + first + int(shift), last - first)
            rest[ours] += sign * model[MAX_SPILL + first :][theirs]

    def _overlap(self, start: int, count: int) -> tuple[slice, slice]:
        start -= self.origin
        first = max(start, 0)
        last = max(first, min(start + count, self._raw.shape[1]))
        return slice(first, last), slice(first - start, last - start)


def _first_claimed(frame: Frame) -> int:
    return frame.claimed[0]
