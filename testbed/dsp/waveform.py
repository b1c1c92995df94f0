"""The known waveforms: random QPSK on the bins of one long FFT, so periodic and Gaussian-like."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy import fft

from testbed.model.arrays import Complex, phasor
from testbed.model.band import OCCUPANCY

_QPSK = np.array([1 + 1j, -1 + 1j, 1 - 1j, -1 - 1j], np.complex64)


@dataclass(frozen=True)
class Waveforms:
    """One unit-power stream per seed, each `period` symbols long.

    The symbols come from SHAKE-256 of the seed, not from a library's generator, so a recording
    means the same under any version or language.
    """

    seeds: tuple[int, ...]
    period: int
    occupancy: float = OCCUPANCY  # the share of the band that is used

    def spectra(self) -> Complex:
        """Return the streams' FFTs, (streams, period)."""
        digests = b"".join(
            hashlib.shake_256(str(seed).encode()).digest(self.period) for seed in self.seeds
        )
        symbols = np.frombuffer(digests, np.uint8).reshape(len(self.seeds), self.period) & 3
        spectra: Complex = _QPSK.take(symbols) * _amplitudes(self.period, self.occupancy)
        return spectra

    def samples(self) -> Complex:
        """Return the streams in time, (streams, period)."""
        samples: Complex = fft.ifft(self.spectra(), overwrite_x=True)
        return samples

    def only(self, stream: int) -> "Waveforms":
        """Return one of the streams alone."""
        return Waveforms((self.seeds[stream],), self.period, self.occupancy)


@dataclass(frozen=True, eq=False, kw_only=True)
class GivenWaveforms(Waveforms):
    """Streams that were sent in place of their seeds' own: frames of data, or a user's samples."""

    streams: Complex = field(repr=False)

    def spectra(self) -> Complex:
        """Return the streams' FFTs, (streams, period)."""
        return np.asarray(fft.fft(self.streams))

    def samples(self) -> Complex:
        """Return the streams in time, (streams, period)."""
        return self.streams.copy()

    def only(self, stream: int) -> "GivenWaveforms":
        """Return one of the streams alone."""
        return replace(self, seeds=(self.seeds[stream],), streams=self.streams[[stream]])


@lru_cache(maxsize=8)
def _amplitudes(period: int, occupancy: float) -> Complex:
    used = np.abs(np.fft.fftfreq(period)) < occupancy / 2
    return np.asarray(used * (period / np.sqrt(2 * used.sum())), np.complex64)


@dataclass(frozen=True)
class AddedNoise:
    """Gaussian noise for a receiver to add to each antenna, from SHAKE-256 of the seed."""

    seed: int
    power: tuple[float, ...]  # per antenna, as a fraction of full scale

    def samples(self, count: int) -> Complex:
        """Return (antennas, count) samples, by the Box-Muller method."""
        digest = hashlib.shake_256(str(self.seed).encode()).digest(8 * len(self.power) * count)
        size, turns = (np.frombuffer(digest, "<u4").reshape(2, -1, count) + 0.5) / 2**32
        amplitude = np.sqrt(-np.log(size) * np.array(self.power)[:, None])
        return np.asarray(amplitude.astype(np.float32) * phasor(turns))
