"""Measuring SINR from received samples and the known waveform.

The signal is the waveform under one delay, one gain and a smooth phase. All else is impairment:
other users, distortion, noise, and echoes of the signal itself. Outside bursts are left out. In
wideband the gain varies with frequency, and the SINR is the harmonic mean over the subcarriers.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.dsp.arrival import Arrival
from testbed.dsp.bursts import clear_in_fit, is_enough
from testbed.dsp.disturbance import has_gap
from testbed.dsp.equaliser import fit_response, knots_for
from testbed.dsp.phase import phase_track
from testbed.model.arrays import Complex, Mask, Real, db, mean_power, only, phasor
from testbed.model.band import SignalBand

_Z_95 = 1.96


@dataclass(frozen=True)
class Sinr:
    """A measured SINR, and what was wrong with its capture."""

    value_db: float
    error_db: float  # the standard error
    gap: bool  # samples were dropped
    burst: bool  # bursts covered so much that they could not be left out
    excluded_share: float = 0.0  # the share of the capture that was left out for bursts
    ungated_db: float | None = None  # the SINR with the bursts left in
    signal: float | None = None  # the signal's power, in the stream's units
    subcarrier_db: tuple[float, ...] = ()  # in wideband; NaN where the waveform has little power

    @property
    def interval_db(self) -> tuple[float, float]:
        """The 95 % confidence interval."""
        return self.value_db - _Z_95 * self.error_db, self.value_db + _Z_95 * self.error_db


class SignalFit:
    """A known waveform, fitted to the `clear` symbols of an arrival's one stream."""

    def __init__(self, arrival: Arrival, spectrum: Complex, clear: Mask, band: SignalBand) -> None:
        known = fft.ifft(spectrum * arrival.lag, overwrite_x=True)
        cycles, order = phase_track(arrival.symbols, known[None], clear)
        self.clear, self.turn_back, self._band, self._known = clear, phasor(-cycles), band, known
        self._bins = np.array([len(known)])
        if band.guarded:
            self._subcarrier = band.subcarrier_of(np.fft.fftfreq(len(known))) + 1
            self._bins = np.bincount(self._subcarrier)[1:]
        received = arrival.symbols[0] * self.turn_back
        self.gain = np.vdot(heard := known * clear, received) / np.vdot(heard, known)
        # Each real number fitted (gain, phase, delay, the track) moves half a sample's noise from
        # the residual into the signal.
        self.model, self._absorbed = known * self.gain, (3 + order) / 2
        if band.equalised:
            self.model = fft.ifft(
                spectrum * arrival.lag * fit_response(received, known, clear, band)
            )
            self._absorbed += knots_for(band) * band.occupancy
        self.residual = received - self.model

    @property
    def has_gap(self) -> bool:
        """Whether samples were dropped from the capture."""
        return has_gap(*(only(each[None], self.clear) for each in (self.model, self.residual)))

    def by_subcarrier(self, samples: Complex, used: Mask | None = None) -> Real:
        """Return the power of some samples on each subcarrier, as a density over the band."""
        used = np.ones(len(samples), bool) if used is None else used
        if not self._band.guarded:
            return mean_power(only(samples[None], used))
        sums = np.bincount(self._subcarrier, np.abs(fft.fft(samples * used)) ** 2)[1:]
        return np.asarray(sums / (self._bins * used.sum()))

    def powers(self) -> tuple[Real, Real, Real]:
        """Return each subcarrier's signal power, impairment power and number of samples.

        Both powers are corrected for the degrees of freedom that the fit uses.
        """
        count = self.clear.mean() * self._bins
        absorbed = np.minimum(self._absorbed / count.sum(), 0.5)
        noise = np.maximum(self.by_subcarrier(self.residual, self.clear) / (1 - absorbed), 1e-30)
        signal = np.maximum(self.by_subcarrier(self.model) - absorbed * noise, absorbed * noise)
        if self._band.equalised:
            sent = self.by_subcarrier(self._known)
            # The spectrum of OFDM ripples, which says nothing of the link. So each subcarrier's
            # signal is what a flat waveform of the same power would have given.
            relative = sent / sent.mean()
            signal = np.where(relative < 0.5, np.nan, signal / np.maximum(relative, 0.5))
        return signal, noise, count


def measure_sinr(arrival: Arrival, spectrum: Complex, band: SignalBand) -> Sinr:
    """Measure the SINR in an arrival's one stream. `spectrum` is the sent waveform's FFT."""
    fit = SignalFit(arrival, spectrum, arrival.clear, band)
    gap = fit.has_gap
    clear = clear_in_fit([fit.model[None]], fit.residual[None], fit.clear)
    if is_enough(clear) and not np.array_equal(clear, fit.clear):
        fit = SignalFit(arrival, spectrum, clear, band)
    signal, noise, count = fit.powers()
    inverse = noise / signal
    ungated_db = value_db = _harmonic_db(inverse, count)
    if not fit.clear.all():
        error = fit.by_subcarrier(arrival.ungated()[0] * fit.turn_back - fit.model)
        ungated_db = float(-db(np.nanmean(error / signal)))
    if band.guarded:
        variance = np.nansum(inverse**2 * (1 + 2 * inverse) / count) / np.nansum(inverse) ** 2
        error_db = float(10 / np.log(10) * np.sqrt(variance))
    else:
        error_db = _standard_error_db(only(fit.model, fit.clear), only(fit.residual, fit.clear))
    return Sinr(
        value_db=value_db,
        error_db=error_db,
        gap=gap,
        burst=not is_enough(clear),
        excluded_share=float(1 - fit.clear.mean()),
        ungated_db=ungated_db,
        signal=float(mean_power(fit.model)),
        subcarrier_db=tuple((-db(inverse)).tolist()) if band.equalised else (),
    )


def _harmonic_db(inverse: Real, count: Real) -> float:
    """Return the harmonic mean in dB of SINRs, given their inverses and their sample counts."""
    # The scatter of each subcarrier's signal estimate would raise the mean of the inverses.
    bias = 1 + np.minimum(2 * inverse / count, 0.5) if len(inverse) > 1 else 1.0
    return float(-db(np.nanmean(inverse / bias)))


def _standard_error_db(model: Complex, residual: Complex) -> float:
    """Return the SINR's standard error from each sample's influence, so any noise law will do."""
    signal = model.real**2 + model.imag**2
    noise = residual.real**2 + residual.imag**2
    along = residual.real * model.real + residual.imag * model.imag
    influence = 2 * along / signal.mean() - noise / max(noise.mean(), np.float32(1e-30))
    # A whole period has exactly its nominal power, so the part that follows that power is removed.
    signal -= signal.mean()
    variance = influence.var() - np.mean(influence * signal) ** 2 / signal.var()
    return float(10 / np.log(10) * np.sqrt(max(variance, 0) / len(model)))
