"""Exact band-limited resampling by any ratio, for clocks that differ by parts per million."""

from functools import lru_cache

import numpy as np
from scipy import fft

from testbed.model.arrays import Complex, advance, phasor, tone

# Ratios are rounded to this, so that a drifting clock reuses its chirps. Over a million
# samples the rounding adds up to a hundredth of a sample.
_STEP_GRID = 2e-8


# This holds the chirps of one round of a small bench. Older ones are useless once clocks drift.
@lru_cache(maxsize=12)
def _chirps(length: int, step: float, count: int) -> tuple[Complex, Complex, Complex]:
    """Return the chirp z-transform's input chirp, kernel spectrum and output chirp."""
    rate = step / (2 * length)
    bins = np.arange(length, dtype=float) - length // 2
    lags = np.arange(length + count - 1, dtype=float) - bins[-1]
    kernel = fft.fft(phasor(-rate * lags**2), fft.next_fast_len(len(lags), real=True))
    after = phasor(rate * np.arange(count, dtype=float) ** 2) / np.float32(length)
    return phasor(rate * bins**2), kernel, after


def resample(spectrum: Complex, start: float, step: float, count: int) -> Complex:
    """Return the periodic signal with this FFT (rows, length), at start + step·n for n < count.

    This is the chirp z-transform. SciPy's own works in double precision and rebuilds its chirps
    by complex powers, which makes it several times slower.
    """
    length = spectrum.shape[-1]
    step = 1 + round((step - 1) / _STEP_GRID) * _STEP_GRID
    shifted = spectrum.astype(np.complex64, copy=False) * advance(start, length)
    if step == 1:
        period: Complex = fft.ifft(shifted, overwrite_x=True)
        return period[..., :count] if count <= length else period[..., np.arange(count) % length]
    before, kernel, after = _chirps(length, step, count)
    padded = fft.fft(np.fft.fftshift(shifted, axes=-1) * before, len(kernel), overwrite_x=True)
    padded *= kernel
    result: Complex = fft.ifft(padded, overwrite_x=True)[..., length - 1 : length - 1 + count]
    return result * after


def band_of(samples: Complex, ratio: int, centre: int) -> Complex:
    """Return the bins about `centre` of the FFT of (rows, n), as an FFT of n / `ratio` bins.

    Each polyphase branch is transformed by itself, which is quicker than one long transform.
    """
    phases = fft.fft(samples.reshape(len(samples), -1, ratio).mT)
    phases = np.roll(phases, -centre, axis=2)
    return np.asarray((phases * _twiddles(phases.shape[2], ratio, centre).conj()).sum(axis=1))


def upsampled(spectrum: Complex, ratio: int, centre: int) -> Complex:
    """Return the signal with this FFT, at `ratio` times the rate and `centre` bins up."""
    phases = np.roll(spectrum[:, None] * _twiddles(spectrum.shape[1], ratio, centre), centre, 2)
    return np.asarray(fft.ifft(phases, overwrite_x=True).mT.reshape(len(spectrum), -1))


def _twiddles(bins: int, ratio: int, centre: int) -> Complex:
    """Return the twiddle factors, (ratio, bins), of each polyphase branch about bin `centre`."""
    turns = [tone(p / (ratio * bins), bins, centre - bins // 2) for p in range(ratio)]
    return np.fft.ifftshift(turns, axes=1)
