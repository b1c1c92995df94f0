"""What a sweep is asked to do, checked before any point runs."""

import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from testbed.bench.override import first_difference, override, with_antennas
from testbed.bench.schema import Bench
from testbed.control.preparation import GivenChannel, prepare_bench
from testbed.errors import InputError
from testbed.model.network import Topology
from testbed.records.files import SIMULATED_CHANNEL
from testbed.records.sweep import AXES, Grid, Settings, Source, Sweep
from testbed.solver.channel import checked_channel, with_cell_sizes

MAX_POINTS = 100_000
_NEED_RADIOS = (
    "radios",
    "impairments",
    "rounds",
    "added_noise_db",
    "modulation",
    "payload",
    "subcarriers",
)


@dataclass(frozen=True)
class Request:
    """A sweep's lists of values, and the settings that all its points share."""

    grid: Grid
    solver_only: bool = False
    settings: Settings = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Task:
    """One point, with all that a worker needs, since it may not see this host's files."""

    bench: Bench
    channel: GivenChannel | None
    point: Mapping[str, Any]  # its value on each axis of the grid
    solver_only: bool

    @property
    def source(self) -> Source:
        """Where the numbers come from."""
        return "model" if self.solver_only else self.bench.radios

    def prepared(self) -> tuple[Bench, GivenChannel | None]:
        """Return the bench and the channel with this point's values applied."""
        settings = dict(self.point)
        bench, channel = self.bench, self.channel
        if antennas := settings.pop("antennas", None):
            channel = channel and _first_antennas(channel, bench, antennas)
            bench = with_antennas(bench, antennas, f"--antennas {antennas}")
        return override(bench, **settings), channel


def plan_sweep(source: str | Path, request: Request, channel: GivenChannel | None) -> list[Task]:
    """Check a request against a bench, and return its points in the table's order."""
    settings: dict[str, Any] = dict(request.settings)
    if request.solver_only:
        if useless := [name for name in _NEED_RADIOS if name in settings]:
            flag = useless[0].replace("_", "-")
            raise InputError(f"--solver-only uses no radios, so leave --{flag} out.")
        settings["radios"] = "simulated"
    bench = prepare_bench(source, channel, **settings)
    if bench.radios != "hardware":
        # Points side by side cannot all publish on one port.
        bench = bench.model_copy(update={"bus": bench.bus.model_copy(update={"events": None})})
        channel = channel or _own_channel(bench)
    grid = {axis: request.grid[axis] for axis in AXES if axis in request.grid}
    # One axis at a time: a grid can be large, and no axis can spoil another.
    for axis, values in grid.items():
        for value in values[:1] if axis == "seed" else values:
            prepare_bench(Task(bench, channel, {axis: value}, False).prepared()[0])
    if (count := math.prod(map(len, grid.values()))) > MAX_POINTS:
        raise InputError(
            f"this grid has {count:,} points, and a sweep takes {MAX_POINTS:,}. "
            "Split the seeds over several sweeps."
        )
    points = (dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values()))
    return [Task(bench, channel, point, request.solver_only) for point in points]


def plan_resumed(
    sweep: Sweep, source: str | Path, asked: Request, channel: GivenChannel | None
) -> list[Task]:
    """Return a stored sweep's points. Options that are given again have to be the sweep's."""
    stored = Request(sweep.manifest.grid, sweep.manifest.solver_only, sweep.manifest.settings)
    began = {**stored.grid, **stored.settings, "solver_only": stored.solver_only or None}
    given = {**asked.grid, **asked.settings, **({"solver_only": True} if asked.solver_only else {})}
    for name, value in given.items():
        if value != began.get(name):
            raise InputError(
                f"{sweep.folder} was not started with this --{name.replace('_', '-')}. "
                "Leave the option out to resume it, or start a new sweep in another folder."
            )
    kept = None
    if origin := sweep.manifest.channel_source:
        kept = replace(GivenChannel.of(sweep.folder / SIMULATED_CHANNEL), source=origin)
    if channel and not (kept and _is_same(kept, channel, sweep.manifest.bench)):
        raise InputError(f"{sweep.folder} was not started on this channel. Leave --channel out.")
    tasks = plan_sweep(source, stored, kept)
    # Through the schema, so that a key which only a later version knows takes its default.
    if difference := first_difference(sweep.manifest.bench, tasks[0].bench):
        key, was, now = difference
        raise InputError(
            f"{sweep.folder} was started with {key} = {was}, but {source} has "
            f"{now}. Resume it with its own bench, or start a new sweep."
        )
    return tasks


def _is_same(one: GivenChannel, other: GivenChannel, bench: Bench) -> bool:
    same_cells = one.on(bench).topology == other.on(bench).topology
    return same_cells and np.array_equal(one.uplink, other.uplink)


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
