"""The chains' ratios, which turn an uplink channel into the downlink's. Pure, for replay.

A port's ratio ρ is its transmit response over its receive response. On shared antennas

    downlink[n, k] = uplink[n, k] · ρ[station antenna n] / ρ[user k]

up to one phase for each link, which changes nothing. Only quotients show, so gains are stated
about the mean of all ports, and phases against each station's first antenna.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from testbed.analysis.channel import Noise, Sounding
from testbed.bench.schema import Bench
from testbed.bench.topology import link_name
from testbed.calibration.findings import DB_PER_NEPER
from testbed.calibration.tables import as_complex
from testbed.model.arrays import Complex, Real

Ratios = Mapping[str, Complex]  # by radio, per antenna, at some gains
# No link is believed to better than this, in nepers or radians, so that every clear one counts.
_FLOOR = np.radians(0.2)


@dataclass(frozen=True, eq=False)
class Exchange:
    """Downlink over uplink on every link, (cells, antennas, all users)."""

    quotient: Complex
    weight: Real  # the inverse variance of its logarithm; zero where either way was not heard

    @classmethod
    def of(cls, uplink: Sounding, downlink: Sounding) -> "Exchange":
        """From channels that are not whitened."""
        heard = (uplink.H != 0) & (downlink.H != 0)
        up, down = np.where(heard, uplink.H, 1), np.where(heard, downlink.H, 1)
        variance = (uplink.uncertainty / abs(up)) ** 2 + (downlink.uncertainty / abs(down)) ** 2
        return cls(
            np.asarray(down / up, complex), np.where(heard, 1 / (variance / 2 + _FLOOR**2), 0)
        )

    def over(self, bench: Bench, ratios: Ratios) -> "Exchange":
        """What these ratios leave unexplained."""
        return replace(self, quotient=self.quotient / _quotients(bench, ratios))

    def errors(self) -> tuple[Real, Real]:
        """Its distance from 1 in dB and in degrees, once each link's own phase is taken out."""
        common = (self.weight * np.exp(1j * np.angle(self.quotient))).sum(axis=1, keepdims=True)
        turned = self.quotient * np.exp(-1j * np.angle(common))
        return np.log(np.abs(turned)) * DB_PER_NEPER, np.degrees(np.angle(turned))


@dataclass(frozen=True, eq=False)
class Fit:
    ratios: Ratios
    gain_uncertainty_db: Mapping[str, Real]
    phase_uncertainty_deg: Mapping[str, Real]


def fit_ratios(bench: Bench, exchange: Exchange, nominal: Ratios) -> Fit:
    """Weighted least squares, on the logarithm of what the `nominal` ratios leave."""
    left = exchange.over(bench, nominal)
    flat = (-1, len(bench.users))
    gains, covariance = _differences(
        np.log(np.abs(left.quotient)).reshape(flat), left.weight.reshape(flat)
    )
    ends = np.cumsum([radio.channels for radio in bench.all_radios])[:-1]
    turns = [_phases(*pair) for pair in zip(left.quotient, left.weight, strict=True)]
    turns += [(np.zeros(1), np.zeros(1))] * len(bench.users)
    ratios, gain_errors, phase_errors = {}, {}, {}
    for radio, gain, variance, (phase, error) in zip(
        bench.all_radios,
        np.split(gains, ends),
        np.split(covariance.diagonal(), ends),
        turns,
        strict=True,
    ):
        ratios[radio.name] = nominal[radio.name] * np.exp(gain + 1j * phase)
        gain_errors[radio.name] = np.sqrt(np.abs(variance)) * DB_PER_NEPER
        phase_errors[radio.name] = np.degrees(error)
    return Fit(ratios, gain_errors, phase_errors)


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


def _quotients(bench: Bench, ratios: Ratios) -> Complex:
    stations = np.array([ratios[station.name] for station in bench.stations])
    return np.asarray(stations[..., None] / [abs(ratios[user.name][0]) for user in bench.users])


def unwhitened(bench: Bench, uplink: Sounding) -> Sounding:
    rms = np.sqrt([uplink.noise.power[station.name] for station in bench.stations])[..., None]
    return replace(
        uplink, terms=uplink.terms * rms[..., None], uncertainty=uplink.uncertainty * rms
    )


def mirrored(bench: Bench, uplink: Sounding, ratios: Ratios, noise: Noise) -> Sounding:
    """The downlink, given the users' `noise`. Its uncertainty is the uplink sounding's alone."""
    plain = unwhitened(bench, uplink)
    scale = _quotients(bench, ratios) / np.sqrt([noise.power[u.name][0] for u in bench.users])
    unheard = tuple(
        link_name(bench.stations[cell].name, bench.users[user].name)
        for cell, user in np.argwhere(np.isnan(plain.uncertainty[:, 0]))
    )
    terms, uncertainty = plain.terms * scale[..., None], plain.uncertainty * np.abs(scale)
    return Sounding(terms, uncertainty, noise, unheard, uplink.pilot_steps)


def polar(ratio: Complex) -> dict[str, Any]:
    gain_db, phase_deg = np.log(np.abs(ratio)) * DB_PER_NEPER, np.degrees(np.angle(ratio))
    return {"gain_db": gain_db.tolist(), "phase_deg": phase_deg.tolist()}


def from_polar(stored: Mapping[str, Any]) -> Complex:
    return as_complex(stored["gain_db"], stored["phase_deg"])
