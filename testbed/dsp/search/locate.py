"""From a proposal to an exact place: the best start, and each antenna's own."""

import numpy as np

from testbed.dsp.search.basis import reach_for
from testbed.dsp.search.match import clearly_beats, match, significance
from testbed.dsp.search.piece import Piece, Shifts
from testbed.dsp.search.pilot import TINY, Samples, correlate, power, turn

_MAX_ANTENNA_SHIFT = 256


def climb(
    piece: Piece, wave: Samples, at: int, periods: tuple[int, ...], max_offset: float
) -> tuple[int, float]:
    """The best start and offset near `at`, or a period of the pilot away."""
    n, offset = len(wave), 0.0
    steps = np.array([0, -1, 1, -2, 2, *(sign * lag for lag in periods[:1] for sign in (-1, 1))])
    for _ in range(32):
        scores, offsets = np.hstack(
            [
                match(np.stack([piece.take(at + int(k), n) for k in part]), wave, max_offset)
                for part in np.array_split(steps, len(steps) if n * piece.antennas > 1e5 else 1)
            ]
        )
        doubtful = (np.abs(offsets) > abs(offsets[0]) + 0.5 / n) | (np.abs(steps) > 2)
        convincing = clearly_beats(scores, scores[:1], steps + 0.0, piece.antennas, n)
        best = int((scores * (convincing | ~doubtful)).argmax())
        at, offset = at + int(steps[best]), float(offsets[best])
        if abs(steps[best]) < 2:
            break
    return at, offset


def is_there(samples: Samples, wave: Samples, offset: float) -> bool:
    return bool(significance(samples[None], wave, np.array([offset]))[0] >= 1)


def profile(piece: Piece, wave: Samples, at: int, reach: int) -> Samples:
    """Each antenna's correlation coefficient with `wave`, within `reach` of `at`."""
    n = len(wave)
    samples = piece.take(at - reach, n + 2 * reach)
    samples -= samples.mean(1, keepdims=True)
    scale = np.sqrt(power(samples).mean(1, keepdims=True) * n * power(wave).sum() + TINY)
    return np.asarray(correlate(samples, wave)[:, n - 1 : n + 2 * reach] / scale)


def antenna_shifts(piece: Piece, wave: Samples, at: int, offset: float, limit: int) -> Shifts:
    """Whole-sample delays of the antennas that are too far out for the taps to follow."""
    shifts = np.zeros(piece.antennas, np.intp)
    reach, span = reach_for(len(wave)), min(len(wave) // 3, _MAX_ANTENNA_SHIFT, limit)
    if piece.antennas == 1 or span <= reach // 2:
        return shifts
    shares = power(profile(piece, wave * turn(offset, len(wave)), at, span))
    near = shares[:, span - reach // 2 : span + reach // 2 + 1].max(1)
    for antenna in np.flatnonzero(shares.max(1) > 1.5 * near):
        shift = int(shares[antenna].argmax()) - span
        there, here = (
            is_there(piece.take(at + lag, len(wave))[antenna, None], wave, offset)
            for lag in (shift, 0)
        )
        # An antenna that hears the pilot in both places has a slip or an echo, not a delay.
        if there and not here:
            shifts[antenna] = shift
    return shifts
