"""One round on a live bench: sound what is stale, design the beams, measure and record."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Protocol

from testbed.analysis.outcome import Outcome, round_arrays, round_result
from testbed.analysis.signals import signals_event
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
from testbed.model.results import Fault, RadioLevels, RoundContext, RoundResult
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

    def variant(self, target_db: object, method: MethodChoice | None) -> "Strategy":
        """Return one for other targets or another method, on the same soundings."""

    def compared(self, beams: Beams) -> tuple[list[Beams], list[str]]:
        """Return the compared methods' beams for the same targets, and any notes on them."""

    def design(self, directions: Sequence[Direction]) -> Plan:
        """Return beams that fit the gains, after whatever sounding that takes."""

    def target_db(self) -> Real:
        """Return each user's SINR target."""

    def observe(self, outcome: Outcome) -> None:
        """Close the loop on a measurement."""


class Controller:
    """Takes a bench through its rounds, by either strategy. Every call leaves the radios muted."""

    def __init__(self, rig: Rig, method: MethodChoice, compared: Sequence[MethodChoice]) -> None:
        self.rig, self._frames = rig, Frames(rig)
        self.strategy: Strategy = (
            DistributedStrategy(rig)
            if method == "distributed"
            else CentralStrategy(rig, method, compared)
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

    def design(self, target_db: object = None, method: MethodChoice | None = None) -> Plan:
        """Sound the directions that need it, and return beams. None stands for the bench's own."""
        strategy = self.strategy
        if target_db is not None or method is not None:
            strategy = strategy.variant(target_db, method)
        with self._on_air():
            return strategy.design(DIRECTIONS)

    def measure(self, plan: Plan | None = None) -> RoundResult:
        """Measure each direction in turn, and commit the round.

        Without a `plan`, each is designed just before it is measured, while its sounding is young.
        """
        rig, measured, notes = self.rig, [], []
        levels: dict[str, Levels] = {}  # of each receiver, before a measurement may move its gain
        with self._on_air():
            if plan is None and self.strategy.joins_directions:
                plan = self.design()
            for direction in DIRECTIONS:
                beams = (plan or self.strategy.design([direction]))[direction]
                others, on_others = self.strategy.compared(beams)
                levels |= {name: rig.gains[name] for name in rig.bench.receivers(direction)}
                measured.append(self._measure_in_turn([beams, *others]))
                notes += on_others
        outcomes, *compared = zip(measured[0], measured[1], strict=True)
        result = round_result(self._context(levels, outcomes, notes), *outcomes, *compared)
        arrays = round_arrays(*outcomes, *compared)
        if rig.writer:
            for outcome in outcomes:
                for user, data in self._frames.payloads(outcome).items():
                    rig.writer.add_payload(rig.round, outcome.beams.direction, user, data)
            rig.writer.add_round(result, arrays)
        rounds = max(rig.bench.experiment.rounds, rig.round)
        rig.nodes.publish(signals_event(rig.round, rig.bench, arrays))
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

    def _measure_in_turn(self, methods: Sequence[Beams]) -> list[Outcome]:
        """The run's own beams are listed first, but each round another method leads."""
        rig, direction = self.rig, methods[0].direction
        first = (rig.round - 1) % len(methods)
        with rig.stage(direction, f"Measuring the {direction}"):
            turns = [*methods[first:], *methods[:first]]
            outcomes = {beams: self._measure(beams, own=beams is methods[0]) for beams in turns}
        own, *others = (outcomes[beams] for beams in methods)
        # Phase moves with gain, so that waits until all have had their turn.
        overloaded = dict.fromkeys(each.receiver for each in own.readings if each.clipped)
        rig.gains.back_off(overloaded)
        for name in overloaded:
            rig.retakes[name][Fault.CLIPPED] += 1
        own = replace(own, retakes=rig.retakes_at(rig.bench.receivers(direction)))
        self.strategy.observe(own)
        rig.meanwhile(lambda: own.result)
        return [own, *others]

    def _measure(self, beams: Beams, *, own: bool) -> Outcome:
        rig, direction = self.rig, beams.direction
        sounding = self.sounder.latest[direction]
        purpose = direction if own else f"{direction}-compared"
        sounds = purpose == "uplink" and self.strategy.sounds_by_data
        (step, readings, time_s), *more = [
            (
                *measure_sinr(rig, beams, sounding.noise, *frame, purpose=purpose, sounds=sounds),
                rig.nodes.captured_s,
            )
            for frame in islice(self._frames.of(beams), None if own else 1)
        ]
        assert sounding.time_s is not None
        return Outcome(
            rig.bench,
            sounding,
            beams,
            step,
            readings,
            {},
            rig.background.excluded_share(rig.bench.receivers(direction)),
            payload_steps=[each for each, _, _ in more],
            channel_age_s=time_s - sounding.time_s,
        )

    def _context(
        self, levels: Mapping[str, Levels], outcomes: Sequence[Outcome], on_compared: Sequence[str]
    ) -> RoundContext:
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
            comparison_notes=tuple(on_compared),
            pilots_per_step=rig.bench.distributed.pilots if rig.analyse_at_nodes else None,
        )
