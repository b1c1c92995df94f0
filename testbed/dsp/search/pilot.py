"""A known waveform with its periods and chirp rate, and the search's array helpers."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from testbed.model.arrays import Complex, Real

Lags = NDArray[np.intp]  # whole samples
TINY = 1e-200  # keeps a silent capture from dividing by zero
MIN_SAMPLES = 10  # the shortest pilot, or part of one, that is searched for


@dataclass(frozen=True, eq=False)
class Pilot:
    """A known waveform, normalised. `number` is its place among the pilots given."""

    number: int
    samples: Complex  # without silence at either end, and with unit mean power
    lead: int  # the samples of silence that were cut from the front
    rms: float  # of the samples as given
    periods: tuple[int, ...]  # the lags of its highest autocorrelation peaks
    chirp_rate: float | None  # in cycles per sample², for a chirp, Zadoff-Chu sequence or tone

    def __len__(self) -> int:
        return len(self.samples)


Group = tuple[Pilot, ...]


def prepare_pilot(number: int, waveform: Complex) -> Pilot:
    """Trim and normalise a waveform (samples,), and find its periods and chirp rate."""
    size = np.abs(waveform)
    loud = np.flatnonzero(size > 1e-9 * size.max())
    samples = np.asarray(waveform[loud[0] : loud[-1] + 1], np.complex128)
    rms = float(np.sqrt(np.mean(power(samples))))
    samples = samples / rms
    own = np.abs(correlate(samples, samples)[len(samples) - 1 :]) / len(samples)
    peaks = 1 + np.flatnonzero((own[1:-1] > own[:-2]) & (own[1:-1] >= own[2:]) & (own[1:-1] > 0.1))
    periods = peaks[np.argsort(-own[peaks])[:4]]
    return Pilot(number, samples, int(loud[0]), rms, tuple(map(int, periods)), _chirp_rate(samples))


def _chirp_rate(samples: Complex) -> float | None:
    n = len(samples)
    chirp_rate = 0.0
    for lag in (1, n // 17 + 2, n // 13 + 3):  # each lag refines what the one before found
        product = samples[lag:] * samples[:-lag].conj() * phase_ramp(-chirp_rate * lag, n - lag)
        spectrum = np.abs(fft.fft(product, 8 * n))
        if spectrum.max() < 0.9 * (n - lag):
            return None
        chirp_rate += float(fft.fftfreq(8 * n)[spectrum.argmax()]) / lag
    return chirp_rate


def extent(group: Group) -> tuple[int, int]:
    """Return the first and past-the-last sample of a group's pilots, from their common start."""
    return min(p.lead for p in group), max(p.lead + len(p) for p in group)


def power(values: NDArray[np.inexact]) -> Real:
    """Return |x|² of each value."""
    return np.asarray(values.real**2 + values.imag**2)


def correlate(samples: Complex, waveform: Complex) -> Complex:
    """Return Σ y[n + lag] p*[n] along the last axis, for lags from 1 - len(p) to len(y) - 1.

    SciPy's `fftconvolve` does the same, but importing `scipy.signal` doubles the search's memory.
    """
    count = samples.shape[-1] + waveform.shape[-1] - 1
    size = fft.next_fast_len(count)
    spectrum = fft.fft(samples, size) * fft.fft(waveform[..., ::-1].conj(), size)
    return np.asarray(fft.ifft(spectrum)[..., :count])


def phase_ramp(cfo: float | Real, count: int) -> Complex:
    """Return exp(j2π cfo n) for n < count in double precision, with a row for each CFO."""
    return np.asarray(np.exp(2j * np.pi * np.multiply.outer(cfo, np.arange(count))))
