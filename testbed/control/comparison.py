"""Other methods' beams, to measure beside the run's own on the same sounding and gains."""

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from testbed.analysis.planning import Planner
from testbed.bench.schema import UNAWARE
from testbed.control.rig import Rig
from testbed.control.sounding import Sounder
from testbed.errors import InfeasibleError, InputError
from testbed.model.arrays import db, from_db
from testbed.model.network import Beams, Sounding
from testbed.solver.methods import MethodChoice, find_method

# Gains that suit a method with more power than this would cost the run's own its sensitivity.
_MOST_EXTRA_DB = 15.0


def other_method(method: MethodChoice) -> tuple[str, MethodChoice]:
    """Return the name of a method to run on a session's soundings, and what to solve it with."""
    if method == "distributed":
        raise InputError(
            "the distributed method takes soundings of its own. Give it a run of its own, and set "
            "the runs side by side with `testbed compare`."
        )
    if method == UNAWARE:
        return UNAWARE, "optimal"
    try:
        return find_method(method).name, method
    except InputError as error:
        if ":" not in str(method):
            error.add_note(f"Here {UNAWARE} is a method too.")
        raise


class Comparison:
    """Solves the compared methods, open loop, for the targets of the run's own beams."""

    def __init__(self, rig: Rig, sounder: Sounder, methods: Sequence[MethodChoice]) -> None:
        self._rig, self._sounder, self._methods = rig, sounder, dict(map(other_method, methods))
        self._solved: WeakKeyDictionary[Sounding, list[Beams]] = WeakKeyDictionary()

    def adjust_gains(self, own: Beams) -> bool:
        """Move any gains that a method does not fit, and return whether that voids the sounding."""
        if self._sounder.adjust_gains(own):
            return True
        most_mw = own.power_mw.sum() * from_db(_MOST_EXTRA_DB)
        worth = [b for b in self._solve(own) if b.status == "met" and b.power_mw.sum() <= most_mw]
        return any(map(self._sounder.adjust_gains, worth))

    def to_send(self, own: Beams) -> tuple[list[Beams], list[str]]:
        """Return each method's beams, turned down to what the gains carry, and notes on that."""
        sent, notes = [], []
        for beams in self._solve(own):
            needs = f"cannot meet the {own.direction}'s targets"
            if beams.status == "met":
                needs = f"needs {db(beams.power_mw.sum()):.1f} dBm on the {own.direction}"
            if (room_db := self._sounder.headroom_db(beams)) < -1e-6:
                status = "missed" if beams.status == "met" else beams.status
                beams = replace(beams.scaled(from_db(room_db).item()), status=status, binding=())
                notes.append(
                    f"{beams.method} {needs}, and is measured at the most power that the "
                    "sounding's gains carry."
                )
            sent.append(beams)
        return sent, notes

    def _solve(self, own: Beams) -> list[Beams]:
        if not self._methods:
            return []
        rig, direction = self._rig, own.direction
        sounding = self._sounder.latest[direction]
        known = self._solved.get(sounding)
        if known and np.array_equal(known[0].target_db, own.target_db):
            return known
        rig.nodes.mute()  # a method may take long
        solved = []
        for name, method in self._methods.items():
            bench, ceilings_dbm = rig.bench.with_method(name), rig.ceilings_dbm(direction)
            planner = Planner(bench, direction, sounding, ceilings_dbm, method)
            with rig.stage("solve", f"Solving by {name}"):
                try:
                    beams = planner.plan(own.target_db)
                except InfeasibleError as error:
                    beams = planner.nearest(own.target_db, error.binding)
            solved.append(replace(beams, method=name))
        self._solved[sounding] = solved
        return solved
