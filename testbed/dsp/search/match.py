"""How well windows of a capture match a pilot through one path, and whether chance could do it."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from testbed.dsp.search.pilot import TINY, Reals, Samples, power, turn

_FALSE_ALARM = 1e-10  # for one start, at no carrier offset
_DIRECTIONS = 4
_FRACTIONS = (0, -0.25, 0.25, -0.5, 0.5)


def match(windows: Samples, pilot: Samples, max_offset: float) -> tuple[Reals, Reals]:
    """The log-likelihood ratio in white noise, and the best offset, of each window.

    `windows` is (count, antennas, len(pilot)). The ratio is -n Σ ln(1 - ρ²) over the antennas,
    where ρ² is the share of an antenna's energy that the pilot explains.
    """
    n = len(pilot)
    windows = windows - windows.mean(-1, keepdims=True)
    scale = np.sqrt(power(windows).sum(-1, keepdims=True) * power(pilot).sum() + TINY)
    products = windows * (pilot.conj() / scale)
    size = fft.next_fast_len(3 * n)
    spectrum = power(fft.fft(products.astype(np.complex64), size)).sum(1)
    distance = np.abs(fft.fftfreq(size))
    # A zero-stuffed pilot matches equally at several offsets: take the smallest.
    peak = (spectrum * ((1 - distance / 2) * (distance <= max_offset + 0.5 / size))).argmax(1)
    rows = np.arange(len(windows))
    left, top, right = (spectrum[rows, (peak + k) % size].astype(float) ** 0.2 for k in (-1, 0, 1))
    between = np.clip((right - left) / np.maximum(4 * top - 2 * left - 2 * right, TINY), -0.5, 0.5)
    offsets = np.clip(((peak + between) / size + 0.5) % 1 - 0.5, -max_offset, max_offset)
    shares = power(products @ turn(-offsets, n)[:, :, None])[..., 0]
    return -n * np.log1p(-np.minimum(shares, 1 - 1e-4)).sum(1), offsets


def worth_testing(antennas: int, n: int) -> float:
    """A ratio from `match` that white noise passes a few times in a hundred."""
    return float(special.gammainccinv(antennas, 1e-2 / n))


def significance(windows: Samples, pilot: Samples, offsets: Reals) -> Reals:
    """The evidence for the pilot in each window, over the evidence needed: a match from 1 up.

    A doubtful window is tried again by halves, in case it slipped, and a short pilot antenna by
    antenna, in case their delays differ.
    """
    _, antennas, n = windows.shape
    value = _evidence(windows, pilot, offsets)
    doubtful = (value > 0.2) & (value < 1)
    if doubtful.any():
        windows, offsets, half = windows[doubtful], offsets[doubtful], int(0.45 * n)
        halves = (slice(half), slice(-half, None)) if n >= 64 else ()
        again = [_evidence(windows[..., part], pilot[part], offsets) for part in halves]
        if antennas > 1 and n <= 512:
            alone = _evidence(windows.reshape(-1, 1, n), pilot, offsets.repeat(antennas))
            again.append(alone.reshape(-1, antennas).max(1))
        value[doubtful] = np.max([value[doubtful], *(one / 1.1 for one in again)], 0)
    return value


def _evidence(windows: Samples, pilot: Samples, offsets: Reals) -> Reals:
    """A log-likelihood ratio that holds in any background, over its threshold.

    The background is rarely white: it may be narrowband, periodic or bursty, and the same on
    every antenna. So the antennas are first turned into uncorrelated directions, and the variance
    of each correlation comes from how the leftover's spectrum and envelope overlap the pilot's.
    """
    n = len(pilot)
    back = turn(-offsets, n)[:, None]
    windows = _directions(windows - windows.mean(-1, keepdims=True)) * back
    # Nor is a carrier evidence: every on-off signal has one, and so has a tone.
    if abs(pilot.mean()) ** 2 < 0.9 * power(pilot).mean():
        windows, pilot = windows - windows.mean(-1, keepdims=True), pilot - pilot.mean()
    size = fft.next_fast_len(2 * n)
    slopes = np.exp(-2j * np.pi * np.outer(_FRACTIONS, fft.fftfreq(size)))
    delayed = fft.ifft(fft.fft(pilot, size) * slopes)[:, :n]
    shares = power(windows @ delayed.conj().T) / (power(windows).sum(-1, keepdims=True) + TINY)
    wave = delayed[(shares.sum(1) / (power(delayed).sum(1) + TINY)).argmax(-1)][:, None]
    wave = wave - (wave * back.conj()).mean(-1, keepdims=True) * back
    energy = power(wave).sum(-1) + 1e-9
    inner = (windows * wave.conj()).sum(-1)
    rest = windows - (inner / energy)[..., None] * wave
    leftover = power(rest).sum(-1) + 1e-12 * power(windows).sum((1, 2))[:, None] + TINY
    inflation = _inflation(rest / np.sqrt(leftover)[..., None], wave / np.sqrt(energy)[..., None])
    freedom = np.maximum((n - 2) / np.maximum(inflation, 1) - windows.shape[1] + 1, 1)
    ratio = power(inner) / (energy * leftover * np.minimum(inflation, 1))
    evidence = (freedom * np.log1p(ratio)).sum(1)
    chance = _FALSE_ALARM / (1 + np.abs(offsets) * n)
    return np.asarray(evidence / special.gammainccinv(windows.shape[1], chance))


def _inflation(rest: Samples, wave: Samples) -> Reals:
    """The variance of the correlation of two unit vectors, over what white noise would give."""
    n = rest.shape[-1]
    size = fft.next_fast_len(2 * n)
    terms = rest * wave.conj()
    in_time = n * power(terms).sum(-1)
    in_frequency = (power(fft.fft(rest, size)) * power(fft.fft(wave, size))).sum(-1) / size
    inflation = np.maximum(1.1 * in_frequency, 0.05) * np.maximum(in_time, 1)
    if n >= 256:  # correlations at offsets nearby also show a background with a symbol rate
        reach = max(32, n // 16)
        nearby = np.roll(power(fft.fft(terms)), reach, -1)[..., : 2 * reach]
        inflation = np.maximum(inflation, 0.9 * n * np.median(nearby, -1) / np.log(2))
    # Two real signals, such as BPSK, put all of that variance in one dimension.
    one_sided = n * np.abs((terms**2).sum(-1)) / (in_time + TINY)
    return np.asarray(inflation * (1 + np.maximum(one_sided - 1.5 / np.sqrt(n), 0)))


def _directions(windows: Samples) -> Samples:
    if windows.shape[1] == 1:
        return windows
    windows = windows / np.sqrt(power(windows).sum(-1, keepdims=True) + TINY)
    _, vectors = np.linalg.eigh(windows @ windows.conj().swapaxes(1, 2))
    count = min(_DIRECTIONS, max(1, windows.shape[2] // 32))
    return np.asarray(vectors[..., -count:].conj().swapaxes(1, 2) @ windows)


def clearly_beats(new: Reals, old: Reals, shift: Reals, antennas: int, n: int) -> NDArray[np.bool_]:
    """Whether one ratio beats another, of a window `shift` samples away, as only the truth would.

    A sidelobe of a single frame explains less by about shift / n. In a loop it explains as much,
    and the two ratios differ only by the noise in the samples that the windows do not share.
    """
    shift = np.abs(shift)
    new_share, old_share = (-np.expm1(-ratio / (antennas * n)) for ratio in (new, old))
    beyond_noise = new - old > 3 * np.sqrt(2 * antennas * shift)
    return np.asarray(beyond_noise & (old_share < new_share * (1 - shift / (2 * n))))
