"""Decides whether a proposal is a frame, which pilots are in it, and whether it is whole."""

import functools
from dataclasses import replace

import numpy as np

from testbed.dsp.search.basis import Group, build_basis, distinct_reach, extent, reach_for
from testbed.dsp.search.breaks import Break, find_break, misfit_in_two
from testbed.dsp.search.fit import MAX_DRIFT, fit_drift, fit_frame, share_one_carrier
from testbed.dsp.search.locate import antenna_shifts, climb, is_there, profile
from testbed.dsp.search.match import match
from testbed.dsp.search.piece import Frame, Piece
from testbed.dsp.search.pilot import Pilot, Samples, power, turn
from testbed.dsp.search.scan import Proposal

MIN_PILOT_SAMPLES = 10
# Less of a pilot than this may be a preamble that it shares with some other waveform.
_LEAST_SHARE = 1 / 3
# What a fit leaves of a strong frame can resemble another pilot.
_FAINTEST_BENEATH = 1e-3
_END_SLACK = 2


class Framer:
    def __init__(self, pilots: Group, max_offset: float) -> None:
        self._pilots, self._max_offset = pilots, max_offset
        self._distinct = distinct_reach(pilots)
        self._basis = functools.lru_cache(maxsize=2 * len(pilots))(build_basis)

    def examine(self, piece: Piece, proposal: Proposal, allow_overlap: bool) -> Frame | None:
        pilot, at = proposal.pilot, proposal.at
        if not (part := _usable(piece, pilot, at, allow_overlap)):
            return None
        wave = pilot.samples[part[0] : part[1]]
        periods = pilot.periods if len(wave) == len(pilot) else ()
        at, offset = climb(piece, wave, at + part[0], periods, self._max_offset)
        at -= part[0]
        if not (part := _usable(piece, pilot, at, allow_overlap)):
            return None
        wave = pilot.samples[part[0] : part[1]]
        if not is_there(piece.take(at + part[0], len(wave)), wave, offset):
            return None
        shifts = antenna_shifts(piece, wave, at + part[0], offset, self._distinct)
        middle = int(np.sort(shifts)[(len(shifts) - 1) // 2])
        at, shifts = at + middle, shifts - middle
        samples = piece.take(at, len(pilot), shifts)
        fit = fit_frame(samples, self._basis((pilot,), *part), offset)
        frame = Frame(at, shifts, fit, part, (at + part[0], at + part[1]), at)
        beneath = [power(f.fit.model).mean() for f in piece.overlapping(*frame.claimed)]
        if power(fit.model).mean() < _FAINTEST_BENEATH * max(beneath, default=0):
            return None
        for other in self._pilots:
            if other is not pilot:
                frame = self._join(piece, frame, other)
        return self.judge(piece, frame)

    def judge(self, piece: Piece, frame: Frame) -> Frame | None:
        """Fits a frame afresh, and marks it if it is broken. None if too little of it is there."""
        at, (first, last), group = frame.at, frame.tried, frame.fit.basis.group
        samples = piece.take(at, frame.length, frame.shifts)
        plain = fit_frame(samples, self._basis(group, first, last), frame.fit.offset)
        fit, found = fit_drift(samples, plain), find_break(samples, plain)
        if found and found.shift and abs(found.shift) <= MAX_DRIFT * frame.length + 0.8:
            # A long frame from a clock that drifts also has its halves out of step.
            guess = found.shift * (-2 if found.head_is_whole else 2) / (last - first)
            fit = min(fit, fit_drift(samples, plain, guess), key=lambda one: one.misfit)
        if found and fit.drift and fit.misfit < misfit_in_two(samples, plain, found):
            found = None
        problems: tuple[str, ...] = ()
        if at + first <= 0 < first or (at + last >= piece.total and last < frame.length):
            problems = ("truncated",)
        elif last - first < frame.length:
            problems = ("partial",)
        frame = Frame(at, frame.shifts, fit, frame.tried, (at + first, at + last), at, problems)
        return _broken(samples, frame, found) if found else frame

    def _join(self, piece: Piece, frame: Frame, other: Pilot) -> Frame:
        """The frame with another pilot in it, if that has the same start and carrier."""
        group, n = (*frame.fit.basis.group, other), len(other)
        at = frame.start + other.lead
        if not (part := _usable(piece, other, at, frame.tried != (0, frame.length))):
            return frame
        piece.add(frame)
        reach = max(2, reach_for(n, len(group)) // 2)
        wave = other.samples[part[0] : part[1]] * turn(frame.fit.offset, part[1] - part[0])
        lag = int(power(profile(piece, wave, at + part[0], reach)).sum(0).argmax()) - reach
        samples = piece.take(at + part[0] + lag, len(wave), frame.shifts)
        piece.remove(frame)
        if not is_there(samples, wave, float(match(samples[None], wave, 0.5 / n)[1][0])):
            return frame
        begin, end = extent(group)
        at = frame.start + begin
        first, last = frame.claimed[0] - at, frame.claimed[1] - at
        first = 0 if frame.tried[0] == part[0] == 0 else first
        last = end - begin if (frame.tried[1], part[1]) == (frame.length, n) else last
        samples = piece.take(at, end - begin, frame.shifts)
        fit = fit_frame(samples, self._basis(group, first, last), frame.fit.offset)
        if not share_one_carrier(fit) and not find_break(samples, fit):
            return frame
        return Frame(at, frame.shifts, fit, (first, last), (at + first, at + last), at)


def _usable(piece: Piece, pilot: Pilot, at: int, allow_overlap: bool) -> tuple[int, int] | None:
    """The part of a pilot at `at` that is in the capture and still free, if that is enough."""
    n, slack = len(pilot), max(2, reach_for(len(pilot)))
    first, last = piece.unclaimed(pilot, at)
    first, last = (0 if first <= slack else first), (n if last >= n - slack else last)
    if last - first < n and not allow_overlap:
        return None
    if at < -_END_SLACK:
        first = max(first, -at)
    if at + n > piece.total + _END_SLACK:
        last = min(last, piece.total - at)
    enough = last - first >= max(_LEAST_SHARE * n, MIN_PILOT_SAMPLES)
    return (first, last) if enough and pilot.samples[first:last].any() else None


def _broken(samples: Samples, frame: Frame, found: Break) -> Frame | None:
    """Measured on its whole part, and placed by its head."""
    at, basis = frame.at, frame.fit.basis
    energy = power(basis.waves).sum(0)
    least = energy.sum() * (_LEAST_SHARE if found.shift is None else 0.1)
    whole, fit = frame.tried, frame.fit
    cut: Break | None = found
    while cut:  # what is left may be broken again
        whole = (whole[0], cut.at) if cut.head_is_whole else (cut.at, whole[1])
        if whole[1] - whole[0] < MIN_PILOT_SAMPLES or energy[whole[0] : whole[1]].sum() < least:
            return None
        fit = fit_frame(samples, build_basis(basis.group, *whole), cut.offset)
        cut = find_break(samples, fit)
    frame = replace(frame, fit=fit, break_at=at + found.at)
    problems = tuple(problem for problem in frame.problems if problem == "truncated")
    if found.shift is None:
        return replace(
            frame, claimed=(at + whole[0], at + whole[1]), problems=(*problems, "partial")
        )
    if found.shift == 0:
        return replace(frame, problems=(*problems, "jump"))
    head, tail = (at, at + found.shift) if found.head_is_whole else (at + found.shift, at)
    claimed = min(head, at + whole[0]), max(tail + frame.length, at + whole[1])
    return replace(
        frame, claimed=claimed, head_at=head, slip=tail - head, problems=(*problems, "slip")
    )
