"""Named random streams, so that a run repeats in whatever order its threads run."""

import zlib

import numpy as np

from testbed.model.arrays import Complex, Real


def stream(seed: int, *names: object) -> np.random.Generator:
    """Return the generator that this seed and these names always give."""
    keys = [zlib.crc32(str(name).encode()) for name in names]
    return np.random.Generator(np.random.SFC64([seed, *keys]))


def white_noise(rng: np.random.Generator, power: Real, count: int) -> Complex:
    """Draw a row of circular Gaussian noise for each power, by the quick Box-Muller method."""
    noise = np.empty((len(power), count), np.complex64)
    for row, each in zip(noise, power.astype(np.float32), strict=True):
        size, turns = rng.random((2, count), np.float32)
        size, turns = np.sqrt(-each * np.log(1 - size)), turns * np.float32(2 * np.pi)
        row.real, row.imag = size * np.cos(turns), size * np.sin(turns)
    return noise


def complex_normal(rng: np.random.Generator, *shape: int) -> Complex:
    """Draw circular Gaussian values of unit power."""
    parts = rng.standard_normal((*shape, 2), dtype=np.float32)
    parts *= np.float32(np.sqrt(0.5))
    return parts.view(np.complex64)[..., 0]
