"""One transmitter's pilots as receivers meet them: finding them, and their model in a capture.

Captures stay on the reference's clock and carrier, so that several transmitters can be fitted to
one. It is the pilots that are moved there, once for all receivers.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import fft

from testbed.dsp.arrival import carrier_offset, detection_threshold, peak_of
from testbed.dsp.phase import phase_track
from testbed.dsp.resample import resample
from testbed.model.arrays import Complex, Mask, Real, advance, mean_power, only, phasor, tone
from testbed.model.band import SignalBand

_EDGE = 64  # symbols at each end of the reference, for echoes and the sender's clock
_FEW_PAIRS = 8  # of a receiving and a sending antenna
_POINTS, _MOST_TURN = 16, 0.1  # across the band, and in radians rms, to correct a delay
_LAGS = np.arange(-24, 25)  # that a fractional delay is interpolated from
_FRACTIONS = np.linspace(-1, 1, 33)
_INTERPOLATOR = np.sinc(_FRACTIONS - _LAGS[:, None]).astype(np.complex64)


def _reference_length(period: int) -> int:
    """Two periods hold a capture whatever its delay."""
    return int(fft.next_fast_len(2 * period + 4 * _EDGE, real=True))


def _gram(regressors: Complex) -> tuple[Complex, Complex]:
    gram = (regressors @ regressors.conj().T).astype(complex)
    return gram, np.linalg.inv(gram)


class Pilots:
    """What one transmitter's antennas loop, (antennas, period).

    Its carrier is expected `cfo` cycles per symbol off, and its clock `clock_ppm` fast.
    """

    def __init__(
        self, symbols: Complex, band: SignalBand, cfo: float = 0.0, clock_ppm: float = 0.0
    ) -> None:
        self.band, self.period, self._cfo = band, symbols.shape[1], cfo
        self._spectra = fft.fft(symbols) * self.in_band
        length = _reference_length(self.period)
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
    def shapes(self) -> Complex:
        """The band's polynomials on the bins of `spectra`, (terms, bins)."""
        return self._shapes(fft.fftfreq(self.spectra.shape[1]) - self._cfo)

    def gram(self, clear: Mask) -> tuple[Complex, Complex]:
        """Return the Gram matrix of the `clear` symbols of a period, and its inverse."""
        return self._whole_gram if clear.all() else _gram(only(self._regressors, clear))

    @cached_property
    def _whole_gram(self) -> tuple[Complex, Complex]:
        return _gram(self._regressors)

    @cached_property
    def _regressors(self) -> Complex:
        shaped = self._spectra[:, None] * self._shapes(fft.fftfreq(self.period))
        return np.asarray(fft.ifft(shaped.reshape(-1, self.period), overwrite_x=True))

    def _shapes(self, frequency: Real) -> Complex:
        edge = self.band.occupancy / 2
        return self.band.basis(np.clip(frequency, -edge, edge)).astype(np.complex64)


class Search:
    """A search of (streams, period) for anyone's pilots, at every delay."""

    def __init__(self, symbols: Complex, clear: Mask) -> None:
        power = mean_power(symbols)
        self.power = float(power.sum())
        unit = symbols * (np.where(power > 0, power, 1) ** -0.5).astype(np.float32)[:, None]
        self._unit = unit
        self._conjugates: dict[int, Complex] = {}  # by the streams in use
        self._sample = unit[:, np.flatnonzero(clear)[:1024]] * np.float32(np.sqrt(clear.mean()))
        self._thresholds: dict[int, Callable[[int, int], float]] = {}  # by the streams in use

    def position(self, pilots: Pilots, cfo_steps: Sequence[int], *, thorough: bool) -> float | None:
        """Return where in their reference the capture begins, or None if they are not there.

        The carrier is tried at each of `cfo_steps`, which are about half a bin each. Large arrays
        are searched on a few antennas, and if `thorough` on all at the expected carrier.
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
            self._thresholds[streams] = detection_threshold(self._sample[:streams])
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


class Link:
    """One transmitter's part of a capture: its pilots, delayed and turned, through its `terms`.

    `refine` and `follow_phase` move its share of a residual into the model, in place.
    """

    def __init__(self, pilots: Pilots, position: float, residual: Complex, clear: Mask) -> None:
        self.pilots, self._start, period = pilots, round(position), pilots.period
        self.cfo = carrier_offset(residual, pilots.reference[:, self._start :][:, :period])
        self.coefficients = np.zeros((len(residual), pilots.unknowns), complex)
        self.power: Real = np.zeros(len(residual))  # in each stream
        self._carrier = tone(self.cfo, period)
        self._ramp = advance(position, pilots.spectra.shape[1])
        # Transforms cost the most, so they are done on whichever side has fewer rows. But only
        # explicit regressors give the Gram matrix of polynomials that change within a bin or two.
        self._regressors: Complex | None = None
        if pilots.unknowns <= 4 * len(residual) or pilots.band.terms**2 > period:
            shaped = (pilots.spectra * self._ramp)[:, None] * pilots.shapes
            self._regressors = fft.ifft(shaped.reshape(pilots.unknowns, -1))[:, :period].copy()
        self.use(clear)

    def use(self, clear: Mask) -> None:
        """Fit only these symbols from now on. The residual has to be zero at the others."""
        self._clear = clear
        if self._regressors is None:
            self._gram, self.inverse_gram = self.pilots.gram(np.roll(clear, self._start))
        else:
            self._gram, self.inverse_gram = _gram(only(self._regressors, clear))

    def centred_terms(self) -> Complex:
        """Return the terms, (streams, antennas, terms), for the delay that makes the first largest.

        The delay that the search found has the other senders' interference in it.
        """
        band = self.pilots.band
        terms = self.coefficients.reshape(len(self.coefficients), -1, band.terms)
        if band.wideband:  # where a delay is only one more shape
            return terms
        mean, slope = terms[..., 0], terms[..., 1]
        turn = float(np.vdot(mean, slope).imag) / max(float(np.vdot(mean, mean).real), 1e-300)
        basis = band.basis((np.arange(_POINTS) + 0.5 - _POINTS / 2) / _POINTS * band.occupancy)
        back = np.exp(-1j * np.clip(turn, -_MOST_TURN, _MOST_TURN) * basis[1])
        return np.asarray(terms @ ((basis * back) @ np.linalg.pinv(basis)))

    def model(self) -> Complex:
        """Return its signal in the clear symbols, (streams, period)."""
        return self._signal(self.coefficients)

    def refine(self, residual: Complex) -> float:
        """Take one least-squares step, and return the energy that it took out of the residual."""
        if self._regressors is not None:
            products = residual @ (self._regressors * self._carrier).conj().T
        else:
            spectra = fft.fft(residual * self._carrier.conj(), len(self._ramp)).conj() * self._ramp
            pairs = (spectra[:, None] * self.pilots.spectra).reshape(-1, len(self._ramp))
            products = (pairs @ self.pilots.shapes.T).conj().reshape(self.coefficients.shape)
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

    def _signal(self, terms: Complex) -> Complex:
        terms, carrier = terms.astype(np.complex64), self._carrier * self._clear
        if self._regressors is not None:
            return np.asarray(terms @ (self._regressors * carrier))
        spectra, shapes = self.pilots.spectra, self.pilots.shapes
        by_antenna = terms.reshape(len(terms), len(spectra), -1)
        if len(spectra) > len(shapes):
            mixed = ((by_antenna.mT @ spectra) * shapes).sum(axis=1)
        else:
            mixed = ((by_antenna @ shapes) * spectra).sum(axis=1)
        return np.asarray(fft.ifft(mixed * self._ramp)[:, : len(carrier)] * carrier)
