"""The additive quantisation noise model: how beams and powers turn into SINRs.

H is (cells, antennas, all users) in SNR per mW, with the users ordered cell by cell. Beams are
(cells, antennas, users). For unit-norm beams f, with α = 1 − β and h the links of k's station:

    s_k  = α |f_kᴴ h_k|²
    M_kl = α |f_kᴴ h_l|² · [k ≠ l]  +  β Σ_n |f_kn|² |h_ln|²
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]


def squared(values: Complex) -> Real:
    return values.real**2 + values.imag**2


@dataclass(frozen=True, eq=False)
class Network:
    """A channel and each station's β, with the products that every step needs."""

    H: Complex
    beta: Real

    @classmethod
    def of(cls, H: ArrayLike, beta: ArrayLike) -> "Network":
        channel = np.ascontiguousarray(H, np.complex128)
        return cls(channel, np.zeros(len(channel)) + np.asarray(beta, np.float64))

    @cached_property
    def alpha(self) -> Real:
        return 1 - self.beta

    @cached_property
    def gain(self) -> Real:
        return squared(self.H)

    @cached_property
    def adjoint(self) -> Complex:
        return self.H.conj().mT

    @cached_property
    def selector(self) -> Complex:
        """(cells, all users, users): multiplying by it picks each station's own users."""
        cells, _, count = self.H.shape
        return np.eye(count, dtype=np.complex128).reshape(cells, -1, count).mT

    @cached_property
    def own(self) -> Complex:
        """(cells, antennas, users): the links between each station and its own users."""
        return self.H @ self.selector

    @cached_property
    def best_signal(self) -> Real:
        """s for matched beams, which no other beams exceed."""
        return (self.alpha[:, None] * squared(self.own).sum(axis=1)).ravel()


@dataclass(frozen=True, eq=False)
class Coupling:
    """s and M for some beams. Powers and SINRs are flat here: one value per user."""

    signal: Real
    leakage: Real

    @classmethod
    def of(cls, network: Network, beams: Complex) -> "Coupling":
        count = network.H.shape[2]
        leakage = squared(network.adjoint @ beams).mT * network.alpha[:, None, None]
        leakage = leakage.reshape(count, count)
        signal = leakage.diagonal().copy()
        leakage.flat[:: count + 1] = 0
        distortion = squared(beams).mT @ network.gain * network.beta[:, None, None]
        return cls(signal, leakage + distortion.reshape(count, count))

    @property
    def downlink(self) -> "Coupling":
        return Coupling(self.signal, self.leakage.T)

    def sinr(self, power_mw: Real) -> Real:
        return power_mw * self.signal / (self.leakage @ power_mw + 1)


def unit_norm(beams: Complex) -> Complex:
    """A beam of zeros stays zero."""
    norm = np.sqrt(np.vecdot(beams, beams, axis=1).real)
    return np.asarray(beams / np.where(norm > 0, norm, 1)[:, None, :])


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
    power_mw = network.alpha[:, None] * squared(weights).sum(axis=1)
    coupling = Coupling.of(network, unit_norm(weights)).downlink
    return coupling.sinr(power_mw.ravel()).reshape(power_mw.shape)
