"""What is tried on open radios: a trial as a researcher gives it, and as the core uses it."""

from __future__ import annotations

import itertools
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from testbed.bench.override import override
from testbed.bench.schema import UNAWARE, Bench
from testbed.bench.settings import Depths, PathLike, Targets
from testbed.dsp.converters import Converter
from testbed.errors import InputError
from testbed.model.arrays import Real
from testbed.model.network import Direction
from testbed.model.results import TrialRecord, TrialSettings
from testbed.solver.methods import METHODS, MethodChoice, find_method

_LONGEST_NAME = 80  # characters, as for any name in a bench


@dataclass(frozen=True, kw_only=True)
class Trial:
    """What to try on a session's radios. A field that is left out keeps the bench's value.

    The fields are the keys of the same names in a bench's `[experiment]`. `bits` may be one per
    station, `target_db` one per user, and `method` a function. `name` labels the trial in results
    and reports.
    """

    bits: Depths | None = None
    target_db: Targets | None = None
    method: MethodChoice | None = None
    quantizer: str | None = None
    ignore_quantization: bool | None = None
    trim: bool | None = None
    objective: str | None = None
    sounding: str | None = None
    modulation: str | None = None
    payload: PathLike | None = None
    symbols: int | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        # Tuples keep a trial hashable, and safe from later changes to the caller's list.
        for key in ("bits", "target_db"):
            object.__setattr__(self, key, _as_tuples(getattr(self, key)))


def _as_tuples(value: object) -> object:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return tuple(map(_as_tuples, value)) if isinstance(value, list | tuple | range) else value


@dataclass(frozen=True)
class Conditions:
    """The part of a trial that methods must have in common to be compared."""

    converters: tuple[Converter, ...]  # by station
    target_db: tuple[float, ...] | None  # by user; None asks for the largest common target
    sounding: Literal["quantized", "full"]
    modulation: str | None
    payload: Path | None
    symbols: int | None


@dataclass(frozen=True)
class ResolvedTrial:
    """A checked trial, in which the bench has filled in every setting that was left out."""

    conditions: Conditions
    method: str  # its name
    ignore_quantization: bool
    trim: bool
    objective: str
    solver: MethodChoice = field(compare=False)
    solver_id: int = 0  # tells functions of the same name apart
    name: str = ""  # empty for the bench's own experiment
    label: str | None = None  # what results call the method; None if it is the bench's
    # A baseline is measured beside the first trial: open loop, at its targets, and never refused.
    baseline: bool = False

    @classmethod
    def of(cls, bench: Bench, solver: MethodChoice | None = None) -> ResolvedTrial:
        """Return the bench's own trial. A `solver` that is a function stands in for its method."""
        experiment, target_db = bench.experiment, bench.target_db
        conditions = Conditions(
            tuple(map(bench.converter, bench.stations)),
            None if target_db is None else tuple(target_db.tolist()),
            experiment.sounding,
            bench.modulation,
            experiment.payload,
            experiment.symbols,
        )
        return cls(
            conditions,
            experiment.method,
            experiment.ignore_quantization,
            experiment.trim,
            experiment.objective,
            solver=solver if callable(solver) else experiment.method,
            solver_id=id(solver) if callable(solver) else 0,
        )

    @property
    def distributed(self) -> bool:
        """Whether the stations learn their beams on the air, each from its own links."""
        return self.method == "distributed"

    @property
    def target_db(self) -> Real | None:
        """Each user's SINR target, or None if the trial asks for the largest common one."""
        return None if (targets := self.conditions.target_db) is None else np.array(targets)

    def converters(self, direction: Direction) -> tuple[Converter, ...]:
        """Return each station's ADCs for the uplink, or its DACs for the downlink."""
        return self.conditions.converters

    def betas(self, direction: Direction) -> Real:
        """Return the distortion factor β of each station's converters in a direction."""
        return np.array([converter.beta for converter in self.converters(direction)])

    def pilot_converters(self, direction: Direction) -> tuple[Converter, ...]:
        """Return the converters that a direction's pilots pass at each station."""
        quantized = self.conditions.sounding == "quantized"
        return tuple(each if quantized else Converter() for each in self.converters(direction))

    def settings(self) -> TrialSettings:
        """Return the settings as a run's header states them."""
        converters = self.conditions.converters
        bits: list[int | Literal["inf"]] = [each.bits or "inf" for each in converters]
        return TrialSettings(
            bits=bits[0] if len(set(bits)) == 1 else bits,
            quantizer=converters[0].quantizer,
            beta=[each.beta for each in converters],
            method=self.method,
            ignore_quantization=self.ignore_quantization,
            modulation=self.conditions.modulation,
            objective=self.objective,
            trim=self.trim,
        )

    def record(self, sounded_in_round: int) -> TrialRecord:
        """Return the trial as a round's record states it."""
        conditions = self.conditions
        return TrialRecord(
            **dict(self.settings()),
            name=self.name,
            target_db="max" if conditions.target_db is None else list(conditions.target_db),
            sounding=conditions.sounding,
            symbols=conditions.symbols,
            payload=None if conditions.payload is None else str(conditions.payload),
            sounded_in_round=sounded_in_round,
        )


def method_name(method: MethodChoice) -> str:
    """Return the name of a method that a trial may have, or refuse an unknown one."""
    if method == UNAWARE:
        return UNAWARE
    try:
        return find_method(method).name
    except InputError as error:
        if ":" not in str(method):
            error.add_note(f"Here {UNAWARE} is a method too.")
        raise


def with_trial(bench: Bench, trial: Trial, *, check: bool = True) -> Bench:
    """Return the bench with a trial's settings in place of its own."""
    settings = {key: value for key, value in vars(trial).items() if key != "name"}
    if callable(trial.method):
        settings["method"] = method_name(trial.method)
    elif trial.method == UNAWARE:
        settings |= {"method": "optimal", "ignore_quantization": True}
    return override(bench, check=check, **settings)


def resolve(
    bench: Bench, trial: object, own: ResolvedTrial, named: Mapping[str, ResolvedTrial]
) -> ResolvedTrial:
    """Check a trial against the bench, whose `own` trial gives whatever it leaves out.

    Its name is numbered if one of the trials that are already `named` has it and differs.
    """
    if not isinstance(trial, Trial):
        raise InputError(f"{trial!r:.60} is not a trial. Give testbed.Trial(bits=3, ...).")
    if trial.name is not None and not (isinstance(trial.name, str) and trial.name.isprintable()):
        raise InputError(f"a trial's name is {trial.name!r:.60}. Give one line of text.")
    solver = own.solver if trial.method is None else trial.method
    resolved = ResolvedTrial.of(with_trial(bench, trial), solver)
    name = trial.name or default_name(trial, own.method)

    method = own.method if trial.method is None else method_name(trial.method)

    def named_as(name: str) -> ResolvedTrial:
        return replace(resolved, name=name, label=name if trial.name else method)

    taken = {
        other for other, each in named.items() if other.startswith(name) and each != named_as(other)
    }
    return named_as(distinct_name(name, taken))


def default_name(trial: Trial, usual_method: str) -> str:
    """Return a trial's method followed by its other settings, as in "zf, bits=2"."""
    method = usual_method if trial.method is None else method_name(trial.method)
    given = {key: value for key, value in vars(trial).items() if key != "method"}
    settings = [f"{key}={value}" for key, value in given.items() if value is not None]
    return ", ".join(filter(None, [method[-_LONGEST_NAME:], *settings])) or "the bench's"


def distinct_name(name: str, taken: Container[str]) -> str:
    """Return the first of "name", "name #2", "name #3" and so on that is not taken."""
    numbered = (f"{name} #{number}" for number in itertools.count(2))
    return next(each for each in itertools.chain([name], numbered) if each not in taken)


def baselines(bench: Bench, own: ResolvedTrial, methods: Sequence[object]) -> list[ResolvedTrial]:
    """Return the trials that `compare` asks for: names, functions or trials of other methods."""
    found: dict[str, ResolvedTrial] = {}
    for method in methods:
        trial = method if isinstance(method, Trial) else Trial(method=method)  # type: ignore[arg-type]
        # A baseline does not inherit the run's `ignore_quantization`.
        other = resolve(bench.with_method(own.method), trial, own, found)
        if other.distributed or own.distributed:
            raise InputError(
                "--compare needs the links between cells, which the distributed method does not "
                "sound. Run it apart, and set the runs side by side with `testbed compare`."
            )
        if other.conditions != own.conditions:
            raise InputError(
                f'"{other.name}" differs from the run in more than its method, so `compare` cannot '
                "measure it beside the run. Give both as trials to `Session.run`."
            )
        if other.name in METHODS and other.name != other.method:
            raise InputError(f'"{other.name}" is a built-in method. Give your own another name.')
        if other.name in found:
            raise InputError(f"--compare names the method {other.name} twice. Give each once.")
        found[other.name] = other
    return [replace(other, label=other.name, baseline=True) for other in found.values()]
