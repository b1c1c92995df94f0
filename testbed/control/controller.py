"""One round on a live bench: sound what is stale, design the beams, measure and record."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Protocol

from testbed.analysis.outcome import Outcome, round_arrays, round_result
from testbed.control.frames import Frames
from testbed.control.gain_control import Levels
from testbed.control.measurement import measure_sinr
from testbed.control.rig import Rig
from testbed.control.sounding import Sounder
from testbed.control.stored_calibration import disagreements
from testbed.control.strategies.central import CentralStrategy
from testbed.control.strategies.distributed import DistributedStrategy
from testbed.control.sync import island_notes
from testbed.errors import StorageError
from testbed.model.arrays import Real
from testbed.model.events import RoundEvent
from testbed.model.network import DIRECTIONS, Beams, Direction, Plan, Sounding
from testbed.model.results import RadioLevels, RoundContext, RoundResult
from testbed.solver.methods import MethodChoice


class Strategy(Protocol):
    """What a controller needs from a method."""

    sounder: Sounder

    @property
    def joins_directions(self) -> bool:
        """Whether both directions have to be designed before either is measured."""

    @property
    def sounds_by_data(self) -> bool:
        """Whether the uplink's measurement may serve as a sounding."""

    def design(self, directions: Sequence[Direction]) -> Plan:
        """Return beams that fit the gains, after whatever sounding that takes."""

    def target_db(self) -> Real:
        """Return each user's SINR target."""

    def observe(self, outcome: Outcome) -> None:
        """Close the loop on a measurement."""


class Controller:
    """Takes a bench through its rounds, by either strategy. Every call leaves the radios muted."""

    def __init__(self, rig: Rig, method: MethodChoice) -> None:
        self.rig, self._frames = rig, Frames(rig)
        self.strategy: Strategy = (
            DistributedStrategy(rig) if method == "distributed" else CentralStrategy(rig, method)
        )
        self.sounder = self.strategy.sounder
        self._last_used: list[Sounding] = []

    @property
    def gains_held(self) -> bool:
        """Whether both directions were sounded under the gains that the radios have now."""
        return len(self.sounder.latest) == len(DIRECTIONS)

    def sound(self) -> None:
        """Synchronise, and sound both directions in full."""
        with self._on_air():
            self.sounder.synchronise()
            self.sounder.refresh(DIRECTIONS)

    def design(self) -> Plan:
        """Sound the directions that need it, and return the strategy's beams."""
        with self._on_air():
            return self.strategy.design(DIRECTIONS)

    def measure(self, plan: Plan | None = None) -> RoundResult:
        """Measure each direction in turn, and commit the round.

        Without a `plan`, each is designed just before it is measured, while its sounding is young.
        """
        rig, outcomes = self.rig, []
        levels: dict[str, Levels] = {}  # of each receiver, before a measurement may move its gain
        with self._on_air():
            if plan is None and self.strategy.joins_directions:
                plan = self.design()
            for direction in DIRECTIONS:
                beams = (plan or self.strategy.design([direction]))[direction]
                levels |= {name: rig.gains[name] for name in rig.bench.receivers(direction)}
                outcomes.append(self._measure(beams))
        uplink, downlink = outcomes
        result = round_result(self._context(levels, outcomes), uplink, downlink)
        if rig.writer:
            for outcome in outcomes:
                for user, data in self._frames.payloads(outcome).items():
                    rig.writer.add_payload(rig.round, outcome.beams.direction, user, data)
            rig.writer.add_round(result, round_arrays(uplink, downlink))
        rounds = rig.bench.experiment.rounds
        rig.nodes.publish(
            RoundEvent(
                round=rig.round, rounds=rounds, uplink=result.uplink, downlink=result.downlink
            )
        )
        self._last_used = [outcome.sounding for outcome in outcomes]
        rig.round += 1
        rig.timing_s.clear()
        rig.retakes.clear()
        rig.background.end_round()
        return result

    @contextmanager
    def _on_air(self) -> Iterator[None]:
        try:
            with self.rig.on_air():
                yield
        except StorageError:
            self.sounder.forget()  # no later round may rest on a step that was not stored
            raise

    def _measure(self, beams: Beams) -> Outcome:
        rig, direction = self.rig, beams.direction
        sounding = self.sounder.latest[direction]
        sounds = direction == "uplink" and self.strategy.sounds_by_data
        with rig.stage(direction, f"Measuring the {direction}"):
            (step, readings, time_s), *more = [
                (
                    *measure_sinr(rig, beams, sounding.noise, *frame, sounds=sounds),
                    rig.nodes.captured_s,
                )
                for frame in self._frames.of(beams)
            ]
        receivers = rig.bench.receivers(direction)
        assert sounding.time_s is not None
        outcome = Outcome(
            rig.bench,
            sounding,
            beams,
            step,
            readings,
            rig.retakes_at(receivers),
            rig.background.excluded_share(receivers),
            payload_steps=[each for each, _, _ in more],
            channel_age_s=time_s - sounding.time_s,
        )
        self.strategy.observe(outcome)
        rig.meanwhile(lambda: outcome.result)
        return outcome

    def _context(self, levels: Mapping[str, Levels], outcomes: Sequence[Outcome]) -> RoundContext:
        rig, reciprocal = self.rig, self.sounder.reciprocal
        notes = disagreements(rig, levels, [outcome.sounding for outcome in outcomes])
        return RoundContext(
            round=rig.round,
            time_s=time.time(),
            sounded="sound" in rig.timing_s,
            sounded_directions=tuple(
                each.beams.direction for each in outcomes if each.sounding not in self._last_used
            ),
            levels={
                name: RadioLevels(
                    full_scale_dbm=level.full_scale_dbm.tolist(),
                    ceiling_dbm=level.data_ceiling_dbm,
                    rx_gain_db=level.rx_gain_db,
                    filter=level.filter if level.filter.name else None,
                )
                for name, level in levels.items()
            },
            timing_s=dict(rig.timing_s),
            reciprocity=reciprocal.used if reciprocal else None,
            calibration_notes=(*notes, *(reciprocal.notes if reciprocal else ())),
            sync_notes=(*island_notes(rig), *self.sounder.notes()),
            # Under added noise, a lower gain costs nothing.
            gain_notes=() if rig.background.adds_noise else tuple(rig.gains.notes(levels)),
            pilots_per_step=rig.bench.distributed.pilots if rig.analyse_at_nodes else None,
        )
