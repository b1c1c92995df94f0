"""The additive quantisation noise model: the SINR that beams and powers give.

H is (cells, antennas, all users) in SNR per mW, with the users ordered cell by cell. Beams are
(cells, antennas, users), and like H are padded with zeros to the largest cell. Powers and SINRs
are flat, one for each user. For unit-norm beams f, with α = 1 − β and h the links of k's station:

    s_k  = α |f_kᴴ h_k|²
    M_kl = α |f_kᴴ h_l|² · [k ≠ l]  +  β Σ_n |f_kn|² |h_ln|²

The SINRs are λ s / (M λ + 1) for uplink powers λ, and p s / (Mᵀ p + 1) for downlink powers p.

In wideband, k and l are a user on a subcarrier, and a power is a density whose mean over the S
subcarriers is radiated. M's first term joins only users on one subcarrier. Its second joins all,
divided by S, because the converters spread their distortion evenly over the band.

Callers have subcarriers as a last axis. Inside the solver they come first, written "…", so that
the same lines serve a band and a narrowband channel, which is solved faster with no such axis.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg.lapack import dgesv

from testbed.errors import ConvergenceError
from testbed.model.arrays import Complex, Real
from testbed.model.network import Topology
from testbed.solver.channel import checked_channel

# The distortion of double precision itself. It keeps noise-free beams defined when β is 0.
ROUNDING_BETA = 1e-24
# Up to this many antennas in all, forming the loop through the distortion is quicker than GMRES.
_DIRECT_ANTENNAS = 200


def squared(values: Complex) -> Real:
    """Return |x|² of each value."""
    return np.abs(values) ** 2


def padded(mask: NDArray[np.bool_], values: Real | float, fill: float = 0.0) -> Real:
    """Return flat values laid out by cell, where one of a `Topology`'s masks is true."""
    result = np.full(mask.shape, fill, float) if fill else np.zeros(mask.shape)
    result[mask] = values
    return result


def beyond_precision() -> ConvergenceError:
    """Return the error for a system that rounding has made singular."""
    return ConvergenceError("the channel's gains span more than double precision can hold.")


@dataclass(frozen=True, eq=False)
class Network:
    """A channel and each station's β, with the products that every step needs."""

    H: Complex  # (cells, antennas, all users[, subcarriers])
    topology: Topology
    band: tuple[int, ...]  # what "…" stands for: (subcarriers,), or () in narrowband
    beta: Real  # (cells,): the converters' share of distortion
    effective: Complex  # (…, cells, antennas, all users): sqrt(α) H, through the converters
    own: Complex  # (…, cells, antennas, users): its columns for each station's own users
    selector: Complex  # (cells, all users, users): own = effective @ selector
    slots: NDArray[np.intp]  # (all users,): each user's place in a flattened (cells, users)
    distortion: Real  # (cells, antennas, subcarriers × all users): β |H|² / subcarriers
    best_signal: Real  # (…, all users): s for matched beams, which no other beams exceed

    @classmethod
    def of(cls, channel: ArrayLike, beta: ArrayLike, topology: Topology | None = None) -> "Network":
        """Return the network for one β or one per station. By default the cells are equal."""
        topology = topology or checked_channel(channel)[1]
        H = np.ascontiguousarray(channel, np.complex128)
        betas = np.zeros((len(H), 1, 1))
        betas[:, 0, 0] = np.asarray(beta, np.float64)
        distortion = squared(H)
        if band := H.shape[3:]:
            effective = np.multiply(H.transpose(3, 0, 1, 2), np.sqrt(1 - betas), order="C")
            distortion = distortion.mT.reshape(*H.shape[:2], -1)
            distortion *= betas / band[0]
        else:
            effective = (H.view(np.float64) * np.sqrt(1 - betas)).view(np.complex128)
            distortion *= betas
        selector, slots = _selection(topology)
        own = effective @ selector
        signal = np.vecdot(own.mT, own.mT).real.reshape(*band, -1).take(slots, -1)
        return cls(
            H, topology, band, betas.ravel(), effective, own, selector, slots, distortion, signal
        )

    def with_beta(self, beta: ArrayLike) -> "Network":
        """Return the same channel with other converters."""
        return Network.of(self.H, beta, self.topology)

    def flat(self, values: Real) -> Real:
        """Turn (…, cells, users) into (…, all users)."""
        return values.reshape(*values.shape[:-2], -1).take(self.slots, -1)

    def by_cell(self, values: Real) -> Real:
        """Turn (…, all users) into (…, cells, users), padded with zeros. It may be a view."""
        mask, leading = self.topology.user_mask, values.shape[:-1]
        if mask.size == len(self.slots):
            return values.reshape(leading + mask.shape)
        result = np.zeros(leading + mask.shape)
        result[..., mask] = values
        return result

    def mean(self, values: Real) -> Real:
        """Return the mean over the subcarriers, which for powers is what is radiated."""
        return values.mean(axis=0) if self.band else values

    def band_last(self, values: NDArray[Any]) -> NDArray[Any]:
        """Move the subcarriers from the first axis to the last, where callers have them."""
        return np.ascontiguousarray(np.moveaxis(values, 0, -1)) if self.band else values

    def by_subcarrier(self, values: Real) -> Real | None:
        """Return `band_last(values)` in wideband, and None in narrowband."""
        return self.band_last(values) if self.band else None

    def band_first(self, values: NDArray[Any]) -> NDArray[Any]:
        """Move the subcarriers from the last axis to the first, where the solver has them."""
        return np.ascontiguousarray(np.moveaxis(values, -1, 0)) if self.band else values


@lru_cache(maxsize=8)
def _selection(topology: Topology) -> tuple[Complex, NDArray[np.intp]]:
    """Return a `Network`'s `selector` and `slots`."""
    selector = topology.by_cell(np.eye(topology.users, dtype=np.complex128))
    selector.flags.writeable = False
    return selector, np.flatnonzero(topology.user_mask)


@dataclass(frozen=True, eq=False)
class Coupling:
    """The signal gains s and the interference matrix M, for some beams."""

    signal: Real  # (…, all users)
    leakage: Real  # (…, all users, all users): M within each subcarrier

    @staticmethod
    def of(network: Network, beams: Complex) -> "Coupling":
        """Return the uplink's s and M for unit-norm beams, (…, cells, antennas, users)."""
        band, count, slots = network.band, len(network.slots), network.slots
        rows = (*band, -1, count)
        leakage = squared(beams.conj().mT @ network.effective).reshape(rows).take(slots, -2)
        diagonal = leakage.reshape(*band, -1)[..., :: count + 1]
        signal, weights = diagonal.copy(), squared(beams)
        diagonal[:] = 0
        if band:
            weights = weights.transpose(1, 2, 0, 3).reshape(*beams.shape[1:3], -1)
            return BandCoupling(signal, leakage, network, weights)
        leakage += (weights.mT @ network.distortion).reshape(rows).take(slots, 0)
        return Coupling(signal, leakage)

    @property
    def downlink(self) -> "Coupling":
        """The downlink's coupling for the same beams, which has M transposed."""
        return Coupling(self.signal, self.leakage.T)

    def interference(self, power_mw: Real) -> Real:
        """Return M λ: the interference and distortion over the noise, (…, all users)."""
        return self.leakage @ power_mw

    def sinr(self, power_mw: Real) -> Real:
        """Return each user's linear SINR: λ s / (M λ + 1)."""
        return power_mw * self.signal / (self.interference(power_mw) + 1)

    def balance(self, gain: Real, constant: Real, guess: Real) -> Real | None:
        """Solve x = gain · M x + constant. Return x / guess, or None if the system is singular."""
        system = np.multiply(self.leakage, (gain / guess)[:, None] * guess, order="C")
        system.ravel()[:: len(guess) + 1] -= 1
        ratio, singular = dgesv(system, -constant / guess)[2:]
        return None if singular else ratio

    def block_response(self, gain: Real, guess: Real) -> Real:
        """Return (diag(1 / gain) − leakage)⁻¹ on each subcarrier, for powers near `guess`."""
        rows = (gain / guess)[..., None]
        system = np.eye(guess.shape[-1]) - rows * self.leakage * guess[..., None, :]
        return np.asarray(guess[..., None] * np.linalg.inv(system) * rows.mT)


@dataclass(frozen=True, eq=False)
class BandCoupling(Coupling):
    """A wideband M, too large to form: a block for each subcarrier, plus the distortion.

    The distortion is F D in the uplink, and its rank is only the number of antennas. D takes the
    users' powers to each antenna's distortion, and F takes that into each beam.
    """

    network: Network
    weights: Real  # Fᵀ, the beams' |f|², as (cells, antennas, subcarriers × users)
    transposed: bool = False

    @property
    def downlink(self) -> "BandCoupling":
        """The downlink's coupling for the same beams, which has M transposed."""
        return BandCoupling(self.signal, self.leakage.mT, self.network, self.weights, True)

    def interference(self, power_mw: Real) -> Real:
        """Return M λ: the interference and distortion over the noise, (…, all users)."""
        return _matvec(self.leakage, power_mw) + self._to_users(self._to_antennas(power_mw))

    def balance(self, gain: Real, constant: Real, guess: Real) -> Real | None:
        """Solve x = gain · M x + constant. Return x / guess, or None if the system is singular.

        Each subcarrier is solved for any distortion, which leaves one unknown for each antenna.
        """
        try:
            response = self.block_response(gain, guess)
        except np.linalg.LinAlgError:
            return None
        undistorted = _matvec(response, constant / gain)
        if not self.network.beta.any():
            return undistorted / guess
        level = self._to_antennas(guess)
        level[level == 0] = 1
        ratio = self._close_loop(response, self._to_antennas(undistorted) / level, level)
        if ratio is None:
            return None
        return (undistorted + _matvec(response, self._to_users(level * ratio))) / guess

    def _close_loop(self, response: Real, direct: Real, level: Real) -> Real | None:
        """Solve q = loop_gain q + direct, with q and `direct` in units of `level`."""

        def open_loop(ratio: Real) -> Real:
            back = self._to_antennas(_matvec(response, self._to_users(level * ratio)))
            return ratio - back / level

        if len(level) > _DIRECT_ANTENNAS:
            from scipy.sparse.linalg import LinearOperator, gmres  # slow to import

            # Only about one eigenvalue for each cell is far from 1, so a few steps are enough.
            operator = LinearOperator((len(level),) * 2, open_loop, dtype=float)
            ratio, unsettled = gmres(operator, direct, rtol=1e-12, restart=40, maxiter=1)
            if not unsettled:
                return np.asarray(ratio)
        system = self.loop_gain(response) * (level / level[:, None])
        system.flat[:: len(level) + 1] -= 1
        ratio, singular = dgesv(system, -direct, True)[2:]
        return None if singular else ratio

    def loop_gain(self, response: Real) -> Real:
        """Return the gain of the loop through the distortion, (all antennas, all antennas).

        Entry (m, n) is the rise at antenna m once the powers have answered a unit rise at antenna
        n. `response` comes from `block_response`.
        """
        network, (cells, antennas, _) = self.network, self.weights.shape
        by_beam = network.by_cell(response.mT if self.transposed else response)
        distortion = network.distortion.reshape(cells * antennas, *self.signal.shape)
        caused = np.matmul(by_beam.transpose(2, 0, 3, 1), distortion.transpose(1, 2, 0), order="C")
        loop: Real = self.weights @ caused.reshape(cells, -1, cells * antennas)
        loop = loop.reshape(cells * antennas, -1)
        return loop if self.transposed else loop.T

    def _to_antennas(self, power_mw: Real) -> Real:
        """Return each antenna's level for these powers: D λ in the uplink, Fᵀ p in the downlink."""
        if not self.transposed:
            return self.network.distortion.reshape(-1, power_mw.size) @ power_mw.ravel()
        by_cell = self.network.by_cell(power_mw).swapaxes(0, 1)
        return _matvec(self.weights, by_cell.reshape(len(by_cell), -1)).ravel()

    def _to_users(self, level: Real) -> Real:
        """Return each user's distortion for levels q: F q in the uplink, Dᵀ q in the downlink."""
        network, cells = self.network, len(self.weights)
        if self.transposed:
            return (level @ network.distortion.reshape(len(level), -1)).reshape(self.signal.shape)
        collected = level.reshape(cells, 1, -1) @ self.weights
        return network.flat(collected.reshape(cells, *network.band, -1).swapaxes(0, 1))


def _matvec(matrices: Real, vectors: Real) -> Real:
    return (matrices @ vectors[..., None])[..., 0]


def unit_norm(beams: Complex) -> Complex:
    """Return (…, antennas, users) beams scaled to unit norm. A beam of zeros stays zero."""
    energy = np.maximum(np.vecdot(beams.mT, beams.mT).real, 1e-300)
    return np.asarray(beams * (energy**-0.5)[..., None, :])


def antenna_power(network: Network, beams: Complex, power_mw: Real) -> Real:
    """Return the mW that unit-norm beams radiate, distortion included, (cells, antennas)."""
    return network.mean(_matvec(squared(beams), network.by_cell(power_mw)))


def uplink_sinr(H: Complex, combiners: Complex, power_mw: Real, beta: ArrayLike) -> Real:
    """Return each user's linear SINR after combining: λ s / (M λ + 1), as (cells, users).

    The cells are equal and H is narrowband. The combiners, (cells, antennas, users), have any norm.
    """
    network = Network.of(H, beta)
    return network.by_cell(Coupling.of(network, unit_norm(combiners)).sinr(power_mw.ravel()))


def downlink_sinr(H: Complex, precoders: Complex, beta: ArrayLike) -> Real:
    """Return each user's linear SINR for precoders w = sqrt(p / α) f: p s / (Mᵀ p + 1).

    The shapes are the same as in `uplink_sinr`.
    """
    network = Network.of(H, beta)
    power_mw = network.flat((1 - network.beta[:, None]) * squared(precoders).sum(axis=-2))
    return network.by_cell(Coupling.of(network, unit_norm(precoders)).downlink.sinr(power_mw))
