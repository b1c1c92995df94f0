"""The additive quantisation noise model: the SINR that beams and powers give, and the best beams.

H is (cells, antennas, all users) in SNR per mW, with the users ordered cell by cell. Beams are
(cells, antennas, users), and like H are padded with zeros to the largest cell. Powers and SINRs
are flat, one for each user. For unit-norm beams f, with α = 1 − β and h the links of k's station:

    s_k  = α |f_kᴴ h_k|²
    M_kl = α |f_kᴴ h_l|² · [k ≠ l]  +  β Σ_n |f_kn|² |h_ln|²
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg.blas import zherk
from scipy.linalg.lapack import zposv

from testbed.errors import ConvergenceError
from testbed.model.arrays import Complex, Real
from testbed.model.network import Topology
from testbed.solver.channel import checked_channel

# Above this ratio of received power to D, forming K would lose the weak users to rounding.
_DYNAMIC_RANGE = 1e9
# The distortion of double precision itself. It keeps noise-free beams defined when β is 0.
ROUNDING_BETA = 1e-24


def squared(values: Complex) -> Real:
    """Return |x|² of each value."""
    return np.abs(values) ** 2


def padded(mask: NDArray[np.bool_], values: Real | float, fill: float = 0.0) -> Real:
    """Return flat values laid out by cell, where one of a `Topology`'s masks is true."""
    result = np.full(mask.shape, fill, float) if fill else np.zeros(mask.shape)
    result[mask] = values
    return result


@dataclass(frozen=True, eq=False)
class Network:
    """A channel and each station's β, with the products that every step needs."""

    H: Complex
    topology: Topology
    beta: Real  # (cells,)
    effective: Complex  # sqrt(α) H: the channel through the converters
    own: Complex  # (cells, antennas, users): its columns for each station's own users
    selector: Complex  # (cells, all users, users): own = effective @ selector
    slots: NDArray[np.intp]  # (all users,): each one's place in a flattened (cells, users)
    distortion: Real  # β |H|²
    best_signal: Real  # s for matched beams, which no other beams exceed

    @classmethod
    def of(cls, channel: ArrayLike, beta: ArrayLike, topology: Topology | None = None) -> "Network":
        """Return the network for one β or one per station. By default the cells are equal."""
        topology = topology or checked_channel(channel)[1]
        H = np.ascontiguousarray(channel, np.complex128)
        betas = np.zeros((len(H), 1, 1))
        betas[:, 0, 0] = np.asarray(beta, np.float64)
        effective = (H.view(np.float64) * np.sqrt(1 - betas)).view(np.complex128)
        selector, slots = _selection(topology)
        own = effective @ selector
        signal = np.vecdot(own.mT, own.mT).real.take(slots)
        distortion = squared(H)
        distortion *= betas
        return cls(H, topology, betas.ravel(), effective, own, selector, slots, distortion, signal)

    def with_beta(self, beta: ArrayLike) -> "Network":
        """Return the same channel with other converters."""
        return Network.of(self.H, beta, self.topology)


@lru_cache(maxsize=8)
def _selection(topology: Topology) -> tuple[Complex, NDArray[np.intp]]:
    selector = topology.by_cell(np.eye(topology.users, dtype=np.complex128))
    selector.flags.writeable = False
    return selector, np.flatnonzero(topology.user_mask)


@dataclass(frozen=True, eq=False)
class Coupling:
    """The signal gains s, (all users,), and the interference matrix M, for some beams."""

    signal: Real
    leakage: Real

    @classmethod
    def of(cls, network: Network, beams: Complex) -> "Coupling":
        """Return the uplink's coupling for unit-norm beams."""
        count, slots = len(network.slots), network.slots
        leakage = squared(beams.conj().mT @ network.effective).reshape(-1, count).take(slots, 0)
        diagonal = leakage.ravel()[:: count + 1]
        signal = diagonal.copy()
        diagonal[:] = 0
        leakage += (squared(beams).mT @ network.distortion).reshape(-1, count).take(slots, 0)
        return cls(signal, leakage)

    @property
    def downlink(self) -> "Coupling":
        """The downlink's coupling for the same beams, which has M transposed."""
        return Coupling(self.signal, self.leakage.T)

    def sinr(self, power_mw: Real) -> Real:
        """Return each user's linear SINR: λ s / (M λ + 1)."""
        return power_mw * self.signal / (self.leakage @ power_mw + 1)


def unit_norm(beams: Complex) -> Complex:
    """Return (…, antennas, users) beams scaled to unit norm. A beam of zeros stays zero."""
    energy = np.maximum(np.vecdot(beams.mT, beams.mT).real, 1e-300)
    return np.asarray(beams * (energy**-0.5)[..., None, :])


def antenna_power(topology: Topology, beams: Complex, power_mw: Real) -> Real:
    """Return the mW that unit-norm beams radiate, distortion included, (cells, antennas)."""
    return (squared(beams) @ padded(topology.user_mask, power_mw)[..., None])[..., 0]


def uplink_sinr(
    H: ArrayLike,
    combiners: ArrayLike,
    power_mw: ArrayLike,
    beta: ArrayLike,
    topology: Topology | None = None,
) -> Real:
    """Return the linear SINR after combiners of any norm, as (cells, users)."""
    network = Network.of(H, beta, topology)
    coupling = Coupling.of(network, unit_norm(np.asarray(combiners, np.complex128)))
    return network.topology.by_cell(coupling.sinr(np.asarray(power_mw, np.float64).ravel()))


def downlink_sinr(
    H: ArrayLike, precoders: ArrayLike, beta: ArrayLike, topology: Topology | None = None
) -> Real:
    """Return the linear SINR at the users for precoders w = sqrt(p / α) f, as (cells, users)."""
    network, weights = Network.of(H, beta, topology), np.asarray(precoders, np.complex128)
    power_mw = (1 - network.beta[:, None]) * squared(weights).sum(axis=1)
    coupling = Coupling.of(network, unit_norm(weights)).downlink
    return network.topology.by_cell(coupling.sinr(power_mw.take(network.slots)))


def best_beams(network: Network, power_mw: Real, noise: Real | float = 1.0) -> Complex:
    """Return the unit-norm MMSE beams. `noise` is one power, 0 too, or (cells, antennas)."""
    return mmse_beams(network, power_mw, noise + network.distortion @ power_mw)


def mmse_beams(network: Network, power_mw: Real, diagonal: Real) -> Complex:
    """Return the beams for K_i = diag(diagonal_i) + α H_i Λ H_iᴴ; Λ is common or per station."""
    H, (_, antennas, count) = network.effective, network.H.shape
    if np.count_nonzero(diagonal) < diagonal.size:
        # Only an antenna that hears nothing at all has no noise, and there any value will do.
        diagonal = np.where(diagonal > 0, diagonal, 1)
    whiten = np.sqrt(np.reciprocal(diagonal))[..., None]
    # Distortion alone holds the dynamic range to antennas / β.
    delicate = min(network.beta.tolist()) * _DYNAMIC_RANGE < antennas
    if delicate or antennas <= count:
        scaled = H * (whiten * np.sqrt(power_mw)[..., None, :])
        if delicate and np.vdot(scaled, scaled).real > _DYNAMIC_RANGE:
            # Rounding in the padding would swamp a beam that strong interferers make small.
            whiten = whiten * network.topology.antenna_mask[..., None]
            return unit_norm(whiten * _by_svd(scaled, whiten * network.own, network.selector))
        if antennas <= count:
            whitened_beams = _solve_gram(scaled.conj().mT, 1.0, whiten * network.own)
            return unit_norm(whiten * whitened_beams)
    # Woodbury: K is diagonal plus rank `count`, so a count × count system is enough.
    whitened = (H.view(np.float64) * whiten).view(np.complex128)
    mixture = _solve_gram(whitened, 1 / (power_mw + 1e-200), network.selector)
    return unit_norm(whiten * (whitened @ mixture))


def _solve_gram(factor: Complex, ridge: Real | float, right: Complex) -> Complex:
    """(Aᴴ A + diag(ridge))⁻¹ right for each station, by Cholesky, which no scaling upsets."""
    cells, _, size = factor.shape
    gram = np.zeros((cells, size, size), np.complex128)
    gram.reshape(cells, -1)[:, :: size + 1] = ridge
    answer = np.empty(right.shape, np.complex128)
    for cell in range(cells):
        # Transposes are in Fortran's order, and need no copy.
        system = zherk(1.0, factor[cell].T, 1.0, gram[cell].T).T
        _, answer[cell], failed = zposv(system, right[cell], 1)
        if failed:
            raise ConvergenceError("the channel's gains span more than double precision can hold.")
    return answer


def _by_svd(scaled: Complex, own: Complex, selector: Complex) -> Complex:
    """The directions of (I + A Aᴴ)⁻¹ own, without forming A Aᴴ."""
    left, values, right = np.linalg.svd(scaled, full_matrices=False)
    values = values[..., None]
    # Projecting a strong user leaves rounding in the unused directions, which swamps its beam;
    # a weak user is lost in A itself. So each takes the form that is exact for it.
    strong = squared(scaled @ selector).sum(axis=1, keepdims=True) > 1
    along = np.where(strong, values * (right @ selector), left.conj().mT @ own)
    return np.asarray(left @ (along / (1 + values**2)))
