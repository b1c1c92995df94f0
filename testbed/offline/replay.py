"""A run worked out again from its captures, by the live run's own functions.

A what-if may change only what happens to the uplink after its samples were taken.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from testbed.analysis.channel import (
    LinkEstimates,
    as_pilots,
    assemble_sounding,
    collect_noise,
    estimate_channel,
    pilot_estimators,
    received_again,
)
from testbed.analysis.distributed import LearningUpdate, PowerControl, learning_steps
from testbed.analysis.estimators import Estimator, NoiseEstimator
from testbed.analysis.outcome import Outcome, constellations, round_result
from testbed.analysis.planning import Planner, checked_array, unit_beams
from testbed.analysis.reciprocity import reciprocal_downlink
from testbed.analysis.retakes import observe_all
from testbed.analysis.sinr import Reading, read_users, sinr_estimators, station_combiners
from testbed.bench.override import with_converters
from testbed.bench.schema import Bench
from testbed.control.preparation import run_header
from testbed.errors import InfeasibleError, InputError, StorageError
from testbed.model.arrays import Complex, db
from testbed.model.network import DIRECTIONS, Beams, Direction, Noise, Sounding
from testbed.model.results import (
    Compared,
    DirectionResult,
    RoundResult,
    RunHeader,
    RunResult,
    SolutionArrays,
    StepNumbers,
)
from testbed.records.result import Result, build_result, uncounted_filter_notes
from testbed.records.run import Run, arrays_of, open_run, result_of
from testbed.records.steps import Step
from testbed.solver.methods import METHODS, MethodChoice, find_method

T = TypeVar("T")

_NOT_KNOWN = (
    "predicted_db",
    "model_db",
    "measured_db",
    "interval_db",
    "excluded_share",
    "ungated_db",
    "split",
    "met",
    "cause",
    "subcarrier_db",
    "evm_percent",
    "ber",
    "ber_interval",
    "ber_predicted",
    "bits_sent",
    "bits_excluded",
)
_WHAT_IF_NOTE = (
    "this is a what-if on the uplink captures, at the powers that were sent. The downlink would "
    "need a new transmission: `testbed run BENCH --channel RUN` simulates one."
)


def replay(
    run: str | Path | Run,
    *,
    bits: Any = None,
    quantizer: str | None = None,
    method: Any = None,
    combiners: Any = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Sound, solve and measure again from the stored samples. It never alters the run.

    `bits` and `quantizer` re-quantise the uplink captures. `method`, or `combiners` shaped
    (cells, antennas, users), recombine them at the powers that were sent. Under any of these the
    downlink is not shown as measured, since that would take a new transmission.
    """
    run = run if isinstance(run, Run) else open_run(run)
    if not isinstance(stored := result_of(run), RunResult) or not stored.rounds:
        run.arrays()  # raises, with the reason
    what_if = WhatIf(run.bench, bits, quantizer, method, combiners)
    replayer = Replayer(run, what_if)
    thinned = {step.number for step in run.steps() if not (step.kept and step.receivers)}
    rounds, without_captures, damage = [], 0, []
    for recorded in stored.rounds:
        # The first release's distributed rounds have no noise step, and no samples in any other.
        if {*thinned, None} & _step_numbers(recorded):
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
    notes += ["the run is incomplete; these are its finished rounds."] * (not run.complete)
    rounds[-1] = rounds[-1].model_copy(update={"notes": rounds[-1].notes + notes})
    known = {"replayed": True, "radios": stored.radio_kind}
    header = what_if.header(RunHeader.model_validate({**run.header, **known}))
    return Result(build_result(header, rounds, stored.status), run.folder, replayer.constellations)


def _step_numbers(recorded: RoundResult) -> set[int | None]:
    parts = recorded.steps.values()
    return {
        n for part in parts for n in (part.noise, *part.pilots, part.measurement, *part.payload)
    }


def _no_captures(run: Run) -> InputError:
    cure = 'Set [recording] captures = "all" for the next run.'
    if run.bench.experiment.method == "distributed" and run.bench.recording.captures == "all":
        cure = "The distributed method keeps them only if no host runs the first release."
    return InputError(f"{run.folder} kept no captures, so there is nothing to replay. {cure}")


class WhatIf:
    """Other ADCs or other combiners, for the uplink's recorded captures."""

    def __init__(
        self, bench: Bench, bits: Any, quantizer: Any, method: MethodChoice | None, combiners: Any
    ) -> None:
        """Check the arguments of `replay` against the run's bench."""
        if method is not None and combiners is not None:
            raise InputError("give a method or your own combiners, not both.")
        if method == "distributed":
            raise InputError("the distributed method needs new transmissions: use `testbed run`.")
        if method is not None:
            find_method(method)
            if bench.experiment.method == "distributed":
                raise InputError(
                    "a method needs the links between cells, which a distributed run does not "
                    "sound. Give --combiners, or run that method."
                )
        if combiners is not None:
            subcarriers = bench.plan.band.axis_length
            combiners = unit_beams(
                checked_array(bench.topology, "combiners", combiners, subcarriers)
            )
        self.bench = with_converters(bench, bits, quantizer)
        self._method = method
        self._own_combiners: Complex | None = combiners  # (antennas, all users)
        self._requantized = any(
            self.bench.converter(new) != bench.converter(old)
            for new, old in zip(self.bench.stations, bench.stations, strict=True)
        )
        self._recombined = method is not None or combiners is not None
        self.active = self._requantized or self._recombined  # whether it changes anything

    def header(self, recorded: RunHeader) -> RunHeader:
        """Return the run's header, with what is changed."""
        if not self.active:
            return recorded
        changed = run_header(self.bench, None).model_dump(include={"bits", "quantizer", "beta"})
        if self._recombined:
            changed["method"] = find_method(self._method).name if self._method else "own combiners"
        return recorded.model_copy(update={**changed, "what_if": True})

    def pilots(self, step: Step) -> Step:
        """Return an uplink pilot step as the new ADCs would have given it."""
        quantized = self._requantized and self.bench.experiment.sounding == "quantized"
        return self._receive_again(step, {}) if quantized else step

    def apply(
        self, sounding: Sounding, sent: Beams, steps: Sequence[Step]
    ) -> tuple[Beams, list[Step]]:
        """Return the new uplink beams, and the measurement's steps as they would have been."""
        beams = replace(sent, vectors=self._combiners(sounding, sent), status="given", binding=())
        combiners = station_combiners(self.bench, beams.vectors, sounding.noise)
        return beams, [self._receive_again(step, combiners) for step in steps]

    def without_downlink(self, result: RoundResult) -> RoundResult:
        """Take away all that would pass the downlink off as a result of the what-if."""
        unknown = dict.fromkeys(_NOT_KNOWN)
        users = [user.model_copy(update=unknown) for user in result.downlink.users]
        downlink = result.downlink.model_copy(update={"users": users})
        notes = [*result.notes, _WHAT_IF_NOTE]
        notes += ["the compared methods are left out."] * bool(self.bench.experiment.compare)
        return result.model_copy(update={"downlink": downlink, "notes": notes})

    def _combiners(self, sounding: Sounding, sent: Beams) -> Complex:
        if self._method is None:
            return sent.vectors if self._own_combiners is None else self._own_combiners
        no_ceilings = [np.inf] * len(self.bench.users)
        planner = Planner(self.bench, "uplink", sounding, no_ceilings, self._method)
        if self._method in ("optimal", "q-icomp"):
            return planner.best_combiners(sent)
        return planner.untrimmed(sent.target_db).vectors

    def _receive_again(self, step: Step, combiners: Mapping[str, Complex]) -> Step:
        bench, weights = self.bench, {}
        for name in step.captures:
            converter, own = bench.converter(bench.radio(name)), combiners.get(name)
            weights[name] = replace(step.weights[name], converter=converter, combiners=own)
        return received_again(bench, step, weights)


class Replayer:
    """Works out a run's rounds, one after another, under a what-if that may change nothing."""

    def __init__(self, run: Run, what_if: WhatIf) -> None:
        self._run, self._bench, self._what_if = run, run.bench, what_if
        self._distributed = run.bench.experiment.method == "distributed"
        self._soundings: dict[Direction, Sounding] = {}
        self.constellations: dict[Direction, Complex] = {}  # of the latest round

    def round(self, recorded: RoundResult) -> RoundResult:
        """Return a round as its captures give it."""
        stored = arrays_of(self._run, recorded.round)
        uplink, downlink = self._outcomes(recorded, recorded, stored.solution)
        sent = {each.beams.direction: each.beams for each in (uplink, downlink)}
        others = (
            () if self._what_if.active else zip(recorded.compared, stored.compared, strict=True)
        )
        compared = (self._outcomes(recorded, *each) for each in others)
        result = round_result(recorded, uplink, downlink, *compared)
        measured = [uplink] if self._what_if.active else [uplink, downlink]
        self.constellations = {
            each.beams.direction: constellations(each) for each in measured if each.demodulated
        }
        if self._what_if.active:
            return self._what_if.without_downlink(result)
        parts = {}
        for direction, beams in sent.items():
            again = self._design_again(recorded, beams, sent["uplink"])
            difference_db = again and float(np.abs(db(again.power_mw) - db(beams.power_mw)).max())
            update = {"solver_difference_db": difference_db}
            parts[str(direction)] = result.of(direction).model_copy(update=update)
        return result.model_copy(update=parts)

    def sounding(self, recorded: RoundResult, direction: Direction) -> Sounding:
        """Return the channel that one direction of a round rested on."""
        steps, known = recorded.steps[direction], self._soundings.get(direction)
        if known and (known.noise.step, known.pilot_steps) == (steps.noise, steps.pilots):
            return known
        noise, reciprocity = self._noise(steps.noise), recorded.reciprocity
        if direction == "downlink" and reciprocity:
            at_stations = self._noise(reciprocity.uplink_noise)
            uplink = self._channel(recorded, "uplink", at_stations, steps.pilots)
            known = reciprocal_downlink(self._bench, uplink, reciprocity.ratios, noise)
        else:
            known = self._channel(recorded, direction, noise, steps.pilots)
        self._soundings[direction] = known
        return known

    def _noise(self, number: int | None) -> Noise:
        step = self._step(number)
        floors = _estimates(
            step, dict.fromkeys(step.captures, NoiseEstimator(self._bench.plan.band))
        )
        return collect_noise(step, floors)

    def _channel(
        self, recorded: RoundResult, direction: Direction, noise: Noise, pilots: Sequence[int]
    ) -> Sounding:
        bench = self._bench
        senders: dict[str, LinkEstimates] = {}
        full_scale_dbm = {
            name: np.array(each.full_scale_dbm) for name, each in recorded.levels.items()
        }
        for step in map(self._step, dict.fromkeys(pilots)):
            if step.purpose == "uplink":
                step = as_pilots(bench, step)
            if direction == "uplink":
                step = self._what_if.pilots(step)
            fits = _estimates(step, pilot_estimators(bench, step.captures, noise, step.weights))
            senders |= estimate_channel(step, full_scale_dbm, fits)
        return assemble_sounding(bench, direction, noise, senders, own_links_only=self._distributed)

    def _outcomes(
        self, recorded: RoundResult, method: RoundResult | Compared, stored: SolutionArrays
    ) -> tuple[Outcome, Outcome]:
        up, down = (self._outcome(recorded, method, stored, way) for way in DIRECTIONS)
        return up, down

    def _outcome(
        self,
        recorded: RoundResult,
        method: RoundResult | Compared,
        stored: SolutionArrays,
        direction: Direction,
    ) -> Outcome:
        bench, part, numbers = self._bench, method.of(direction), method.steps[direction]
        numbers = StepNumbers(measurement=numbers) if isinstance(numbers, int) else numbers
        sounding = self.sounding(recorded, direction)
        beams = self._sent_beams(part, numbers, stored, direction)
        steps = [self._step(number) for number in (numbers.measurement, *numbers.payload)]
        if self._what_if.active and direction == "uplink":
            bench, (beams, steps) = self._what_if.bench, self._what_if.apply(sounding, beams, steps)
        readings = self._read(direction, steps[0])
        rest = part.retakes, part.excluded_share, steps[1:], part.channel_age_s
        return Outcome(bench, sounding, beams, steps[0], readings, *rest)

    def _read(self, direction: Direction, step: Step) -> list[Reading]:
        sinrs = _estimates(step, sinr_estimators(self._bench, direction, step.weights))
        clipped = [name for name, capture in step.captures.items() if capture.clipped]
        return read_users(self._bench, direction, step, sinrs, clipped)

    def _design_again(self, recorded: RoundResult, sent: Beams, uplink: Beams) -> Beams | None:
        """A researcher's own solver is not run, since a recording must not start code."""
        bench, direction = self._bench.with_method(sent.method), sent.direction
        if sent.status in ("given", "infeasible") or bench.experiment.method not in METHODS:
            return None
        sounding = self.sounding(recorded, direction)
        ceilings = [recorded.levels[name].ceiling_dbm for name in bench.transmitters(direction)]
        if self._distributed:
            control = PowerControl(bench, sounding, sent.target_db, ceilings)
            return self._learn_again(recorded, sent, control, uplink) if sent.learning else None
        planner = Planner(bench, direction, sounding, ceilings, bench.experiment.method)
        try:
            return planner.plan(sent.target_db, sent.correction_db)
        except InfeasibleError:
            return None

    def _learn_again(
        self, recorded: RoundResult, sent: Beams, control: PowerControl, uplink: Beams
    ) -> Beams:
        """Each station's estimator sees only its own captures, as it did in its node."""
        if sent.direction == "downlink":
            return control.learn_downlink(
                self.sounding(recorded, "uplink"),
                uplink.vectors,
                lambda _, index: self._read("downlink", self._step(sent.learning[index])),
            )
        learners = control.station_learners()

        def send(_: Beams, index: int) -> Mapping[str, LearningUpdate]:
            step = self._step(sent.learning[index])
            return _estimates(step, learning_steps(self._bench, learners, index, step.weights))

        first_mw = np.concatenate([learner.station.power_mw for learner in learners.values()])
        return control.learn_uplink(first_mw, send)

    def _sent_beams(
        self,
        part: DirectionResult,
        steps: StepNumbers,
        stored: SolutionArrays,
        direction: Direction,
    ) -> Beams:
        flat, up = self._bench.topology.flat, direction == "uplink"
        density = stored.uplink_subcarrier_power if up else stored.downlink_subcarrier_power
        return Beams(
            direction,
            flat(stored.uplink_power if up else stored.downlink_power),
            flat(stored.combiners if up else stored.precoders, -1 if density is None else -2),
            subcarrier_power_mw=None if density is None else flat(density, -2),
            target_db=np.array([user.target_db for user in part.users]),
            status=part.solver_status,
            binding=part.binding,
            steps=part.learning_steps or 0,
            correction_db=np.array([user.correction_db for user in part.users]),
            learning=steps.learning,
            method=part.method,
        )

    def _step(self, number: int | None) -> Step:
        assert number is not None  # only a round without captures lacks one
        return self._run.step(number)


def _estimates(step: Step, estimators: Mapping[str, Estimator[T]]) -> dict[str, T]:
    return {name: seen.estimate for name, seen in observe_all(estimators, step.captures).items()}
