"""The SINR that some beams should give on a sounded channel.

The prediction is the paper's model with three things put back that it leaves out: the converters'
distortion is correlated between antennas that carry nearly the same signal, so is the noise where a
steady outside signal is part of it, and the channel is not flat.
"""

from dataclasses import dataclass, replace

import numpy as np

from testbed.bench.schema import Bench, Station
from testbed.dsp.converters import Converter
from testbed.model.arrays import Complex, Real, db, from_db
from testbed.model.band import SignalBand
from testbed.model.network import Beams, Noise, Sounding
from testbed.model.results import ImpairmentSplit
from testbed.solver.solve import model_sinr

_POINTS = 256  # across the band at least, and 4 on each subcarrier, to see between the weights


@dataclass(frozen=True, eq=False)
class Prediction:
    """Received powers, (users, subcarriers), in one arbitrary unit per user."""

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
    def subcarrier_db(self) -> Real:
        """The predicted SINR on each subcarrier."""
        return np.asarray(db(self.signal) - db(self.impairment))

    @property
    def sinr_db(self) -> Real:
        """Each user's predicted SINR."""
        return harmonic_db(self.subcarrier_db)

    def split(self, user: int) -> ImpairmentSplit:
        """Return the shares of one user's impairment, as it is after equalising."""
        weight = 1 / np.maximum(self.signal[user], 1e-30)
        total = max(self.impairment[user] @ weight, 1e-300)
        kinds = ImpairmentSplit.model_fields
        return ImpairmentSplit(
            **{kind: getattr(self, kind)[user] @ weight / total for kind in kinds}
        )


def harmonic_db(subcarrier_db: Real) -> Real:
    """Return the harmonic mean of each row of SINRs: the SINR after equalising."""
    least_db = subcarrier_db.min(axis=1, keepdims=True)
    return np.asarray(least_db[:, 0] - db(from_db(least_db - subcarrier_db).mean(axis=1)))


@dataclass(frozen=True, eq=False)
class FullBand:
    """A network that fills its whole band, as the solver takes it to, and has the bench's SINRs.

    On a share ρ of the band, signals gain 1 / ρ against the noise and the distortion. That is
    a stronger channel behind finer converters.
    """

    bench: Bench

    @property
    def betas(self) -> Real:
        """Each station's β."""
        return np.asarray(self.bench.betas * self.bench.plan.band.noise_share / self._passed)

    def channel(self, H: Complex) -> Complex:
        """Return its channel, for the bench's."""
        return np.asarray((H.T * np.sqrt(self._passed / self.bench.plan.band.noise_share)).T)

    def for_the_bench(self, beams: Beams) -> Beams:
        """Return its beams as the bench has to send them, to radiate the same power."""
        return self._scaled(beams, -0.5)

    def model_db(self, H: Complex, beams: Beams) -> Real:
        """Return the model SINRs of the bench's channel and beams, (users, subcarriers)."""
        topology, own = self.bench.topology, self._scaled(beams, 0.5)
        sinr = model_sinr(self.channel(H), topology, own, self.betas)
        return np.asarray(db(sinr)).reshape(topology.users, -1)

    @property
    def _passed(self) -> Real:
        return np.asarray(1 - self.bench.betas * (1 - self.bench.plan.band.noise_share))

    def _scaled(self, beams: Beams, exponent: float) -> Beams:
        if beams.direction == "uplink":
            return beams
        scale = self._passed[self.bench.topology.serving_cell] ** exponent
        return replace(
            beams, vectors=beams.vectors * scale.reshape(-1, *[1] * (beams.vectors.ndim - 2))
        )


def model_db(bench: Bench, sounding: Sounding, beams: Beams) -> Real:
    """Return each user's model SINR in dB: the paper's, with nothing put back."""
    return harmonic_db(FullBand(bench).model_db(sounding.H, beams))


def predict(bench: Bench, sounding: Sounding, beams: Beams) -> Prediction:
    """Return what every user should receive. It needs the links between cells too."""
    links, vectors, amplitude = _across_the_band(sounding, beams)
    own = [
        (station, links[cell, : station.channels], bench.topology.block(vectors, cell))
        for cell, station in enumerate(bench.stations)
    ]
    if beams.direction == "uplink":
        parts = [_uplink(bench, sounding.noise, s, h * amplitude, f) for s, h, f in own]
        gains, distortion, noise = map(np.concatenate, zip(*parts, strict=True))
    else:
        sent = [_downlink(bench.converter(station), h, w) for station, h, w in own]
        gains = np.concatenate([each for each, _ in sent], axis=1)
        distortion = np.sum([each for _, each in sent], axis=0)
        floors = (sounding.noise.correlation(user.name)[:, 0, 0].real for user in bench.users)
        noise = np.array([np.broadcast_to(floor, gains.shape[2]) for floor in floors])
    share = sounding.band.noise_share
    return _split(gains, distortion * share, noise * share, sounding.band)


def _across_the_band(sounding: Sounding, beams: Beams) -> tuple[Complex, Complex, Real]:
    """The links, the beams and the users' amplitudes, with last axes of (subcarriers, parts).

    The powers of a link's parts add up to its own. In narrowband they are its terms, which one
    weight serves. In wideband they are frequencies within each subcarrier.
    """
    band = sounding.band
    if not band.wideband:
        amplitude = np.sqrt(beams.power_mw)[:, None, None]
        return sounding.coefficients[..., None, :], beams.vectors[..., None, None], amplitude
    parts = max(4, _POINTS // band.subcarriers)
    within = ((np.arange(parts) + 0.5) / parts - 0.5) / band.subcarriers
    frequency = band.frequencies[:, None] + within
    links = sounding.response(frequency.ravel()).reshape(
        *sounding.coefficients.shape[:3], -1, parts
    )
    amplitude = band.interpolate(np.sqrt(beams.density_mw), frequency)
    return links / np.sqrt(parts), band.interpolate(beams.vectors, frequency), amplitude


def _uplink(
    bench: Bench, noise: Noise, station: Station, signals: Complex, combiners: Complex
) -> tuple[Complex, Real, Real]:
    """One cell's gains, distortion and noise behind its combiners."""
    converter, background = bench.converter(station), noise.correlation(station.name)
    flat = signals.reshape(len(signals), -1)
    received = flat @ flat.conj().T / signals.shape[2] + background.mean(axis=0)
    tones = noise.tone_share(station.name) / received.diagonal().real
    gain, distortion_ratio = converter.under_tone(np.minimum(tones, 1))
    passed, distorted = ((combiners.T * each).T for each in (gain, np.sqrt(distortion_ratio)))
    return (
        np.einsum("nufp,nkfp->ukfp", passed.conj(), signals),
        _combined(distorted, converter.distortion_covariance(received)[None]).mean(axis=2),
        _combined(passed, background).mean(axis=2),
    )


def _downlink(converter: Converter, links: Complex, precoders: Complex) -> tuple[Complex, Real]:
    """One station's gains to every user, and the distortion that it sends them."""
    sent = precoders.conj()
    flat = sent.reshape(len(sent), -1)
    covariance = converter.distortion_covariance(flat @ flat.conj().T / sent[0, 0].size)
    gains = (1 - converter.beta) * np.einsum("nufp,nkfp->kufp", sent, links)
    return gains, _combined(links.conj(), covariance[None]).sum(axis=2)


def _combined(vectors: Complex, covariance: Complex) -> Real:
    """vᴴ C v, for v (antennas, users, subcarriers, parts), and a C for each subcarrier or all."""
    rows = vectors.transpose(2, 1, 3, 0)
    return np.asarray(np.vecdot(rows, rows @ covariance.mT[:, None]).real.swapaxes(0, 1))


def _split(gains: Complex, distortion: Real, noise: Real, band: SignalBand) -> Prediction:
    """`gains` is (receiving user, stream, subcarriers, parts)."""
    power, users = np.abs(gains) ** 2, np.arange(len(gains))
    if band.wideband:  # the receiver equalises, so all of a user's own stream is signal
        signal = power[users, users].sum(axis=2)
        return Prediction(signal, power.sum(axis=(1, 3)) - signal, distortion, noise, 0 * signal)
    own, signal = gains[users, users], power[users, users, :, 0]
    # A slope in phase is only a delay, which the receiver finds.
    delayed = (own[..., 1] * own[..., 0].conj()).imag ** 2 / np.maximum(signal, 1e-300)
    return Prediction(
        signal=signal + delayed,
        interference=power[..., 0].sum(axis=1) - signal,
        quantization=distortion,
        noise=noise,
        dispersion=power[..., 1:].sum(axis=(1, 3)) - delayed,
    )
