"""Faults within a frame: sample slips, gain or phase steps, missing parts, gaps and clipping."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from testbed.dsp.search.coarse import matched_filter
from testbed.dsp.search.frame_fit import FrameFit, build_basis, fit_frame
from testbed.dsp.search.pilot import TINY, correlate, phase_ramp, power
from testbed.model.arrays import Complex, Real

_BLOCKS = 48
_MIN_LLR = 14.0  # the log-likelihood ratio that a slip or a missing part needs
_JUMP_RATIO = 6.0  # how many times a jump must raise the residual to count
_FULL_SCALES = (1.0, *(2.0**bits - less for bits in (7, 11, 15) for less in (0, 1)))
_GAP_SAMPLES = 8


@dataclass(frozen=True)
class Discontinuity:
    """The place where a frame stops following its pilot, and what the other part does."""

    at: int  # the sample, counted from the frame's start
    head_is_whole: bool  # if false, the tail is the part that lies where it was expected
    shift: int | None  # how much later the other part lies: 0 after a jump, None if it is missing
    cfo: float  # the CFO of the whole part


def find_discontinuity(samples: Complex, fit: FrameFit) -> Discontinuity | None:
    """Find a slip, a missing part, or a step in gain or phase that ruins the fit of `samples`."""
    change = _change_of_channel(fit)
    if change is None:
        return None
    y = samples[:, fit.basis.rows] - samples[:, fit.basis.rows].mean(1, keepdims=True)
    y = y / np.sqrt(power(y).mean(1, keepdims=True) + TINY)
    cuts = (*_ends_of_best_stretch(y, fit), change)
    found = [one for cut in cuts if (one := _break_near(y, fit, cut))]
    cost_of_a_jump = fit.cost - len(y) * np.log(_JUMP_RATIO)
    for one in sorted(found, key=lambda one: one.shift == 0):
        if one.shift != 0 or split_cost(samples, fit, one) < cost_of_a_jump:
            return one
    return None


def split_cost(samples: Complex, fit: FrameFit, found: Discontinuity) -> float:
    """Return the fit's cost with one channel before the discontinuity and another after it."""
    basis = fit.basis
    sides = (basis.rows.start, found.at), (found.at, basis.rows.stop)
    fits = [
        fit_frame(samples, build_basis(basis.group, first, last), found.cfo)
        for first, last in sides
        if last - first >= 4
    ]
    weights = [part.residual.shape[1] for part in fits]
    return float(np.log(np.average([part.noise for part in fits], 0, weights)).sum())


def _break_near(y: Complex, fit: FrameFit, cut: int) -> Discontinuity | None:
    """Predict one side of `cut` from the other, and test if it is moved, missing or scaled."""
    rows = fit.basis.rows
    sides = [slice(0, cut), slice(cut, y.shape[1])]
    near = [_match_side(y, fit, side) for side in sides]
    head_is_whole = near[0][0] > near[1][0]
    whole, other = sides if head_is_whole else reversed(sides)
    _, cfo = max(near)
    y = y * phase_ramp(-cfo, y.shape[1])
    expected = _predict_from(y, fit, whole)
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
    # The other part's amplitude where it should lie, and how far that falls short.
    per_antenna = power(expected[:, rows][:, other]).sum(1) + TINY
    amplitude = np.sqrt((power(inner[:, here]) / per_antenna).sum())
    shortfall = np.sqrt(max(present[here], 0)) - amplitude
    noise = left[0] / (count * len(y))

    if (
        count * np.log(left[0] / left[1]) > _MIN_LLR + np.log1p(abs(shifts[best])) * 2
        and pooled[best] > 0.6 * present[best]
        and explained[best] > 0.5 * (present[here] - explained[here]) * (abs(shifts[best]) > 3)
    ):
        shift = int(shifts[best])
        moved = ndimage.shift(expected, (0, shift), order=0) * inner[:, best].sum() / present[best]
    elif amplitude**2 < 0.12 * present[here] and shortfall**2 > _MIN_LLR * noise:
        shift, moved = None, np.zeros_like(expected)
    elif abs((gain := inner[:, here].sum() / (present[here] + TINY)) - 1) > 0.25:
        shift, moved = 0, expected * gain
    else:
        return None
    favour = np.cumsum(power(y - moved[:, rows]).sum(0) - power(y - expected[:, rows]).sum(0))
    at = int(favour.argmax() if head_is_whole else favour.argmin()) + 1
    return Discontinuity(rows.start + at, head_is_whole, shift, cfo)


def _change_of_channel(fit: FrameFit) -> int | None:
    """Return the row, if any, where a change of channel would explain far more of the frame."""
    basis = fit.basis
    antennas, n = fit.residual.shape
    size = max(4, n // _BLOCKS)
    blocks = n // size
    if blocks < 4 or not len(basis.values):
        return None

    def split(values: Complex) -> Complex:
        return values[:, : blocks * size].reshape(len(values), blocks, size).swapaxes(0, 1)

    weight = fit.noise[:, None] ** -0.5
    residual, model = split(fit.residual * weight), split(fit.model * weight)
    signal = power(model).sum((1, 2))
    share = np.cumsum(signal)[:-1] / (signal.sum() + TINY)
    time = np.arange(1, blocks) / blocks
    balance = np.maximum(share * (1 - share), time * (1 - time))
    # The running sum of the residual against the columns stays small if nothing changes.
    inner = residual.conj() @ split(basis.columns[:, basis.rows]).swapaxes(1, 2)
    running = np.cumsum(inner, 0)[:-1] @ (basis.vectors / np.sqrt(basis.values))
    freedom = antennas * len(basis.values)
    any_change = power(running).sum((1, 2)) / balance - freedom
    along = np.cumsum((residual * model.conj()).sum((1, 2)))[:-1]
    gain_change = power(along) / (balance * signal.sum() + TINY)
    change = np.maximum(
        any_change * (any_change > 5 * np.sqrt(freedom) + 8), gain_change * (gain_change > 9)
    )
    best = int(change.argmax())
    return (best + 1) * size if change[best] > 0.01 * signal.sum() * balance[best] else None


def _ends_of_best_stretch(y: Complex, fit: FrameFit) -> list[int]:
    """Return the ends, inside the frame, of the stretch that best matches a one-tap pilot."""
    n = y.shape[1]
    edges = np.linspace(0, n, min(_BLOCKS, n // 4) + 1).astype(int)
    y = y * phase_ramp(-fit.cfo, n)
    match_by_ends = np.zeros((len(edges), len(edges)))
    for wave in fit.basis.waves[:, fit.basis.rows]:
        running = np.cumsum([*(y * wave.conj()), power(wave)], 1)
        running = np.pad(running, ((0, 0), (1, 0)))[:, edges]
        between = running[:, None] - running[:, :, None]
        match_by_ends += power(between[:-1]).sum(0) / (np.abs(between[-1]) + 1)
    first, last = np.sort(edges[list(divmod(int(match_by_ends.argmax()), len(edges)))])
    ends = sorted([(first, first), (n - last, last)], reverse=True)
    return [int(end) for outside, end in ends if 8 <= outside <= n - 8]


def _match_side(y: Complex, fit: FrameFit, side: slice) -> tuple[float, float]:
    """Return the score and CFO of one side alone, since a slip's phase jump biases the frame's."""
    window = (y * phase_ramp(-fit.cfo, y.shape[1]))[None, :, side]
    # Both are shifted by a quarter of the sample rate, so that removing DC cannot remove the pilot.
    quarter = phase_ramp(0.25, window.shape[2])
    score, cfo = max(
        (float(scores[0]), float(cfos[0]))
        for wave in fit.basis.waves[:, fit.basis.rows]
        for scores, cfos in [matched_filter(window * quarter, wave[side] * quarter, 2 / y.shape[1])]
    )
    return score, fit.cfo + cfo


def _predict_from(y: Complex, fit: FrameFit, side: slice) -> Complex:
    """Return the whole frame as one side predicts it, from the taps that stand above the noise."""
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


def sample_faults(samples: Complex, fit: FrameFit) -> tuple[str, ...]:
    """Return which of "gap" and "clipped" show in a frame's raw samples."""
    checks = {"gap": _has_gap, "clipped": _is_clipped}
    return tuple(fault for fault, check in checks.items() if check(samples, fit))


def _is_clipped(samples: Complex, fit: FrameFit) -> bool:
    """Return whether raw samples pile up at their extremes, as the full scale is rarely known.

    A pilot with few levels piles up too, but then nothing is left over from the fit.
    """
    imperfect = fit.noise > 1e-5 * power(fit.model).mean(1)
    for row in samples[imperfect, slice(*fit.basis.span)]:
        parts = np.sort(np.concatenate([row.real, row.imag]))
        top, bottom = _count_at_top(parts), _count_at_top(-parts[::-1])
        at_rail = top * (parts[-1] in _FULL_SCALES) + bottom * (-parts[0] in _FULL_SCALES)
        if max(top, bottom) >= 6 or min(top, bottom) >= 4 or at_rail >= 2:
            return True
        if _count_at_top(np.sort(np.abs(row))) >= 8:
            return True
    return False


def _count_at_top(ascending: Real) -> int:
    """Return how many values share the largest level, or 0 unless far more than share the next."""
    margin = 3e-7 * abs(ascending[-1])
    below = int(np.searchsorted(ascending, ascending[-1] - margin))
    count = len(ascending) - below
    if count == 1 or not below:
        return 0
    next_count = below - int(np.searchsorted(ascending, ascending[below - 1] - margin))
    return count if count > 1.5 * next_count else 0


def _has_gap(samples: Complex, fit: FrameFit) -> bool:
    """Return whether zeros stand in for lost samples where the pilot should be received."""
    silent = ~samples[:, fit.basis.rows].any(0)
    if silent.sum() < _GAP_SAMPLES:
        return False
    window = np.ones(_GAP_SAMPLES) / _GAP_SAMPLES
    expected = power(fit.model).sum(0)
    step = np.abs(samples[samples != 0]).min(initial=np.inf)
    loud = np.convolve(expected, window, "valid") > max(0.2 * expected.mean(), step**2)
    return bool((loud & (np.convolve(silent, window, "valid") > 0.99)).any())
