"""Every method that solves on the whole channel, at the controller."""

import math
from collections.abc import Callable
from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np

from testbed.analysis.outcome import Outcome
from testbed.analysis.planning import Planner
from testbed.control.outer_loop import OuterLoop
from testbed.control.rig import Rig
from testbed.control.sounding import Sounder
from testbed.errors import ConvergenceError, InfeasibleError, InputError, RadioError
from testbed.model.arrays import Real
from testbed.model.network import DIRECTIONS, Direction, Plan, Sounding
from testbed.solver.limits import lower_limit, offering
from testbed.solver.methods import MethodChoice

_MAX_GAIN_CHANGES = 6


class CentralStrategy:
    """Solves each direction on its sounding, with the targets that the outer loop has corrected."""

    def __init__(self, rig: Rig, method: MethodChoice) -> None:
        self.sounder = Sounder(rig)
        self._rig, self._method = rig, method
        # Each of these lasts as long as its sounding.
        self._loops: WeakKeyDictionary[Sounding, OuterLoop] = WeakKeyDictionary()
        self._largest_db: WeakKeyDictionary[Sounding, float] = WeakKeyDictionary()
        self._under_way = rig.round > 1  # whether a round has been measured at the targets

    def design(self) -> Plan:
        """Solve for the targets. If they cannot be met, the error offers one that can."""
        try:
            return self._fitted_to_gains(self.target_db)
        except InfeasibleError as refusal:
            # The solver's limit is the model's, for one direction, under the pilots' gains.
            with suppress(ConvergenceError, InfeasibleError, InputError):  # an own solver's
                largest_db = self._fitted_to_gains(self._largest_target_db)["uplink"].target_db[0]
                refusal = offering(refusal, math.floor(100 * largest_db) / 100)
            if refusal.binding and (advice := self._rig.background.advice(self._rig.gains)):
                # First, since the solver's own cure is more power.
                message = f"{advice} With that signal on the air, {refusal}"
                refusal = InfeasibleError(message, refusal.max_target_db, refusal.binding)
            raise refusal from None

    def target_db(self) -> Real:
        """Return each user's SINR target, which for "max" follows from the soundings."""
        given_db = self._rig.bench.target_db
        return self._largest_target_db() if given_db is None else given_db

    def observe(self, outcome: Outcome) -> bool:
        """Teach the outer loop the prediction's error, and return whether the channel has moved."""
        assert outcome.prediction is not None
        loop = self._loop(outcome.sounding)
        loop.update(outcome.readings, outcome.prediction.sinr_db)
        self._under_way |= outcome.beams.status != "given"
        return loop.stale

    def _fitted_to_gains(self, target_db: Callable[[], Real]) -> Plan:
        for _ in range(_MAX_GAIN_CHANGES):
            with self._rig.stage("solve", "Solving", transmits=False):
                plan = self._solve(target_db())
            if not (void := [d for d in DIRECTIONS if self.sounder.adjust_gains(plan[d])]):
                return plan
            for direction in void:
                self.sounder.sound(direction)
        raise RadioError(
            "the gains did not settle: each solution needed other levels than its sounding had. "
            "Ask for a target further from the largest, or lower rf.max_power_dbm."
        )

    def _solve(self, target_db: Real) -> Plan:
        """A fade in mid-run is a result to record, so only a first round is refused."""
        plan, refusals = {}, {}
        for direction in DIRECTIONS:
            planner = self._planner(direction)
            correction_db = self._loop(planner.sounding).correction_db
            try:
                plan[direction] = planner.plan(target_db, correction_db)
            except InfeasibleError as error:
                if self._under_way:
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
        return Planner(rig.bench, direction, sounding, rig.ceilings_dbm(direction), self._method)

    def _loop(self, sounding: Sounding) -> OuterLoop:
        return self._loops.setdefault(sounding, OuterLoop(len(self._rig.bench.users)))
