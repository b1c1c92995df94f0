"""The SINR that some beams should give on a sounded channel.

The prediction is the paper's model with three things put back that it leaves out: the converters'
distortion is correlated between antennas that carry nearly the same signal, so is the noise where a
steady outside signal is part of it, and the channel is not flat.
"""

from dataclasses import dataclass

import numpy as np

from testbed.bench.schema import Bench
from testbed.model.arrays import Complex, Real, db
from testbed.model.network import Beams, Sounding
from testbed.model.results import ImpairmentSplit
from testbed.solver.solve import model_sinr


@dataclass(frozen=True, eq=False)
class Prediction:
    """Each user's received powers, (users,), in one arbitrary unit per user."""

    signal: Real
    interference: Real
    quantization: Real
    noise: Real
    dispersion: Real  # echoes of the user's own signal, and what leaks past narrowband nulls

    @property
    def impairment(self) -> Real:
        """All that is not signal."""
        return self.interference + self.quantization + self.noise + self.dispersion

    @property
    def sinr_db(self) -> Real:
        """The predicted SINR."""
        return np.asarray(db(self.signal) - db(self.impairment))

    def split(self, user: int) -> ImpairmentSplit:
        """Return the shares of one user's impairment."""
        total = max(self.impairment[user], 1e-300)
        return ImpairmentSplit(
            interference=self.interference[user] / total,
            quantization=self.quantization[user] / total,
            noise=self.noise[user] / total,
            dispersion=self.dispersion[user] / total,
        )


def model_db(bench: Bench, sounding: Sounding, beams: Beams) -> Real:
    """Return each user's model SINR in dB: the paper's, with nothing put back."""
    return np.asarray(db(model_sinr(sounding.H, bench.topology, beams, bench.betas)))


def predict(bench: Bench, sounding: Sounding, beams: Beams) -> Prediction:
    """Return what every user should receive. It needs the links between cells too."""
    topology, gains, distortion, noise = bench.topology, [], [], []
    for cell, station in enumerate(bench.stations):
        converter, vectors = bench.converter(station), topology.block(beams.vectors, cell)
        bussgang_gain, links = 1 - converter.beta, sounding.terms[cell, : station.channels]
        if beams.direction == "uplink":
            signals = links * np.sqrt(beams.power_mw)[:, None]
            flat = signals.reshape(len(signals), -1)
            background = sounding.noise.correlation(station.name)
            received = flat @ flat.conj().T + background
            tones = sounding.noise.tone_share(station.name) / received.diagonal().real
            gain, distortion_ratio = converter.under_tone(tones)
            passed, distorted = (
                gain[:, None] * vectors,
                np.sqrt(distortion_ratio)[:, None] * vectors,
            )
            gains.append(np.tensordot(passed.conj(), signals, (0, 0)))
            distortion.append(_combined(distorted, converter.distortion_covariance(received)))
            noise.append(_combined(passed, background))
        else:
            sent = vectors.conj()
            covariance = converter.distortion_covariance(sent @ sent.conj().T)
            gains.append(bussgang_gain * np.tensordot(sent, links, (0, 0)).swapaxes(0, 1))
            arriving = links * np.tensordot(covariance, links.conj(), 1)
            distortion.append(arriving.sum(axis=(0, 2)).real)
    if beams.direction == "uplink":
        return _split(np.concatenate(gains), np.concatenate(distortion), np.concatenate(noise))
    return _split(
        np.concatenate(gains, axis=1), np.sum(distortion, axis=0), np.ones(topology.users)
    )


def _combined(combiners: Complex, covariance: Complex) -> Real:
    """The power behind each combiner."""
    return np.asarray(np.vecdot(combiners.T, (covariance @ combiners).T).real)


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
