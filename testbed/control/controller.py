"""The stages of a round on a live bench: sound, solve, measure."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

import numpy as np

from testbed.analysis.channel import Sounding
from testbed.analysis.outcome import Outcome, round_arrays, round_record
from testbed.analysis.planning import Beams, Method, Planner
from testbed.bench.topology import senders
from testbed.control.headroom import make_room
from testbed.control.measurement import measure, power_margin_db
from testbed.control.outer_loop import Feedback
from testbed.control.ranging import range_ambient, range_sender, relieve
from testbed.control.reciprocity import Mirror
from testbed.control.rig import Rig
from testbed.control.sounding import sound
from testbed.control.stored_calibration import disagreements
from testbed.control.sync import synchronise
from testbed.errors import ConvergenceError, Error, InfeasibleError, InputError, RadioError
from testbed.model.arrays import Real
from testbed.model.events import RoundEvent
from testbed.model.results import RoundResult
from testbed.model.topology import DIRECTIONS, Direction
from testbed.records.rounds import group_arrays
from testbed.records.sealed import Arrays, Record
from testbed.solver.limits import offering

Plan = Mapping[Direction, Beams]
_MAX_RELEVELS = 6
_UNKNOWN_TARGET_DB = 10.0


class Controller:
    """Every stage leaves the radios muted."""

    def __init__(self, rig: Rig, method: Method) -> None:
        self.rig, self._bench, self._method = rig, rig.bench, method
        self.soundings: dict[Direction, Sounding] = {}
        self.next_round = rig.writer.next_round if rig.writer else 1
        self._feedback: dict[Direction, Feedback] = {}
        self._mirror = None if self._bench.experiment.downlink == "sounded" else Mirror(rig)
        self._fixed_dbm: dict[str, float] = {}
        self._largest_db: float | None = None
        self._under_way = self.next_round > 1  # whether a round has been measured at the targets
        self._timing_s: defaultdict[str, float] = defaultdict(float)

    @property
    def stale(self) -> list[Direction]:
        """The directions that were never sounded, or whose channel has moved since."""
        return [d for d in DIRECTIONS if d not in self.soundings or self._feedback[d].stale]

    @property
    def gains_held(self) -> bool:
        """Whether both directions were sounded under the gains that the radios have now."""
        return len(self.soundings) == len(DIRECTIONS)

    def sound(self, directions: list[Direction]) -> None:
        with self._stage("synchronise", "Finding the radios' offsets"):
            if not self.soundings:
                range_ambient(self.rig)
            synchronise(self.rig)
        self._largest_db = None
        for direction in DIRECTIONS if self._mirror else directions:
            self._sound(direction)

    def solve(self) -> Plan:
        try:
            return self._levelled(self.target_db)
        except InfeasibleError as refusal:
            raise self._with_offer(refusal) from None

    def _with_offer(self, refusal: InfeasibleError) -> InfeasibleError:
        """The solver's limit is the model's, for one direction, under the pilots' gains."""
        with suppress(ConvergenceError, InfeasibleError, InputError):  # an own solver's
            plan = self._levelled(self._largest_common_db)
            return offering(refusal, math.floor(100 * plan["uplink"].target_db[0]) / 100)
        return refusal

    def _levelled(self, target_db: Callable[[], Real]) -> Plan:
        """Sounds again where the solved powers need other gains than the pilots did."""
        for _ in range(_MAX_RELEVELS):
            with self._stage("solve", "Solving"):
                plan = self._plan(target_db())
            void = [d for d in DIRECTIONS if not self.fits(plan[d])]
            if not void:
                return plan
            self._largest_db = None
            for direction in void:
                self._sound(direction)
        raise RadioError(
            "the gains did not settle: each solution needed other levels than its sounding had. "
            "Ask for a target further from the largest, or lower rf.max_power_dbm."
        )

    def fits(self, beams: Beams) -> bool:
        """If not, the gains are moved so that it will, and that direction needs sounding."""
        if make_room(self.rig, self.soundings[beams.direction], beams, self._fixed_dbm):
            del self.soundings[beams.direction]
            return False
        return True

    def measure(self, plan: Plan) -> Record:
        """Measures both directions, commits the round and returns its record."""
        notes = disagreements(self.rig, self.soundings)
        outcomes = {direction: self._measure(plan[direction]) for direction in DIRECTIONS}
        record: Record = {
            "round": self.next_round,
            "time_s": time.time(),
            "sounded": "sound" in self._timing_s,
            **round_record(outcomes),
            "levels": {
                name: {
                    "full_scale_dbm": level.full_scale_dbm.tolist(),
                    "ceiling_dbm": self.ceiling_dbm(name),
                }
                for name, level in self.rig.levels.items()
            },
            "timing_s": dict(self._timing_s),
        }
        if self._mirror:
            record["reciprocity"], notes = self._mirror.record, notes + self._mirror.notes
        if notes:
            record["calibration_notes"], record["notes"] = notes, record["notes"] + notes
        self._commit(record, lambda: round_arrays(outcomes))
        self._under_way |= plan["uplink"].status != "given"
        return record

    def _commit(self, record: Record, arrays: Callable[[], Arrays]) -> None:
        """Ends the round. The arrays are only worked out if there is a folder to keep them."""
        if self.rig.writer:
            self.rig.writer.add_round(
                RoundResult(**record), group_arrays(arrays(), self._bench.topology)
            )
        shown = {direction: record[direction] for direction in DIRECTIONS}
        rounds = self._bench.experiment.rounds
        self.rig.nodes.publish(RoundEvent(round=self.next_round, rounds=rounds, **shown))
        self.next_round += 1
        self._timing_s.clear()

    def ceiling_dbm(self, name: str) -> float:
        return self.rig.levels[name].ceiling_dbm - power_margin_db(self._bench)

    def target_db(self) -> Real:
        """Per user."""
        common = self._bench.experiment.target_db
        if common == "max":
            return self._largest_common_db()
        return np.array([common if u.target_db is None else u.target_db for u in self._bench.users])

    def _largest_common_db(self) -> Real:
        """It is worked out once for each sounding."""
        if self._largest_db is None:
            self._largest_db = min(self._planner(d).largest_target_db() for d in DIRECTIONS)
        return np.full(len(self._bench.users), self._largest_db)

    def _sound(self, direction: Direction) -> None:
        known = self._bench.experiment.target_db != "max"
        target_db = float(self.target_db().max()) if known else _UNKNOWN_TARGET_DB
        self.soundings.pop(direction, None)
        with self._stage("range", f"Ranging the {direction} gains"):
            for radio in senders(self._bench, direction):
                range_sender(
                    self.rig, direction, radio.name, target_db, self._fixed_dbm.get(radio.name)
                )
        with self._stage("sound", f"Sounding the {direction}"):
            if self._mirror and direction == "downlink":
                self.soundings[direction] = self._mirror.sound(self.soundings["uplink"])
            else:
                self.soundings[direction] = sound(self.rig, direction)
        self._feedback[direction] = Feedback(len(self._bench.users))

    def _planner(self, direction: Direction) -> Planner:
        ceilings = [self.ceiling_dbm(radio.name) for radio in senders(self._bench, direction)]
        return Planner(self._bench, direction, self.soundings[direction], ceilings, self._method)

    def _plan(self, target_db: Real) -> Plan:
        """A fade in mid-run is a result to record, and only a first round is refused."""
        plan, refusals = {}, []
        for direction in DIRECTIONS:
            try:
                correction_db = self._feedback[direction].correction_db
                plan[direction] = self._planner(direction).plan(target_db, correction_db)
            except InfeasibleError as error:
                if self._under_way:
                    plan[direction] = self._planner(direction).nearest(target_db, error.binding)
                else:
                    refusals.append((error, direction))
        if refusals:
            # Only the lower of the two limits works in both directions.
            worst, direction = min(refusals, key=lambda refusal: refusal[0].max_target_db)
            raise InfeasibleError(f"{direction}: {worst}", worst.max_target_db, worst.binding)
        return plan

    def _measure(self, beams: Beams) -> Outcome:
        direction, sounding = beams.direction, self.soundings[beams.direction]
        with self._stage(direction, f"Measuring the {direction}"):
            step, readings = measure(self.rig, beams, sounding.noise, self.next_round)
        outcome = Outcome(self._bench, sounding, beams, step, readings)
        self._feedback[direction].update(readings, outcome.prediction.sinr_db)
        if clipped := {reading.listener for reading in readings if reading.clipped}:
            relieve(self.rig, clipped)
            del self.soundings[direction]
        return outcome

    @contextmanager
    def _stage(self, name: str, text: str) -> Iterator[None]:
        rounds = self._bench.experiment.rounds
        self.rig.say(f"Round {self.next_round} of {rounds}: {text.lower()}" if rounds > 1 else text)
        start = time.perf_counter()
        try:
            yield
        except BaseException:
            # A notebook may catch this and keep the session open.
            with suppress(Error):
                self.rig.nodes.mute()
            raise
        if name != "solve":
            self.rig.nodes.mute()
        self._timing_s[name] += time.perf_counter() - start
