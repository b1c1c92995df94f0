"""A link: what a scheme has designed for one direction, and how it goes on the air."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.analysis.prediction import FullBand, Prediction, predict, received_over_noise
from testbed.bench.schema import Setup
from testbed.bench.trial import ResolvedTrial
from testbed.dsp.converters import Converter
from testbed.model.arrays import Complex, Real, db, harmonic_db
from testbed.model.network import Beams, ChannelState, Direction
from testbed.solver.directions import antenna_power_mw


@dataclass(frozen=True, eq=False)
class Link:
    """One direction of a trial: linear beams, with the channel that they were designed for.

    Measurements and the gain control ask a link what each radio sends, how each receiver
    combines, and how loud that will be. They do not look at its beams.
    """

    setup: Setup
    trial: ResolvedTrial
    channel: ChannelState
    beams: Beams
    note: str | None = None  # why it is sent with less power than its method asked for

    @property
    def direction(self) -> Direction:
        """The uplink or the downlink."""
        return self.beams.direction

    @property
    def total_mw(self) -> float:
        """The power that all its transmitters radiate together."""
        return float(self.beams.power_mw.sum())

    @property
    def converters(self) -> dict[str, Converter]:
        """The b-bit converters in its path, by station."""
        return by_station(self.setup, self.trial.converters(self.direction))

    def precoders(self) -> dict[str, tuple[slice, Complex]]:
        """Return, for each transmitter, which users' streams it sends and with what weights.

        The weights are (antennas, streams, subcarriers), in √mW ahead of the b-bit DAC.
        """
        topology, beams = self.setup.topology, self.beams
        if self.direction == "uplink":
            amplitudes = np.sqrt(beams.subcarrier_power_mw).astype(complex)
            sent = [(slice(k, k + 1), each[None, None]) for k, each in enumerate(amplitudes)]
        else:
            sent = [
                (topology.users_of(cell), topology.block(beams.vectors, cell).conj())
                for cell in range(topology.cells)
            ]
        return dict(zip(self.setup.transmitters(self.direction), sent, strict=True))

    def combiners(self) -> dict[str, Complex]:
        """Return the weights that each station applies to its own samples. Users need none."""
        if self.direction == "downlink":
            return {}
        # The beams are for unit noise, and the samples are fractions of full scale.
        return {
            name: self.setup.topology.block(self.beams.vectors, cell)
            / np.sqrt(self.channel.noise.power[name])[:, None, None]
            for cell, name in enumerate(self.setup.receivers("uplink"))
        }

    def radiated_mw(self) -> dict[str, Real]:
        """Return what each antenna of each transmitter radiates, distortion included."""
        setup, beams = self.setup, self.beams
        if self.direction == "uplink":
            return dict(zip(setup.transmitters("uplink"), beams.power_mw[:, None], strict=True))
        return station_power_mw(setup, self.trial, beams)

    def arriving_dbfs(self) -> dict[str, float]:
        """Return the level that it will give at each receiver's loudest antenna."""
        if self.prediction is None:
            return {}
        if self.direction == "uplink":
            over_noise = received_over_noise(self.channel, self.beams)
        else:
            sent = self.prediction.signal + self.prediction.impairment - self.prediction.noise
            over_noise = sent.mean(axis=1, keepdims=True)
        # The noise was measured in the signal's band, and the radio's own ADC sees all of it.
        oversampling, noises = self.setup.plan.oversampling, self.channel.noise.power.items()
        return {
            name: float(db((noise * (snr[: len(noise)] + oversampling)).max()))
            for (name, noise), snr in zip(noises, over_noise, strict=True)
        }

    @cached_property
    def prediction(self) -> Prediction | None:
        """What should arrive. It is None where the links between cells are not known."""
        return None if self.channel.own_links_only else self.predicted_on(self.channel)

    def predicted_on(self, channel: ChannelState) -> Prediction:
        """Return what the same beams should give on some channel."""
        return predict(self.setup, self.trial.converters(self.direction), channel, self.beams)

    def model_db(self) -> Real:
        """Return each user's SINR by the paper's model alone."""
        model = FullBand(self.setup, self.trial.betas(self.direction))
        return harmonic_db(model.sinr_db(self.channel.H, self.beams))


def station_power_mw(setup: Setup, trial: ResolvedTrial, downlink: Beams) -> dict[str, Real]:
    """Return what each antenna of each station radiates, without the padding of unequal cells."""
    padded = antenna_power_mw(setup.topology, downlink.vectors, trial.betas("downlink"))
    return {s.name: row[: s.channels] for s, row in zip(setup.stations, padded, strict=True)}


def by_station(setup: Setup, converters: tuple[Converter, ...]) -> dict[str, Converter]:
    """Return a trial's converters by the names of their stations."""
    return dict(zip(setup.receivers("uplink"), converters, strict=True))
