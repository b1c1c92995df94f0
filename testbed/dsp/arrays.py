"""Array types, and the conversions between integer words and complex samples."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complexfloating[Any, Any]]
Real = NDArray[np.floating[Any]]
Words = NDArray[np.int16]

FULL_SCALE = 2048


def from_words(words: Words) -> Complex:
    """(channels, n, 2) 12-bit words as (channels, n) complex fractions of full scale."""
    scaled = np.multiply(words, np.float32(1 / FULL_SCALE), dtype=np.float32, order="C")
    return scaled.view(np.complex64)[..., 0]


def to_words(samples: Complex) -> Words:
    """The reverse of `from_words`: rounds, and saturates as a converter does."""
    parts = np.ascontiguousarray(samples, np.complex64)[..., None].view(np.float32) * FULL_SCALE
    np.rint(parts, out=parts)
    np.clip(parts, -FULL_SCALE, FULL_SCALE - 1, out=parts)
    return parts.astype(np.int16)


def mean_power(samples: Complex) -> Real:
    """The mean of |x|² along the last axis."""
    power: Real = np.vecdot(samples, samples).real.astype(np.float64) / samples.shape[-1]
    return power


def phasor(cycles: Real) -> Complex:
    """exp(2πj·cycles) in single precision, without losing accuracy to large arguments."""
    angle = (cycles - np.rint(cycles)).astype(np.float32) * np.float32(2 * np.pi)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def db(power: Any) -> Any:
    """10·log10, with zero at -300 dB."""
    return 10 * np.log10(np.maximum(power, 1e-30))


def from_db(level_db: Any) -> Any:
    return 10 ** (np.asarray(level_db, float) / 10)
