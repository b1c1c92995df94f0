"""A link's frequency response, by least squares on known pilots.

The response over the band is a sum of the first three Legendre polynomials, scaled to unit mean
power. The first coefficient is the narrowband channel, and the other two are what it leaves out.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.dsp.arrival import Arrival
from testbed.dsp.disturbance import burst_blocks, has_gap
from testbed.dsp.waveform import OCCUPANCY
from testbed.model.arrays import Complex, Real, mean_power

TERMS = 3


def basis(frequency: Real) -> Real:
    """Return the polynomials, (TERMS, n), at n frequencies in cycles per symbol."""
    u = frequency / (OCCUPANCY / 2)
    return np.stack([np.ones_like(u), np.sqrt(3) * u, np.sqrt(5) * (3 * u**2 - 1) / 2])


@dataclass(frozen=True, eq=False)
class Response:
    """A link's fitted response. Powers are in fractions of full scale."""

    terms: Complex  # (streams, antennas, TERMS): received amplitude per amplitude sent
    error: Real  # (streams, antennas): the standard error of the first term
    signal: Real  # (streams,): the pilots' received power
    noise: Real  # (streams,): the power of everything else
    gap: bool  # samples were dropped
    burst: bool  # someone else transmitted during a part of the capture

    @property
    def snr(self) -> float:
        """The pilots' linear SNR per symbol, added over the receiving antennas."""
        return float((self.signal / np.maximum(self.noise, 1e-30)).sum())


class Pilots:
    """What one transmitter's antennas send, ready to be fitted to any number of receivers."""

    def __init__(self, symbols: Complex) -> None:
        self.spectra: Complex = fft.fft(symbols)
        period = symbols.shape[1]
        self._band = np.abs(np.fft.fftfreq(period)) < OCCUPANCY / 2
        shapes = (basis(np.fft.fftfreq(period)) * self._band).astype(np.float32)
        self._regressors = (self.spectra[:, None] * shapes).reshape(-1, period)
        self._adjoint = self._regressors.conj().T
        self._inverse = np.linalg.inv((self._regressors @ self._adjoint).astype(complex))

    def fit(self, arrival: Arrival) -> Response:
        """Fit the response from each sending antenna to each stream of the arrival."""
        period = len(self._band)
        lag = arrival.lag
        aligned = arrival.spectrum * (lag.conj() * self._band)
        terms = (aligned @ self._adjoint) @ self._inverse
        fitted = terms.astype(np.complex64) @ self._regressors
        model, residual = fft.ifft(fitted * lag), fft.ifft((aligned - fitted) * lag)
        noise = mean_power(residual) * period / (self._band.sum() - len(self._inverse))
        signal = mean_power(model)
        variance = np.outer(noise * period, self._inverse.diagonal().real[::TERMS])
        gap = has_gap(model, residual)
        burst = bool(burst_blocks(residual, 1e-3 * float(signal.mean())).any())
        return Response(
            terms.reshape(len(terms), -1, TERMS), np.sqrt(variance), signal, noise, gap, burst
        )
