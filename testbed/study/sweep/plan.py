"""What a sweep is asked to do, checked before any point runs."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from testbed.bench.load import bench_tables, build_bench
from testbed.bench.override import override
from testbed.bench.schema import Bench
from testbed.control.preparation import GivenChannel, prepare_bench
from testbed.errors import InputError
from testbed.radio.boards import GENERIC
from testbed.study.sweep.grid import Grid, Point, points_of

_NEED_RADIOS = ("radios", "impairments", "rounds")


@dataclass(frozen=True)
class Request:
    grid: Grid
    solver_only: bool = False
    settings: dict[str, Any] = field(default_factory=dict)  # those that every point shares


@dataclass(frozen=True, eq=False)
class Task:
    """All that a worker needs, since it may not see this host's files."""

    bench: Bench
    channel: GivenChannel | None
    point: Point
    solver_only: bool

    @property
    def source(self) -> str:
        """Where the numbers come from."""
        return "model" if self.solver_only else self.bench.radios

    def prepared(self) -> tuple[Bench, GivenChannel | None]:
        settings = dict(self.point)
        bench, channel = self.bench, self.channel
        if antennas := settings.pop("antennas", None):
            bench = _with_antennas(bench, antennas)
            channel = channel and _first_antennas(channel, antennas)
        return override(bench, **settings), channel


@dataclass(frozen=True, eq=False)
class Plan:
    request: Request
    bench: Bench
    channel: GivenChannel | None
    tasks: list[Task]


def plan_sweep(source: str | Path, request: Request, channel: GivenChannel | None) -> Plan:
    settings = dict(request.settings)
    if request.solver_only:
        if useless := [name for name in _NEED_RADIOS if name in settings]:
            raise InputError(f"--solver-only uses no radios, so leave --{useless[0]} out.")
        settings["radios"] = "simulated"
    bench = prepare_bench(source, channel, **settings)
    if bench.radios != "hardware":
        # Points side by side cannot all publish on one port.
        bench = bench.model_copy(update={"bus": bench.bus.model_copy(update={"events": None})})
        channel = channel or _own_channel(bench)
    # One axis at a time: a grid can be large, and no axis can spoil another.
    for axis, values in request.grid.items():
        for value in values[:1] if axis == "seed" else values:
            prepare_bench(Task(bench, channel, {axis: value}, False).prepared()[0])
    tasks = [Task(bench, channel, point, request.solver_only) for point in points_of(request.grid)]
    return Plan(request, bench, channel, tasks)


def _own_channel(bench: Bench) -> GivenChannel | None:
    file = bench.simulation.channel_file
    if file is None:
        return None
    channel, (cells, users, antennas) = GivenChannel.of(file), bench.shape
    if channel.uplink.shape != (cells, antennas, cells * users):
        raise InputError(
            f"{file} holds a channel of shape {channel.uplink.shape}, which is not this bench's. "
            "Pass it as --channel, which reshapes the bench."
        )
    return channel


def _with_antennas(bench: Bench, antennas: int) -> Bench:
    """A simulated station that is asked for more than its board has becomes a generic one."""
    tables = bench_tables(bench)
    for cell, station in zip(tables["cells"], bench.stations, strict=True):
        cell["station"]["antennas"] = antennas
        if antennas > station.profile.channels and bench.radios == "simulated":
            cell["station"]["board"] = GENERIC
    while tables["experiment"]["pilot_symbols"] < 16 * antennas:
        tables["experiment"]["pilot_symbols"] *= 2
    return build_bench(tables, f"--antennas {antennas}")


def _first_antennas(channel: GivenChannel, antennas: int) -> GivenChannel:
    if antennas > (most := channel.uplink.shape[1]):
        raise InputError(f"--antennas {antennas}: the channel has {most}. Give that or fewer.")
    downlink = None if channel.downlink is None else channel.downlink[:, :antennas]
    return replace(channel, uplink=channel.uplink[:, :antennas], downlink=downlink)
