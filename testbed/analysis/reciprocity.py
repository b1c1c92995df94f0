"""Reciprocity calibration: the ratios of the radios' chains, which turn uplink into downlink.

A port's ratio ρ is its transmit response over its receive response. On shared antennas

    downlink[n, k] = uplink[n, k] · ρ[station antenna n] / ρ[user k]

up to one phase for each link, which changes no SINR. Only quotients of ratios can be measured, so
gains are stated relative to the mean of all ports, and phases to each station's first antenna.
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

Ratios = Mapping[str, Complex]  # by radio and antenna; they hold for one setting of the gains
# No link counts as more precise than this, in nepers or radians, so that all strong links count.
_LEAST_ERROR = np.radians(0.2)
_BAND_POINTS = 256  # the number of frequencies at which guarded bands are compared
_MOST_DELAY_SYMBOLS = 8  # the largest difference between the two directions' timing


@dataclass(frozen=True, eq=False)
class Exchange:
    """The downlink's gain over the uplink's on every link, (cells, antennas, all users)."""

    quotient: Complex
    weight: Real  # the inverse variance of its logarithm; zero for an undetected link

    @classmethod
    def of(cls, uplink: ChannelState, downlink: ChannelState) -> "Exchange":
        """Divide a downlink by an uplink. Neither may have been divided by its noise."""
        up, down = _comparable_gains(uplink, downlink)
        detected = (up != 0) & (down != 0)
        up, down = np.where(detected, up, 1), np.where(detected, down, 1)
        variance = (uplink.uncertainty / abs(up)) ** 2 + (downlink.uncertainty / abs(down)) ** 2
        weight = np.where(detected, 1 / (variance / 2 + _LEAST_ERROR**2), 0)
        return cls(np.asarray(down / up, complex), weight)

    def over(self, setup: Setup, ratios: Ratios) -> "Exchange":
        """Return the exchange divided by what these ratios predict. Exact ratios leave 1."""
        return replace(self, quotient=self.quotient / _link_quotients(setup, ratios))

    def errors(self) -> tuple[Real, Real]:
        """Return each quotient's distance from 1 in dB and degrees, less its link's own phase."""
        common = (self.weight * np.exp(1j * np.angle(self.quotient))).sum(axis=1, keepdims=True)
        aligned = self.quotient * np.exp(-1j * np.angle(common))
        return np.log(np.abs(aligned)) * DB_PER_NEPER, np.degrees(np.angle(aligned))


def _comparable_gains(uplink: ChannelState, downlink: ChannelState) -> tuple[Complex, Complex]:
    """Return an uplink and a downlink gain for each pair of ports, in their responses' ratio.

    Over a wide band a link's mean may have faded, and the two directions may be timed on different
    echoes. So the responses are correlated across the band, at the delay that fits best.
    """
    if not uplink.band.guarded:
        return uplink.coefficients[..., 0], downlink.coefficients[..., 0]
    frequency = ((np.arange(_BAND_POINTS) + 0.5) / _BAND_POINTS - 0.5) * uplink.band.occupancy
    up = uplink.response(frequency)
    delays = np.linspace(-_MOST_DELAY_SYMBOLS, _MOST_DELAY_SYMBOLS, 100 * _MOST_DELAY_SYMBOLS + 1)
    phase_ramps = np.exp(2j * np.pi * np.outer(frequency, delays)) / _BAND_POINTS
    products = (downlink.response(frequency) * up.conj()) @ phase_ramps
    best = (np.abs(products) ** 2).sum(axis=1, keepdims=True).argmax(axis=3, keepdims=True)
    correlation, up_rms = np.take_along_axis(products, best, 3)[..., 0], np.sqrt(mean_power(up))
    return up_rms + 0j, correlation / np.where(up_rms > 0, up_rms, 1)


@dataclass(frozen=True, eq=False)
class RatioFit:
    """Every radio's ratios, with their standard errors."""

    ratios: Ratios
    gain_uncertainty_db: Mapping[str, Real]
    phase_uncertainty_deg: Mapping[str, Real]


def fit_ratios(setup: Setup, exchange: Exchange, nominal: Ratios) -> RatioFit:
    """Fit the ratios by weighted least squares, as logarithmic corrections to `nominal`."""
    residual, ports = exchange.over(setup, nominal), setup.topology.antenna_mask
    quotient, weight = residual.quotient, residual.weight
    gains, covariance = _fit_differences(np.log(np.abs(quotient[ports])), weight[ports])
    stations = [_fit_phases(quotient[c, own], weight[c, own]) for c, own in enumerate(ports)]
    phases, phase_errors = np.hstack([*stations, np.zeros((2, len(setup.users)))])

    def by_radio(values: Any) -> dict[str, Any]:
        ends = np.cumsum([radio.channels for radio in setup.all_radios])[:-1]
        return dict(zip((r.name for r in setup.all_radios), np.split(values, ends), strict=True))

    return RatioFit(
        {name: nominal[name] * np.exp(log) for name, log in by_radio(gains + 1j * phases).items()},
        by_radio(np.sqrt(np.abs(covariance.diagonal())) * DB_PER_NEPER),
        by_radio(np.degrees(phase_errors)),
    )


def _fit_phases(quotient: Complex, weight: Real) -> tuple[Real, Real]:
    """Return the phases of one station's antennas and their standard errors, in radians.

    A rank-one fit gives rough phases first, so that the least-squares fit has nothing to unwrap.
    """
    left, _, right = np.linalg.svd(weight * np.exp(1j * np.angle(quotient)), full_matrices=False)
    rough = np.angle(left[:, 0])
    rest = np.angle(quotient * np.exp(-1j * (rough[:, None] + np.angle(right[0]))))
    fine, covariance = _fit_differences(rest, weight)
    phase, block = rough + fine[: len(rough)], covariance[: len(rough), : len(rough)]
    return phase - phase[0], np.sqrt(np.abs(block.diagonal() + block[0, 0] - 2 * block[0]))


def _fit_differences(measured: Real, weight: Real) -> tuple[Real, Real]:
    """Fit measured[row, column] ≈ x[row] − x[rows + column], and return x and its covariance.

    Only differences are determined, so x is given a mean of 0.
    """
    normal = np.block(
        [[np.diag(weight.sum(axis=1)), -weight], [-weight.T, np.diag(weight.sum(axis=0))]]
    )
    covariance = np.linalg.pinv(normal, 1e-10, hermitian=True)
    weighted = weight * measured
    return covariance @ np.append(weighted.sum(axis=1), -weighted.sum(axis=0)), covariance


def _link_quotients(setup: Setup, ratios: Ratios) -> Complex:
    """Return ρ[station antenna] / |ρ[user]| for every link, (cells, antennas, all users)."""
    stations = _padded(setup, [ratios[station.name] for station in setup.stations])
    return np.asarray(stations[..., None] / [abs(ratios[user.name][0]) for user in setup.users])


def _padded(setup: Setup, rows: Sequence[Complex | Real]) -> Complex:
    """Return each station's values as (cells, the most antennas), padded with ones."""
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
    """Return the downlink that an uplink implies, given the ratios and the users' `noise`.

    Its uncertainty is only the uplink's, and leaves out that of the ratios.
    """
    at_adcs = unwhitened(setup, uplink)
    linear = {name: from_polar(ratio.gain_db, ratio.phase_deg) for name, ratio in ratios.items()}
    noise_rms = np.sqrt([noise.power[user.name][0] for user in setup.users])
    scale = _link_quotients(setup, linear) / noise_rms
    undetected = tuple(
        link_name(setup.stations[cell].name, setup.users[user].name)
        for cell, user in np.argwhere(np.isnan(at_adcs.uncertainty[:, 0]))
    )
    return replace(
        uplink,
        direction="downlink",
        coefficients=at_adcs.coefficients * scale[..., None],
        uncertainty=at_adcs.uncertainty * np.abs(scale),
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
    """Return the factor, beyond the nominal one, by which a new setting changes a chain's response.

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
