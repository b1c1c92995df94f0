"""Distributed Q-iCoMP: the nodes analyse their own captures, and the controller only keeps time."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn, TypeVar

import numpy as np

from testbed.analysis.distributed import LearningUpdate, PowerControl, learning_steps
from testbed.analysis.estimators import StreamSinrs
from testbed.analysis.outcome import Outcome
from testbed.analysis.sinr import Reading, measured_db, read_users, sinr_estimators
from testbed.control.acquire import Acquisition, Estimators, Measurement, acquire
from testbed.control.measurement import data_measurement, data_symbols
from testbed.control.node_analysis import begin_learning
from testbed.control.rig import Rig
from testbed.control.sounding import Sounder
from testbed.control.sync import correct_offsets
from testbed.errors import InputError, RadioError
from testbed.model.arrays import Real, db, from_db
from testbed.model.network import DIRECTIONS, Beams, Direction, Plan, Sounding

T = TypeVar("T")

_MAX_GAIN_CHANGES = 40
_FINDABLE = 400  # symbols × SINR in a capture
_ROUND_SHARE = 0.8  # of a user's error that the next round takes out
_MOVED_DB = 1.0


class _GainsMoved(Exception):
    """The powers needed other gains, so the direction has to be sounded and learnt anew."""


@dataclass(eq=False)
class _Learnt:
    """One direction's beams, from the end of its steps until its soundings change."""

    soundings: tuple[Sounding | None, ...]
    first: Beams  # as the steps left them
    beams: Beams  # as the rounds since have corrected them
    first_short_db: Real | None = None


class DistributedStrategy:
    """Lets each station learn its own users' weights on the air, knowing only its own links."""

    joins_directions = True  # the downlink starts from the uplink's beams
    sounds_by_data = False

    def __init__(self, rig: Rig) -> None:
        if (target_db := rig.bench.target_db) is None:
            raise InputError(
                "target_db max needs every channel in one place, which the distributed method "
                "never has. Find it with `--method optimal`, and give a target a little under it."
            )
        rig.analyse_at_nodes = True
        self.sounder = Sounder(rig, own_links_only=True)
        self._rig, self._target_db = rig, target_db
        self._learnt: dict[Direction, _Learnt] = {}

    def variant(self, target_db: object, method: object) -> NoReturn:
        """Refuse other targets or another method."""
        raise InputError(
            "the distributed method learns its beams on the air, and sounds no link between cells. "
            "Open another session for other targets or another method."
        )

    def compared(self, beams: Beams) -> tuple[list[Beams], list[str]]:
        """Return nothing, since no other method can work on its soundings."""
        return [], []

    def design(self, directions: Sequence[Direction]) -> Plan:
        """Take the steps on the air, unless what they learnt still holds."""
        self.sounder.refresh([way for way in directions if self.sounder.is_stale(way)])
        return {direction: self._design(direction) for direction in directions}

    def target_db(self) -> Real:
        """Return each user's SINR target."""
        return self._target_db

    def observe(self, outcome: Outcome) -> None:
        """Correct each user's power from its own SINR.

        It sounds again once a user has lost its signal, or its SINR or power has moved by 1 dB.
        """
        beams, readings = outcome.beams, outcome.readings
        learnt = self._valid(beams.direction)
        if learnt is None or beams is not learnt.beams:
            return
        learnt.beams = self._control(beams.direction).corrected(beams, readings, _ROUND_SHARE)
        short_db = beams.target_db - measured_db(readings)
        if learnt.first_short_db is None:
            learnt.first_short_db = np.fmax(short_db, 0)
        worse_db = np.maximum(short_db, db(beams.power_mw / learnt.first.power_mw))
        steady = [not reading.burst for reading in readings]
        if not (worse_db - learnt.first_short_db < _MOVED_DB)[steady].all():
            self.sounder.outdate(outcome.sounding)

    def _soundings(self, direction: Direction) -> tuple[Sounding | None, ...]:
        """Unless it is sounded, the downlink takes its beams from the uplink's."""
        both = direction == "downlink" and self._rig.bench.experiment.downlink != "sounded"
        return tuple(map(self.sounder.latest.get, DIRECTIONS if both else (direction,)))

    def _valid(self, direction: Direction) -> _Learnt | None:
        learnt = self._learnt.get(direction)
        return learnt if learnt and learnt.soundings == self._soundings(direction) else None

    def _control(self, direction: Direction) -> PowerControl:
        rig, sounding = self._rig, self.sounder.latest[direction]
        return PowerControl(rig.bench, sounding, self._target_db, rig.ceilings_dbm(direction))

    def _design(self, direction: Direction) -> Beams:
        for _ in range(_MAX_GAIN_CHANGES):
            if direction not in self.sounder.latest:
                self.sounder.sound(direction)
            with suppress(_GainsMoved):
                learnt = self._learnt[direction] = self._valid(direction) or self._learn(direction)
                if not self.sounder.adjust_gains(learnt.beams):
                    return learnt.beams
        raise RadioError(
            f"the {direction} gains did not settle: the powers kept outgrowing them. "
            "Ask for a lower target, or lower rf.max_power_dbm."
        )

    def _learn(self, direction: Direction) -> _Learnt:
        control, air = self._control(direction), _Steps(self._rig, self.sounder)
        with self._rig.stage("learn", f"Learning the {direction}"):
            if direction == "uplink":
                beams = air.uplink(control)
            else:
                combiners = self._learnt["uplink"].beams.vectors
                uplink = self.sounder.latest["uplink"]
                beams = control.learn_downlink(uplink, combiners, air.send_downlink)
        beams = replace(beams, learning=tuple(air.numbers))
        return _Learnt(self._soundings(direction), beams, beams)


class _Steps:
    """One direction's learning steps, as they go over the air."""

    def __init__(self, rig: Rig, sounder: Sounder) -> None:
        self.numbers: list[int] = []
        self._rig, self._sounder = rig, sounder
        self._all_found = True  # in the last step

    def uplink(self, control: PowerControl) -> Beams:
        rig, learners = self._rig, control.station_learners()
        period = 2 ** math.ceil(math.log2(_FINDABLE / from_db(control.target_db.min())))

        def send(beams: Beams, index: int) -> Mapping[str, LearningUpdate]:
            estimators = partial(learning_steps, rig.bench, learners, index)
            step = self._measurement(beams, index, int(np.clip(period, 1024, 65536)), estimators)
            if rig.nodes_retake:  # a node of the first release cannot take a step twice
                step = replace(step, resynchronise=None)
            taken = acquire(rig, step)
            self._read("uplink", taken, {name: u.sinrs for name, u in taken.estimates.items()})
            return taken.estimates

        return control.learn_uplink(begin_learning(rig, learners), send)

    def send_downlink(self, beams: Beams, index: int) -> Sequence[Reading]:
        period = max(data_symbols(self._rig.bench, beams.target_db) // 4, 1024)
        estimators = partial(sinr_estimators, self._rig.bench, "downlink")
        taken = acquire(self._rig, self._measurement(beams, index, period, estimators))
        return self._read("downlink", taken, taken.estimates)

    def _measurement(
        self, beams: Beams, index: int, period: int, estimators: Estimators[T]
    ) -> Measurement[T]:
        rig, bench, direction = self._rig, self._rig.bench, beams.direction
        if self._sounder.adjust_gains(beams):
            raise _GainsMoved
        if ideal := bench.experiment.ignore_quantization:  # and the same power is radiated
            bussgang_gain = 1 - bench.betas[bench.topology.serving_cell]
            beams = replace(beams, vectors=beams.vectors * np.sqrt(bussgang_gain))
        label = f"learn/{rig.round}/{direction}/{index}"
        data = data_measurement(rig, f"{direction}-learning", beams, label, period, estimators)
        # A user may be too weak to find for many steps. Only a new loss points to drift.
        return replace(
            data,
            quantized=() if ideal else data.quantized,
            resynchronise=data.resynchronise if self._all_found else None,
        )

    def _read(
        self, direction: Direction, taken: Acquisition[T], sinrs: Mapping[str, StreamSinrs]
    ) -> list[Reading]:
        rig = self._rig
        readings = read_users(rig.bench, direction, taken.step, sinrs, taken.clipped)
        correct_offsets(rig, [reading.cfo for reading in readings])
        if rig.gains.fit_receivers(taken.unclipped_dbfs, passing=True) or taken.clipped:
            raise _GainsMoved
        self.numbers.append(taken.step.number)
        self._all_found = all(reading.sinr for reading in readings)
        return readings
