"""Finds every occurrence of known pilots in a capture, a piece at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from testbed.dsp.search.basis import Group, extent
from testbed.dsp.search.faults import has_gap, is_clipped
from testbed.dsp.search.frames import Framer
from testbed.dsp.search.measure import measure_links, measure_noise
from testbed.dsp.search.piece import Frame, Piece
from testbed.dsp.search.pilot import Pilot, Reals, Samples
from testbed.dsp.search.scan import Proposal, Scanner

_PIECE_VALUES = 1 << 16
_MARGIN = 512
Reader = Callable[[int, int], Samples]


@dataclass(frozen=True, eq=False)
class Detection:
    """One frame: the pilots that arrived with the same start and carrier offset."""

    start: int  # the sample of the capture on which sample 0 of the pilots falls
    pilots: tuple[int, ...]
    cfo_hz: float  # positive when the capture turns as exp(+j2πft)
    channel: Samples  # (antennas, pilots): capture units per pilot unit, with its phase at `start`
    delay_samples: Reals  # (antennas, pilots): of the strongest path, after `start`
    pilot_snr_db: Reals  # (antennas, pilots)
    snr_db: Reals  # (antennas,): all pilots, over noise
    sinad_db: Reals  # (antennas,): all pilots, over noise, distortion and interference
    problems: tuple[str, ...]  # of slip, jump, partial, truncated, gap and clipped
    break_at: int | None  # the sample of the capture at which it slipped or stopped
    slip_samples: int | None  # negative when samples were lost

    @property
    def valid(self) -> bool:
        return not self.problems

    @property
    def gain_db(self) -> Reals:
        return _db(np.abs(self.channel) ** 2)


def find_pilots(
    read: Reader,
    total: int,
    pilots: Sequence[Pilot],
    rate_hz: float,
    max_cfo_hz: float | None = None,
) -> list[Detection]:
    """The frames in a capture of `total` samples, in time order.

    `read(start, stop)` gives (antennas, samples). A frame cut by an end of the capture is listed
    only if its pilots have no other.
    """
    max_offset = 0.5 if max_cfo_hz is None else min(0.5, max_cfo_hz / rate_hz)
    found = [
        _describe(piece, frame, rate_hz)
        for piece, frame in _search(read, total, tuple(pilots), max_offset)
    ]
    seen = {number for one in found if "truncated" not in one.problems for number in one.pilots}
    kept = [one for one in found if "truncated" not in one.problems or not seen & set(one.pilots)]
    return sorted(kept, key=lambda one: (one.start, one.pilots))


def _search(
    read: Reader, total: int, pilots: Group, max_offset: float
) -> Iterator[tuple[Piece, Frame]]:
    """Pieces overlap, and each begins with the frames that the one before settled."""
    scanners = [Scanner(pilot, max_offset) for pilot in pilots]
    framer = Framer(pilots, max_offset)
    longest = extent(pilots)[1] - extent(pilots)[0]
    step = max(_PIECE_VALUES // len(read(0, 1)), 6 * longest, 4 * _MARGIN)
    settled: list[Frame] = []
    for begin in range(0, total, step):
        end = min(begin + step, total)
        origin = max(0, begin - 2 * longest - _MARGIN)
        samples = read(origin, min(total, end + 3 * longest + _MARGIN))
        piece = Piece(samples, origin, total, peel=len(pilots) > 1)
        settled = [frame for frame in settled if frame.claimed[1] > origin - longest]
        for frame in settled:
            piece.add(frame)
        first, last = begin - longest, end + (2 if end < total else 1) * longest
        for _ in pilots:  # each round can uncover a pilot that lay beneath another
            stretch, before = piece.take(first, last - first), len(piece.frames)
            proposals = [one for scanner in scanners for one in scanner.propose(stretch, first)]
            _accept(piece, framer, proposals)
            if len(pilots) == 1 or len(piece.frames) == before:
                break
            if not _untangle(piece, framer, settled) and _all_heard(piece, pilots):
                break
        fresh = [frame for frame in piece.frames if frame.at < end and frame not in settled]
        yield from ((piece, frame) for frame in fresh)
        settled += fresh


def _accept(piece: Piece, framer: Framer, proposals: list[Proposal]) -> None:
    """Best first, so that a frame claims its samples before its own sidelobes can."""
    by_start: dict[int, dict[Pilot, float]] = defaultdict(dict)
    for one in proposals:
        for near in range(-2, 3):
            by_start[one.at - one.pilot.lead + near][one.pilot] = one.score

    def merit(one: Proposal) -> tuple[float, float]:
        together = by_start[one.at - one.pilot.lead] | {one.pilot: one.score}
        return sum(together.values()), one.score

    waiting = sorted(proposals, key=merit, reverse=True)
    for allow_overlap in (False, True):
        for proposal in waiting:
            if frame := framer.examine(piece, proposal, allow_overlap):
                piece.add(frame)


def _all_heard(piece: Piece, pilots: Group) -> bool:
    return all(len(frame.fit.basis.group) == len(pilots) for frame in piece.frames)


def _untangle(piece: Piece, framer: Framer, settled: list[Frame]) -> bool:
    """Fits overlapping frames in turn, each with the others taken out. False if there are none."""

    def is_tangled(frame: Frame) -> bool:
        near = piece.overlapping(*frame.claimed)
        return any(set(other.fit.basis.group) - set(frame.fit.basis.group) for other in near)

    tangled = [frame for frame in piece.frames if frame not in settled and is_tangled(frame)]
    for _ in range(3):
        refitted = []
        for frame in tangled:
            piece.remove(frame)
            if better := framer.judge(piece, frame):
                piece.add(better)
                refitted.append(better)
        tangled = refitted
    return bool(tangled)


def _describe(piece: Piece, frame: Frame, rate_hz: float) -> Detection:
    fit, basis = frame.fit, frame.fit.basis
    others = [
        other
        for other in piece.overlapping(frame.at - 8 * frame.length, frame.at + 9 * frame.length)
        if other is not frame and other.fit.basis.group == basis.group and not other.problems
    ]
    neighbour = min(others, key=lambda other: abs(other.at - frame.at), default=None)
    noise = measure_noise(fit, neighbour.fit if neighbour else None)
    links = measure_links(fit)
    raw = piece.take_raw(frame.at, frame.length, frame.shifts)
    inside = raw[:, basis.rows.start - basis.reach : basis.rows.stop + basis.reach]
    problems = (
        frame.problems + ("gap",) * has_gap(raw, fit) + ("clipped",) * is_clipped(inside, fit)
    )
    delay, start = links.delay + frame.shifts[:, None], frame.start
    if (
        frame.break_at is not None and np.isfinite(delay).all()
    ):  # its broken part pulled the search aside
        late = round(float(np.median(delay)))
        delay, start = delay - late, start + late
    back = np.exp(2j * np.pi * fit.offset * (start - frame.at - frame.shifts))
    channel = links.channel * back[:, None] / [pilot.rms for pilot in basis.group]
    numbers = [pilot.number for pilot in basis.group]
    order = np.argsort(numbers)
    return Detection(
        start=start,
        pilots=tuple(sorted(numbers)),
        cfo_hz=fit.offset * rate_hz,
        channel=channel[:, order],
        delay_samples=delay[:, order],
        pilot_snr_db=_db(np.abs(links.channel) ** 2 / noise[:, None])[:, order],
        snr_db=_db(links.received / noise),
        sinad_db=_db(links.received / fit.noise),
        problems=problems,
        break_at=frame.break_at,
        slip_samples=frame.slip,
    )


def _db(ratio: Reals) -> Reals:
    with np.errstate(divide="ignore"):
        return np.asarray(10 * np.log10(ratio))
