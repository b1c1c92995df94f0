"""The air's time base: overlapping blocks of samples, and resampling to a radio's own clock.

Within one block, a crystal's error moves a radio's samples by a small part of a sample. So a clock
is modelled as one delay per block and a short Taylor series for the rest, which needs only short
FFTs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from testbed.model.arrays import Complex, Real

_TAPER, _LEAST_GUARD = 24, 64  # samples
_CHUNK = 16384  # samples
# A smaller Taylor term, at a block's edge and half the sample rate, is -80 dB of a typical signal.
_LAST_TERM = 1e-3


@dataclass(frozen=True)
class Blocks:
    """Blocks on a grid of true time, at one nominal sample rate. A chunk is several blocks."""

    rate_hz: float
    longest_echo_s: float

    @cached_property
    def guard(self) -> int:
        """The number of samples at each end of a block that belong to its neighbour."""
        return _LEAST_GUARD + math.ceil(self.longest_echo_s * self.rate_hz)

    @cached_property
    def size(self) -> int:
        """The number of samples in a block."""
        return 1 << (8 * self.guard).bit_length()

    @cached_property
    def hop(self) -> int:
        """The number of samples from one block to the next."""
        return self.size - 2 * self.guard

    @cached_property
    def count(self) -> int:
        """The number of blocks in a chunk."""
        return max(_CHUNK // self.size, 1)

    @cached_property
    def span(self) -> int:
        """The number of samples from one chunk to the next."""
        return self.count * self.hop

    def to_spectra(self, samples: Complex, first: float, step: float) -> Complex:
        """Return a chunk's spectra, (rows, blocks, bins), from (rows, span + 2 guards) samples.

        Sample n lies `first` + `step`·n after the beginning of the first guard.
        """
        frames = sliding_window_view(samples, self.size, axis=1)[:, :: self.hop]
        spectra = fft.fft(frames * self._taper, overwrite_x=True)
        for by_time, by_frequency in self._series(step):
            term = fft.fft(frames * (self._taper * by_time), overwrite_x=True)
            term *= by_frequency.conj()
            spectra += term
        spectra *= self._ramps(first, step, self.count, self.size / 2).conj()
        return np.asarray(spectra)

    def to_samples(self, spectra: Complex, first: float, step: float, count: int) -> Complex:
        """Return `count` samples of neighbouring blocks, at `first` + `step`·n past their guard."""
        ramps = self._ramps(first, step, spectra.shape[1], self.size / 2 - self.guard)
        spectra = np.multiply(spectra, ramps, order="C")
        blocks = fft.ifft(spectra)
        for by_time, by_frequency in self._series(step):
            term = fft.ifft(spectra * by_frequency, overwrite_x=True)
            term *= by_time
            blocks += term
        samples = blocks[..., self.guard : -self.guard].reshape(len(blocks), -1)
        if count > samples.shape[1]:  # a fast clock takes a sample or so more
            samples = np.hstack([samples, blocks[:, -1, -self.guard :]])
        return np.asarray(samples[:, :count])

    @cached_property
    def _taper(self) -> Real:
        """A block's window. A hard edge would ring through the block under a fractional delay."""
        from_edge = np.minimum(np.arange(self.size), np.arange(self.size)[::-1]) + 0.5
        return np.asarray(np.sin(np.pi / 2 * np.minimum(from_edge / _TAPER, 1)) ** 2, np.float32)

    def _ramps(self, first: float, step: float, blocks: int, middle: float) -> Complex:
        """Return the phase ramps, (blocks, bins), that apply the advance at each block's middle."""
        advance = first + (step - 1) * (self.hop * np.arange(blocks) + middle)
        angle = advance.astype(np.float32)[:, None] * self._omega
        ramps = np.empty(angle.shape, np.complex64)
        ramps.real, ramps.imag = np.cos(angle), np.sin(angle)
        return ramps

    def _series(self, step: float) -> Iterator[tuple[Real, Complex]]:
        """Yield the Taylor terms of exp(jω·slip) − 1, each as a factor in time and one in ω."""
        edge, order = np.pi * abs(step - 1) * self.size / 2, 1
        slip = by_time = (step - 1) * np.arange(-self.size / 2, self.size / 2, dtype=np.float32)
        by_frequency = 1j * self._omega
        while edge**order / math.factorial(order) > _LAST_TERM:
            yield by_time, by_frequency
            order += 1
            by_time, by_frequency = by_time * slip, by_frequency * self._omega * (1j / order)

    @cached_property
    def _omega(self) -> Real:
        return np.asarray(2 * np.pi * fft.fftfreq(self.size), np.float32)
