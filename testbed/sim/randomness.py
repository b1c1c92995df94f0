"""Random streams that are named, so that a run repeats whatever order its threads run in."""

import zlib

import numpy as np

from testbed.model.arrays import Complex


def stream(seed: int, *names: object) -> np.random.Generator:
    """Return the generator that this seed and these names always give."""
    keys = [zlib.crc32(str(name).encode()) for name in names]
    return np.random.Generator(np.random.SFC64([seed, *keys]))


def complex_normal(rng: np.random.Generator, *shape: int) -> Complex:
    """Draw circular Gaussian values of unit power."""
    parts = rng.standard_normal((*shape, 2), dtype=np.float32)
    parts *= np.float32(np.sqrt(0.5))
    return parts.view(np.complex64)[..., 0]
