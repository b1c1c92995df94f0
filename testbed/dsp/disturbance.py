"""Signs that a capture holds more than signal and noise: a slip, or a steady outside signal."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from testbed.model.arrays import Complex, mean_power

_COHERENT_SYMBOLS = 32  # even a wandering phase holds still for this long
_TONE_BINS = 256
_COVARIANCE_VALUES = 2**19


def has_gap(model: Complex, residual: Complex) -> bool:
    """Return whether the signal is missing before or after some moment, as across a sample slip.

    Where it is missing, the residual is about −model. So Re(residual · model*) is summed from each
    end, in steps of 8 symbols, and a sum beyond 6σ that cancels 60 % of the model marks a gap.
    """
    along = (residual * model.conj()).real.sum(axis=0)
    energy = (model.real**2 + model.imag**2).sum(axis=0)
    count = len(along) // 8 * 8
    six_sigma = 6 * along.std() * np.sqrt(np.arange(8, count + 1, 8))
    for direction, kept in ((1, np.s_[:count]), (-1, np.s_[-count:])):
        blocks = (each[kept].reshape(-1, 8) @ np.ones(8, each.dtype) for each in (along, energy))
        change, expected = (each[::direction].cumsum(dtype=float) for each in blocks)
        shortfall = np.where(change < -six_sigma, change + 0.6 * expected, 0)
        if shortfall.min() < 0:
            part = np.s_[:, : 8 * (int(shortfall.argmin()) + 1)]
            if not _is_only_rotated(model[:, ::direction][part], residual[:, ::direction][part]):
                return True
    return False


def _is_only_rotated(model: Complex, residual: Complex) -> bool:
    """Return whether the signal is there after all, under a phase that has wandered off."""
    size = min(_COHERENT_SYMBOLS, model.shape[1] // 2)
    received, signal = model + residual, mean_power(model)
    products = (received * model.conj()).sum(axis=0)[: model.shape[1] // size * size]
    gains = products.reshape(-1, size).mean(axis=1) / signal.sum()
    # Without the signal, the gains of neighbouring pieces are independent, with this variance.
    variance = mean_power(received).sum() / signal.sum() / size
    alike = np.mean(gains[1:] * gains[:-1].conj())
    return bool(abs(alike) > max(0.5, 4 * variance / np.sqrt(len(gains) - 1)))


def antenna_correlation(noise: Complex) -> Complex | None:
    """Return the correlation between the antennas' noise, or None if chance explains it."""
    sample = noise[:, : max(_COVARIANCE_VALUES // len(noise), 2048)]
    unit = sample / np.maximum(np.linalg.norm(sample, axis=1, keepdims=True), 1e-30)
    correlation = np.asarray(unit @ unit.conj().T, complex)
    # This is the Marchenko-Pastur edge, with room for the largest eigenvalue's scatter about it.
    by_chance = (1 + (np.sqrt(len(unit)) + 2) / np.sqrt(unit.shape[1])) ** 2
    return correlation if np.linalg.eigvalsh(correlation)[-1] > by_chance else None


def subcarrier_correlation(noise: Complex, subcarrier: NDArray[np.intp]) -> Complex:
    """Return the noise covariance, (subcarriers, antennas, antennas), where white noise gives I.

    `subcarrier` is each FFT bin's subcarrier, or -1. A subcarrier is averaged with its neighbours,
    unless a tone makes it stand out.
    """
    spectra = fft.fft(noise / np.sqrt(mean_power(noise) + 1e-30)[:, None], norm="ortho")
    parts = [spectra.compress(subcarrier == k, axis=1) for k in range(subcarrier.max() + 1)]
    covariance = np.array([part @ part.conj().T / part.shape[1] for part in parts])
    power, span = np.einsum("fnn->f", covariance).real, max(len(parts) // 14, 1)
    usual = ndimage.median_filter(power, 2 * span + 3, mode="mirror")
    toneless = power <= usual * (1 + 6 / np.sqrt(parts[0].shape[1]))
    index = np.arange(len(parts))
    near = np.where(
        toneless[:, None], (abs(index - index[:, None]) <= span) & toneless, np.eye(len(parts))
    )
    return np.asarray(np.tensordot(near / near.sum(axis=1, keepdims=True), covariance, 1))


def tone_share(noise: Complex) -> float:
    """Return the share of the power of (streams, symbols) that lies in steady tones."""
    size = min(_TONE_BINS, noise.shape[1])
    segments = noise[:4, : noise.shape[1] // size * size].reshape(-1, size)
    power = (np.abs(fft.fft(segments * np.hanning(size).astype(np.float32))) ** 2).mean(axis=0)
    typical = np.median(power)
    excess = (power - typical)[power > typical * (2 + 12 / np.sqrt(len(segments)))]
    return float(excess.sum() / max(power.sum(), 1e-30))
