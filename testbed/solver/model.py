"""The additive quantisation noise model: how beams and powers turn into SINRs.

H is (cells, antennas, all users) in SNR per mW, with the users ordered cell by cell. Beams are
(cells, antennas, users). For unit-norm beams f, with α = 1 − β and h the links of k's station:

    s_k  = α |f_kᴴ h_k|²
    M_kl = α |f_kᴴ h_l|² · [k ≠ l]  +  β Σ_n |f_kn|² |h_ln|²
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]


def squared(values: Complex) -> Real:
    return np.abs(values) ** 2


def decibels(sinr: Real) -> Real:
    """A silent user reads −300 dB."""
    return 10 * np.log10(np.maximum(sinr, 1e-30))


@dataclass(frozen=True, eq=False)
class Network:
    """A channel and each station's β, with the products that every step needs."""

    H: Complex
    beta: Real  # (cells,)
    passed: Complex  # sqrt(α) H: what comes through the converters
    own: Complex  # (cells, antennas, users): its columns for each station's own users
    selector: Complex  # (cells, all users, users): own = passed @ selector
    distortion: Real  # β |H|²
    best_signal: Real  # s for matched beams, which no other beams exceed

    @classmethod
    def of(cls, channel: ArrayLike, share: ArrayLike) -> "Network":
        H = np.ascontiguousarray(channel, np.complex128)
        cells, _, count = H.shape
        beta = np.zeros((cells, 1, 1))
        beta[:, 0, 0] = np.asarray(share, np.float64)
        passed = (H.view(np.float64) * np.sqrt(1 - beta)).view(np.complex128)
        selector = _selector(cells, count)
        own = passed @ selector
        best_signal = np.vecdot(own.mT, own.mT).real.ravel()
        distortion = squared(H)
        distortion *= beta
        return cls(H, beta.ravel(), passed, own, selector, distortion, best_signal)


@lru_cache(maxsize=8)
def _selector(cells: int, count: int) -> Complex:
    selector = np.eye(count, dtype=np.complex128).reshape(cells, -1, count).mT
    selector.flags.writeable = False
    return selector


@dataclass(frozen=True, eq=False)
class Coupling:
    """s and M for some beams. Powers and SINRs are flat here: one value per user."""

    signal: Real
    leakage: Real

    @classmethod
    def of(cls, network: Network, beams: Complex) -> "Coupling":
        count = network.H.shape[2]
        leakage = squared(beams.conj().mT @ network.passed).ravel()
        signal = leakage[:: count + 1].copy()
        leakage[:: count + 1] = 0
        leakage += (squared(beams).mT @ network.distortion).ravel()
        return cls(signal, leakage.reshape(count, count))

    @property
    def downlink(self) -> "Coupling":
        return Coupling(self.signal, self.leakage.T)

    def sinr(self, power_mw: Real) -> Real:
        return power_mw * self.signal / (self.leakage @ power_mw + 1)


def unit_norm(beams: Complex) -> Complex:
    """A beam of zeros stays zero."""
    energy = np.maximum(np.vecdot(beams.mT, beams.mT).real, 1e-300)
    return np.asarray(beams * (energy**-0.5)[:, None, :])


def antenna_power(beams: Complex, power_mw: Real) -> Real:
    """(cells, antennas) mW radiated, distortion included, through unit-norm beams."""
    return (squared(beams) @ power_mw.reshape(len(beams), -1, 1))[..., 0]


def uplink_sinr(H: ArrayLike, combiners: ArrayLike, power_mw: ArrayLike, beta: ArrayLike) -> Real:
    """Linear SINR after combining, λ s / (M λ + 1), as (cells, users).

    The combiners may have any norm. β is one number or one per station.
    """
    network = Network.of(H, beta)
    coupling = Coupling.of(network, unit_norm(np.asarray(combiners, np.complex128)))
    return coupling.sinr(np.asarray(power_mw, np.float64).ravel()).reshape(len(network.H), -1)


def downlink_sinr(H: ArrayLike, precoders: ArrayLike, beta: ArrayLike) -> Real:
    """Linear SINR at the users, p s / (Mᵀ p + 1), as (cells, users).

    The precoders are w = sqrt(p / α) f, and a user receives hᴴ times the converters' output.
    """
    network, weights = Network.of(H, beta), np.asarray(precoders, np.complex128)
    power_mw = (1 - network.beta[:, None]) * squared(weights).sum(axis=1)
    coupling = Coupling.of(network, unit_norm(weights)).downlink
    return coupling.sinr(power_mw.ravel()).reshape(power_mw.shape)
