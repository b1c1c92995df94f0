"""Array types, and the conversions between integer words and complex samples."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complexfloating[Any, Any]]
Real = NDArray[np.floating[Any]]
Words = NDArray[np.int16]
Mask = NDArray[np.bool_]
_ROWS = 4  # how many rows `by_rows` takes at a time
DB_PER_NEPER = 20 / np.log(10)


def full_scale(word_bits: int) -> int:
    """Return the count that a radio's converter reaches at full scale: 2048 for 12 bits."""
    return 1 << (word_bits - 1)


def by_rows(work: Callable[[NDArray[Any]], NDArray[Any]], rows: NDArray[Any]) -> NDArray[Any]:
    """Apply row-wise `work` to a few rows at a time, so that its arrays stay in the cache."""
    if len(rows) <= _ROWS:
        return work(rows)
    return np.concatenate([work(rows[n : n + _ROWS]) for n in range(0, len(rows), _ROWS)])


def from_words(words: Words, word_bits: int) -> Complex:
    """Return (channels, n, 2) words as (channels, n) complex fractions of full scale."""
    scaled = np.multiply(words, np.float32(1 / full_scale(word_bits)), dtype=np.float32, order="C")
    return scaled.view(np.complex64)[..., 0]


def to_words(samples: Complex, word_bits: int) -> Words:
    """Round and saturate as a converter does: the reverse of `from_words`."""
    rail = full_scale(word_bits)

    def convert(rows: Complex) -> Words:
        parts = np.ascontiguousarray(rows, np.complex64)[..., None].view(np.float32) * rail
        np.rint(parts, out=parts)
        return np.clip(parts, -rail, rail - 1, out=parts).astype(np.int16)

    return by_rows(convert, samples) if samples.ndim == 2 else convert(samples)


def mean_power(samples: Complex) -> Real:
    """Return the mean of |x|² along the last axis."""
    power: Real = np.vecdot(samples, samples).real.astype(np.float64) / samples.shape[-1]
    return power


def only(samples: NDArray[Any], kept: Mask) -> NDArray[Any]:
    """Return the samples that are `kept` along the last axis, with no copy if all are."""
    return samples if kept.all() else samples.compress(kept, axis=-1)


def phasor(cycles: Real) -> Complex:
    """Return exp(2πj·cycles) in single precision, accurate also for large arguments."""
    angle = (cycles - np.rint(cycles)).astype(np.float32) * np.float32(2 * np.pi)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def tone(cycles: float, count: int, first: float = 0.0) -> Complex:
    """Return exp(2πj·cycles·n) for `count` values of n from `first`, from two short phasors."""
    width = math.isqrt(count) + 1
    steps = np.arange(width)
    coarse, fine = phasor(cycles * (first + width * steps)), phasor(cycles * steps)
    return np.asarray((coarse[:, None] * fine).ravel()[:count])


def advance(samples: float, bins: int) -> Complex:
    """Return the phase ramp that advances a spectrum of so many bins by `samples`."""
    return np.fft.ifftshift(tone(samples / bins, bins, -(bins // 2)))


def db(power: Any) -> Any:
    """Return 10·log10 of a power, with zero at -300 dB."""
    return 10 * np.log10(np.maximum(power, 1e-30))


def from_db(level_db: Any) -> Any:
    """Return the linear power of a level in dB."""
    return 10 ** (np.asarray(level_db, float) / 10)


def harmonic_db(subcarrier_db: Real) -> Real:
    """Return the SINR after equalising, 1 / mean(1 / SINR), for each row of SINRs in dB."""
    least_db = subcarrier_db.min(axis=1, keepdims=True)
    return np.asarray(least_db[:, 0] - db(from_db(least_db - subcarrier_db).mean(axis=1)))


def rms(values: Any, weight: Any = None) -> float:
    """Return the root of the (weighted) mean square."""
    return float(np.sqrt(np.average(np.square(values), weights=weight)))
