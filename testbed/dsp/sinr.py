"""SINR from received samples and the known waveform.

The signal is the waveform under one delay, one gain and a smooth phase. All else is impairment:
other users, distortion, noise, and echoes of the signal itself. Others' bursts are left out.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.dsp.arrival import Arrival
from testbed.dsp.bursts import clear_in_fit, is_enough
from testbed.dsp.disturbance import has_gap
from testbed.dsp.phase import phase_track
from testbed.model.arrays import Complex, Mask, db, mean_power, phasor

_Z_95 = 1.96


@dataclass(frozen=True)
class Sinr:
    """A measured SINR, and what was wrong with its capture."""

    value_db: float
    error_db: float  # the standard error
    gap: bool  # samples were dropped
    burst: bool  # bursts covered so much that they could not be left out
    excluded_share: float = 0.0  # of the capture, for bursts
    ungated_db: float | None = None  # with nothing left out
    signal: float | None = None  # its power, in the stream's units

    @property
    def interval_db(self) -> tuple[float, float]:
        """The 95 % confidence interval."""
        return self.value_db - _Z_95 * self.error_db, self.value_db + _Z_95 * self.error_db


class SignalFit:
    """A known waveform, fitted to the `clear` symbols of an arrival's one stream."""

    def __init__(self, arrival: Arrival, spectrum: Complex, clear: Mask) -> None:
        known = fft.ifft(spectrum * arrival.lag)
        cycles, order = phase_track(arrival.symbols, known[None], clear)
        self.clear, self.turn_back = clear, phasor(-cycles)
        received = arrival.symbols[0] * self.turn_back
        self.model = known * (np.vdot(known * clear, received) / np.vdot(known * clear, known))
        self.residual = received - self.model

        # Each real number fitted (gain, phase, delay, the track) moves half a sample's noise from
        # the residual into the signal.
        absorbed, count = (3 + order) / 2, int(clear.sum())
        self.noise = float(mean_power(self.residual[clear])) * count / (count - absorbed)
        self.signal = float(mean_power(self.model)) - self.noise * absorbed / count


def measure_sinr(arrival: Arrival, spectrum: Complex) -> Sinr:
    """Measure the SINR in an arrival's one stream. `spectrum` is the sent waveform's FFT."""
    fit = SignalFit(arrival, spectrum, arrival.clear)
    gap = has_gap(fit.model[fit.clear][None], fit.residual[fit.clear][None])
    clear = clear_in_fit(fit.model[None], fit.residual[None], fit.clear)
    if is_enough(clear) and not np.array_equal(clear, fit.clear):
        fit = SignalFit(arrival, spectrum, clear)
    ungated_db = value_db = float(db(fit.signal) - db(fit.noise))
    if not fit.clear.all():
        residual = arrival.ungated()[0] * fit.turn_back - fit.model
        ungated_db = float(db(fit.signal) - db(mean_power(residual)))
    return Sinr(
        value_db=value_db,
        error_db=_standard_error_db(fit.model[fit.clear], fit.residual[fit.clear]),
        gap=gap,
        burst=not is_enough(clear),
        excluded_share=float(1 - fit.clear.mean()),
        ungated_db=ungated_db,
        signal=fit.signal,
    )


def _standard_error_db(model: Complex, residual: Complex) -> float:
    """From each sample's influence on log SINR, so that it also holds for non-Gaussian noise."""
    signal = model.real**2 + model.imag**2
    noise = residual.real**2 + residual.imag**2
    along = residual.real * model.real + residual.imag * model.imag
    influence = 2 * along / signal.mean() - noise / max(noise.mean(), np.float32(1e-30))
    # A whole period has exactly its nominal power, so what follows that power does not vary.
    signal -= signal.mean()
    variance = influence.var() - np.mean(influence * signal) ** 2 / signal.var()
    return float(10 / np.log(10) * np.sqrt(max(variance, 0) / len(model)))
