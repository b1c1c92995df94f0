"""Splitting the residual of a SINR measurement into the sources that its samples reveal."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.dsp.disturbance import tone_share
from testbed.dsp.sinr import SignalFit
from testbed.model.arrays import mean_power

_PIECE = 64  # a wandering phase holds still for this many symbols, and phase noise does not
_ECHO_LAGS = 16


@dataclass(frozen=True)
class ResidualShares:
    """The shares of a residual's power that have a recognisable source. Each has some scatter."""

    wander: float  # the signal itself, under a phase that moves faster than the track
    phase_noise: float  # in quadrature with the signal, and fast
    echoes: float  # the signal at other delays
    tones: float

    @classmethod
    def of(cls, fit: SignalFit) -> "ResidualShares":
        """Measure the shares in the residual of a fit's clear symbols."""
        model, residual = fit.model[fit.clear], fit.residual[fit.clear]
        signal, noise = float(mean_power(model)), float(mean_power(residual))
        products = residual * model.conj()

        pieces = products[: len(products) // _PIECE * _PIECE].reshape(-1, _PIECE)
        gains = 1 + pieces.mean(axis=1) / signal
        wander = 2 * signal / noise * np.mean(np.abs(gains) - gains.real) - 1 / (2 * _PIECE)

        # Noise is as large along the signal as across it. A phase error lies only across it.
        across = np.mean(products.imag**2 - products.real**2) / np.mean(np.abs(model) ** 4)
        lags = fft.ifft(fft.fft(fit.residual * fit.clear) * fft.fft(fit.model).conj()) / len(model)
        near = np.roll(lags, _ECHO_LAGS)[: 2 * _ECHO_LAGS + 1]
        return cls(
            wander=float(wander),
            phase_noise=float(across * signal / noise - max(wander, 0)),
            echoes=float(np.vdot(near, near).real / (signal * noise) - len(near) / len(model)),
            tones=tone_share(residual[None]),
        )
