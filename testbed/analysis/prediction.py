"""The SINR that some weights should give on a sounded channel.

This is the paper's model with two things put back that it leaves out: the converters' distortion
is correlated between antennas that carry nearly the same signal, and the channel is not flat.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.dsp.converters import Converter
from testbed.model.arrays import Complex, Real, db


@dataclass(frozen=True, eq=False)
class Prediction:
    """Received powers, one per user."""

    signal: Real
    interference: Real
    quantization: Real
    noise: Real
    dispersion: Real  # echoes of the user's own signal, and what leaks past narrowband nulls

    @property
    def impairment(self) -> Real:
        return self.interference + self.quantization + self.noise + self.dispersion

    @property
    def sinr_db(self) -> Real:
        return np.asarray(db(self.signal) - db(self.impairment))

    def split(self, user: int) -> dict[str, float]:
        """Shares of the impairment."""
        parts = ("interference", "quantization", "noise", "dispersion")
        total = max(self.impairment[user], 1e-300)
        return {part: float(getattr(self, part)[user] / total) for part in parts}


def predict_uplink(
    terms: Complex, combiners: Complex, power_mw: Real, converters: Sequence[Converter]
) -> Prediction:
    """`terms` is a Sounding's; combiners are (cells, antennas, users)."""
    gains, distortion, noise = [], [], []
    arriving = terms * np.sqrt(power_mw.ravel())[:, None]
    for signals, beams, converter in zip(arriving, combiners, converters, strict=True):
        passed, flat = 1 - converter.beta, signals.reshape(len(signals), -1)
        covariance = converter.distortion_covariance(flat @ flat.conj().T + np.eye(len(flat)))
        gains.append(passed * np.tensordot(beams.conj(), signals, (0, 0)))
        distortion.append(np.vecdot(beams.T, (covariance @ beams).T).real)
        noise.append(passed**2 * np.vecdot(beams.T, beams.T).real)
    return _split(np.concatenate(gains), np.concatenate(distortion), np.concatenate(noise))


def predict_downlink(
    terms: Complex, precoders: Complex, converters: Sequence[Converter]
) -> Prediction:
    """Precoders are the paper's, (cells, antennas, users); their conjugate is sent."""
    gains, distortion = [], np.zeros(terms.shape[2])
    for links, sent, converter in zip(terms, precoders.conj(), converters, strict=True):
        covariance = converter.distortion_covariance(sent @ sent.conj().T)
        gains.append((1 - converter.beta) * np.tensordot(sent, links, (0, 0)).swapaxes(0, 1))
        distortion += (links * np.tensordot(covariance, links.conj(), 1)).sum(axis=(0, 2)).real
    return _split(np.concatenate(gains, axis=1), distortion, np.ones_like(distortion))


def _split(gains: Complex, distortion: Real, noise: Real) -> Prediction:
    """`gains` is (receiving user, stream, TERMS)."""
    power = np.abs(gains) ** 2
    own = gains.diagonal()
    signal = power[..., 0].diagonal()
    # A slope in phase is only a delay, which the receiver finds.
    delayed = (own[1] * own[0].conj()).imag ** 2 / np.maximum(signal, 1e-300)
    return Prediction(
        signal=signal + delayed,
        interference=power[..., 0].sum(axis=1) - signal,
        quantization=distortion,
        noise=noise,
        dispersion=power[..., 1:].sum(axis=(1, 2)) - delayed,
    )
