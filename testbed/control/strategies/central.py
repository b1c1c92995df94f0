"""Every method that solves on the whole channel, at the controller."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from testbed.analysis.outcome import Outcome
from testbed.analysis.planning import Planner
from testbed.bench.override import override
from testbed.control.comparison import Comparison, other_method
from testbed.control.rig import Rig
from testbed.control.sounding import Sounder
from testbed.control.tracking import Tracker
from testbed.errors import ConvergenceError, InfeasibleError, InputError, RadioError
from testbed.model.arrays import Real
from testbed.model.network import DIRECTIONS, Beams, Direction, Plan, Sounding
from testbed.solver.limits import lower_limit, offering
from testbed.solver.methods import MethodChoice

_MAX_GAIN_CHANGES = 6


class CentralStrategy:
    """Solves each direction on its sounding, with the targets that the outer loop has corrected."""

    def __init__(self, rig: Rig, method: MethodChoice, compared: Sequence[MethodChoice]) -> None:
        self.sounder = Sounder(rig)
        self._rig, self._tracker = rig, Tracker(rig, self.sounder)
        self._bench, self._method = rig.bench, method
        self._name: str | None = None  # of a method that is not the bench's
        self._comparison = Comparison(rig, self.sounder, compared)
        self._largest_db: WeakKeyDictionary[Sounding, float] = WeakKeyDictionary()
        # The directions that have been measured at the targets.
        self._under_way = set(DIRECTIONS if rig.round > 1 else ())

    @property
    def joins_directions(self) -> bool:
        """Whether one direction's beams rest on the other's sounding, as for "max"."""
        return self._bench.target_db is None

    @property
    def sounds_by_data(self) -> bool:
        """Whether the uplink's measurement may serve as a sounding."""
        return self._tracker.moving

    def variant(self, target_db: object, method: MethodChoice | None) -> "CentralStrategy":
        """Return one for other targets or another method, on the same soundings and closed loop."""
        other = copy(self)
        other._largest_db, other._under_way = WeakKeyDictionary(), set()
        if method is not None:
            other._name, other._method = other_method(method)
        other._bench = override(self._bench, target_db=target_db).with_method(other._name)
        return other

    def compared(self, beams: Beams) -> tuple[list[Beams], list[str]]:
        """Return the compared methods' beams for the same targets, and any notes on them."""
        return self._comparison.to_send(beams)

    def design(self, directions: Sequence[Direction]) -> Plan:
        """Solve for the targets. If they cannot be met, the error offers one that can."""
        for direction in directions:
            self._tracker.update(direction)
        try:
            return self._fitted_to_gains(directions, self.target_db)
        except InfeasibleError as refusal:
            if len(directions) < len(DIRECTIONS):  # the offer has to hold in both
                return self.design(DIRECTIONS)
            # The solver's limit is the model's, for one direction, under the pilots' gains.
            with suppress(ConvergenceError, InfeasibleError, InputError):  # an own solver's
                largest = self._fitted_to_gains(directions, self._largest_target_db)["uplink"]
                refusal = offering(refusal, math.floor(100 * largest.target_db[0]) / 100)
            if refusal.binding and (advice := self._rig.background.advice(self._rig.gains)):
                # First, since the solver's own cure is more power.
                message = f"{advice} With that signal on the air, {refusal}"
                refusal = InfeasibleError(message, refusal.max_target_db, refusal.binding)
            raise refusal from None

    def target_db(self) -> Real:
        """Return each user's SINR target, which for "max" follows from the soundings."""
        given_db = self._bench.target_db
        return self._largest_target_db() if given_db is None else given_db

    def observe(self, outcome: Outcome) -> None:
        """Close the loop on a measurement."""
        self._tracker.observe(outcome)
        if outcome.beams.status != "given":
            self._under_way.add(outcome.beams.direction)

    def _fitted_to_gains(
        self, directions: Sequence[Direction], target_db: Callable[[], Real]
    ) -> Plan:
        for _ in range(_MAX_GAIN_CHANGES):
            if self._method != "optimal":  # the others may take long, with the pilots on the air
                self._rig.nodes.mute()
            with self._rig.stage("solve", "Solving"):
                plan = self._solve(directions, target_db())
            if not (void := [d for d in directions if self._comparison.adjust_gains(plan[d])]):
                return {d: replace(beams, method=self._name) for d, beams in plan.items()}
            for direction in void:
                self.sounder.sound(direction)
        raise RadioError(
            "the gains did not settle: each solution needed other levels than its sounding had. "
            "Ask for a target further from the largest, or lower rf.max_power_dbm."
        )

    def _solve(self, directions: Sequence[Direction], target_db: Real) -> Plan:
        """A fade in mid-run is a result to record, so only a first round is refused."""
        plan, refusals = {}, {}
        for direction in directions:
            planner = self._planner(direction)
            correction_db = self._tracker.correction_db(direction)
            try:
                plan[direction] = planner.plan(target_db, correction_db)
            except InfeasibleError as error:
                if direction in self._under_way:
                    plan[direction] = planner.nearest(target_db, error.binding)
                else:
                    refusals[direction] = error
        if refusals:
            raise lower_limit(refusals)
        return plan

    def _largest_target_db(self) -> Real:
        """The largest common target in dB, for every user, cached per sounding."""
        for direction, sounding in self.sounder.latest.items():
            if sounding not in self._largest_db:
                self._largest_db[sounding] = self._planner(direction).largest_target_db()
        largest_db = min(self._largest_db[sounding] for sounding in self.sounder.latest.values())
        return np.full(len(self._rig.bench.users), largest_db)

    def _planner(self, direction: Direction) -> Planner:
        rig, sounding = self._rig, self.sounder.latest[direction]
        return Planner(self._bench, direction, sounding, rig.ceilings_dbm(direction), self._method)
