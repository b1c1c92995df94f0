"""The scheme of every method that solves on the whole channel, at the controller."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from testbed import _interrupts
from testbed.analysis.link import Link
from testbed.analysis.outcome import Outcome
from testbed.analysis.planning import Planner
from testbed.bench.trial import ResolvedTrial
from testbed.control.rig import Rig
from testbed.control.schemes import Designs, Scheme
from testbed.control.sounding import Sounder
from testbed.control.tracking import Tracker
from testbed.errors import ConvergenceError, Error, InfeasibleError, InputError, RadioError
from testbed.model.arrays import Real, db, from_db
from testbed.model.network import DIRECTIONS, Beams, ChannelState, Direction
from testbed.solver.directions import in_each_direction
from testbed.solver.limits import offering

_MAX_GAIN_CHANGES = 6
# Gains that suit a baseline with more extra power would cost the run's own method sensitivity.
_MOST_EXTRA_DB = 15.0
# What a solver can raise. A researcher's own solver fails as bad input.
_SOLVER_ERRORS = (InfeasibleError, ConvergenceError, InputError)

Targets = Callable[[ResolvedTrial], Real]


class CentralScheme(Scheme):
    """Solves each direction on its sounding, for targets that the closed loop has corrected."""

    def __init__(
        self, rig: Rig, trial: ResolvedTrial, under_way: Collection[ResolvedTrial]
    ) -> None:
        """`under_way` are the trials that an earlier session has measured at their targets."""
        self.sounder = Sounder(rig, trial)
        self._rig, self._tracker = rig, Tracker(rig, self.sounder)
        self._under_way = {(each, direction) for each in under_way for direction in DIRECTIONS}
        # These two keep what was solved on each sounding, for as long as that is in use.
        self._largest_db: WeakKeyDictionary[ChannelState, dict[ResolvedTrial, float]]
        self._open_loop: WeakKeyDictionary[ChannelState, dict[ResolvedTrial, Beams]]
        self._largest_db, self._open_loop = WeakKeyDictionary(), WeakKeyDictionary()

    def design(self, trials: Sequence[ResolvedTrial], directions: Sequence[Direction]) -> Designs:
        """Bring the soundings up to date, and solve every trial on them."""
        self.sounder.trial = trials[0]
        for direction in directions:
            self._tracker.update(direction)
        return self._fitted_to_gains(trials, directions, self.target_db)

    def observe(self, outcomes: Sequence[Outcome]) -> None:
        """Close the loop on the measurements of one direction."""
        self._tracker.observe(outcomes)
        for link in (outcome.link for outcome in outcomes):
            if link.beams.status != "given":
                self._under_way.add((link.trial, link.direction))

    def baselines(self, lead: Link, trials: Sequence[ResolvedTrial]) -> list[Link]:
        """Return the links of the baselines among `trials`, to be measured beside a given one."""
        return [self._turned_down(self._baseline(each, lead)) for each in trials if each.baseline]

    def explain(self, trial: ResolvedTrial, failure: Error) -> Error:
        """Make the refusal of a trial's targets offer a target that works in both directions.

        The solver's own limit is the model's, for one direction, under the pilots' gains.
        """
        if not isinstance(failure, InfeasibleError):
            return failure
        in_both = self.design([trial], DIRECTIONS).failures.get(trial)
        refusal = in_both if isinstance(in_both, InfeasibleError) else failure
        for link in self._fitted_to_gains([trial], DIRECTIONS, self._largest).links["uplink"]:
            refusal = offering(refusal, math.floor(100 * link.beams.target_db[0]) / 100)
        if refusal.binding and (advice := self._rig.background.advice(self._rig.gains)):
            # The advice comes first, since the solver's own cure is more power.
            message = f"{advice} With that signal on the air, {refusal}"
            return InfeasibleError(message, refusal.max_target_db, refusal.binding)
        return refusal

    def target_db(self, trial: ResolvedTrial) -> Real:
        """Return each user's SINR target, which for "max" follows from the soundings."""
        return self._largest(trial) if trial.target_db is None else trial.target_db

    def _fitted_to_gains(
        self, trials: Sequence[ResolvedTrial], directions: Sequence[Direction], targets: Targets
    ) -> Designs:
        """Solve, and sound again under other gains for as long as the powers need them."""
        for _ in range(_MAX_GAIN_CHANGES):
            designs = self._solve(trials, directions, targets)
            fitted = {way: _worth_fitting(links) for way, links in designs.links.items()}
            moved = [way for way, links in fitted.items() if links and self.sounder.fit(links)]
            for direction in moved:
                self.sounder.sound(direction)
            if not moved:
                for way, links in designs.links.items():
                    links[:] = [
                        one if one in fitted[way] else self._turned_down(one) for one in links
                    ]
                return designs
        raise RadioError(
            "the gains did not settle: each solution needed other levels than its sounding had. "
            "Ask for a target further from the largest, or lower rf.max_power_dbm."
        )

    def _solve(
        self, trials: Sequence[ResolvedTrial], directions: Sequence[Direction], targets: Targets
    ) -> Designs:
        designs = Designs({direction: [] for direction in directions})
        for trial in (each for each in trials if not each.baseline):
            try:
                with self._solving(trial):
                    solve = partial(self._closed_loop, trial, targets(trial))
                    for direction, link in in_each_direction(solve, directions).items():
                        designs.links[direction].append(link)
            except _SOLVER_ERRORS as error:
                designs.failures[trial] = error
        for links in filter(None, designs.links.values()):
            links += [self._baseline(each, links[0]) for each in trials if each.baseline]
        return designs

    def _closed_loop(self, trial: ResolvedTrial, target_db: Real, direction: Direction) -> Link:
        planner = self._planner(trial, direction)
        try:
            beams = planner.plan(target_db, self._tracker.correction_db(trial, direction))
        except InfeasibleError as error:
            # A fade in mid-run is a result to record, so only a first round is refused.
            if (trial, direction) not in self._under_way:
                raise
            beams = planner.nearest(target_db, error.binding)
        return Link(self._rig.setup, trial, planner.channel, beams)

    def _baseline(self, trial: ResolvedTrial, lead: Link) -> Link:
        """Solve a baseline for the targets of the link that it is compared with."""
        target_db, solved = lead.beams.target_db, self._open_loop.setdefault(lead.channel, {})
        if trial not in solved or not np.array_equal(solved[trial].target_db, target_db):
            planner = self._planner(trial, lead.direction)
            with self._solving(trial):
                try:
                    solved[trial] = planner.plan(target_db)
                except InfeasibleError as error:
                    solved[trial] = planner.nearest(target_db, error.binding)
        return replace(lead, trial=trial, beams=solved[trial])

    def _turned_down(self, link: Link) -> Link:
        """Return a link at no more power than the sounding's gains carry, with a note if less."""
        headroom_db = self._rig.gains.headroom_db(link.radiated_mw(), link.arriving_dbfs())
        if headroom_db > -1e-6:
            return link
        beams = replace(link.beams.scaled(from_db(headroom_db).item()), binding=())
        needs = f"cannot meet the {link.direction}'s targets"
        if beams.status == "met":
            needs = f"needs {db(link.total_mw):.1f} dBm on the {link.direction}"
            beams = replace(beams, status="missed")
        note = "and is measured at the most power that the sounding's gains carry."
        return replace(link, beams=beams, note=f"{link.trial.label} {needs}, {note}")

    def _largest(self, trial: ResolvedTrial) -> Real:
        """Return for every user the largest common target that works in both directions."""
        largest_db = math.inf
        for direction, channel in self.sounder.latest.items():
            known_db = self._largest_db.setdefault(channel, {})
            if trial not in known_db:
                known_db[trial] = self._planner(trial, direction).largest_target_db()
            largest_db = min(largest_db, known_db[trial])
        return np.full(len(self._rig.setup.users), largest_db)

    def _planner(self, trial: ResolvedTrial, direction: Direction) -> Planner:
        ceilings_dbm = self._rig.ceilings_dbm(trial, direction)
        return Planner(self._rig.setup, trial, self.sounder.latest[direction], ceilings_dbm)

    @contextmanager
    def _solving(self, trial: ResolvedTrial) -> Iterator[None]:
        if trial.method != "optimal":  # the others may take long, with the pilots on the air
            self._rig.nodes.mute()
        text = f"Solving by {trial.label}" if trial.label else "Solving"
        with self._rig.stage("solve", text), _interrupts.allowed():
            yield


def _worth_fitting(links: Sequence[Link]) -> list[Link]:
    """Return the links that the gains have to suit. The others are turned down to those gains.

    A method that misses its targets may ask for any power, so it counts only if all do.
    """
    own = [link for link in links if not link.trial.baseline]
    fitted = [link for link in own if link.beams.status == "met"] or own[:1]
    for link in links:
        cheap = link.total_mw <= links[0].total_mw * from_db(_MOST_EXTRA_DB)
        if link.trial.baseline and link.beams.status == "met" and cheap:
            fitted.append(link)
    return fitted
