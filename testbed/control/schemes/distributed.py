"""Distributed Q-iCoMP: the nodes analyse their own captures, and the controller only keeps time."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from testbed.analysis.distributed import LearningUpdate, PowerControl, learning_steps
from testbed.analysis.estimators import StreamSinrs
from testbed.analysis.link import Link
from testbed.analysis.outcome import Outcome
from testbed.analysis.sinr import Reading, measured_db, read_users, sinr_estimators
from testbed.bench.trial import ResolvedTrial
from testbed.control.acquire import Acquisition, Estimators, Measurement, acquire
from testbed.control.measurement import data_measurement, data_symbols
from testbed.control.node_analysis import begin_learning
from testbed.control.rig import Rig
from testbed.control.schemes import Designs, Scheme
from testbed.control.sounding import Sounder
from testbed.control.sync import correct_offsets
from testbed.errors import RadioError
from testbed.model.arrays import Real, db, from_db
from testbed.model.network import DIRECTIONS, Beams, ChannelState, Direction

T = TypeVar("T")

_MAX_GAIN_CHANGES = 40
_FINDABLE = 400  # the symbols × SINR that a capture needs for its signal to be found
_ROUND_SHARE = 0.8  # the share of a user's error that the next round takes out
_MOVED_DB = 1.0


class _GainsMoved(Exception):
    """The powers needed other gains, so the direction has to be sounded and learnt anew."""


@dataclass(eq=False)
class _Learnt:
    """One direction's link, from the end of its learning steps until its soundings change."""

    channels: tuple[ChannelState | None, ...]
    first: Beams  # as the steps left them
    link: Link  # as the rounds since have corrected it
    first_short_db: Real | None = None


class DistributedScheme(Scheme):
    """Lets each station learn its own users' weights on the air, knowing only its own links."""

    def __init__(self, rig: Rig, trial: ResolvedTrial) -> None:
        self.sounder = Sounder(rig, trial)
        self._rig = rig
        self._learnt: dict[Direction, _Learnt] = {}

    def design(self, trials: Sequence[ResolvedTrial], directions: Sequence[Direction]) -> Designs:
        """Take the learning steps of one trial on the air, unless what they learnt still holds."""
        sounder = self.sounder
        (sounder.trial,) = trials
        stale = [way for way in directions if sounder.is_stale(way) or sounder.needs_pilots(way)]
        sounder.refresh(stale)
        return Designs({direction: [self._design(direction)] for direction in directions})

    def observe(self, outcomes: Sequence[Outcome]) -> None:
        """Correct each user's power from its own SINR.

        The direction is sounded again once a user has lost its signal, or its SINR or its power
        has moved by 1 dB.
        """
        link, readings = outcomes[0].link, outcomes[0].readings
        learnt, beams = self._valid(link.direction), link.beams
        if learnt is None or link is not learnt.link:
            return
        corrected = self._control(link.direction).corrected(beams, readings, _ROUND_SHARE)
        learnt.link = replace(link, beams=corrected)
        short_db = beams.target_db - measured_db(readings)
        if learnt.first_short_db is None:
            learnt.first_short_db = np.fmax(short_db, 0)
        worse_db = np.maximum(short_db, db(beams.power_mw / learnt.first.power_mw))
        steady = [not reading.burst for reading in readings]
        if not (worse_db - learnt.first_short_db < _MOVED_DB)[steady].all():
            self.sounder.outdate(link.channel)

    def _channels(self, direction: Direction) -> tuple[ChannelState | None, ...]:
        """Return the soundings that a direction's beams rest on."""
        from_uplink = direction == "downlink" and self._rig.setup.experiment.downlink != "sounded"
        return tuple(map(self.sounder.latest.get, DIRECTIONS if from_uplink else (direction,)))

    def _valid(self, direction: Direction) -> _Learnt | None:
        """Return what was learnt for the present trial on the present soundings, if anything."""
        learnt = self._learnt.get(direction)
        if learnt is None or learnt.link.trial != self.sounder.trial:
            return None
        return learnt if learnt.channels == self._channels(direction) else None

    def _control(self, direction: Direction) -> PowerControl:
        rig, trial, channel = self._rig, self.sounder.trial, self.sounder.latest[direction]
        assert trial.target_db is not None
        ceilings_dbm = rig.ceilings_dbm(trial, direction)
        return PowerControl(rig.setup, trial, channel, trial.target_db, ceilings_dbm)

    def _design(self, direction: Direction) -> Link:
        for _ in range(_MAX_GAIN_CHANGES):
            if direction not in self.sounder.latest:
                self.sounder.sound(direction)
            with suppress(_GainsMoved):
                learnt = self._learnt[direction] = self._valid(direction) or self._learn(direction)
                if not self.sounder.fit([learnt.link]):
                    return learnt.link
        raise RadioError(
            f"the {direction} gains did not settle: the powers kept outgrowing them. "
            "Ask for a lower target, or lower rf.max_power_dbm."
        )

    def _learn(self, direction: Direction) -> _Learnt:
        control = self._control(direction)
        steps = _Steps(self._rig, self.sounder, control)
        with self._rig.stage("learn", f"Learning the {direction}"):
            if direction == "uplink":
                beams = steps.uplink()
            else:
                beams = control.learn_downlink(self._learnt["uplink"].link, steps.send_downlink)
        beams = replace(beams, learning=tuple(steps.numbers))
        return _Learnt(self._channels(direction), beams, control.link(beams))


class _Steps:
    """One direction's learning steps, as they go over the air."""

    def __init__(self, rig: Rig, sounder: Sounder, control: PowerControl) -> None:
        self.numbers: list[int] = []
        self._rig, self._sounder, self._control = rig, sounder, control
        self._all_found = True  # whether the last step found every user's signal

    def uplink(self) -> Beams:
        rig, control, learners = self._rig, self._control, self._control.station_learners()
        period = 2 ** math.ceil(math.log2(_FINDABLE / from_db(control.target_db.min())))

        def send(beams: Beams, index: int) -> Mapping[str, LearningUpdate]:
            estimators = partial(learning_steps, rig.setup, learners, index)
            step = self._measurement(beams, index, int(np.clip(period, 1024, 65536)), estimators)
            # A station learns from its antennas, so it gets no combiners.
            step = replace(step, combiners={})
            if rig.nodes_retake:
                step = replace(step, resynchronise=None)
            taken = acquire(rig, step)
            self._read("uplink", taken, {name: u.sinrs for name, u in taken.estimates.items()})
            return taken.estimates

        return control.learn_uplink(begin_learning(rig, learners), send)

    def send_downlink(self, beams: Beams, index: int) -> Sequence[Reading]:
        period = max(data_symbols(self._control.link(beams)) // 4, 1024)
        estimators = partial(sinr_estimators, self._rig.setup, "downlink")
        taken = acquire(self._rig, self._measurement(beams, index, period, estimators))
        return self._read("downlink", taken, taken.estimates)

    def _measurement(
        self, beams: Beams, index: int, period: int, estimators: Estimators[T]
    ) -> Measurement[T]:
        rig, link, direction = self._rig, self._control.link(beams), beams.direction
        if self._sounder.fit([link]):
            raise _GainsMoved
        if ideal := link.trial.ignore_quantization:
            # Perfect DACs have no loss, so smaller weights radiate the same power.
            bussgang_gain = 1 - link.trial.betas(direction)[rig.setup.topology.serving_cell, None]
            link = self._control.link(
                replace(beams, vectors=beams.vectors * np.sqrt(bussgang_gain))
            )
        label = f"learn/{rig.cycle}/{direction}/{index}"
        data = data_measurement(rig, f"{direction}-learning", link, label, period, estimators)
        # A user may be too weak to find for many steps. Only a new loss points to drift.
        return replace(
            data,
            converters={} if ideal else data.converters,
            resynchronise=data.resynchronise if self._all_found else None,
        )

    def _read(
        self, direction: Direction, taken: Acquisition[T], sinrs: Mapping[str, StreamSinrs]
    ) -> list[Reading]:
        rig = self._rig
        readings = read_users(rig.setup, direction, taken.step, sinrs, taken.clipped)
        correct_offsets(rig, [reading.cfo for reading in readings])
        if rig.gains.fit_receivers(taken.unclipped_dbfs, temporary=True) or taken.clipped:
            raise _GainsMoved
        self.numbers.append(taken.step.number)
        self._all_found = all(reading.sinr for reading in readings)
        return readings
