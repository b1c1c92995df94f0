"""Detection of every frame of known pilots in a capture, one segment at a time.

Candidates from the coarse search are taken best first: timed exactly, fitted, joined by the pilots
that share their start and CFO, and checked. Each frame is cancelled, to uncover those beneath it.
"""

import bisect
import functools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from testbed.dsp.search import coarse, discontinuities, frame_fit
from testbed.dsp.search.discontinuities import Discontinuity, find_discontinuity
from testbed.dsp.search.frame_fit import MAX_TAIL, FrameFit, build_basis, fit_frame, fit_sfo
from testbed.dsp.search.pilot import MIN_SAMPLES, Group, Lags, Pilot, extent, phase_ramp, power
from testbed.model.arrays import Complex, Real

_SEGMENT_VALUES = 1 << 16
_MARGIN = 512
# Less of a pilot than this may be a preamble that it shares with some other waveform.
_LEAST_SHARE = 1 / 3
# What a fit leaves of a strong frame can resemble another pilot.
_CANCELLATION_FLOOR = 1e-3
_END_SLACK = 2
_MAX_ANTENNA_SHIFT = 256
_Span = tuple[int, int]  # the first and the past-the-last sample
Reader = Callable[[int, int], Complex]


@dataclass(frozen=True, eq=False)
class Detection:
    """One frame: the pilots that arrived with the same start and CFO."""

    start: int  # the sample of the capture on which sample 0 of the pilots falls
    pilots: tuple[int, ...]
    cfo_hz: float  # positive when the capture turns as exp(+j2πft)
    channel: Complex  # (antennas, pilots): capture units per pilot unit, with its phase at `start`
    delay_samples: Real  # (antennas, pilots): of the strongest path, after `start`
    pilot_snr_db: Real  # (antennas, pilots)
    snr_db: Real  # (antennas,): all pilots, over noise
    sinad_db: Real  # (antennas,): all pilots, over noise, distortion and interference
    problems: tuple[str, ...]  # any of slip, jump, partial, truncated, gap and clipped
    break_at: int | None  # the sample of the capture at which it slipped or stopped
    slip_samples: int | None  # negative when samples were lost

    @property
    def valid(self) -> bool:
        """Whether the frame is whole and unclipped."""
        return not self.problems

    @property
    def gain_db(self) -> Real:
        """The received power over the pilot's, counting every path, (antennas, pilots)."""
        return _db(np.abs(self.channel) ** 2)

    @property
    def phase_deg(self) -> Real:
        """The phase of the strongest path (antennas, pilots)."""
        return np.angle(self.channel, deg=True)


@dataclass(frozen=True, eq=False)
class _Frame:
    at: int  # where the first sample of the fit's basis lies
    shifts: Lags  # how much later than `at` the frame lies on each antenna
    fit: FrameFit
    tried: _Span  # the samples, counted from `at`, that were available to the fit
    claimed: _Span  # the samples of the capture that it accounts for
    head_at: int  # like `at`, for the head of a frame whose tail slipped
    problems: tuple[str, ...] = ()
    break_at: int | None = None
    slip: int | None = None

    @property
    def group(self) -> Group:
        return self.fit.basis.group

    @property
    def start(self) -> int:
        return self.head_at - extent(self.group)[0]

    @property
    def length(self) -> int:
        return int(self.fit.basis.columns.shape[1])

    def first_claimed(self) -> int:
        return self.claimed[0]


class _Excerpt:
    """One segment of a capture, indexed as the capture is, and the frames found in it so far."""

    def __init__(self, samples: Complex, origin: int, total: int, cancel: bool) -> None:
        """Hold the samples. With `cancel`, each added frame is subtracted from the residual."""
        self.origin, self.total, self.antennas = origin, total, len(samples)
        self.frames: list[_Frame] = []
        self._raw, self._cancel = samples, cancel
        self._residual = samples - samples.mean(1, keepdims=True)
        self._longest = 0

    def take(self, at: int, count: int, shifts: Lags | None = None, raw: bool = False) -> Complex:
        """Return `count` samples of the residual, or of the `raw` capture, padded with zeros."""
        source = self._raw if raw else self._residual
        out = np.zeros((self.antennas, count), complex)
        for antenna, shift in enumerate([0] * self.antennas if shifts is None else shifts.tolist()):
            ours, theirs = self._overlap(at + shift, count)
            out[antenna, theirs] = source[antenna, ours]
        return out

    def add(self, frame: _Frame) -> None:
        bisect.insort(self.frames, frame, key=_Frame.first_claimed)
        self._longest = max(self._longest, frame.claimed[1] - frame.claimed[0])
        self._add_to_residual(frame, -1)

    def remove(self, frame: _Frame) -> None:
        self.frames.remove(frame)
        self._add_to_residual(frame, 1)

    def overlapping(self, start: int, stop: int) -> list[_Frame]:
        first = bisect.bisect_left(self.frames, start - self._longest, key=_Frame.first_claimed)
        last = bisect.bisect_left(self.frames, stop, key=_Frame.first_claimed)
        return [frame for frame in self.frames[first:last] if frame.claimed[1] > start]

    def free_part(self, pilot: Pilot, at: int, allow_overlap: bool) -> _Span | None:
        """Return the longest unclaimed part of a pilot at `at` in the capture, if it is enough."""
        n, slack = len(pilot), max(2, frame_fit.max_tap_lag(len(pilot)))
        first, gaps = 0, []
        for frame in self.overlapping(at, at + n):
            if pilot in frame.group:
                gaps.append((first, max(first, frame.claimed[0] - at)))
                first = min(max(first, frame.claimed[1] - at), n)
        first, last = max([*gaps, (first, n)], key=lambda gap: gap[1] - gap[0])
        first, last = (0 if first <= slack else first), (n if last >= n - slack else last)
        if last - first < n and not allow_overlap:
            return None
        if at < -_END_SLACK:
            first = max(first, -at)
        if at + n > self.total + _END_SLACK:
            last = min(last, self.total - at)
        enough = last - first >= max(_LEAST_SHARE * n, MIN_SAMPLES)
        return (first, last) if enough and pilot.samples[first:last].any() else None

    def _add_to_residual(self, frame: _Frame, sign: int) -> None:
        if not self._cancel:
            return
        first, last = frame.fit.basis.span
        # A fractional delay's tails are cancelled only at the frame's true ends.
        first = -MAX_TAIL if first == 0 else first
        last = last + MAX_TAIL if last == frame.length else last
        for antenna, model in enumerate(frame_fit.reconstruct(frame.fit)):
            ours, theirs = self._overlap(frame.at + first + frame.shifts[antenna], last - first)
            self._residual[antenna, ours] += sign * model[MAX_TAIL + first :][theirs]

    def _overlap(self, start: int, count: int) -> tuple[slice, slice]:
        start -= self.origin
        first = max(start, 0)
        last = max(first, min(start + count, self._raw.shape[1]))
        return slice(first, last), slice(first - start, last - start)


class _FrameFinder:
    """Decides which candidates are frames, which pilots are in each, and whether it is whole."""

    def __init__(self, pilots: Group, max_cfo: float) -> None:
        self._pilots, self._max_cfo = pilots, max_cfo
        self._coarse = [coarse.CoarseSearch(pilot, max_cfo) for pilot in pilots]
        self._distinct = frame_fit.max_distinct_lag(pilots)
        self._basis = functools.lru_cache(maxsize=2 * len(pilots))(build_basis)

    def search(self, segment: _Excerpt, first: int, last: int) -> None:
        """Add to the segment the frames that lie between samples `first` and `last`."""
        settled, pilots = list(segment.frames), len(self._pilots)
        for _ in range(pilots):  # each round can uncover a pilot that lay beneath another
            samples, before = segment.take(first, last - first), len(segment.frames)
            found = [one for search in self._coarse for one in search.candidates(samples, first)]
            self._accept(segment, found)
            if pilots == 1 or len(segment.frames) == before:
                break
            refitted = self._refit_overlapping(segment, settled)
            if not refitted and all(len(frame.group) == pilots for frame in segment.frames):
                break

    def _accept(self, segment: _Excerpt, candidates: list[coarse.CandidateStart]) -> None:
        """Examine candidates best first, so that frames claim samples before their sidelobes do."""
        by_start: dict[int, dict[Pilot, float]] = defaultdict(dict)
        for one in candidates:
            for near in range(-2, 3):
                by_start[one.at - one.pilot.lead + near][one.pilot] = one.score

        def merit(one: coarse.CandidateStart) -> tuple[float, float]:
            together = by_start[one.at - one.pilot.lead] | {one.pilot: one.score}
            return sum(together.values()), one.score

        waiting = sorted(candidates, key=merit, reverse=True)
        for overlap in (False, True):
            for one in waiting:
                if frame := self._examine(segment, one.pilot, one.at, overlap):
                    segment.add(frame)

    def _refit_overlapping(self, segment: _Excerpt, settled: list[_Frame]) -> bool:
        """Refit in turn the frames that overlap other pilots, and return whether any remain."""
        frames = [
            frame
            for frame in segment.frames
            if frame not in settled
            if any(set(one.group) - set(frame.group) for one in segment.overlapping(*frame.claimed))
        ]
        for _ in range(3):
            refitted = []
            for frame in frames:
                segment.remove(frame)
                if better := self._refit(segment, frame):
                    segment.add(better)
                    refitted.append(better)
            frames = refitted
        return bool(frames)

    def _examine(self, segment: _Excerpt, pilot: Pilot, at: int, overlap: bool) -> _Frame | None:
        if not (part := segment.free_part(pilot, at, overlap)):
            return None
        wave = pilot.samples[part[0] : part[1]]
        periods = pilot.periods if len(wave) == len(pilot) else ()
        at, cfo = _refine_timing(segment, wave, at + part[0], periods, self._max_cfo)
        at -= part[0]
        if not (part := segment.free_part(pilot, at, overlap)):
            return None
        wave = pilot.samples[part[0] : part[1]]
        if not coarse.is_detected(segment.take(at + part[0], len(wave)), wave, cfo):
            return None
        shifts = _antenna_shifts(segment, wave, at + part[0], cfo, self._distinct)
        middle = int(np.sort(shifts)[(len(shifts) - 1) // 2])
        at, shifts = at + middle, shifts - middle
        samples = segment.take(at, len(pilot), shifts)
        fit = fit_frame(samples, self._basis((pilot,), *part), cfo)
        frame = _Frame(at, shifts, fit, part, (at + part[0], at + part[1]), at)
        beneath = [power(f.fit.model).mean() for f in segment.overlapping(*frame.claimed)]
        if power(fit.model).mean() < _CANCELLATION_FLOOR * max(beneath, default=0):
            return None
        for other in self._pilots:
            if other is not pilot:
                frame = self._join(segment, frame, other)
        return self._refit(segment, frame)

    def _refit(self, segment: _Excerpt, frame: _Frame) -> _Frame | None:
        """Fit a frame afresh and mark any break. Return None if too little of it is there."""
        at, (first, last), group = frame.at, frame.tried, frame.group
        samples = segment.take(at, frame.length, frame.shifts)
        plain = fit_frame(samples, self._basis(group, first, last), frame.fit.cfo)
        fit, found = fit_sfo(samples, plain), find_discontinuity(samples, plain)
        if found and found.shift and abs(found.shift) <= frame_fit.MAX_SFO * frame.length + 0.8:
            # A long frame from a clock that drifts also has its halves out of step.
            guess = found.shift * (-2 if found.head_is_whole else 2) / (last - first)
            fit = min(fit, fit_sfo(samples, plain, guess), key=lambda one: one.cost)
        if found and fit.basis.sfo and fit.cost < discontinuities.split_cost(samples, plain, found):
            found = None
        problems: tuple[str, ...] = ()
        if at + first <= 0 < first or (at + last >= segment.total and last < frame.length):
            problems = ("truncated",)
        elif last - first < frame.length:
            problems = ("partial",)
        frame = _Frame(at, frame.shifts, fit, frame.tried, (at + first, at + last), at, problems)
        return _broken(samples, frame, found) if found else frame

    def _join(self, segment: _Excerpt, frame: _Frame, other: Pilot) -> _Frame:
        """Return the frame with the `other` pilot added, if that has the same start and CFO."""
        group, n = (*frame.group, other), len(other)
        at = frame.start + other.lead
        if not (part := segment.free_part(other, at, frame.tried != (0, frame.length))):
            return frame
        segment.add(frame)
        max_lag = max(2, frame_fit.max_tap_lag(n, len(group)) // 2)
        wave = other.samples[part[0] : part[1]] * phase_ramp(frame.fit.cfo, part[1] - part[0])
        at += part[0] - max_lag
        profile = coarse.delay_profile(segment.take(at, len(wave) + 2 * max_lag), wave)
        samples = segment.take(at + int(profile.sum(0).argmax()), len(wave), frame.shifts)
        segment.remove(frame)
        _, residual_cfo = coarse.matched_filter(samples[None], wave, 0.5 / n)
        if not coarse.is_detected(samples, wave, residual_cfo[0]):
            return frame
        begin, end = extent(group)
        at = frame.start + begin
        first, last = frame.claimed[0] - at, frame.claimed[1] - at
        first = 0 if frame.tried[0] == part[0] == 0 else first
        last = end - begin if (frame.tried[1], part[1]) == (frame.length, n) else last
        samples = segment.take(at, end - begin, frame.shifts)
        fit = fit_frame(samples, self._basis(group, first, last), frame.fit.cfo)
        if not frame_fit.has_common_cfo(fit) and not find_discontinuity(samples, fit):
            return frame
        return _Frame(at, frame.shifts, fit, (first, last), (at + first, at + last), at)


def _broken(samples: Complex, frame: _Frame, found: Discontinuity) -> _Frame | None:
    """Return the frame with its fault named, fitted on its whole part and timed by its head."""
    at, basis = frame.at, frame.fit.basis
    energy = power(basis.waves).sum(0)
    least = energy.sum() * (_LEAST_SHARE if found.shift is None else 0.1)
    whole, fit = frame.tried, frame.fit
    cut: Discontinuity | None = found
    while cut:  # what is left may be broken again
        whole = (whole[0], cut.at) if cut.head_is_whole else (cut.at, whole[1])
        if whole[1] - whole[0] < MIN_SAMPLES or energy[whole[0] : whole[1]].sum() < least:
            return None
        fit = fit_frame(samples, build_basis(basis.group, *whole), cut.cfo)
        cut = find_discontinuity(samples, fit)
    frame = replace(frame, fit=fit, break_at=at + found.at)
    problems = tuple(problem for problem in frame.problems if problem == "truncated")
    claimed = at + whole[0], at + whole[1]
    if found.shift is None:
        return replace(frame, claimed=claimed, problems=(*problems, "partial"))
    if found.shift == 0:
        return replace(frame, problems=(*problems, "jump"))
    head, tail = (at, at + found.shift) if found.head_is_whole else (at + found.shift, at)
    claimed = min(head, claimed[0]), max(tail + frame.length, claimed[1])
    problems += ("slip",)
    return replace(frame, claimed=claimed, head_at=head, slip=tail - head, problems=problems)


def _refine_timing(
    segment: _Excerpt, wave: Complex, at: int, periods: tuple[int, ...], max_cfo: float
) -> tuple[int, float]:
    """Return the best start and CFO near `at` or a pilot period away, by hill climbing."""
    n, cfo = len(wave), 0.0
    steps = np.array([0, -1, 1, -2, 2, *(sign * lag for lag in periods[:1] for sign in (-1, 1))])
    batches = np.array_split(steps, len(steps) if n * segment.antennas > 1e5 else 1)
    for _ in range(32):
        windows = (np.stack([segment.take(at + int(k), n) for k in batch]) for batch in batches)
        scores, cfos = np.hstack([coarse.matched_filter(batch, wave, max_cfo) for batch in windows])
        doubtful = (np.abs(cfos) > abs(cfos[0]) + 0.5 / n) | (np.abs(steps) > 2)
        convincing = coarse.clearly_beats(scores, scores[:1], steps, segment.antennas, n)
        best = int((scores * (convincing | ~doubtful)).argmax())
        at, cfo = at + int(steps[best]), float(cfos[best])
        if abs(steps[best]) < 2:
            break
    return at, cfo


def _antenna_shifts(segment: _Excerpt, wave: Complex, at: int, cfo: float, limit: int) -> Lags:
    """Return the whole-sample delay of each antenna that is too far out for the taps to follow."""
    n, shifts = len(wave), np.zeros(segment.antennas, np.intp)
    max_lag, span = frame_fit.max_tap_lag(n), min(n // 3, _MAX_ANTENNA_SHIFT, limit)
    if segment.antennas == 1 or span <= max_lag // 2:
        return shifts
    shares = coarse.delay_profile(segment.take(at - span, n + 2 * span), wave * phase_ramp(cfo, n))
    near = shares[:, span - max_lag // 2 : span + max_lag // 2 + 1].max(1)
    for antenna in np.flatnonzero(shares.max(1) > 1.5 * near):
        shift = int(shares[antenna].argmax()) - span
        there, here = (segment.take(at + lag, n)[antenna, None] for lag in (shift, 0))
        # An antenna that receives the pilot in both places has a slip or an echo, not a delay.
        if coarse.is_detected(there, wave, cfo) and not coarse.is_detected(here, wave, cfo):
            shifts[antenna] = shift
    return shifts


def find_pilots(
    read: Reader, total: int, pilots: Group, rate_hz: float, max_cfo_hz: float | None = None
) -> list[Detection]:
    """Return the frames in a capture of `total` samples, in time order.

    `read(start, stop)` gives (antennas, samples). A frame cut by an end of the capture is listed
    only if its pilots have no other.
    """
    finder = _FrameFinder(pilots, 0.5 if max_cfo_hz is None else min(0.5, max_cfo_hz / rate_hz))
    longest = extent(pilots)[1] - extent(pilots)[0]
    step = max(_SEGMENT_VALUES // len(read(0, 1)), 6 * longest, 4 * _MARGIN)
    found: list[Detection] = []
    settled: list[_Frame] = []  # segments overlap, and each begins with the last one's frames
    for begin in range(0, total, step):
        end = min(begin + step, total)
        origin = max(0, begin - 2 * longest - _MARGIN)
        samples = read(origin, min(total, end + 3 * longest + _MARGIN))
        segment = _Excerpt(samples, origin, total, cancel=len(pilots) > 1)
        settled = [frame for frame in settled if frame.claimed[1] > origin - longest]
        for frame in settled:
            segment.add(frame)
        finder.search(segment, begin - longest, end + (2 if end < total else 1) * longest)
        fresh = [frame for frame in segment.frames if frame.at < end and frame not in settled]
        found += [_describe(segment, frame, rate_hz) for frame in fresh]
        settled += fresh
    seen = {number for one in found if "truncated" not in one.problems for number in one.pilots}
    kept = [one for one in found if "truncated" not in one.problems or not seen & set(one.pilots)]
    return sorted(kept, key=lambda one: (one.start, one.pilots))


def _describe(segment: _Excerpt, frame: _Frame, rate_hz: float) -> Detection:
    fit, basis = frame.fit, frame.fit.basis
    others = [
        other
        for other in segment.overlapping(frame.at - 8 * frame.length, frame.at + 9 * frame.length)
        if other is not frame and other.group == basis.group and not other.problems
    ]
    neighbour = min(others, key=lambda other: abs(other.at - frame.at), default=None)
    noise = frame_fit.estimate_noise(fit, neighbour.fit if neighbour else None)
    channel, delay, received = frame_fit.estimate_links(fit)
    pilot_snr_db = _db(np.abs(channel) ** 2 / noise[:, None])
    raw = segment.take(frame.at, frame.length, frame.shifts, raw=True)
    delay, start = delay + frame.shifts[:, None], frame.start
    if frame.break_at is not None and np.isfinite(delay).all():
        # The broken part pulled the timing aside.
        late = round(float(np.median(delay)))
        delay, start = delay - late, start + late
    back = np.exp(2j * np.pi * fit.cfo * (start - frame.at - frame.shifts))
    channel = channel * back[:, None] / [pilot.rms for pilot in basis.group]
    numbers = [pilot.number for pilot in basis.group]
    order = np.argsort(numbers)
    return Detection(
        start=start,
        pilots=tuple(sorted(numbers)),
        cfo_hz=fit.cfo * rate_hz,
        channel=channel[:, order],
        delay_samples=delay[:, order],
        pilot_snr_db=pilot_snr_db[:, order],
        snr_db=_db(received / noise),
        sinad_db=_db(received / fit.noise),
        problems=frame.problems + discontinuities.sample_faults(raw, fit),
        break_at=frame.break_at,
        slip_samples=frame.slip,
    )


def _db(ratio: Real) -> Real:
    with np.errstate(divide="ignore"):
        return np.asarray(10 * np.log10(ratio))
