"""Fitting a stream's gain across the band, by least squares on its known waveform."""

import numpy as np
from scipy import fft
from scipy.linalg import solveh_banded

from testbed.model.arrays import Complex, Mask
from testbed.model.band import SignalBand

_LEAST_KNOTS = 64  # across the band: one for each OFDM carrier


def knots_for(band: SignalBand) -> int:
    """Return how many knots a fitted response has across the band. One lies on each subcarrier."""
    return band.subcarriers * -(-_LEAST_KNOTS // band.subcarriers)


def fit_response(received: Complex, known: Complex, clear: Mask, band: SignalBand) -> Complex:
    """Return the gain on each FFT bin that best turns `known` into `received`, where it is `clear`.

    The response is piecewise linear between its knots.
    """
    knots = knots_for(band)
    place = (np.fft.fftfreq(len(known)) + 0.5) * knots + knots % 2 / 2
    below = place.astype(int)
    share = place - below
    whole, seen = fft.fft(known), fft.fft(known * clear)

    def at_knots(lower: Complex, upper: Complex) -> Complex:
        sums = np.zeros(knots + 2, complex)
        np.add.at(sums, below, lower)
        np.add.at(sums, below + 1, upper)
        return sums

    energy = np.abs(seen) ** 2
    diagonal = at_knots(energy * (1 - share) ** 2, energy * share**2).real
    off_diagonal = at_knots(0 * energy, energy * share * (1 - share)).real
    normal = np.stack([off_diagonal, diagonal + 1e-6 * diagonal.max()])
    response: Complex = np.zeros_like(whole)
    residual = received
    # With gaps, the normal equations hold only away from their edges. A second pass mends that.
    for second_pass in range(1 if clear.all() else 2):
        if second_pass:
            residual = received - fft.ifft(whole * response)
        products = fft.fft(residual * clear) * seen.conj()
        gains = solveh_banded(normal, at_knots(products * (1 - share), products * share))
        response += (gains[below] * (1 - share) + gains[below + 1] * share).astype(np.complex64)
    return response
