"""The steps of Distributed Q-iCoMP on the air. The controller only keeps time and passes on."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from testbed.analysis.causes import TOLERANCE_DB
from testbed.analysis.channel import Sounding
from testbed.analysis.planning import Beams, betas, sender_power_mw
from testbed.analysis.sinr import Reading
from testbed.bench.topology import senders
from testbed.bus import analysis_messages as s
from testbed.control.measurement import data_weights, measurement_symbols
from testbed.control.rig import Rig
from testbed.control.strategies.asking import check_size, read
from testbed.control.strategies.gains import lower_loud_receivers, move_attenuators
from testbed.control.strategies.precoding import carried_over, own_cell_beams
from testbed.dsp.chain import Weights
from testbed.dsp.converters import Converter
from testbed.dsp.waveform import Waveforms
from testbed.model.arrays import Complex, Real, from_db
from testbed.solver.distributed_station import default_steps
from testbed.solver.model import squared, unit_norm
from testbed.solver.power import under_ceilings

_FINDABLE = 400  # symbols × SINR in a capture
_NOT_FOUND_DB = 3.0  # what a user that cannot find its signal asks for
_LARGEST_STEP_DB = 10.0
_JUDGED_STEPS = 5
_AT_CEILING = 0.995


class GainsMoved(Exception):
    """The powers needed other gains, so the direction has to be sounded and learnt anew."""


@dataclass(frozen=True, eq=False)
class Learner:
    """One direction. `label` picks the waveforms."""

    rig: Rig
    sounding: Sounding
    target_db: Real  # per user
    ceiling_mw: Real  # per sender, on one antenna
    label: str

    def uplink(self) -> Beams:
        table = self.rig.bench.distributed
        steps = table.steps or default_steps(table.pilots)
        period = 2 ** math.ceil(math.log2(_FINDABLE / from_db(self.target_db.min())))
        period = int(np.clip(period, 1024, 65536))
        power_mw = self._powers(self.rig.nodes.ask(dict(self._beginnings(steps)), s.Begun))
        beams = Beams("uplink", power_mw, self.own_channels, self.target_db, 0 * self.target_db)
        history = []
        for step in range(steps):
            weights = self._weights(beams, period, step)
            replies, readings = read(self.rig, "uplink", weights, s.Learn, s.Learnt)
            if lower_loud_receivers(self.rig, beams, replies):
                raise GainsMoved
            beams = replace(beams, power_mw=self._powers(replies))
            history.append(readings)
        for name, reply in replies.items():
            check_size(name, np.shape(np.asarray(reply.combiners)), beams.beams.shape[1:])
        combiners = np.array([reply.combiners for reply in replies.values()])
        return self._judged(replace(beams, beams=combiners), history)

    def downlink(self, uplink: "Learner", combiners: Complex) -> Beams:
        """Foschini-Miljanic: each beam's power follows the SINR that its own user reports."""
        bench, steps = self.rig.bench, self.rig.bench.distributed.downlink_steps
        unit = np.array(list(self._precoders(uplink, combiners)))
        gain = squared((unit.conj() * self.own_channels).sum(axis=1))
        beams = Beams("downlink", gain, unit, self.target_db, 0 * self.target_db)
        beams = self._at(beams, from_db(self.target_db).reshape(gain.shape) / gain)
        period, history = max(measurement_symbols(bench, self.target_db) // 4, 1024), []
        for step in range(steps):
            weights = self._weights(beams, period, step)
            replies, readings = read(self.rig, "downlink", weights, s.Measure, s.Measured)
            if lower_loud_receivers(self.rig, beams, replies):
                raise GainsMoved
            # The last steps are ever shorter, which averages the readings' noise.
            beams = self.followed(beams, readings, 1 / (1 + max(step - 0.75 * steps, 0) / 2))
            history.append(readings)
        return self._judged(beams, history)

    def followed(self, beams: Beams, readings: Sequence[Reading], share: float) -> Beams:
        """Each user's power, moved by this share of its own distance from its target."""
        short_db = np.nan_to_num(self.target_db - sinr_db(readings), nan=_NOT_FOUND_DB)
        # Someone else's burst is no reason to send more.
        short_db *= [not (reading.sinr and reading.sinr.burst) for reading in readings]
        change = from_db(share * np.clip(short_db, -_LARGEST_STEP_DB, _LARGEST_STEP_DB))
        return self._at(beams, beams.power_mw * change.reshape(beams.power_mw.shape))

    @property
    def own_channels(self) -> Complex:
        """(cells, antennas, own users)."""
        cells, users, antennas = self.rig.bench.shape
        by_cell = self.sounding.H.reshape(cells, antennas, cells, users)
        return np.array([by_cell[cell, :, cell] for cell in range(cells)])

    @property
    def _betas(self) -> Real:
        """Those of the converters that the steps go through."""
        return betas(self.rig.bench) * (not self.rig.bench.experiment.ignore_quantization)

    def _beginnings(self, steps: int) -> Iterator[tuple[str, s.Begin]]:
        bench = self.rig.bench
        targets = from_db(self.target_db).reshape(bench.shape[:2])
        ceilings_mw = self.ceiling_mw.reshape(targets.shape)
        for cell, (station, own) in enumerate(zip(bench.stations, self.own_channels, strict=True)):
            request = s.Begin(
                channel=own,
                noise=tuple(self.sounding.noise.power[station.name].tolist()),
                beta=float(self._betas[cell]),
                target=tuple(targets[cell].tolist()),
                max_power_mw=tuple(ceilings_mw[cell].tolist()),
                pilots=bench.distributed.pilots,
                steps=steps,
            )
            yield station.name, request

    def _precoders(self, uplink: "Learner", combiners: Complex) -> Iterator[Complex]:
        bench = self.rig.bench
        targets = from_db(self.target_db).reshape(bench.shape[:2])
        for cell, (up, down) in enumerate(zip(uplink.own_channels, self.own_channels, strict=True)):
            if bench.experiment.downlink == "sounded":
                yield own_cell_beams(down, float(self._betas[cell]), targets[cell])
            elif bench.experiment.downlink == "reciprocal":
                yield carried_over(combiners[cell], up, down)
            else:
                yield combiners[cell]

    def _powers(self, replies: Mapping[str, s.Begun | s.Learnt]) -> Real:
        for name, reply in replies.items():
            check_size(name, len(reply.power_mw), self.rig.bench.shape[1])
        return np.array([reply.power_mw for reply in replies.values()])

    def _at(self, beams: Beams, power_mw: Real) -> Beams:
        """The same beams at these powers, or as near as the ceilings allow."""
        if beams.direction == "uplink":
            power_mw = np.minimum(power_mw, self.ceiling_mw.reshape(power_mw.shape))
            return self._with_binding(replace(beams, power_mw=power_mw))
        unit = unit_norm(np.asarray(beams.beams, complex))
        ceiling_mw = np.asarray(self.ceiling_mw, float)[:, None]
        topology = self.rig.bench.topology
        power_mw = topology.by_cell(under_ceilings(topology, unit, power_mw.ravel(), ceiling_mw))
        precoders = unit * np.sqrt(power_mw / (1 - betas(self.rig.bench))[:, None])[:, None]
        return self._with_binding(replace(beams, power_mw=power_mw, beams=precoders))

    def _with_binding(self, beams: Beams) -> Beams:
        names = [radio.name for radio in senders(self.rig.bench, beams.direction)]
        full = sender_power_mw(self.rig.bench, beams) >= _AT_CEILING * self.ceiling_mw[:, None]
        text = 'user "{}"' if beams.direction == "uplink" else 'station "{}" antenna {}'
        return replace(beams, binding=tuple(text.format(names[r], n) for r, n in np.argwhere(full)))

    def _weights(self, beams: Beams, period: int, step: int) -> dict[str, Weights]:
        if move_attenuators(self.rig, beams):
            raise GainsMoved
        ideal = self.rig.bench.experiment.ignore_quantization
        if ideal and beams.direction == "downlink":
            passed = 1 - betas(self.rig.bench)
            beams = replace(beams, beams=beams.beams * np.sqrt(passed)[:, None, None])
        weights = data_weights(self.rig, beams, self.sounding.noise, f"{self.label}/{step}")
        return {
            name: replace(
                each,
                waveforms=each.waveforms and Waveforms(each.waveforms.seeds, period),
                converter=Converter() if ideal else each.converter,
                combiners=None,
            )
            for name, each in weights.items()
        }

    def _judged(self, beams: Beams, history: Sequence[Sequence[Reading]]) -> Beams:
        last_db = np.median([sinr_db(readings) for readings in history[-_JUDGED_STEPS:]], axis=0)
        status = "met" if (last_db >= self.target_db - TOLERANCE_DB).all() else "missed"
        return replace(self._with_binding(beams), status=status, steps=len(history))


def sinr_db(readings: Sequence[Reading]) -> Real:
    """NaN where a signal was not found."""
    return np.array([reading.sinr.value_db if reading.sinr else np.nan for reading in readings])
