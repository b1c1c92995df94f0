"""One simulated board's analogue parts: its crystal, and its transmit and receive chains.

Samples are fractions of full scale, and signals on the air are in √mW. At a receive gain of
G dB, an input G dB under the profile's `rx_full_scale_dbm` fills the converter.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.model.arrays import Complex, Real, from_db
from testbed.radio.boards import Board
from testbed.sim.impairments import Impairments

_THERMAL_DBM_PER_HZ = -174.0
_DRIFT_PERIOD_S = 600.0
_FASTEST_WANDER_HZ = 3e3
# The receive phase steps by these angles at these gains, as measured on Plutos.
_STEP_GAINS_DB = np.array([3, 15, 25, 32, 50])
_STEP_PHASES_DEG = np.array([3.3, 4.1, 2.7, -3.5, -15.0])
# The share of the noise at full gain that arises after the gain stages.
_LATE_NOISE = 0.003
_DC_OFFSET = 10 ** (-50 / 20)
# Leakage is -50 dBc before the attenuator. A part that bypasses it makes -32 dBc at -40 dB of gain.
_LEAK_BEFORE, _LEAK_AFTER = 10 ** (-50 / 20), 10 ** (-72 / 20) - 10 ** (-90 / 20)
_IQ_GAIN_ERROR, _IQ_PHASE_ERROR = 0.002, np.radians(0.2)


@dataclass(frozen=True)
class Crystal:
    """A frequency error of mean + swing · sin(2πt / period + phase), as a fraction."""

    mean: float
    swing: float
    phase: float

    def error(self, time_s: float) -> float:
        """Return the fractional frequency error at a time."""
        return float(self.mean + self.swing * np.sin(self._angle(time_s)))

    def lead_s(self, time_s: Any) -> Any:
        """Return how far a clock on this crystal has run ahead."""
        wander = -self.swing * _DRIFT_PERIOD_S / (2 * np.pi) * np.cos(self._angle(time_s))
        return self.mean * time_s + wander

    def _angle(self, time_s: Any) -> Any:
        return 2 * np.pi * time_s / _DRIFT_PERIOD_S + self.phase


class Wander:
    """A random walk in an LO's frequency, which moves by `size_hz` rms in one second.

    It is a sum of sinusoids with the walk's 1/f² spectrum, so that any moment can be looked up.
    """

    def __init__(self, size_hz: float, rng: np.random.Generator) -> None:
        edges_hz = np.geomspace(1 / _DRIFT_PERIOD_S, _FASTEST_WANDER_HZ, 65)
        self._hz = rng.uniform(edges_hz[:-1], edges_hz[1:])
        self._swing_hz = size_hz / np.pi * np.sqrt(-np.diff(1 / edges_hz))
        self._phase = rng.uniform(0, 2 * np.pi, len(self._hz))

    def cycles(self, time_s: Real) -> Real:
        """Return the phase that the walk has added at each time."""
        if not self._swing_hz.any():
            return np.zeros_like(time_s)
        angles = 2 * np.pi * np.outer(time_s, self._hz) + self._phase
        return np.asarray(np.sin(angles) @ (self._swing_hz / (2 * np.pi * self._hz)))


def thermal_noise_mw(carrier_hz: float, bandwidth_hz: float) -> float:
    """Return the noise at an antenna port at full gain, with the AD9361's noise figure."""
    figure_db = np.interp(carrier_hz, (0.8e9, 2.4e9, 5.5e9), (2.0, 3.0, 3.8))
    return float(from_db(_THERMAL_DBM_PER_HZ + figure_db) * bandwidth_hz)


class FrontEnd:
    """The impairments of one board, drawn once. Each method answers for all of its channels."""

    def __init__(
        self, board: Board, channels: int, faults: Impairments, rng: np.random.Generator
    ) -> None:
        self._board, self._faults = board, faults
        swing = faults.crystal_drift_ppm_per_s * 1e-6 * _DRIFT_PERIOD_S / (2 * np.pi)
        mean = rng.uniform(-1, 1) * max(faults.crystal_ppm * 1e-6 - swing, 0)
        self.crystal = Crystal(mean, swing, rng.uniform(0, 2 * np.pi))
        gains_db = rng.uniform(-1, 1, (2, channels)) * faults.chain_gain_db
        turns = rng.uniform(0, 1, (2, channels)) * faults.chain_phase
        self._tx_chain, self._rx_chain = 10 ** (gains_db / 20) * np.exp(2j * np.pi * turns)
        self._steps_deg = rng.uniform(0.7, 1.3, (channels, 5)) * _STEP_PHASES_DEG
        self._steps_db = rng.uniform(-0.2, 0.2, (channels, 5))
        self._tx_deg_per_db = rng.uniform(-1, 1, channels) * faults.tx_phase_deg_per_db
        self._dc = _DC_OFFSET * faults.dc_offset * np.exp(2j * np.pi * rng.uniform(size=channels))
        self._leak = faults.lo_leakage * np.exp(2j * np.pi * rng.uniform(size=channels))
        signs = rng.choice((-1, 1), (2, 2, channels))
        self._tx_image, self._rx_image = (
            (signs[0] * _IQ_GAIN_ERROR + 1j * signs[1] * _IQ_PHASE_ERROR) / 2
        ).astype(np.complex64)

    def tx_response(self, carrier_hz: float, gain_db: Real) -> Complex:
        """Return the √mW at each port per unit of full scale."""
        level = np.sqrt(from_db(self._board.tx_full_scale_dbm(carrier_hz) + gain_db))
        response: Complex = level * self._tx_chain
        return response * np.exp(1j * np.radians(self._tx_deg_per_db * gain_db))

    def tx_leakage(self, gain_db: Real) -> Complex:
        """Return the LO leakage at each port, in √mW."""
        chip = np.sqrt(from_db(self._board.tx_full_scale_dbm(2.4e9) - self._board.amplifier_db))
        leakage: Complex = self._leak * chip * (_LEAK_BEFORE * 10 ** (gain_db / 20) + _LEAK_AFTER)
        return leakage

    def tx_distort(self, samples: Complex) -> Complex:
        """Apply the modulator's image, then Rapp's soft limit x / (1 + |x|⁴)^¼."""
        if self._faults.iq_imbalance:
            samples = samples + self._tx_image[:, None] * samples.conj()
        if self._faults.compression:
            power = samples.real**2 + samples.imag**2
            samples = samples * (1 / np.sqrt(np.sqrt(1 + power**2)))
        return samples

    def rx_response(self, gain_db: Real) -> Complex:
        """Return the units of full scale per √mW at each port."""
        reached = (gain_db[:, None] >= _STEP_GAINS_DB) * self._faults.rx_phase_steps
        level_db = gain_db - self._board.rx_full_scale_dbm + (reached * self._steps_db).sum(axis=1)
        phase = np.radians((reached * self._steps_deg).sum(axis=1))
        response: Complex = 10 ** (level_db / 20) * np.exp(1j * phase) * self._rx_chain
        return response

    def rx_noise_mw(self, carrier_hz: float, gain_db: Real, bandwidth_hz: float) -> Real:
        """Return each receiver's noise, referred to its port."""
        under_db = self._board.rx_gain_range_db(carrier_hz)[1] - gain_db
        rise = 1 + self._faults.noise_figure_rise * _LATE_NOISE * (from_db(under_db) - 1)
        noise: Real = thermal_noise_mw(carrier_hz, bandwidth_hz) * rise
        return noise

    def rx_distort(self, samples: Complex) -> Complex:
        """Add the demodulator's image and DC offset, in place."""
        if self._faults.iq_imbalance:
            samples += self._rx_image[:, None] * samples.conj()
        if self._faults.dc_offset:
            samples += self._dc[:, None].astype(np.complex64)
        return samples
