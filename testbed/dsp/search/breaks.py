"""Finds the place where a frame stops following its pilot, and where it goes on."""

from dataclasses import dataclass

import numpy as np

from testbed.dsp.search.basis import build_basis
from testbed.dsp.search.fit import Fit, fit_frame
from testbed.dsp.search.match import match
from testbed.dsp.search.pilot import TINY, Reals, Samples, correlate, power, turn

_BLOCKS = 48
_EVIDENCE = 14.0  # as a log-likelihood ratio
_JUMP = 6.0  # how many times a jump must raise the leftover to count


@dataclass(frozen=True)
class Break:
    at: int  # counted in the frame
    head_is_whole: bool  # or else the tail is the part that lies where it was expected
    shift: int | None  # how much later the other part lies: 0 after a jump, None if it is missing
    offset: float  # the carrier offset of the whole part


def find_break(samples: Samples, fit: Fit) -> Break | None:
    """A slip, a missing part, or a jump in gain or phase that ruins the fit."""
    change = _change_of_channel(fit)
    if change is None:
        return None
    y = samples[:, fit.basis.rows] - samples[:, fit.basis.rows].mean(1, keepdims=True)
    y = y / np.sqrt(power(y).mean(1, keepdims=True) + TINY)
    cuts = (*_ends_of_best_stretch(y, fit), change)
    found = [one for cut in cuts if (one := _break_near(y, fit, cut))]
    for one in sorted(found, key=lambda one: one.shift == 0):
        if one.shift != 0 or misfit_in_two(samples, fit, one) < fit.misfit - len(y) * np.log(_JUMP):
            return one
    return None


def misfit_in_two(samples: Samples, fit: Fit, found: Break) -> float:
    """The misfit if the frame has one channel before the break and another after it."""
    basis = fit.basis
    sides = (basis.rows.start, found.at), (found.at, basis.rows.stop)
    fits = [
        fit_frame(samples, build_basis(basis.group, first, last), found.offset)
        for first, last in sides
        if last - first >= 4
    ]
    weights = [part.rest.shape[1] for part in fits]
    return float(np.log(np.average([part.noise for part in fits], 0, weights)).sum())


def _break_near(y: Samples, fit: Fit, cut: int) -> Break | None:
    """Predicts one side from the other, and looks for it where it should be and elsewhere."""
    rows = fit.basis.rows
    sides = [slice(0, cut), slice(cut, y.shape[1])]
    near = [_match_side(y, fit, side) for side in sides]
    head_is_whole = near[0][0] > near[1][0]
    (whole, other), offset = sides[:: 1 if head_is_whole else -1], max(near)[1]
    y = y * turn(-offset, y.shape[1])
    expected = _extend(y, fit, whole)
    energy = power(expected).sum(0)

    inner = correlate(y[:, other], expected)
    present = correlate(np.ones(other.stop - other.start, complex), energy + 0j).real
    shifts = np.arange(len(present)) - (len(energy) - 1) + rows.start + other.start
    here = int(np.flatnonzero(shifts == 0)[0])
    pooled = np.abs(inner.sum(0))
    explained = pooled**2 / (present + 1e-6 * energy.sum() + TINY)
    best = int((explained * (1 - 0.05 * np.abs(shifts) / len(energy))).argmax())
    total, count = power(y[:, other]).sum(), other.stop - other.start
    left = np.maximum(total - explained[[here, best]], 1e-6 * total) + TINY
    loudness = np.sqrt((power(inner[:, here]) / _own(expected, rows.start, other)).sum())

    if (
        count * np.log(left[0] / left[1]) > _EVIDENCE + np.log1p(abs(shifts[best])) * 2
        and pooled[best] > 0.6 * present[best]
        and explained[best] > 0.5 * (present[here] - explained[here]) * (abs(shifts[best]) > 3)
    ):
        shift = int(shifts[best])
        moved = _moved(expected, shift) * inner[:, best].sum() / present[best]
    elif _has_vanished(float(loudness) ** 2, present[here], left[0] / (count * len(y))):
        shift, moved = None, np.zeros_like(expected)
    elif abs((gain := inner[:, here].sum() / (present[here] + TINY)) - 1) > 0.25:
        shift, moved = 0, expected * gain
    else:
        return None
    favour = np.cumsum(power(y - moved[:, rows]).sum(0) - power(y - expected[:, rows]).sum(0))
    at = int(favour.argmax() if head_is_whole else favour.argmin()) + 1
    return Break(rows.start + at, head_is_whole, shift, offset)


def _change_of_channel(fit: Fit) -> int | None:
    """The row at which two channels, one before and one after, would explain far more than one."""
    basis = fit.basis
    antennas, n = fit.rest.shape
    size = max(4, n // _BLOCKS)
    blocks = n // size
    if blocks < 4 or not len(basis.values):
        return None

    def split(values: Samples) -> Samples:
        return values[:, : blocks * size].reshape(len(values), blocks, size).swapaxes(0, 1)

    weight = fit.noise[:, None] ** -0.5
    rest, model = split(fit.rest * weight), split(fit.model * weight)
    signal = power(model).sum((1, 2))
    share = np.cumsum(signal)[:-1] / (signal.sum() + TINY)
    time = np.arange(1, blocks) / blocks
    balance = np.maximum(share * (1 - share), time * (1 - time))
    # The running sum of the leftover against the columns stays small if nothing changes.
    inner = rest.conj() @ split(basis.columns[:, basis.rows]).swapaxes(1, 2)
    running = np.cumsum(inner, 0)[:-1] @ (basis.vectors / np.sqrt(basis.values))
    freedom = antennas * len(basis.values)
    any_change = power(running).sum((1, 2)) / balance - freedom
    along = np.cumsum((rest * model.conj()).sum((1, 2)))[:-1]
    gain_change = power(along) / (balance * signal.sum() + TINY)
    change = np.maximum(
        any_change * (any_change > 5 * np.sqrt(freedom) + 8), gain_change * (gain_change > 9)
    )
    best = int(change.argmax())
    return (best + 1) * size if change[best] > 0.01 * signal.sum() * balance[best] else None


def _ends_of_best_stretch(y: Samples, fit: Fit) -> list[int]:
    """Where the stretch that best matches a plain pilot ends, if not with the frame."""
    n = y.shape[1]
    edges = np.linspace(0, n, min(_BLOCKS, n // 4) + 1).astype(int)
    y = y * turn(-fit.offset, n)
    match_by_ends = np.zeros((len(edges), len(edges)))
    for wave in fit.basis.waves[:, fit.basis.rows]:
        running = np.pad(np.cumsum([*(y * wave.conj()), power(wave)], 1), ((0, 0), (1, 0)))[
            :, edges
        ]
        between = running[:, None] - running[:, :, None]
        match_by_ends += power(between[:-1]).sum(0) / (np.abs(between[-1]) + 1)
    first, last = np.sort(edges[list(divmod(int(match_by_ends.argmax()), len(edges)))])
    ends = sorted([(first, first), (n - last, last)], reverse=True)
    return [int(end) for outside, end in ends if 8 <= outside <= n - 8]


def _match_side(y: Samples, fit: Fit, side: slice) -> tuple[float, float]:
    """The score and the offset of one side alone: a slip's jump in phase misleads the whole."""
    window = (y * turn(-fit.offset, y.shape[1]))[None, :, side]
    # Turned by a quarter, so that taking out the mean cannot take out the pilot.
    quarter = turn(0.25, window.shape[2])
    score, offset = max(
        (float(scores[0]), float(offsets[0]))
        for wave in fit.basis.waves[:, fit.basis.rows]
        for scores, offsets in [match(window * quarter, wave[side] * quarter, 2 / y.shape[1])]
    )
    return score, fit.offset + offset


def _extend(y: Samples, fit: Fit, side: slice) -> Samples:
    """The whole frame as one side predicts it, from the taps that stand clear of the noise."""
    columns = fit.basis.columns[: len(fit.basis.group) * fit.basis.width]
    known = columns[:, fit.basis.rows][:, side]
    gram, inner = known.conj() @ known.T, y[:, side] @ known.conj().T
    own = gram.diagonal().real + TINY
    taps = np.zeros_like(inner)
    for antenna, strength in enumerate(power(inner) / own):
        noise = max(0.0, power(y[antenna, side]).sum() - strength.max()) / known.shape[1]
        kept = np.flatnonzero(strength >= min(8 * noise, strength.max()))
        ridge = gram[np.ix_(kept, kept)] + 0.02 * own.max() * np.eye(len(kept))
        taps[antenna, kept] = np.linalg.solve(ridge, inner[antenna, kept])
    return np.asarray(taps @ columns)


def _own(expected: Samples, first: int, side: slice) -> Reals:
    return np.asarray(power(expected[:, first:][:, side]).sum(1) + TINY)


def _has_vanished(found: float, expected: float, noise: float) -> bool:
    missing = (np.sqrt(max(expected, 0)) - np.sqrt(found)) ** 2
    return bool(found < max(0.12 * expected, 0) and missing > _EVIDENCE * noise)


def _moved(values: Samples, shift: int) -> Samples:
    n = values.shape[1]
    return np.pad(values, ((0, 0), (n, n)))[:, n - shift : 2 * n - shift]
