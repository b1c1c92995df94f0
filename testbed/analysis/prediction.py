"""Predicting the SINR that some beams will give on a sounded channel.

The prediction adds three things that the paper's model leaves out. The converters' distortion is
correlated between antennas that carry nearly the same signal. The noise is correlated too, where a
steady outside signal is part of it. And the channel varies across the band.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from testbed.bench.schema import Setup
from testbed.dsp.converters import Converter
from testbed.model.arrays import Complex, Real, db, harmonic_db
from testbed.model.band import SignalBand
from testbed.model.network import Beams, ChannelState, Noise
from testbed.model.results import ImpairmentSplit
from testbed.solver.directions import model_sinr_db

# The band is evaluated at about this many frequencies. Each subcarrier gets at least four, since
# the weights are interpolated between subcarriers.
_BAND_POINTS = 256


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
        """The power of everything but the signal."""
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
        """Return each source's share of one user's impairment, after the equaliser."""
        weight = 1 / np.maximum(self.signal[user], 1e-30)
        total = max(self.impairment[user] @ weight, 1e-300)
        kinds = ImpairmentSplit.model_fields
        return ImpairmentSplit(
            **{kind: getattr(self, kind)[user] @ weight / total for kind in kinds}
        )


@dataclass(frozen=True, eq=False)
class FullBand:
    """The equivalent full-band model, in which the signal fills its band as the solver assumes.

    With occupancy ρ and g = 1 − β(1 − ρ): H′ = H √(g/ρ), and β′ = βρ/g. It has the same SINRs as
    the bench, whose signals gain 1/ρ against the noise and the distortion.
    """

    setup: Setup
    true_betas: Real  # by station

    @property
    def betas(self) -> Real:
        """Each station's β′."""
        return np.asarray(self.true_betas * self.setup.plan.band.noise_share / self._gain)

    def channel(self, H: Complex | Real) -> Complex:
        """Return H′ for the bench's H."""
        return np.asarray((H.T * np.sqrt(self._gain / self.setup.plan.band.noise_share)).T)

    def for_the_bench(self, beams: Beams) -> Beams:
        """Scale beams that were designed for this model, so that the bench radiates their power."""
        if beams.direction == "uplink":
            return beams
        scale = self._gain[self.setup.topology.serving_cell, None] ** -0.5
        return replace(beams, vectors=beams.vectors * scale)

    def sinr_db(self, H: Complex, beams: Beams) -> Real:
        """Return the model SINRs of the bench's channel and beams, (users, subcarriers)."""
        return model_sinr_db(self.channel(H), self.setup.topology, beams, self.betas)

    @property
    def _gain(self) -> Real:
        """Each station's g = 1 − β(1 − ρ)."""
        return np.asarray(1 - self.true_betas * (1 - self.setup.plan.band.noise_share))


def predict(
    setup: Setup, converters: Sequence[Converter], channel: ChannelState, beams: Beams
) -> Prediction:
    """Return what every user should receive, through each station's `converters`."""
    links, vectors, amplitude = _across_the_band(channel, beams)
    uplinks, downlinks = [], []
    for cell, (station, converter) in enumerate(zip(setup.stations, converters, strict=True)):
        h, weights = links[cell, : station.channels], setup.topology.block(vectors, cell)
        if beams.direction == "uplink":
            uplinks.append(_uplink(converter, channel.noise, station.name, h * amplitude, weights))
        else:
            downlinks.append(_downlink(converter, h, weights))
    if beams.direction == "uplink":
        gains, distortion, noise = map(np.concatenate, zip(*uplinks, strict=True))
    else:
        gains = np.concatenate([each for each, _ in downlinks], axis=1)
        distortion = np.sum([each for _, each in downlinks], axis=0)
        floors = (channel.noise.correlation(user.name)[:, 0, 0].real for user in setup.users)
        noise = np.array([np.broadcast_to(floor, gains.shape[2]) for floor in floors])
    share = channel.band.noise_share
    return _split(gains, distortion * share, noise * share, channel.band)


def received_over_noise(channel: ChannelState, uplink: Beams) -> Real:
    """Return the power of all users' signals at each station antenna, (cells, antennas)."""
    links, _, amplitude = _across_the_band(channel, uplink)
    return np.asarray((np.abs(links * amplitude) ** 2).sum(axis=(2, 4)).mean(axis=2))


def _across_the_band(channel: ChannelState, beams: Beams) -> tuple[Complex, Complex, Real]:
    """Return the links, the beams and the users' amplitudes with last axes (subcarriers, parts).

    The powers of a link's parts add up to the link's power. For a receiver that equalises, the
    parts are frequencies within each subcarrier. Otherwise they are the basis coefficients, of
    which all but the first are echoes.
    """
    band, amplitude = channel.band, np.sqrt(beams.subcarrier_power_mw)
    if not band.equalised:
        return channel.coefficients[..., None, :], beams.vectors[..., None], amplitude[..., None]
    parts = max(4, _BAND_POINTS // band.subcarriers)
    within = ((np.arange(parts) + 0.5) / parts - 0.5) / band.subcarriers
    frequency = band.frequencies[:, None] + within
    links = channel.response(frequency.ravel()).reshape(*channel.uncertainty.shape, -1, parts)
    vectors = band.interpolate(beams.vectors, frequency)
    return links / np.sqrt(parts), vectors, band.interpolate(amplitude, frequency)


def _uplink(
    converter: Converter, noise: Noise, station: str, signals: Complex, combiners: Complex
) -> tuple[Complex, Real, Real]:
    """Return one cell's gains, distortion power and noise power at the output of its combiners."""
    background = noise.correlation(station)
    flat = signals.reshape(len(signals), -1)
    received = flat @ flat.conj().T / signals.shape[2] + background.mean(axis=0)
    tones = noise.tone_share(station) / received.diagonal().real
    bussgang_gain, distortion_ratio = converter.under_tone(np.minimum(tones, 1))
    for_signal = (combiners.T * bussgang_gain).T
    for_distortion = (combiners.T * np.sqrt(distortion_ratio)).T
    return (
        np.einsum("nufp,nkfp->ukfp", for_signal.conj(), signals),
        _quadratic_form(for_distortion, converter.distortion_covariance(received)[None]).mean(
            axis=2
        ),
        _quadratic_form(for_signal, background).mean(axis=2),
    )


def _downlink(converter: Converter, links: Complex, precoders: Complex) -> tuple[Complex, Real]:
    """Return one station's gains to every user, and the distortion that it sends them."""
    sent = precoders.conj()
    flat = sent.reshape(len(sent), -1)
    covariance = converter.distortion_covariance(flat @ flat.conj().T / sent[0, 0].size)
    gains = (1 - converter.beta) * np.einsum("nufp,nkfp->kufp", sent, links)
    return gains, _quadratic_form(links.conj(), covariance[None]).sum(axis=2)


def _quadratic_form(vectors: Complex, covariance: Complex) -> Real:
    """Return vᴴCv for each v in (antennas, users, subcarriers, parts), as (users, …).

    C is (1 or subcarriers, antennas, antennas).
    """
    rows = vectors.transpose(2, 1, 3, 0)
    return np.asarray(np.vecdot(rows, rows @ covariance.mT[:, None]).real.swapaxes(0, 1))


def _split(gains: Complex, distortion: Real, noise: Real, band: SignalBand) -> Prediction:
    """Sort gains of (receiving user, stream, subcarriers, parts) into signal and impairments."""
    power, users = np.abs(gains) ** 2, np.arange(len(gains))
    if band.equalised:  # all of a user's own stream is signal
        signal = power[users, users].sum(axis=2)
        return Prediction(signal, power.sum(axis=(1, 3)) - signal, distortion, noise, 0 * signal)
    own, signal = gains[users, users], power[users, users, :, 0]
    # A linear phase across the band is only a delay, which the receiver removes, so it is signal.
    delayed = (own[..., 1] * own[..., 0].conj()).imag ** 2 / np.maximum(signal, 1e-300)
    return Prediction(
        signal=signal + delayed,
        interference=power[..., 0].sum(axis=1) - signal,
        quantization=distortion,
        noise=noise,
        dispersion=power[..., 1:].sum(axis=(1, 3)) - delayed,
    )
