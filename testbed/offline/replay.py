"""A run worked out again from its captures, by the live run's own functions.

A what-if is another trial on those captures. It may change only what happens to the uplink after
its samples were taken.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from testbed.analysis.channel import (
    LinkEstimates,
    assemble_channel,
    collect_noise,
    fit_links,
    received_again,
)
from testbed.analysis.data import Demodulator
from testbed.analysis.distributed import LearningUpdate, PowerControl, learning_steps
from testbed.analysis.estimators import Estimator, NoiseEstimator
from testbed.analysis.link import Link, by_station
from testbed.analysis.outcome import Outcome, Outcomes, round_result
from testbed.analysis.planning import Planner
from testbed.analysis.reciprocity import reciprocal_downlink
from testbed.analysis.retakes import observe_all
from testbed.analysis.sinr import Reading, read_users, sinr_estimators
from testbed.bench.schema import Bench
from testbed.bench.settings import Depths, PathLike
from testbed.bench.trial import ResolvedTrial, Trial, with_trial
from testbed.compat.files import payload_size, uncounted_filter_notes
from testbed.compat.shapes import beams_from, checked_array
from testbed.errors import InfeasibleError, InputError, StorageError
from testbed.model.arrays import Complex, db
from testbed.model.network import Beams, ChannelState, Direction, Noise
from testbed.model.results import (
    Compared,
    RoundResult,
    RunHeader,
    RunResult,
    SolutionArrays,
    StepNumbers,
    UserResult,
)
from testbed.records.result import Result, build_result
from testbed.records.run import Run, arrays_of, open_run, result_of
from testbed.records.steps import Step
from testbed.solver.directions import unit_beams
from testbed.solver.methods import METHODS, MethodChoice, find_method

T = TypeVar("T")

# What a what-if still knows of a downlink user. Everything else would pass for its result.
_AS_SENT = {"name", "cell", "target_db", "correction_db", "power_dbm"}
_WHAT_IF_NOTE = (
    "this is a what-if on the uplink captures, at the powers that were sent. The downlink would "
    "need a new transmission: `testbed run BENCH --channel RUN` simulates one."
)


def replay(
    run: PathLike | Run,
    *,
    bits: Depths | None = None,
    quantizer: str | None = None,
    method: MethodChoice | None = None,
    combiners: ArrayLike | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Sound, solve and measure again from the stored samples. It never alters the run.

    `bits` and `quantizer` re-quantise the uplink captures. `method`, or `combiners` shaped
    (cells, antennas, users), recombine them at the powers that were sent. Under any of these the
    downlink is not shown as measured, since that would take a new transmission.
    """
    run = run if isinstance(run, Run) else open_run(run)
    if not isinstance(stored := result_of(run), RunResult) or not stored.rounds:
        run.arrays()  # this raises, with the reason
    replayer = Replayer(run, WhatIf.of(run.bench, bits, quantizer, method, combiners))
    thinned = {step.number for step in run.steps() if not (step.kept and step.receivers)}
    rounds, without_captures, damage = [], 0, []
    for recorded in stored.rounds:
        # With nodes of bus revision 1, a distributed round has no noise step and no samples.
        if thinned & recorded.step_numbers or not all(s.noise for s in recorded.steps.values()):
            without_captures += 1
            continue
        if progress:
            progress(f"Replaying round {recorded.round} of {len(stored.rounds)}")
        try:
            rounds.append(replayer.round(recorded))
        except StorageError as error:
            damage.append((recorded.round, error))
    if not rounds:
        raise damage[0][1] if damage else _no_captures(run)
    notes = [f"round {number} is left out: {error}" for number, error in damage]
    notes += [f"{name} is damaged, and left out." for name in stored.damaged]
    if without_captures:
        notes.append(f"{without_captures} rounds kept no captures, and are left out.")
    notes += uncounted_filter_notes(stored, run.bench)
    if not run.complete:
        notes.append("the run is incomplete; these are its finished rounds.")
    rounds[-1] = rounds[-1].model_copy(update={"notes": rounds[-1].notes + notes})
    known = {"replayed": True, "radios": stored.radio_kind, **replayer.changed_header}
    header = RunHeader.model_validate({**run.header, **known})
    return Result(build_result(header, rounds, stored.status), run.folder, replayer.constellations)


def _no_captures(run: Run) -> InputError:
    cure = 'Set [recording] captures = "all" for the next run.'
    if run.bench.experiment.method == "distributed" and run.bench.recording.captures == "all":
        cure = "The distributed method keeps them only if the testbed on every host is up to date."
    return InputError(f"{run.folder} kept no captures, so there is nothing to replay. {cure}")


@dataclass(frozen=True, eq=False)
class WhatIf:
    """Other ADCs or other combiners, for the uplink's recorded captures."""

    changes: Trial
    combiners: Complex | None = None  # (antennas, all users, subcarriers)

    @classmethod
    def of(
        cls,
        bench: Bench,
        bits: Depths | None,
        quantizer: str | None,
        method: MethodChoice | None,
        combiners: ArrayLike | None,
    ) -> WhatIf:
        """Check the arguments of `replay` against the run's bench."""
        if method is not None and combiners is not None:
            raise InputError("give a method or your own combiners, not both.")
        if method == "distributed":
            raise InputError("the distributed method needs new transmissions: use `testbed run`.")
        if method is not None:
            find_method(method)
        changes = Trial(bits=bits, quantizer=quantizer, method=method)
        if combiners is None:
            return cls(changes)
        own = checked_array(bench.topology, "combiners", combiners, bench.plan.band.axis_length)
        return cls(changes, unit_beams(own))

    def trial(self, bench: Bench, sent: ResolvedTrial) -> ResolvedTrial | None:
        """Return the trial to make of one that was `sent` on `bench`, or None if it is the same."""
        if self.changes.method is not None and sent.distributed:
            raise InputError(
                "a method needs the links between cells, which a distributed run does not "
                "sound. Give --combiners, or run that method."
            )
        trial = ResolvedTrial.of(with_trial(bench, self.changes, check=False), self.changes.method)
        if self.combiners is not None:
            trial = replace(trial, method="own combiners")
        elif self.changes.method is None and trial.conditions == sent.conditions:
            return None
        return replace(trial, name=sent.name, label=sent.label)

    def link(self, trial: ResolvedTrial, sent: Link) -> Link:
        """Return the uplink with the powers that were sent, and the what-if's combiners."""
        planner = Planner(sent.setup, trial, sent.channel, [np.inf] * len(sent.setup.users))
        if self.changes.method is None:
            vectors = sent.beams.vectors if self.combiners is None else self.combiners
        elif self.changes.method in ("optimal", "q-icomp"):
            vectors = planner.best_combiners(sent.beams)
        else:
            vectors = planner.untrimmed(sent.beams.target_db).vectors
        beams = replace(sent.beams, vectors=vectors, status="given", binding=())
        return replace(sent, trial=trial, beams=beams)


class Replayer:
    """Works out a run's rounds, one after another, under a what-if that may change nothing."""

    def __init__(self, run: Run, what_if: WhatIf) -> None:
        self._run, self._setup, self._what_if = run, run.bench, what_if
        self._channels: dict[Direction, ChannelState] = {}
        # These two describe the latest round.
        self.constellations: dict[Direction, Complex] = {}
        self.changed_header: dict[str, object] = {}

    def round(self, recorded: RoundResult) -> RoundResult:
        """Return a round as its captures give it."""
        stored, bench = arrays_of(self._run, recorded.round), self._bench_of(recorded)
        name, label = recorded.trial.name if recorded.trial else "", recorded.uplink.method
        sent = replace(ResolvedTrial.of(bench), name=name, label=label)
        other = self._what_if.trial(bench, sent)
        own = self._outcomes(recorded, recorded, stored.solution, sent, other)
        shown = own[:1] if other else own
        with_data = [outcome for outcome in shown if outcome.data.deliveries]
        self.constellations = {each.link.direction: each.constellations for each in with_data}
        if other:
            return self._as_what_if(recorded, own, other)
        baselines = []
        for compared, arrays in zip(recorded.compared, stored.compared, strict=True):
            trial = ResolvedTrial.of(bench.with_method(compared.method))
            trial = replace(trial, name=compared.method, label=compared.method)
            baselines.append(self._outcomes(recorded, compared, arrays, trial, None))
        result, parts = round_result(recorded, own, *baselines), {}
        for link in (outcome.link for outcome in own):
            again = self._designed_again(recorded, link, own[0].link)
            moved_db = again and float(np.abs(db(again.power_mw) - db(link.beams.power_mw)).max())
            update = {"solver_difference_db": moved_db}
            parts[str(link.direction)] = result.of(link.direction).model_copy(update=update)
        return result.model_copy(update=parts)

    def channel(
        self, recorded: RoundResult, trial: ResolvedTrial, direction: Direction
    ) -> ChannelState:
        """Return the channel that a round rested on, with the uplink's pilots through `trial`."""
        steps, known = recorded.steps[direction], self._channels.get(direction)
        if known and (known.noise.step, known.pilot_steps) == (steps.noise, steps.pilots):
            return known
        noise, reciprocity = self._noise(steps.noise), recorded.reciprocity
        if direction == "downlink" and reciprocity:
            at_stations = self._noise(reciprocity.uplink_noise)
            uplink = self._sounded(recorded, trial, "uplink", at_stations, steps.pilots)
            known = reciprocal_downlink(self._setup, uplink, reciprocity.ratios, noise)
        else:
            known = self._sounded(recorded, trial, direction, noise, steps.pilots)
        self._channels[direction] = known
        return known

    def _bench_of(self, recorded: RoundResult) -> Bench:
        """Return the bench with the settings of the trial that a round measured."""
        if recorded.trial is None:
            return self._setup.with_method(recorded.uplink.method)
        settings = {key: getattr(recorded.trial, key) for key in Trial.__annotations__}
        return with_trial(self._setup, Trial(**settings), check=False)

    def _as_what_if(
        self, recorded: RoundResult, own: Outcomes, trial: ResolvedTrial
    ) -> RoundResult:
        """Return a what-if's round, with nothing that would pass the downlink off as its result."""
        settings = dict(trial.settings())
        self.changed_header = {**settings, "what_if": True}
        result = round_result(recorded, own)
        unknown = dict.fromkeys(UserResult.model_fields.keys() - _AS_SENT)
        users = [user.model_copy(update=unknown) for user in result.downlink.users]
        notes = [*(note for note in result.notes if "the downlink of " not in note), _WHAT_IF_NOTE]
        if recorded.compared:
            notes.append("the compared methods are left out.")
        changed = {"downlink": result.downlink.model_copy(update={"users": users}), "notes": notes}
        if recorded.trial:
            changed["trial"] = recorded.trial.model_copy(update=settings)
        return result.model_copy(update=changed)

    def _noise(self, number: int | None) -> Noise:
        step, estimator = self._step(number), NoiseEstimator(self._setup.plan.band)
        return collect_noise(step, _estimates(step, dict.fromkeys(step.captures, estimator)))

    def _sounded(
        self,
        recorded: RoundResult,
        trial: ResolvedTrial,
        direction: Direction,
        noise: Noise,
        pilots: Sequence[int],
    ) -> ChannelState:
        setup, levels = self._setup, recorded.levels.items()
        full_scale_dbm = {name: np.array(each.full_scale_dbm) for name, each in levels}
        senders: dict[str, LinkEstimates] = {}
        for step in map(self._step, dict.fromkeys(pilots)):
            if direction == "uplink":
                adcs = by_station(setup, trial.pilot_converters("uplink"))
                step = received_again(setup, step, adcs, {})
            senders |= fit_links(setup, step, noise, full_scale_dbm)[0]
        own_links_only = recorded.pilots_per_step is not None
        return assemble_channel(setup, direction, noise, senders, own_links_only=own_links_only)

    def _outcomes(
        self,
        recorded: RoundResult,
        measured: RoundResult | Compared,
        weights: SolutionArrays,
        sent: ResolvedTrial,
        what_if: ResolvedTrial | None,
    ) -> Outcomes:
        """Measure a round's own trial again, or one of its baselines."""
        target_db = np.array([user.target_db for user in measured.uplink.users])
        outcomes = []
        for way, beams in beams_from(
            self._setup, weights, sent.betas("downlink"), target_db
        ).items():
            part, numbers = measured.of(way), measured.steps[way]
            numbers = StepNumbers(measurement=numbers) if isinstance(numbers, int) else numbers
            beams = replace(
                beams,
                target_db=np.array([user.target_db for user in part.users]),
                status=part.solver_status,
                binding=part.binding,
                steps=part.learning_steps or 0,
                correction_db=np.array([user.correction_db for user in part.users]),
                learning=numbers.learning,
            )
            link = Link(self._setup, sent, self.channel(recorded, what_if or sent, way), beams)
            steps = map(self._step, (numbers.measurement, *numbers.payload))
            if what_if and way == "uplink":
                link = self._what_if.link(what_if, link)
                steps = map(partial(self._received_through, link), steps)
            size = payload_size(self._run.folder, recorded) if measured is recorded else 0
            first, data = next(steps), Demodulator(link, size)
            for step in chain([first], steps):
                data.add(step)
            as_recorded = part.retakes, part.excluded_share, part.channel_age_s
            outcomes.append(Outcome(link, first, self._read(way, first), data, *as_recorded))
        return outcomes[0], outcomes[1]

    def _received_through(self, link: Link, step: Step) -> Step:
        return received_again(self._setup, step, link.converters, link.combiners())

    def _read(self, direction: Direction, step: Step) -> list[Reading]:
        sinrs = _estimates(step, sinr_estimators(self._setup, direction, step.weights))
        clipped = [name for name, capture in step.captures.items() if capture.clipped]
        return read_users(self._setup, direction, step, sinrs, clipped)

    def _designed_again(self, recorded: RoundResult, link: Link, uplink: Link) -> Beams | None:
        """Design a link's beams again, unless a researcher's code would have to run for that."""
        setup, trial, sent = self._setup, link.trial, link.beams
        if sent.status in ("given", "infeasible") or trial.method not in METHODS:
            return None
        senders = setup.transmitters(link.direction)
        ceilings = [recorded.levels[name].ceiling_dbm for name in senders]
        if trial.distributed:
            control = PowerControl(setup, trial, link.channel, sent.target_db, ceilings)
            return self._learnt_again(sent.learning, control, uplink) if sent.learning else None
        try:
            planner = Planner(setup, trial, link.channel, ceilings)
            return planner.plan(sent.target_db, sent.correction_db)
        except InfeasibleError:
            return None

    def _learnt_again(self, numbers: Sequence[int], control: PowerControl, uplink: Link) -> Beams:
        """Repeat the learning steps. Each station sees only its own captures, as its node did."""
        if control.channel.direction == "downlink":
            return control.learn_downlink(
                uplink, lambda _, index: self._read("downlink", self._step(numbers[index]))
            )
        learners = control.station_learners()

        def send(_: Beams, index: int) -> Mapping[str, LearningUpdate]:
            step = self._step(numbers[index])
            return _estimates(step, learning_steps(self._setup, learners, index, step.weights))

        first_mw = np.concatenate([learner.station.power_mw for learner in learners.values()])
        return control.learn_uplink(first_mw, send)

    def _step(self, number: int | None) -> Step:
        assert number is not None  # only a round without captures lacks one
        return self._run.step(number)


def _estimates(step: Step, estimators: Mapping[str, Estimator[T]]) -> dict[str, T]:
    return {name: seen.estimate for name, seen in observe_all(estimators, step.captures).items()}
