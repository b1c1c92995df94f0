"""SINR from received samples and the known waveform.

The signal is the waveform under one delay, one gain and a smooth phase. All else is impairment:
other users, distortion, noise, and echoes of the signal itself.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import fft

from testbed.dsp.arrival import Arrival
from testbed.dsp.disturbance import burst_blocks, has_gap
from testbed.model.arrays import Complex, Real, db, mean_power, phasor

_BLOCKS = 64
_MAX_ORDER = 10
_SIGNIFICANT = 4.0  # standard errors
_Z_95 = 1.96


@dataclass(frozen=True)
class Sinr:
    """A measured SINR, and whether its capture had dropped samples or an outside burst."""

    value_db: float
    error_db: float  # the standard error
    gap: bool
    burst: bool

    @property
    def interval_db(self) -> tuple[float, float]:
        """The 95 % confidence interval."""
        return self.value_db - _Z_95 * self.error_db, self.value_db + _Z_95 * self.error_db


def measure_sinr(arrival: Arrival, spectrum: Complex) -> Sinr:
    """Measure the SINR in an arrival's one stream. `spectrum` is the sent waveform's FFT."""
    received, known = arrival.symbols[0], fft.ifft(spectrum * arrival.lag)
    count = len(known)
    phase, order = _phase_track(received, known)
    received = received * phasor(-phase / (2 * np.pi))
    model = known * (np.vdot(known, received) / np.vdot(known, known))
    residual = received - model
    # Each real number fitted (gain, phase, delay, the track) moves half a sample's noise from
    # the residual into the signal.
    absorbed = (3 + order) / 2
    noise = float(mean_power(residual)) * count / (count - absorbed)
    signal = float(mean_power(model)) - noise * absorbed / count
    return Sinr(
        value_db=float(db(signal) - db(noise)),
        error_db=_standard_error_db(model, residual),
        gap=has_gap(model[None], residual[None]),
        burst=bool(burst_blocks(residual[None], 1e-3 * signal).any()),
    )


def _phase_track(received: Complex, known: Complex) -> tuple[Real, int]:
    """Radians at each sample, and the polynomial's order: no higher than the samples demand."""
    pieces = known.reshape(_BLOCKS, -1)
    energy = np.vecdot(pieces, pieces).real.astype(float)
    gains = np.vecdot(pieces, received.reshape(_BLOCKS, -1)) / energy
    strength = np.average(np.abs(gains) ** 2, weights=energy)
    noise = max(float(mean_power(received)) - strength * energy.sum() / len(known), 1e-6 * strength)
    variance = noise / (2 * strength * energy.mean())
    turned = gains * gains.mean().conj()
    # Angles of blocks that are mostly noise would wrap, so those are linearised instead.
    angles = np.unwrap(np.angle(turned)) if variance < 0.05 else turned.imag / abs(turned.mean())
    centres = (np.arange(_BLOCKS) + 0.5) * 2 / _BLOCKS - 1
    fitted = legendre.legfit(centres, angles, _MAX_ORDER)
    variance = max(variance, np.diff(angles, 3).var() / 20)
    errors = np.sqrt(variance * (2 * np.arange(len(fitted)) + 1) / _BLOCKS)
    order = int(max([1, *np.flatnonzero(np.abs(fitted) > _SIGNIFICANT * errors)]))
    knots = np.linspace(-1, 1, 4 * _BLOCKS + 1)
    track = legendre.legval(knots, legendre.legfit(centres, angles, order))
    return np.interp(np.linspace(-1, 1, len(known)), knots, track), order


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
