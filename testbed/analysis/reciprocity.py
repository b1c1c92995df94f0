"""The chains' ratios, which turn an uplink channel into the downlink's.

A port's ratio ρ is its transmit response over its receive response. On shared antennas

    downlink[n, k] = uplink[n, k] · ρ[station antenna n] / ρ[user k]

up to one phase for each link, which changes nothing. Only quotients show, so gains are stated
about the mean of all ports, and phases against each station's first antenna.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from testbed.bench.schema import Setup
from testbed.model.arrays import DB_PER_NEPER, Complex, Real, mean_power
from testbed.model.calibration import ChainValues, interpolate
from testbed.model.network import ChannelState, Noise, link_name
from testbed.model.results import PolarRatio

Ratios = Mapping[str, Complex]  # by radio, per antenna, at some gains
# No link is believed to better than this, in nepers or radians, so that every clear one counts.
_FLOOR = np.radians(0.2)
_POINTS, _MOST_DELAY = 256, 8  # across a wide band; and in symbols, between the two ways' timing


@dataclass(frozen=True, eq=False)
class Exchange:
    """Downlink over uplink on every link, (cells, antennas, all users)."""

    quotient: Complex
    weight: Real  # the inverse variance of its logarithm; zero where either way was not heard

    @classmethod
    def of(cls, uplink: ChannelState, downlink: ChannelState) -> "Exchange":
        """Divide two soundings that are not whitened."""
        up, down = _comparable(uplink, downlink)
        heard = (up != 0) & (down != 0)
        up, down = np.where(heard, up, 1), np.where(heard, down, 1)
        variance = (uplink.uncertainty / abs(up)) ** 2 + (downlink.uncertainty / abs(down)) ** 2
        return cls(
            np.asarray(down / up, complex), np.where(heard, 1 / (variance / 2 + _FLOOR**2), 0)
        )

    def over(self, setup: Setup, ratios: Ratios) -> "Exchange":
        """Return what these ratios leave unexplained."""
        return replace(self, quotient=self.quotient / _quotients(setup, ratios))

    def errors(self) -> tuple[Real, Real]:
        """Return its distance from 1 in dB and in degrees, less each link's own phase."""
        common = (self.weight * np.exp(1j * np.angle(self.quotient))).sum(axis=1, keepdims=True)
        turned = self.quotient * np.exp(-1j * np.angle(common))
        return np.log(np.abs(turned)) * DB_PER_NEPER, np.degrees(np.angle(turned))


def _comparable(uplink: ChannelState, downlink: ChannelState) -> tuple[Complex, Complex]:
    """One gain for each pair of ports and each way, whose quotient is that of the responses.

    Over a wide band a link's mean may have faded, and the two ways may be timed on other echoes.
    """
    if not uplink.band.guarded:
        return uplink.coefficients[..., 0], downlink.coefficients[..., 0]
    frequency = ((np.arange(_POINTS) + 0.5) / _POINTS - 0.5) * uplink.band.occupancy
    up = uplink.response(frequency)
    delays = np.linspace(-_MOST_DELAY, _MOST_DELAY, 100 * _MOST_DELAY + 1)
    turns = np.exp(2j * np.pi * np.outer(frequency, delays)) / _POINTS
    products = (downlink.response(frequency) * up.conj()) @ turns
    best = (np.abs(products) ** 2).sum(axis=1, keepdims=True).argmax(axis=3, keepdims=True)
    size = np.sqrt(mean_power(up))
    return size + 0j, np.take_along_axis(products, best, 3)[..., 0] / np.where(size > 0, size, 1)


@dataclass(frozen=True, eq=False)
class RatioFit:
    """Every radio's ratios, with their standard errors."""

    ratios: Ratios
    gain_uncertainty_db: Mapping[str, Real]
    phase_uncertainty_deg: Mapping[str, Real]


def fit_ratios(setup: Setup, exchange: Exchange, nominal: Ratios) -> RatioFit:
    """Fit the ratios by weighted least squares, on the logarithm of what `nominal` leaves."""
    left = exchange.over(setup, nominal)
    ports = setup.topology.antenna_mask
    gains, covariance = _differences(np.log(np.abs(left.quotient[ports])), left.weight[ports])
    stations = [_phases(left.quotient[c, own], left.weight[c, own]) for c, own in enumerate(ports)]
    phases, phase_errors = np.hstack([*stations, np.zeros((2, len(setup.users)))])

    def by_radio(values: Any) -> dict[str, Any]:
        ends = np.cumsum([radio.channels for radio in setup.all_radios])[:-1]
        return dict(zip((r.name for r in setup.all_radios), np.split(values, ends), strict=True))

    return RatioFit(
        {name: nominal[name] * np.exp(log) for name, log in by_radio(gains + 1j * phases).items()},
        by_radio(np.sqrt(np.abs(covariance.diagonal())) * DB_PER_NEPER),
        by_radio(np.degrees(phase_errors)),
    )


def _phases(quotient: Complex, weight: Real) -> tuple[Real, Real]:
    """One station's, with their standard errors. A rank-one fit comes first, so nothing wraps."""
    left, _, right = np.linalg.svd(weight * np.exp(1j * np.angle(quotient)), full_matrices=False)
    rough = np.angle(left[:, 0])
    rest = np.angle(quotient * np.exp(-1j * (rough[:, None] + np.angle(right[0]))))
    fine, covariance = _differences(rest, weight)
    phase, block = rough + fine[: len(rough)], covariance[: len(rough), : len(rough)]
    return phase - phase[0], np.sqrt(np.abs(block.diagonal() + block[0, 0] - 2 * block[0]))


def _differences(seen: Real, weight: Real) -> tuple[Real, Real]:
    """x with seen[row, column] ≈ x[row] − x[rows + column] and a mean of 0, and its covariance."""
    normal = np.block(
        [[np.diag(weight.sum(axis=1)), -weight], [-weight.T, np.diag(weight.sum(axis=0))]]
    )
    covariance = np.linalg.pinv(normal, 1e-10, hermitian=True)
    weighted = weight * seen
    return covariance @ np.append(weighted.sum(axis=1), -weighted.sum(axis=0)), covariance


def _quotients(setup: Setup, ratios: Ratios) -> Complex:
    stations = _padded(setup, [ratios[station.name] for station in setup.stations])
    return np.asarray(stations[..., None] / [abs(ratios[user.name][0]) for user in setup.users])


def _padded(setup: Setup, rows: Sequence[Complex | Real]) -> Complex:
    """Each station's values as (cells, the most antennas), with 1 where there is no antenna."""
    values = np.concatenate(rows)
    padded = np.ones(setup.topology.antenna_mask.shape, values.dtype)
    padded[setup.topology.antenna_mask] = values
    return padded


def unwhitened(setup: Setup, uplink: ChannelState) -> ChannelState:
    """Return the uplink as it is at the ADCs, in fractions of full scale per √mW."""
    noise = _padded(setup, [uplink.noise.power[station.name] for station in setup.stations])
    rms = np.sqrt(noise.real)[..., None]
    return replace(
        uplink,
        coefficients=uplink.coefficients * rms[..., None],
        uncertainty=uplink.uncertainty * rms,
    )


def reciprocal_downlink(
    setup: Setup, uplink: ChannelState, ratios: Mapping[str, PolarRatio], noise: Noise
) -> ChannelState:
    """Return the downlink, given the users' `noise`. Its uncertainty is the uplink's alone."""
    plain = unwhitened(setup, uplink)
    scale = _quotients(setup, {n: from_polar(r.gain_db, r.phase_deg) for n, r in ratios.items()})
    scale = scale / np.sqrt([noise.power[user.name][0] for user in setup.users])
    undetected = tuple(
        link_name(setup.stations[cell].name, setup.users[user].name)
        for cell, user in np.argwhere(np.isnan(plain.uncertainty[:, 0]))
    )
    return replace(
        uplink,
        direction="downlink",
        coefficients=plain.coefficients * scale[..., None],
        uncertainty=plain.uncertainty * np.abs(scale),
        noise=noise,
        undetected=undetected,
    )


def to_polar(ratio: Complex) -> PolarRatio:
    """Return a radio's ratios in dB and degrees."""
    gain_db, phase_deg = np.log(np.abs(ratio)) * DB_PER_NEPER, np.degrees(np.angle(ratio))
    return PolarRatio(gain_db=gain_db.tolist(), phase_deg=phase_deg.tolist())


def from_polar(gain_db: Sequence[float], phase_deg: Sequence[float]) -> Complex:
    """Return the complex amplitudes of gains in dB and phases in degrees."""
    return np.asarray(10 ** (np.asarray(gain_db) / 20) * np.exp(1j * np.radians(phase_deg)))


def chain_change(chain: ChainValues | None, from_db: float, to_db: float) -> Complex | None:
    """Return what a chain's response is multiplied by, beyond the nominal, when its setting moves.

    It is None if the chain's table does not reach both settings.
    """
    if from_db == to_db:
        return np.ones(1, complex)
    if chain is None:
        return None
    gain_db = interpolate([from_db, to_db], chain.setting_db, chain.gain_db)
    phase_deg = interpolate([from_db, to_db], chain.setting_db, chain.phase_deg)
    if np.isnan(gain_db).any():
        return None
    return from_polar(gain_db[1] - gain_db[0], phase_deg[1] - phase_deg[0])
