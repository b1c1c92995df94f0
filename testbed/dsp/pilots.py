"""Finding one transmitter's pilots in a capture, and modelling their part of it.

Captures stay on the reference's clock and carrier, so that several transmitters can be fitted to
one capture. The pilots are moved onto that clock and carrier instead, once for all receivers.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import fft

from testbed.dsp.arrival import at_unit_power, carrier_offset, detection_threshold, peak_of
from testbed.dsp.phase import phase_track
from testbed.dsp.resample import resample
from testbed.model.arrays import Complex, Mask, Real, advance, mean_power, only, phasor, tone
from testbed.model.band import SignalBand

_EDGE = 64  # symbols at each end of the reference, for echoes and the sender's clock
_FEW_PAIRS = 8  # the pairs of a receiving and a sending antenna that a quick search uses
_BAND_POINTS = 16  # the frequencies at which a delay is corrected
_MOST_TURN_RAD = 0.1  # the largest rms phase across the band that this correction may apply
_LAGS = np.arange(-24, 25)  # the whole lags from which a fractional delay is interpolated
_FRACTIONS = np.linspace(-1, 1, 33)
_INTERPOLATOR = np.sinc(_FRACTIONS - _LAGS[:, None]).astype(np.complex64)


def _gram(regressors: Complex) -> tuple[Complex, Complex]:
    gram = (regressors @ regressors.conj().T).astype(complex)
    return gram, np.linalg.inv(gram)


class Pilots:
    """The pilots that one transmitter's antennas loop, (antennas, period).

    The carrier is expected to be `cfo` cycles per symbol off, and the clock `clock_ppm` fast.
    """

    def __init__(
        self, symbols: Complex, band: SignalBand, cfo: float = 0.0, clock_ppm: float = 0.0
    ) -> None:
        self.band, self.period, self._cfo = band, symbols.shape[1], cfo
        self._spectra = fft.fft(symbols) * self.in_band
        # Two periods hold a capture whatever its delay.
        length = int(fft.next_fast_len(2 * self.period + 4 * _EDGE, real=True))
        self.reference = resample(self._spectra, 0, 1 + clock_ppm * 1e-6, length)
        self.reference = self.reference * tone(cfo, length)
        self.spectra: Complex = fft.fft(self.reference)
        self.power = float(mean_power(self.reference).mean())
        self.unknowns = len(symbols) * band.terms  # for each receiving antenna

    @cached_property
    def in_band(self) -> Mask:
        """The bins of one period's FFT that the signal fills."""
        return np.asarray(np.abs(fft.fftfreq(self.period)) < self.band.occupancy / 2)

    @cached_property
    def basis(self) -> Complex:
        """The band's basis polynomials on the bins of `spectra`, (polynomials, bins)."""
        return self._basis_at(fft.fftfreq(self.spectra.shape[1]) - self._cfo)

    def gram(self, clear: Mask) -> tuple[Complex, Complex]:
        """Return the Gram matrix of the `clear` symbols of a period, and its inverse."""
        return self._whole_gram if clear.all() else _gram(only(self._regressors, clear))

    @cached_property
    def _whole_gram(self) -> tuple[Complex, Complex]:
        return _gram(self._regressors)

    @cached_property
    def _regressors(self) -> Complex:
        shaped = self._spectra[:, None] * self._basis_at(fft.fftfreq(self.period))
        return np.asarray(fft.ifft(shaped.reshape(-1, self.period), overwrite_x=True))

    def _basis_at(self, frequency: Real) -> Complex:
        edge = self.band.occupancy / 2
        return self.band.basis(np.clip(frequency, -edge, edge)).astype(np.complex64)


class PilotSearch:
    """A search of (streams, period) for any transmitter's pilots, at every delay."""

    def __init__(self, symbols: Complex, clear: Mask) -> None:
        self.power = float(mean_power(symbols).sum())
        self._unit, self._clear = at_unit_power(symbols), clear
        # Both caches are keyed by the number of streams that are searched.
        self._conjugates: dict[int, Complex] = {}
        self._thresholds: dict[int, Callable[[int, int], float]] = {}

    def position(self, pilots: Pilots, cfo_steps: Sequence[int], *, thorough: bool) -> float | None:
        """Return where in the pilots' reference the capture begins, or None if they are absent.

        The carrier is tried at each of `cfo_steps`, which are about half a bin each. A large array
        is searched on a few antennas, and if `thorough` then on all at the expected carrier.
        """
        streams, antennas = len(self._unit), len(pilots.spectra)
        few = min(streams, _FEW_PAIRS)
        few_pairs = few, min(antennas, _FEW_PAIRS // few)
        position = self._correlate(pilots, cfo_steps, *few_pairs)
        if position is None and thorough and 0 in cfo_steps and few_pairs != (streams, antennas):
            position = self._correlate(pilots, [0], streams, antennas)
        return position

    def _correlate(
        self, pilots: Pilots, cfo_steps: Sequence[int], streams: int, antennas: int
    ) -> float | None:
        period, spectra = pilots.period, pilots.spectra
        if streams not in self._thresholds:
            self._conjugates[streams] = fft.fft(self._unit[:streams], spectra.shape[1]).conj()
            self._thresholds[streams] = detection_threshold(self._unit[:streams], self._clear)
        # Other pilots fill only the band, and so correlate a little more than white noise.
        level = self._thresholds[streams](antennas, period * len(cfo_steps)) / pilots.band.occupancy
        conjugate = self._conjugates[streams]
        for step in cfo_steps:
            turned = np.roll(conjugate, -step, axis=1) if step else conjugate
            products = (turned[:, None] * spectra[:antennas]).reshape(-1, turned.shape[1])
            pairs = fft.ifft(products, overwrite_x=True)
            parts = pairs[:, _EDGE : period + 2 * _EDGE].view(np.float32)
            squares = np.einsum("pn,pn->n", parts, parts)
            energy = squares[::2] + squares[1::2]
            if energy.max() > level * period * pilots.power:
                lag = _EDGE + int(energy.argmax())
                between = (np.abs(pairs[:, lag + _LAGS] @ _INTERPOLATOR) ** 2).sum(axis=0)
                return float(lag - 1 + peak_of(between) * (_FRACTIONS[1] - _FRACTIONS[0]))
        return None


class LinkFit:
    """One transmitter's part of a capture: its pilots, delayed, rotated and filtered by the link.

    `refine` and `follow_phase` move the link's share of a residual into its model, in place.
    """

    def __init__(self, pilots: Pilots, position: float, residual: Complex, clear: Mask) -> None:
        self.pilots, self._start, period = pilots, round(position), pilots.period
        self.cfo = carrier_offset(residual, pilots.reference[:, self._start :][:, :period])
        self.coefficients = np.zeros((len(residual), pilots.unknowns), complex)
        self.power: Real = np.zeros(len(residual))  # received in each stream
        self._carrier = tone(self.cfo, period)
        self._ramp = advance(position, pilots.spectra.shape[1])
        # Transforms cost the most, so they are done on whichever side has fewer rows. But only
        # explicit regressors give the Gram matrix of polynomials that change within a bin or two.
        self._regressors: Complex | None = None
        if pilots.unknowns <= 4 * len(residual) or pilots.band.terms**2 > period:
            shaped = (pilots.spectra * self._ramp)[:, None] * pilots.basis
            self._regressors = fft.ifft(shaped.reshape(pilots.unknowns, -1))[:, :period].copy()
        self.use(clear)

    def use(self, clear: Mask) -> None:
        """Fit only these symbols from now on. The residual has to be zero at the others."""
        self._clear = clear
        if self._regressors is None:
            self._gram, self.inverse_gram = self.pilots.gram(np.roll(clear, self._start))
        else:
            self._gram, self.inverse_gram = _gram(only(self._regressors, clear))

    def centred_coefficients(self) -> Complex:
        """Return the basis coefficients, (streams, antennas, polynomials), at the best delay.

        That delay makes the first coefficient largest. The search's delay is slightly off, because
        the other senders interfered with it.
        """
        band = self.pilots.band
        coefficients = self.coefficients.reshape(len(self.coefficients), -1, band.terms)
        if band.equalised:  # the many polynomials absorb a delay error, so it does no harm
            return coefficients
        mean, slope = coefficients[..., 0], coefficients[..., 1]
        turn = float(np.vdot(mean, slope).imag) / max(float(np.vdot(mean, mean).real), 1e-300)
        basis = band.basis(((np.arange(_BAND_POINTS) + 0.5) / _BAND_POINTS - 0.5) * band.occupancy)
        back = np.exp(-1j * np.clip(turn, -_MOST_TURN_RAD, _MOST_TURN_RAD) * basis[1])
        return np.asarray(coefficients @ ((basis * back) @ np.linalg.pinv(basis)))

    def model(self) -> Complex:
        """Return the link's fitted signal, (streams, period), with zeros outside the clear part."""
        return self._signal(self.coefficients)

    def refine(self, residual: Complex) -> float:
        """Take one least-squares step, and return the energy that it took out of the residual."""
        if self._regressors is not None:
            products = residual @ (self._regressors * self._carrier).conj().T
        else:
            spectra = fft.fft(residual * self._carrier.conj(), len(self._ramp)).conj() * self._ramp
            pairs = (spectra[:, None] * self.pilots.spectra).reshape(-1, len(self._ramp))
            products = (pairs @ self.pilots.basis.T).conj().reshape(self.coefficients.shape)
            products /= len(self._ramp)
        change = products @ self.inverse_gram
        signal, along = self._signal(change), np.vecdot(change, products).real
        # The Gram matrix is that of the sender's own period, so the best step is not quite 1.
        step = along / np.maximum(np.vecdot(signal, signal).real, 1e-30)
        self.coefficients += change * step[:, None]
        energy = np.vecdot(self.coefficients, self.coefficients @ self._gram).real
        self.power = energy / np.count_nonzero(self._clear)
        signal *= step.astype(np.float32)[:, None]
        residual -= signal
        return float(along @ step)

    def follow_phase(self, residual: Complex) -> None:
        """Fit the slow phase between the two radios again."""
        model = self.model()
        residual += model
        cycles = phase_track(residual, model, self._clear)[0]
        turns = phasor(cycles)
        residual -= model * turns
        self._carrier *= turns
        times = np.flatnonzero(self._clear)
        centred = times - times.mean()
        self.cfo += float(centred @ cycles[times] / (centred @ centred))

    def _signal(self, coefficients: Complex) -> Complex:
        coefficients, carrier = coefficients.astype(np.complex64), self._carrier * self._clear
        if self._regressors is not None:
            return np.asarray(coefficients @ (self._regressors * carrier))
        spectra, basis = self.pilots.spectra, self.pilots.basis
        by_antenna = coefficients.reshape(len(coefficients), len(spectra), -1)
        if len(spectra) > len(basis):
            mixed = ((by_antenna.mT @ spectra) * basis).sum(axis=1)
        else:
            mixed = ((by_antenna @ basis) * spectra).sum(axis=1)
        return np.asarray(fft.ifft(mixed * self._ramp)[:, : len(carrier)] * carrier)
