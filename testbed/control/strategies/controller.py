"""The stages of a round when each station learns its own powers and combiners."""

import time
from collections.abc import Sequence

import numpy as np

from testbed.analysis.outcome import solution_arrays
from testbed.analysis.planning import Beams, Method
from testbed.analysis.sinr import Reading
from testbed.bench.topology import senders
from testbed.bus import analysis_messages as s
from testbed.control.controller import Controller, Plan
from testbed.control.measurement import data_weights, measurement_symbols
from testbed.control.ranging import range_ambient, relieve
from testbed.control.rig import Rig
from testbed.control.strategies.asking import read
from testbed.control.strategies.carriers import find_at_users
from testbed.control.strategies.gains import move_attenuators, range_pilot, surveyed_dbfs
from testbed.control.strategies.learning import GainsMoved, Learner, sinr_db
from testbed.control.strategies.own_links import sound_own
from testbed.control.strategies.record import NOTE, learnt_record
from testbed.control.sync import synchronise
from testbed.errors import InputError, RadioError
from testbed.model.arrays import db, from_db
from testbed.model.topology import DIRECTIONS, Direction
from testbed.records.sealed import Record
from testbed.records.steps import Step

_MAX_RELEVELS = 40
_ROUND_SHARE = 0.8  # of a user's error that the next round takes out
_MOVED_DB = 1.0


class DistributedController(Controller):
    """Its soundings hold each cell's own links, and NaN for the rest."""

    def __init__(self, rig: Rig, method: Method) -> None:
        super().__init__(rig, method)
        if rig.bench.experiment.target_db == "max":
            raise InputError(
                "target_db max needs every channel in one place, which the distributed method "
                "never has. Find it with `--method optimal`, and give a target a little under it."
            )
        self._learnt: dict[Direction, Beams] = {}  # as the steps left them
        self._next: dict[Direction, Beams] = {}  # and as the rounds since have corrected them
        self._first_short_db: dict[Direction, np.ndarray] = {}
        self._moved: set[Direction] = set()

    @property
    def stale(self) -> list[Direction]:
        return [d for d in DIRECTIONS if d not in self.soundings or d in self._moved]

    def sound(self, directions: list[Direction]) -> None:
        with self._stage("synchronise", "Finding the radios' offsets"):
            if not self.soundings:
                range_ambient(self.rig, surveyed_dbfs)
            synchronise(self.rig, find_at_users)
        for direction in directions:
            with self._stage("range", f"Ranging the {direction} gains"):
                for radio in senders(self.rig.bench, direction):
                    range_pilot(self.rig, radio.name, float(self.target_db().max()))
            self._sound_own(direction)

    def solve(self) -> Plan:
        """Transmits: the steps go over the air, unless an earlier call has taken them."""
        for direction in DIRECTIONS:
            for _ in range(_MAX_RELEVELS):
                if direction not in self.soundings:
                    self._sound_own(direction)
                if self._learn(direction) and self.fits(self._next[direction]):
                    break
            else:
                raise RadioError(
                    f"the {direction} gains did not settle: the powers kept outgrowing them. "
                    "Ask for a lower target, or lower rf.max_power_dbm."
                )
        return dict(self._next)

    def fits(self, beams: Beams) -> bool:
        """Only the transmitters can be checked. A receiver that then clips says so."""
        if move_attenuators(self.rig, beams):
            del self.soundings[beams.direction]
            return False
        return True

    def measure(self, plan: Plan) -> Record:
        bench, number = self.rig.bench, self.next_round
        bursts = [name for sounding in self.soundings.values() for name in sounding.noise.bursts]
        parts = {direction: self._measure_locally(plan[direction]) for direction in DIRECTIONS}
        record: Record = {
            "round": number,
            "time_s": time.time(),
            "sounded": "sound" in self._timing_s,
            "steps": {d: {"measurement": part.pop("step")} for d, part in parts.items()},
            "uplink": parts["uplink"],
            "downlink": parts["downlink"],
            "pilots_per_step": bench.distributed.pilots,
            "unheard_links": [],
            "offsets_ppm": {name: level.offset_ppm for name, level in self.rig.levels.items()},
            "notes": [NOTE, *(f'radio "{n}" heard bursts from outside the bench.' for n in bursts)],
            "timing_s": dict(self._timing_s),
        }
        self._commit(record, lambda: solution_arrays(plan["uplink"], plan["downlink"]))
        return record

    def _sound_own(self, direction: Direction) -> None:
        self.soundings.pop(direction, None)
        self._next.pop(direction, None)
        self._moved.discard(direction)
        if self.rig.bench.experiment.downlink != "sounded":
            self._next.pop("downlink", None)  # its beams come from the uplink's
        with self._stage("sound", f"Sounding each cell's own {direction}"):
            self.soundings[direction] = sound_own(self.rig, direction)

    def _learner(self, direction: Direction) -> Learner:
        ceilings_dbm = [self.ceiling_dbm(r.name) for r in senders(self.rig.bench, direction)]
        label = f"learn/{self.next_round}/{direction}"
        sounding = self.soundings[direction]
        return Learner(self.rig, sounding, self.target_db(), from_db(ceilings_dbm), label)

    def _learn(self, direction: Direction) -> bool:
        """False if the gains had to move."""
        if direction in self._next:
            return True
        learner = self._learner(direction)
        with self._stage("learn", f"Learning the {direction}"):
            try:
                if direction == "uplink":
                    beams = learner.uplink()
                else:
                    beams = learner.downlink(self._learner("uplink"), self._next["uplink"].beams)
            except GainsMoved:
                del self.soundings[direction]
                return False
        self._learnt[direction] = self._next[direction] = beams
        self._first_short_db.pop(direction, None)
        return True

    def _measure_locally(self, beams: Beams) -> Record:
        rig, direction = self.rig, beams.direction
        label = f"data/{self.next_round}/{direction}"
        weights = data_weights(rig, beams, self.soundings[direction].noise, label)
        with self._stage(direction, f"Measuring the {direction}"):
            _, readings = read(rig, direction, weights, s.Measure, s.Measured)
        period, number = measurement_symbols(rig.bench, beams.target_db), None
        if rig.writer:
            number = rig.writer.next_step
            rig.writer.add_step(Step(number, direction, period, weights, rig.nodes.settings, {}))
        if clipped := {reading.listener for reading in readings if reading.clipped}:
            relieve(rig, clipped)
            del self.soundings[direction]
        elif beams is self._next.get(direction):
            self._follow(beams, readings)
        return {"step": number, **learnt_record(rig.bench, beams, readings, period)}

    def _follow(self, beams: Beams, readings: Sequence[Reading]) -> None:
        """The closed loop. Once SINRs or powers have moved far, the beams are out of date too."""
        direction = beams.direction
        following = self._learner(direction).followed(beams, readings, _ROUND_SHARE)
        self._next[direction] = following
        steady = [not (reading.sinr and reading.sinr.burst) for reading in readings]
        short_db = beams.target_db - sinr_db(readings)
        first_db = self._first_short_db.setdefault(direction, np.fmax(short_db, 0))
        risen_db = db(beams.power_mw / self._learnt[direction].power_mw).ravel()
        if not (np.maximum(short_db, risen_db) - first_db < _MOVED_DB)[steady].all():
            self._moved.add(direction)
