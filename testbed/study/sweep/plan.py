"""What a sweep is asked to do, checked before any point runs."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from testbed.bench.override import first_difference, override, with_antennas
from testbed.bench.schema import Bench
from testbed.bench.settings import PathLike, SharedSettings
from testbed.bench.trial import ResolvedTrial, Trial, default_name, distinct_name, resolve
from testbed.control.preparation import GivenChannel, payload_checksum, prepare_bench
from testbed.errors import InputError
from testbed.model.network import Topology
from testbed.model.stored import plain
from testbed.records.files import SIMULATED_CHANNEL
from testbed.records.sweep import AXES, Grid, Origin, Settings, Sweep
from testbed.records.tables import grouped
from testbed.solver.channel import checked_channel, with_cell_sizes

MAX_POINTS = 100_000
_NEED_RADIOS = (
    "radios",
    "impairments",
    "faults",
    "rounds",
    "added_noise_db",
    "modulation",
    "payload",
    "subcarriers",
)

Group = Mapping[int, Trial]  # by their numbers, points that differ only in their methods


@dataclass(frozen=True)
class Request:
    """A sweep's lists of values, and the settings that all its points share."""

    grid: Grid
    solver_only: bool = False
    settings: Settings = field(default_factory=dict)
    own_methods: Mapping[str, Trial] = field(default_factory=dict)  # by their names in the grid

    @classmethod
    def of(
        cls, lists: Mapping[str, Any], methods: Any, solver_only: bool, settings: Mapping[str, Any]
    ) -> "Request":
        """Take each axis as a value, a list, or the command line's text."""
        if unknown := settings.keys() - SharedSettings.__annotations__.keys():
            known = ", ".join(sorted((*AXES, *SharedSettings.__annotations__)))
            raise InputError(f"a sweep has no setting {min(unknown)!r}. Its settings are: {known}.")
        grid = dict(parse_grid(**{axis: _as_text(values) for axis, values in lists.items()}))
        own_methods: dict[str, Trial] = {}
        if isinstance(methods, str):
            grid |= parse_grid(method=methods)
        elif methods is not None:
            for method in methods if isinstance(methods, Iterable) else [methods]:
                trial = method if isinstance(method, Trial) else Trial(method=method)
                name = trial.name or default_name(trial, "")
                if trial not in own_methods.values():
                    own_methods[distinct_name(name, own_methods)] = trial
            if not own_methods:
                raise InputError("the list of methods is empty. Give at least one.")
            grid["method"] = list(own_methods)
        given = {key: plain(value) for key, value in settings.items() if value is not None}
        return cls(grid, solver_only, given, own_methods)

    def trial(self, point: Mapping[str, Any]) -> Trial:
        """Return the trial for a point's values on the axes of the grid."""
        name = point.get("method")
        trial = replace(self.own_methods.get(str(name), Trial(method=name)), name=name)
        return replace(
            trial, **{axis: point[axis] for axis in ("bits", "target_db") if axis in point}
        )


@dataclass(frozen=True, eq=False)
class Task:
    """Points for one worker, with all that it needs, since it may not see this host's files."""

    bench: Bench
    channel: GivenChannel | None
    source: Origin
    antennas: int | None = None
    seed: int | None = None
    groups: Sequence[Group] = ()

    @cached_property
    def setup(self) -> tuple[Bench, GivenChannel | None]:
        """The bench and the channel, with this task's antennas and seed."""
        bench, channel = self.bench, self.channel and self.channel.in_band_of(self.bench)
        if self.antennas:
            channel = channel and _first_antennas(channel, bench, self.antennas)
            bench = with_antennas(bench, self.antennas, f"--antennas {self.antennas}")
        return override(bench, seed=self.seed), channel


@dataclass(frozen=True, eq=False)
class SweepPlan:
    """A request that has been checked against its bench."""

    bench: Bench
    channel: GivenChannel | None
    request: Request

    @property
    def source(self) -> Origin:
        """Where the numbers will come from."""
        return "model" if self.request.solver_only else self.bench.radios

    def tasks(self, stored: Sweep) -> list[Task]:
        """Return the work that a sweep still lacks. What has failed before comes last.

        Real and emulated radios stay open for all points with the same antennas and seed.
        Simulated ones cost nothing to open, so each point's methods are a task of their own, which
        any worker can repeat exactly.
        """
        grid, unfinished = self.request.grid, set(stored.unfinished())
        axes = [axis for axis in AXES if axis in grid]
        combinations = itertools.product(*(grid[axis] for axis in axes))
        points = {n: dict(zip(axes, each, strict=True)) for n, each in enumerate(combinations, 1)}

        def setup_of(number: int) -> tuple[Any, Any]:
            return points[number].get("antennas"), points[number].get("seed")

        def sounding_of(number: int) -> object:
            point = points[number]
            if self.source == "model" or point.get("method") == "distributed":
                return number
            return setup_of(number), point.get("bits"), point.get("target_db")

        groups = []
        for numbers in grouped(points, sounding_of).values():
            if not unfinished.isdisjoint(numbers):
                # The methods at a point share a sounding, so those that had one are taken again.
                again = (n for n in numbers if n in unfinished or stored.points[n].sounded_at_point)
                groups.append({number: self.request.trial(points[number]) for number in again})
        # Each change to or from the distributed method costs a sounding.
        groups.sort(key=lambda group: points[min(group)].get("method") == "distributed")
        groups.sort(key=lambda group: group.keys() <= stored.points.keys())
        stay_open = self.source in ("hardware", "emulated")
        by_task = grouped(groups, lambda group: setup_of(min(group)) if stay_open else min(group))
        return [
            Task(self.bench, self.channel, self.source, *setup_of(min(own[0])), own)
            for own in by_task.values()
        ]


def plan_sweep(
    source: PathLike | Bench, request: Request, channel: GivenChannel | None
) -> SweepPlan:
    """Check a request against a bench."""
    settings: dict[str, Any] = dict(request.settings)
    if request.solver_only:
        if useless := [name for name in _NEED_RADIOS if name in settings]:
            flag = useless[0].replace("_", "-")
            raise InputError(f"--solver-only uses no radios, so leave --{flag} out.")
        settings["radios"] = "simulated"
    bench = prepare_bench(source, channel, **settings)
    if bench.radios != "hardware":
        # Points that run side by side cannot all publish on one port.
        bench = bench.model_copy(update={"bus": bench.bus.model_copy(update={"events": None})})
        channel = channel or _own_channel(bench)
    # Each axis is checked alone, since a grid can be large and no axis can spoil another.
    for axis, values in request.grid.items():
        for value in values[:1] if axis == "seed" else values:
            point: dict[str, Any] = {axis: value}
            task = Task(bench, channel, "model", point.get("antennas"), point.get("seed"))
            resolve(task.setup[0], request.trial(point), ResolvedTrial.of(bench), {})
    if (count := math.prod(map(len, request.grid.values()))) > MAX_POINTS:
        raise InputError(
            f"this grid has {count:,} points, and a sweep takes {MAX_POINTS:,}. "
            "Split the seeds over several sweeps."
        )
    return SweepPlan(bench, channel, request)


def plan_resumed(
    sweep: Sweep, source: PathLike | Bench, asked: Request, channel: GivenChannel | None
) -> SweepPlan:
    """Return a stored sweep's plan. Options that are given again have to be the sweep's."""
    manifest = sweep.manifest
    stored = Request(manifest.grid, manifest.solver_only, manifest.settings, asked.own_methods)
    began = {**stored.grid, **stored.settings, "solver_only": stored.solver_only or None}
    given = {**asked.grid, **asked.settings, **({"solver_only": True} if asked.solver_only else {})}
    for name, value in given.items():
        if value != began.get(name) and not (name == "payload" and manifest.payload_sha512):
            raise InputError(
                f"{sweep.folder} was not started with this --{name.replace('_', '-')}. "
                "Leave the option out to resume it, or start a new sweep in another folder."
            )
    kept = None
    if origin := sweep.manifest.channel_source:
        kept = replace(GivenChannel.of(sweep.folder / SIMULATED_CHANNEL), source=origin)
    if channel and not (kept and _is_same(kept, channel, sweep.manifest.bench)):
        raise InputError(f"{sweep.folder} was not started on this channel. Leave --channel out.")
    if payload := asked.settings.get("payload") or manifest.bench.experiment.payload:
        stored = replace(stored, settings={**stored.settings, "payload": str(payload)})
    plan = plan_sweep(source, stored, kept)
    if manifest.payload_sha512 not in (None, payload_checksum(plan.bench)):
        raise InputError(
            f"{payload} is not the payload that {sweep.folder} was started with: its content "
            "differs. Give --payload the original file, or start a new sweep in another folder."
        )
    # Through the schema, so that a key which only a later version knows takes its default.
    if difference := first_difference(sweep.manifest.bench, plan.bench):
        key, was, now = difference
        raise InputError(
            f"{sweep.folder} was started with {key} = {was}, but {source} has "
            f"{now}. Resume it with its own bench, or start a new sweep."
        )
    return plan


def _is_same(one: GivenChannel, other: GivenChannel, bench: Bench) -> bool:
    first, second = one.on(bench), other.on(bench)
    return first.topology == second.topology and np.array_equal(first.uplink, second.uplink)


def _own_channel(bench: Bench) -> GivenChannel | None:
    file = bench.simulation.channel_file
    if file is None:
        return None
    channel = GivenChannel.of(file)
    if (topology := checked_channel(channel.uplink)[1]) != bench.topology:
        raise InputError(
            f"{file} holds the channel of a {topology}, but the bench is a {bench.topology}. "
            "Pass it as --channel, which reshapes the bench."
        )
    return channel


def _first_antennas(channel: GivenChannel, bench: Bench, antennas: int) -> GivenChannel:
    # Beyond the smallest station's antennas, some rows are only padding.
    if antennas > (most := min(bench.topology.antennas_per_cell)):
        where = " at its smallest station" * (len(set(bench.topology.antennas_per_cell)) > 1)
        raise InputError(
            f"--antennas {antennas}: the channel has {most}{where}. Give that or fewer."
        )
    topology = Topology((antennas,) * len(bench.cells), bench.topology.users_per_cell)
    uplink = with_cell_sizes(np.asarray(channel.uplink)[:, :antennas], topology)
    downlink = None if channel.downlink is None else channel.downlink[:, :antennas]
    return replace(channel, uplink=uplink, downlink=downlink)


def _as_text(values: object) -> str | None:
    """Return an axis that Python gave as the command line would give it."""
    if values is None or isinstance(values, str):
        return values
    listed = plain(list(values) if isinstance(values, Iterable) else [values])
    # None stands for infinity, and 3.0 for 3.
    return ",".join("inf" if each is None else str(each).removesuffix(".0") for each in listed)


def parse_grid(**lists: str | None) -> Grid:
    """Parse a comma list for each axis. A value that is given twice counts once."""
    grid = {}
    for axis, text in lists.items():
        if text is None:
            continue
        parse, form = _FORMS[axis]
        try:
            values = [value for word in text.split(",") for value in parse(word.strip())]
        except ValueError:
            raise InputError(f"--{axis.replace('_', '-')} {text}: give {form}.") from None
        grid[axis] = list(dict.fromkeys(values))
    return grid


def _whole(word: str, least: int, most: int) -> Sequence[int]:
    match = re.fullmatch(r"(\d+)(?:\s*-\s*(\d+))?", word, re.ASCII)
    if match is None:
        raise ValueError(word)
    first, last = int(match[1]), int(match[2] or match[1])
    if not least <= first <= last <= min(most, first + MAX_POINTS - 1):
        raise ValueError(word)
    return range(first, last + 1)


def _bits(word: str) -> Sequence[int | str]:
    return ["inf"] if word.lower() in ("inf", "none") else _whole(word, 1, 12)


def _target(word: str) -> Sequence[float | str]:
    if word.lower() == "max":
        return ["max"]
    if not math.isfinite(float(word)):
        raise ValueError(word)
    return [float(word)]


def _method(word: str) -> Sequence[str]:
    if not word:
        raise ValueError(word)
    return [word]


_FORMS: dict[str, tuple[Callable[[str], Sequence[int | float | str]], str]] = {
    "antennas": (lambda word: _whole(word, 1, 1023), "counts from 1 to 1023, such as 2,4,8"),
    "bits": (_bits, "depths from 1 to 12 or inf, such as 2,3,inf or 1-4"),
    "method": (_method, "names, such as optimal,zf"),
    "target_db": (_target, "numbers of dB or max, such as -5,0,2.5"),
    "seed": (
        lambda word: _whole(word, 0, 2**32 - 1),
        f"whole numbers under 2³² or rising ranges of at most {MAX_POINTS:,}, such as 0-9,20",
    ),
}
