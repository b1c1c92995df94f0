"""A modem: Gray-mapped QAM on 64-point OFDM with a cyclic prefix of 16.

The modem is independent of the beams, which filter its waveform as they would any other. One frame
fills one looped period: two OFDM symbols of preamble, and then data with a pilot in every sixth
resource element. A resource element is one carrier of one OFDM symbol.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from testbed.model.arrays import Complex, Mask

Bits = NDArray[np.uint8]

BITS_PER_ELEMENT = {"qpsk": 2, "16qam": 4, "64qam": 6}
_FFT_SIZE, _PREFIX = 64, 16
_SYMBOL_LENGTH = _FFT_SIZE + _PREFIX
_PREAMBLE_SYMBOLS = 2
_PILOT_SPACING = 6
_EARLY = _PREFIX // 2  # the FFT starts this much into the prefix, since echoes lie on both sides


def seeded_bits(text: str, count: int) -> Bits:
    """Return `count` bits from SHAKE-256 of a text."""
    digest = hashlib.shake_256(text.encode()).digest(-(-count // 8))
    return np.unpackbits(np.frombuffer(digest, np.uint8), count=count)


def to_elements(bits: Bits, modulation: str) -> Complex:
    """Map bits onto a square constellation of unit mean power, I before Q."""
    width, step = _axis(modulation)
    binary = np.bitwise_xor.accumulate(bits.reshape(-1, 2, width), axis=2)
    levels = binary @ (1 << np.arange(width)[::-1])
    return np.asarray((levels - (2**width - 1) / 2) * step @ [1, 1j])


def constellation_points(modulation: str) -> Complex:
    """Return every point of a constellation."""
    width = BITS_PER_ELEMENT[modulation]
    words = np.unpackbits(np.arange(2**width, dtype=np.uint8)[:, None], axis=1)
    return to_elements(words[:, -width:], modulation)


def to_bits(elements: Complex, modulation: str) -> Bits:
    """Return the bits of the nearest constellation points."""
    width, step = _axis(modulation)
    parts = np.stack([elements.real, elements.imag], axis=1)
    levels = np.clip(np.floor(parts / step + 2 ** (width - 1)), 0, 2**width - 1).astype(np.uint8)
    return np.unpackbits((levels ^ levels >> 1)[..., None], axis=2)[..., -width:].ravel()


def bit_error_rate(modulation: str, sinr: float) -> float:
    """Return the exact bit error rate in Gaussian noise, at a linear SINR."""
    width, step = _axis(modulation)
    levels = np.arange(2**width)
    edges = np.concatenate([[-np.inf], levels[1:] - 0.5, [np.inf]])
    # Each decision's probability is taken from the nearer tail, where differences stay precise.
    tails = special.ndtr(-np.abs(edges - levels[:, None]) * step * np.sqrt(2 * sinr))
    gray = levels ^ levels >> 1
    wrong = np.bitwise_count(gray ^ gray[:, None])
    return float((np.abs(np.diff(tails)) * wrong).sum() / (len(levels) * width))


def error_rate_interval(errors: int, bits: int) -> tuple[float, float]:
    """Return the Clopper-Pearson 95 % interval of the error rate, given the counts."""
    right = bits - errors
    low = special.betaincinv(errors, right + 1, 0.025) if errors else 0
    return float(low), float(special.betaincinv(errors + 1, right, 0.975) if right else 1)


def _axis(modulation: str) -> tuple[int, float]:
    """Return the number of bits on each of I and Q, and the distance between adjacent points."""
    bits = BITS_PER_ELEMENT[modulation]
    return bits // 2, float(np.sqrt(6 / (2**bits - 1)))


@dataclass(frozen=True)
class Frame:
    """The frame format that both ends of a link agree on. The payload is no part of it."""

    modulation: str
    period: int  # in symbols of the b-bit converters
    occupancy: float
    seed: int  # of the preamble, the pilots and the scrambler

    @property
    def capacity(self) -> int:
        """The number of payload bits in one frame."""
        return int((~self.is_pilot).sum()) * BITS_PER_ELEMENT[self.modulation]

    @property
    def training(self) -> Complex:
        """The waveform of the preamble and pilots alone, by which a receiver finds the frame."""
        return self.samples_of(self.pilots)

    def modulate(self, bits: Bits) -> Complex:
        """Return one period that carries `capacity` bits, at unit mean power."""
        grid = self.pilots.copy()
        grid[~self.is_pilot] = to_elements(bits ^ self._scrambler, self.modulation)
        return self.samples_of(grid)

    def elements_sent(self, samples: Complex) -> Complex:
        """Return the data resource elements of a waveform that `modulate` gave."""
        return self.grid_of(samples)[~self.is_pilot]

    def decided(self, grid: Complex) -> Complex:
        """Return a grid with the true pilots, and the nearest constellation point for all else."""
        decided = self.pilots.copy()
        bits = to_bits(grid[~self.is_pilot], self.modulation)
        decided[~self.is_pilot] = to_elements(bits, self.modulation)
        return decided

    def clear_symbols(self, clear: Mask) -> Mask:
        """Return which OFDM symbols lie wholly in the `clear` samples, (OFDM symbols, 1)."""
        by_symbol = clear[: len(self.pilots) * _SYMBOL_LENGTH].reshape(-1, _SYMBOL_LENGTH)
        return np.asarray(by_symbol.all(axis=1, keepdims=True))

    def decode(self, elements: Complex) -> Bits:
        """Return the payload bits that a frame's data resource elements carry."""
        return to_bits(elements, self.modulation) ^ self._scrambler

    @cached_property
    def _carriers(self) -> NDArray[np.intp]:
        highest = int(self.occupancy * _FFT_SIZE / 2 - 0.5)
        return np.arange(-highest, highest + 1)

    @cached_property
    def on_comb(self) -> Mask:
        """The mask of every sixth resource element, (OFDM symbols, carriers)."""
        symbols = np.arange(self.period // _SYMBOL_LENGTH)[:, None]
        return np.asarray((symbols + self._carriers) % _PILOT_SPACING == 0)

    @cached_property
    def is_pilot(self) -> Mask:
        """The mask of the resource elements that the receiver knows: the comb and the preamble."""
        in_preamble = np.arange(len(self.on_comb)) < _PREAMBLE_SYMBOLS
        return np.asarray(self.on_comb | in_preamble[:, None])

    @cached_property
    def pilots(self) -> Complex:
        """The grid of the known resource elements, with zeros for the data."""
        elements = to_elements(seeded_bits(f"{self.seed}/pilots", 2 * self.is_pilot.size), "qpsk")
        return np.asarray(elements.reshape(self.is_pilot.shape) * self.is_pilot)

    @cached_property
    def _scrambler(self) -> Bits:
        """The bits that make any payload look random, as the converters' Gaussian model needs."""
        return seeded_bits(f"{self.seed}/scrambler", self.capacity)

    def samples_of(self, grid: Complex) -> Complex:
        """Return one period of samples for a grid of resource elements."""
        spectra = np.zeros((len(grid), _FFT_SIZE), np.complex64)
        spectra[:, self._carriers] = grid / np.sqrt(len(self._carriers))
        symbols = fft.ifft(spectra, norm="forward")
        # The last symbol goes on to the end of the period.
        rest = symbols[-1].take(range(self.period % _SYMBOL_LENGTH), mode="wrap")
        return np.concatenate([np.hstack([symbols[:, -_PREFIX:], symbols]).ravel(), rest])

    def grid_of(self, samples: Complex) -> Complex:
        """Return the resource elements, (OFDM symbols, carriers), in one period of samples."""
        symbols = samples[: len(self.is_pilot) * _SYMBOL_LENGTH].reshape(-1, _SYMBOL_LENGTH)
        windows = np.roll(symbols[:, _PREFIX - _EARLY : -_EARLY], -_EARLY, axis=1)
        spectra = fft.fft(windows, norm="forward")[:, self._carriers]
        return np.asarray(spectra * np.sqrt(len(self._carriers)))
