"""A known waveform, with what the search needs to know about its structure.

Throughout this package, samples are shaped (antennas, time) and offsets are in cycles a sample.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

Samples = NDArray[np.complex128]
Reals = NDArray[np.float64]
TINY = 1e-200


@dataclass(frozen=True, eq=False)
class Pilot:
    number: int
    samples: Samples  # without silence at either end, and with unit mean power
    lead: int  # how much silence was cut from the front
    rms: float  # of the samples as given
    periods: tuple[int, ...]  # the lags at which it most resembles itself
    # For chirps, Zadoff-Chu sequences and tones: the carrier offset that a sample's delay mimics.
    sweep: float | None

    def __len__(self) -> int:
        return len(self.samples)


def prepare_pilot(number: int, waveform: Samples) -> Pilot:
    size = np.abs(waveform)
    loud = np.flatnonzero(size > 1e-9 * size.max())
    samples = np.asarray(waveform[loud[0] : loud[-1] + 1], np.complex128)
    rms = float(np.sqrt(np.mean(power(samples))))
    samples = samples / rms
    own = np.abs(correlate(samples, samples)[len(samples) - 1 :]) / len(samples)
    peaks = 1 + np.flatnonzero((own[1:-1] > own[:-2]) & (own[1:-1] >= own[2:]) & (own[1:-1] > 0.1))
    periods = peaks[np.argsort(-own[peaks])[:4]]
    return Pilot(number, samples, int(loud[0]), rms, tuple(map(int, periods)), _sweep(samples))


def _sweep(samples: Samples) -> float | None:
    n = len(samples)
    sweep = 0.0
    for lag in (1, n // 17 + 2, n // 13 + 3):  # each lag refines what the one before found
        product = samples[lag:] * samples[:-lag].conj() * turn(-sweep * lag, n - lag)
        spectrum = np.abs(fft.fft(product, 8 * n))
        if spectrum.max() < 0.9 * (n - lag):
            return None
        sweep += float(fft.fftfreq(8 * n)[spectrum.argmax()]) / lag
    return sweep


def power(values: NDArray[np.inexact]) -> Reals:
    return np.asarray(values.real**2 + values.imag**2)


def correlate(samples: Samples, waveform: Samples) -> Samples:
    """Σ y[n + lag] p*[n] along the last axis, for lags from 1 - len(p) to len(y) - 1."""
    count = samples.shape[-1] + waveform.shape[-1] - 1
    size = fft.next_fast_len(count)
    spectrum = fft.fft(samples, size) * fft.fft(waveform[..., ::-1].conj(), size)
    return np.asarray(fft.ifft(spectrum)[..., :count])


def turn(offset: float | Reals, count: int) -> Samples:
    """exp(j2π f n), with one row for each offset if there are several."""
    return np.asarray(np.exp(2j * np.pi * np.multiply.outer(offset, np.arange(count))))
