"""A link's frequency response, by least squares on known pilots.

The response over the band is a sum of Legendre polynomials, scaled to unit mean power. The first
coefficient is the narrowband channel, and the others are what it leaves out.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.dsp.arrival import Arrival
from testbed.dsp.bursts import OWN_DISTORTION, clear_in_fit, is_enough
from testbed.dsp.disturbance import has_gap
from testbed.dsp.phase import phase_track
from testbed.model.arrays import Complex, Mask, Real, mean_power, phasor
from testbed.model.band import SignalBand


@dataclass(frozen=True, eq=False)
class Response:
    """A link's fitted response. Powers are in fractions of full scale."""

    terms: Complex  # (streams, antennas, terms): received amplitude per amplitude sent
    error: Real  # (streams, antennas): the standard error of the first term
    signal: Real  # (streams,): the pilots' received power
    noise: Real  # (streams,): the power of everything else
    gap: bool  # samples were dropped
    burst: bool  # bursts covered so much that they could not be left out
    excluded_share: float = 0.0  # of the capture, for bursts

    @property
    def snr(self) -> float:
        """The pilots' linear SNR per symbol, added over the receiving antennas."""
        return float((self.signal / np.maximum(self.noise, 1e-30)).sum())


class Pilots:
    """What one transmitter's antennas send, ready to be fitted to any number of receivers."""

    def __init__(self, symbols: Complex, band: SignalBand) -> None:
        self._terms = band.terms
        self.spectra: Complex = fft.fft(symbols)
        period = symbols.shape[1]
        self._band = np.abs(np.fft.fftfreq(period)) < band.occupancy / 2
        shapes = (band.basis(np.fft.fftfreq(period) * self._band) * self._band).astype(np.float32)
        self._regressors = fft.ifft((self.spectra[:, None] * shapes).reshape(-1, period))
        self._gram = (self._regressors @ self._regressors.conj().T).astype(complex)
        self._inverse = np.linalg.inv(self._gram)

    def fit(self, arrival: Arrival, distortion: float = OWN_DISTORTION) -> Response:
        """Fit the response from each sending antenna to each stream of the arrival.

        A residual of the order of `distortion` times the signal is not taken for a burst.
        """
        period, shift, clear = len(self._band), round(arrival.delay), arrival.clear
        late = phasor(np.fft.fftfreq(period) * (arrival.delay - shift))
        received = fft.ifft(arrival.spectrum * late)
        terms, model, inverse = self._solve(received, shift, clear)
        gap = has_gap(*(each.compress(clear, axis=1) for each in (model, received - model)))

        cycles, order = phase_track(received, model, clear)
        if order > 1:  # the search has taken out a straight line
            received = received * phasor(-cycles)
            terms, model, inverse = self._solve(received, shift, clear)
        steady = clear_in_fit(model, received - model, clear, distortion)
        enough = is_enough(steady) and steady.sum() > 2 * len(inverse)
        if enough and not np.array_equal(steady, clear):
            clear = steady
            terms, model, inverse = self._solve(received, shift, clear)

        in_band = mean_power(fft.fft((received - model) * clear) * self._band)
        noise = in_band / max(self._band.mean() * clear.sum() - len(inverse), 1)
        error = np.sqrt(np.outer(noise, np.abs(inverse.diagonal()[:: self._terms])))
        terms, share = terms.reshape(len(terms), -1, self._terms), float(1 - clear.mean())
        return Response(terms, error, mean_power(model), noise, gap, not enough, share)

    def _solve(
        self, received: Complex, shift: int, clear: Mask
    ) -> tuple[Complex, Complex, Complex]:
        """The terms, their model and the inverse Gram matrix, for pilots `shift` symbols late."""
        left_out = self._regressors.compress(np.roll(~clear, -shift), axis=1)
        inverse = (
            self._inverse
            if clear.all()
            else np.linalg.inv(self._gram - left_out @ left_out.conj().T)
        )
        aligned = np.roll(received * clear, -shift, axis=1)
        terms = (aligned.conj() @ self._regressors.T).conj() @ inverse
        model = np.roll(terms.astype(np.complex64) @ self._regressors, shift, axis=1)
        return terms, model, inverse
