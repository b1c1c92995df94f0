"""Fitting a stream's gain across the band, by least squares on its known waveform."""

import numpy as np
from scipy import fft
from scipy.linalg import solveh_banded

from testbed.model.arrays import Complex, Mask


def fit_filter(received: Complex, known: Complex, clear: Mask, knots: int) -> Complex:
    """Return `known` through the filter that best explains the `clear` symbols of `received`.

    The filter's response is piecewise linear, with knots 1 / `knots` cycles per symbol apart.
    """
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
    model = np.zeros_like(known)
    # With gaps, the normal equations hold only away from their edges. A second pass mends that.
    for _ in range(1 if clear.all() else 2):
        products = fft.fft((received - model) * clear) * seen.conj()
        gains = solveh_banded(normal, at_knots(products * (1 - share), products * share))
        response = gains[below] * (1 - share) + gains[below + 1] * share
        model = model + fft.ifft(whole * response.astype(np.complex64))
    return model
