"""Signs in a capture that it was not steady: dropped samples, or someone else's burst."""

import numpy as np

from testbed.model.arrays import Complex, Real

_BLOCK = 256
# Steady noise makes a block this much louder than the median once in 1e10.
_BURST = 1.5
# One overloaded converter sample is no burst, so no sample counts for more than this.
_LOUDEST_SAMPLE = 8.0
# How far the strongest direction may stand over what independent noise gives it.
_COMMON = 1.3
_COMMON_SAMPLES = 2048


def has_gap(model: Complex, residual: Complex) -> bool:
    """Return whether the signal is missing before or after some moment, as it is across a slip."""
    along = (residual.real * model.real + residual.imag * model.imag).sum(axis=0)
    energy = (model.real**2 + model.imag**2).sum(axis=0)
    blocks = np.stack([along, energy]).reshape(2, -1, 8).sum(axis=2).astype(float)
    spread = 6 * along.std() * np.sqrt(8 * np.arange(1, blocks.shape[1] + 1))
    for from_one_end in (blocks, blocks[:, ::-1]):
        change, expected = from_one_end.cumsum(axis=1)
        if np.any((change < -0.6 * expected) & (change < -spread)):
            return True
    return False


def burst_blocks(residual: Complex, floor: float = 0.0) -> np.ndarray:
    """Flag the blocks that are louder than steady noise gets, ignoring power under `floor`."""
    power = (residual.real**2 + residual.imag**2).mean(axis=0)
    blocks = power[: len(power) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
    typical = float(np.median(blocks.mean(axis=1))) + floor
    loud: np.ndarray = np.minimum(blocks, _LOUDEST_SAMPLE * typical).mean(axis=1) > _BURST * typical
    return loud


def has_common_source(streams: Complex) -> bool:
    """Return whether the antennas share one outside signal, as their own noise never does."""
    sample = streams[:, :_COMMON_SAMPLES]
    unit = sample / np.maximum(np.linalg.norm(sample, axis=1, keepdims=True), 1e-30)
    by_chance = (1 + np.sqrt(len(unit) / unit.shape[1])) ** 2  # Marchenko and Pastur's edge
    return bool(np.linalg.eigvalsh(unit @ unit.conj().T)[-1] > _COMMON * by_chance)


def steady_noise(streams: Complex) -> tuple[Real, bool]:
    """Return each stream's power outside any bursts, and whether there were some."""
    loud = burst_blocks(streams)
    near = loud | np.roll(loud, 1) | np.roll(loud, -1)
    quiet = ~loud if near.all() else ~near
    blocks = streams[:, : len(loud) * _BLOCK].reshape(len(streams), -1, _BLOCK)
    power = np.vecdot(blocks, blocks).real[:, quiet].mean(axis=1, dtype=float) / _BLOCK
    return power, bool(loud.any())
