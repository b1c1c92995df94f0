"""The steps of Distributed Q-iCoMP, in which no cell's weights use another cell's channel.

A run gives these functions the air to send on, and a replay gives them its recorded captures.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from testbed.analysis.learning import LearningUpdate, StationLearner
from testbed.analysis.planning import transmit_power_mw, unit_beams
from testbed.analysis.sinr import Reading, measured_db
from testbed.bench.schema import Bench
from testbed.model.arrays import Complex, Real, from_db
from testbed.model.channel import Sounding
from testbed.model.results import TOLERANCE_DB
from testbed.model.weights import Beams
from testbed.solver.distributed_station import (
    default_steps,
    own_cell_precoders,
    reciprocal_precoders,
)
from testbed.solver.solve import limit_downlink_power

# Each sends one step's beams. One returns each station's update, the other each user's reading.
SendUplink = Callable[[Beams, int], Mapping[str, LearningUpdate]]
SendDownlink = Callable[[Beams, int], Sequence[Reading]]

_NOT_FOUND_DB = 3.0  # what a user that cannot find its signal asks for
_LARGEST_STEP_DB = 10.0
_JUDGED_STEPS = 5
_AT_CEILING = 0.995


@dataclass(frozen=True, eq=False)
class PowerControl:
    """One direction of the distributed method, on a sounding of each cell's own links."""

    bench: Bench
    sounding: Sounding
    target_db: Real  # per user
    ceiling_dbm: Sequence[float]  # per transmitter, on one antenna

    def station_learners(self) -> dict[str, StationLearner]:
        """Return each station's start for the uplink's steps, from its own cell's values alone."""
        table, topology = self.bench.distributed, self.bench.topology
        return {
            station.name: StationLearner(
                channel=_own_channel(self.bench, self.sounding, cell),
                noise_power=self.sounding.noise.power[station.name],
                beta=float(self._betas[cell]),
                target=from_db(self.target_db[topology.users_of(cell)]),
                max_power_mw=from_db(self.ceiling_dbm)[topology.users_of(cell)],
                pilots=table.pilots,
                steps=self._uplink_steps,
            )
            for cell, station in enumerate(self.bench.stations)
        }

    def learn_uplink(self, first_power_mw: Real, send: SendUplink) -> Beams:
        """Let the stations learn their own users' powers and combiners."""
        topology, history_db = self.bench.topology, []
        beams = Beams("uplink", first_power_mw, topology.from_blocks([]), self.target_db)
        for index in range(self._uplink_steps):
            updates = send(beams, index)
            power_mw = np.concatenate([update.power_mw for update in updates.values()])
            beams = replace(beams, power_mw=power_mw)
            history_db.append(measured_db([s for each in updates.values() for s in each.sinrs]))
        combiners = topology.from_blocks([np.asarray(each.combiners) for each in updates.values()])
        return self._judged(replace(beams, vectors=combiners), history_db)

    def learn_downlink(self, uplink: Sounding, combiners: Complex, send: SendDownlink) -> Beams:
        """Let each beam's power follow its own user's SINR, as Foschini and Miljanic do."""
        bench, topology, history_db = self.bench, self.bench.topology, []
        cells, steps = range(topology.cells), bench.distributed.downlink_steps
        own = topology.from_blocks([_own_channel(bench, self.sounding, cell) for cell in cells])
        unit = topology.from_blocks([self._precoders(cell, uplink, combiners) for cell in cells])
        alone_mw = from_db(self.target_db) / np.abs((unit.conj() * own).sum(axis=0)) ** 2
        beams = self._at(Beams("downlink", alone_mw, unit, self.target_db), alone_mw)
        for index in range(steps):
            history_db.append(measured_db(readings := send(beams, index)))
            # The last steps are ever shorter, which averages the readings' noise.
            beams = self.corrected(beams, readings, 1 / (1 + max(index - 0.75 * steps, 0) / 2))
        return self._judged(beams, history_db)

    def corrected(self, beams: Beams, readings: Sequence[Reading], share: float) -> Beams:
        """Move each user's power by `share` of its own distance from its target, in dB."""
        short_db = np.nan_to_num(self.target_db - measured_db(readings), nan=_NOT_FOUND_DB)
        # Someone else's burst is no reason to send more.
        short_db *= [not (reading.sinr and reading.sinr.burst) for reading in readings]
        change = from_db(share * np.clip(short_db, -_LARGEST_STEP_DB, _LARGEST_STEP_DB))
        return self._at(replace(beams, learning=()), beams.power_mw * change)

    @property
    def _uplink_steps(self) -> int:
        return self.bench.distributed.steps or default_steps(self.bench.distributed.pilots)

    @property
    def _betas(self) -> Real:
        """Those of the converters that the steps go through."""
        return self.bench.betas * (not self.bench.experiment.ignore_quantization)

    def _precoders(self, cell: int, uplink: Sounding, combiners: Complex) -> Complex:
        bench, topology = self.bench, self.bench.topology
        downlink, own = _own_channel(bench, self.sounding, cell), topology.block(combiners, cell)
        if bench.experiment.downlink == "sounded":
            target = from_db(self.target_db[topology.users_of(cell)])
            return own_cell_precoders(downlink, float(self._betas[cell]), target)
        if bench.experiment.downlink == "reciprocal":
            return reciprocal_precoders(own, _own_channel(bench, uplink, cell), downlink)
        return own

    def _at(self, beams: Beams, power_mw: Real) -> Beams:
        """The same beams at these powers, or as near as the ceilings allow."""
        topology, ceiling_mw = self.bench.topology, from_db(self.ceiling_dbm)
        if beams.direction == "uplink":
            return self._with_binding(replace(beams, power_mw=np.minimum(power_mw, ceiling_mw)))
        unit = unit_beams(beams.vectors)
        power_mw = limit_downlink_power(topology, unit, power_mw, ceiling_mw)
        precoders = unit * np.sqrt(power_mw / (1 - self.bench.betas[topology.serving_cell]))
        return self._with_binding(replace(beams, power_mw=power_mw, vectors=precoders))

    def _with_binding(self, beams: Beams) -> Beams:
        text = 'user "{}"' if beams.direction == "uplink" else 'station "{}" antenna {}'
        sent = zip(transmit_power_mw(self.bench, beams).items(), self.ceiling_dbm, strict=True)
        binding = tuple(
            text.format(name, antenna)
            for (name, power_mw), ceiling_dbm in sent
            for antenna in np.flatnonzero(power_mw >= _AT_CEILING * from_db(ceiling_dbm))
        )
        return replace(beams, binding=binding)

    def _judged(self, beams: Beams, history_db: Sequence[Real]) -> Beams:
        last_db = np.median(history_db[-_JUDGED_STEPS:], axis=0)
        met = (last_db >= self.target_db - TOLERANCE_DB).all()
        beams = replace(beams, status="met" if met else "missed", steps=len(history_db))
        return self._with_binding(beams)


def _own_channel(bench: Bench, sounding: Sounding, cell: int) -> Complex:
    return bench.topology.block(sounding.H[cell], cell)
