"""Array types, and the conversions between integer words and complex samples."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complexfloating[Any, Any]]
Real = NDArray[np.floating[Any]]
Words = NDArray[np.int16]
Mask = NDArray[np.bool_]
DB_PER_NEPER = 20 / np.log(10)


def full_scale(word_bits: int) -> int:
    """Return the count that a radio's converter reaches at full scale: 2048 for 12 bits."""
    return 1 << (word_bits - 1)


def from_words(words: Words, word_bits: int) -> Complex:
    """Return (channels, n, 2) words as (channels, n) complex fractions of full scale."""
    scaled = np.multiply(words, np.float32(1 / full_scale(word_bits)), dtype=np.float32, order="C")
    return scaled.view(np.complex64)[..., 0]


def to_words(samples: Complex, word_bits: int) -> Words:
    """Round and saturate as a converter does: the reverse of `from_words`."""
    rail = full_scale(word_bits)
    parts = np.ascontiguousarray(samples, np.complex64)[..., None].view(np.float32) * rail
    np.rint(parts, out=parts)
    np.clip(parts, -rail, rail - 1, out=parts)
    return parts.astype(np.int16)


def mean_power(samples: Complex) -> Real:
    """Return the mean of |x|² along the last axis."""
    power: Real = np.vecdot(samples, samples).real.astype(np.float64) / samples.shape[-1]
    return power


def phasor(cycles: Real) -> Complex:
    """Return exp(2πj·cycles) in single precision, accurate also for large arguments."""
    angle = (cycles - np.rint(cycles)).astype(np.float32) * np.float32(2 * np.pi)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def db(power: Any) -> Any:
    """Return 10·log10 of a power, with zero at -300 dB."""
    return 10 * np.log10(np.maximum(power, 1e-30))


def from_db(level_db: Any) -> Any:
    """Return the linear power of a level in dB."""
    return 10 ** (np.asarray(level_db, float) / 10)


def rms(values: Any, weight: Any = None) -> float:
    """Return the root of the (weighted) mean square."""
    return float(np.sqrt(np.average(np.square(values), weights=weight)))
