"""One round on a live bench: sound what is stale, design the beams, measure and record."""

import time
from typing import Protocol
from weakref import WeakSet

from testbed.analysis.outcome import Outcome, round_arrays, round_result
from testbed.control.frames import Frames
from testbed.control.measurement import measure_sinr
from testbed.control.rig import Rig
from testbed.control.sounding import Sounder
from testbed.control.stored_calibration import disagreements
from testbed.control.strategies.central import CentralStrategy
from testbed.control.strategies.distributed import DistributedStrategy
from testbed.control.sync import island_notes
from testbed.model.arrays import Real
from testbed.model.events import RoundEvent
from testbed.model.network import DIRECTIONS, Beams, Direction, Plan, Sounding
from testbed.model.results import RadioLevels, RoundContext, RoundResult
from testbed.solver.methods import MethodChoice


class Strategy(Protocol):
    """What a controller needs from a method."""

    sounder: Sounder

    def design(self) -> Plan:
        """Return beams that fit the gains, sounding again where the gains have to move."""

    def target_db(self) -> Real:
        """Return each user's SINR target."""

    def observe(self, outcome: Outcome) -> bool:
        """Close the loop on a measurement, and return whether its sounding is out of date."""


class Controller:
    """Takes a bench through its rounds, by either strategy. Every call leaves the radios muted."""

    def __init__(self, rig: Rig, method: MethodChoice) -> None:
        self.rig, self._frames = rig, Frames(rig)
        self.strategy: Strategy = (
            DistributedStrategy(rig) if method == "distributed" else CentralStrategy(rig, method)
        )
        self.sounder = self.strategy.sounder
        self._outdated: WeakSet[Sounding] = WeakSet()

    @property
    def gains_held(self) -> bool:
        """Whether both directions were sounded under the gains that the radios have now."""
        return len(self.sounder.latest) == len(DIRECTIONS)

    def design(self) -> Plan:
        """Sound the directions that need it, and return the strategy's beams."""
        if stale := [direction for direction in DIRECTIONS if self._is_stale(direction)]:
            self.sounder.refresh(stale)
        return self.strategy.design()

    def measure(self, plan: Plan) -> RoundResult:
        """Measure each direction in turn, and commit the round."""
        rig, context = self.rig, self._context()
        uplink, downlink = self._measure(plan["uplink"]), self._measure(plan["downlink"])
        ended = {"time_s": time.time(), "timing_s": dict(rig.timing_s)}
        result = round_result(context.model_copy(update=ended), uplink, downlink)
        if rig.writer:
            for outcome in (uplink, downlink):
                for user, data in self._frames.payloads(outcome).items():
                    rig.writer.add_payload(rig.round, outcome.beams.direction, user, data)
            rig.writer.add_round(result, round_arrays(uplink, downlink))
        rounds = rig.bench.experiment.rounds
        rig.nodes.publish(
            RoundEvent(
                round=rig.round, rounds=rounds, uplink=result.uplink, downlink=result.downlink
            )
        )
        rig.round += 1
        rig.timing_s.clear()
        rig.retakes.clear()
        rig.background.end_round()
        return result

    def _is_stale(self, direction: Direction) -> bool:
        return (
            direction not in self.sounder.latest
            or self.sounder.latest[direction] in self._outdated
            or not self.rig.background.quieter.isdisjoint(self.rig.bench.receivers(direction))
            or any(map(self.rig.gains.restorable_db, self.rig.bench.receivers(direction)))
        )

    def _measure(self, beams: Beams) -> Outcome:
        rig, direction = self.rig, beams.direction
        sounding = self.sounder.latest[direction]
        with rig.stage(direction, f"Measuring the {direction}"):
            (step, readings), *more = [
                measure_sinr(rig, beams, sounding.noise, label, samples)
                for label, samples in self._frames.of(beams)
            ]
        receivers = rig.bench.receivers(direction)
        discarded = rig.retakes_at(receivers), rig.background.excluded_share(receivers)
        outcome = Outcome(
            rig.bench, sounding, beams, step, readings, *discarded, [s for s, _ in more]
        )
        if self.strategy.observe(outcome):
            self._outdated.add(sounding)
        return outcome

    def _context(self) -> RoundContext:
        """The round as it stands before its measurements, which may move a gain."""
        rig, reciprocal = self.rig, self.sounder.reciprocal
        notes = disagreements(rig, self.sounder.latest.values())
        return RoundContext(
            round=rig.round,
            time_s=time.time(),
            sounded="sound" in rig.timing_s,
            levels={
                name: RadioLevels(
                    full_scale_dbm=level.full_scale_dbm.tolist(),
                    ceiling_dbm=level.data_ceiling_dbm,
                    rx_gain_db=level.rx_gain_db,
                    filter=level.filter if level.filter.name else None,
                )
                for name, level in rig.gains.items()
            },
            timing_s=rig.timing_s,
            reciprocity=reciprocal.used if reciprocal else None,
            calibration_notes=(*notes, *(reciprocal.notes if reciprocal else ())),
            sync_notes=tuple(island_notes(rig)),
            # Under added noise, a lower gain costs nothing.
            gain_notes=() if rig.background.adds_noise else tuple(rig.gains.notes()),
            pilots_per_step=rig.bench.distributed.pilots if rig.analyse_at_nodes else None,
        )
