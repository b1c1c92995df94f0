"""Writing a sweep's report.html, from its folder alone."""

import math
import statistics
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.bench.schema import Bench
from testbed.dsp.ofdm import bit_error_rate, error_rate_interval
from testbed.model.arrays import from_db
from testbed.model.network import DIRECTIONS, Direction
from testbed.records.sweep import AXES, TABLE, Point, SinrKind, Sweep, open_sweep
from testbed.records.tables import finite_median, grouped, median_power_dbm
from testbed.report.page import CAPTIONS, Block, Facts, Mark, Notice, Page, Picture, Table, Tile
from testbed.report.provenance import radio_mark
from testbed.report.style import (
    INK,
    PALETTE,
    at_least,
    counted,
    legend_below,
    literal,
    number,
    panels,
)

Points = Sequence[Point]
_SOURCES = {
    "model": "The solver alone: every number is a model value, and nothing was measured.",
    "simulated": "Measured through simulated radios: nothing was transmitted.",
    "emulated": "Measured through the real driver and emulated radios: nothing was transmitted.",
    "hardware": "Measured on real radios.",
}
_TITLES = dict(zip(AXES, ("Antennas", "Bits", "Method", "Target dB", "Seed"), strict=True))
_LABELS = {"antennas": "{} antennas", "bits": "{}-bit", "method": "{}"}
_MARKERS = "osD^vP<X"
_MOST_FIGURES, _MOST_ROWS, _MOST_FAILURES = 6, 2000, 8


def write_sweep_report(folder: Path, out: Path | None = None) -> Path:
    """Write report.html and figures/ into `out` or the sweep's folder, and return the page."""
    sweep = open_sweep(folder)
    source, points = sweep.source, sweep.in_order()
    failures = [f"Point {n}: {message}" for n, message in sweep.failures().items()]
    title = f"{counted(len(failures), 'point')} failed; --resume tries them again"
    table = Table("Medians over the seeds", overview(sweep)[:_MOST_ROWS], range(4), foldable=False)
    sections: dict[str, list[Block]] = {
        "Plots": _plots(points, sweep.manifest.bench),
        "Results": [f"{TABLE} has one row for each point.", table],
        "Settings": [_settings(sweep)],
    }
    marks = [Mark("Model only", "warn") if source == "model" else radio_mark(source)]
    notices = [Notice(title, failures[:_MOST_FAILURES], "bad")]
    counts = sweep.counts().items()
    tiles = [Tile(status.capitalize(), str(n), f"of {len(points)}") for status, n in counts if n]
    title = f"Sweep of {sweep.manifest.bench.name}"
    page = Page(title, describe(sweep), sections.items(), marks, notices, tiles)
    return page.write(out or sweep.folder)


def describe(sweep: Sweep) -> str:
    """Return a line on the sweep's size, and on where its numbers come from."""
    channel = sweep.manifest.channel_source
    origin = f" The air is {channel}." if channel else ""
    source = _SOURCES[sweep.source]
    some_real = any(point.source == "hardware" and point.uplink for point in sweep.points.values())
    if some_real and sweep.source != "hardware":
        source = f"Only some were measured on real radios: see `source` in {TABLE}."
    return f"{counted(sweep.size, 'point')}. {source}{origin}"


def overview(sweep: Sweep) -> list[dict[str, str]]:
    """Return a row of text for each setting, with its seeds taken together."""
    points, axes = sweep.in_order(), [axis for axis in AXES if axis != "seed"]
    unit, sinr = _power_unit(points), _sinr_name(points)
    powers = {f"{way.capitalize()} {unit}": ("total", way) for way in DIRECTIONS}
    if sweep.manifest.bench.experiment.objective == "peak":
        powers |= {f"Peak {way} {unit}": ("peak", way) for way in DIRECTIONS}
    return [
        {
            **{_TITLES[axis]: _text(value) for axis, value in zip(axes, values, strict=True)},
            "Met": f"{sum(point.status == 'met' for point in group)} of {len(group)}",
            **{head: number(_power_dbm(*which, group)) for head, which in powers.items()},
            f"{sinr} dB": number(_least_sinr_db(group)),
        }
        for values, group in _group_by(points, *axes).items()
    ]


def draw_sweep(
    series: Sequence[Points], across: str, others: Sequence[str], objective: str = "total"
) -> Figure:
    """Draw a curve along the axis `across` for each of `series`, which differ in `others`."""
    figure, grid = panels(6.2, 2, 2, sharex=True)
    every = [point for points in series for point in points]
    values, places = _axis(every, across)
    which = "Peak antenna's" if objective == "peak" else "Total"
    plots: list[tuple[str, str, Callable[[Points], float | None]]] = [
        (f"{which} uplink power", _power_unit(every), partial(_power_dbm, objective, "uplink")),
        (f"{which} downlink power", _power_unit(every), partial(_power_dbm, objective, "downlink")),
        (f"{_sinr_name(every)} of any user", "dB", _least_sinr_db),
        ("Points that meet every target", "%", _percent_met),
    ]
    for axes, (title, unit, statistic) in zip(grid, plots, strict=True):
        for points, marker in zip(series, _MARKERS, strict=False):
            groups = _group_by(points, across)
            curve = [statistic(groups[value,]) for value in values]
            label = _label(points, others)
            line = "" if across in ("method", "seed") else "-"
            # "max" is a different target on each curve, so no line leads to it.
            gap = [len(values) - 1] if values[-1] == "max" else []
            x, y = (np.insert(np.array(v, float), gap, np.nan) for v in (places, curve))
            axes.plot(x, y, marker + line, markersize=5, fillstyle="none", label=label)
        axes.set(title=title, ylabel=unit, ylim=at_least(axes.get_ylim(), 2))
        if not any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
            axes.set_yticks([])
            axes.text(0.5, 0.5, "too few points met", ha="center", transform=axes.transAxes)
    grid[-1].set_ylim(-5, 105)
    for axes in grid[2:]:
        _name_axis(axes, across, values, places)
    return legend_below(figure)


def draw_errors(
    series: Sequence[Points], across: str, others: Sequence[str], modulation: str
) -> Figure:
    """Draw the bit error rate as `draw_sweep` draws power, beside the closed form at the target."""
    figure, both = panels(3.6, sharex=True, sharey=True)
    values, places = _axis([point for points in series for point in points], across)
    for axes, way in zip(both, DIRECTIONS, strict=True):
        for points, marker, colour in zip(series, _MARKERS, PALETTE, strict=False):
            groups = _group_by(points, across)
            counts = [np.sum([p.bit_errors(way) for p in groups[v,]], axis=0) for v in values]
            errors, bits = np.transpose(counts)
            low, high = np.transpose([error_rate_interval(*count) for count in counts])
            x, wrong, clean = np.array(places), errors > 0, (errors == 0) & (bits > 0)
            label = _label(points, others) or "Measured"
            rates = errors[wrong] / bits[wrong]
            axes.plot(x[wrong], rates, marker, color=colour, ms=5, fillstyle="none", label=label)
            axes.vlines(x[wrong], low[wrong], high[wrong], color=colour)
            # A point without errors is drawn at the upper end of its interval.
            axes.plot(x[clean], high[clean], "v", color=colour, ms=5)
        axes.set(title=way.capitalize(), yscale="log")
        _name_axis(axes, across, values, places)
    both[0].set(ylabel="Bit error rate", ylim=both[0].get_ylim())
    if across == "target_db" and places is values:
        target_db = np.linspace(values[0], values[-1], 60)
        exact = [bit_error_rate(modulation, sinr) for sinr in from_db(target_db)]
        for axes in both:
            axes.plot(target_db, exact, color=INK, linewidth=0.9, zorder=1, label="Closed form")
    return legend_below(figure)


def _axis(points: Points, across: str) -> tuple[list[Any], list[Any]]:
    """Return an axis's values and their positions, which are the same list on a numeric scale."""
    distinct = [value for (value,) in _group_by(points, across)]
    values = sorted(distinct, key=lambda value: (isinstance(value, str), value))
    numeric = across in ("target_db", "seed") and not any(isinstance(v, str) for v in values)
    return values, values if numeric else list(range(len(values)))


def _name_axis(axes: Axes, across: str, values: list[Any], places: list[Any]) -> None:
    axes.set_xlabel(_TITLES[across])
    if places is not values or (across == "seed" and len(values) <= 12):
        axes.set_xticks(places, [literal(_text(value)) for value in values])


def _label(points: Points, others: Sequence[str]) -> str:
    words = (_LABELS[a].format(literal(str(getattr(points[0], a)))) for a in others)
    return ", ".join(words).replace("inf-bit", "unquantised")


def _plots(points: Points, bench: Bench) -> list[Block]:
    axes = "target_db", "bits", "antennas", "method"  # the first that varies is the horizontal one
    varied = [axis for axis in axes if len(_group_by(points, axis)) > 1]
    across, *others = varied or ["seed"]
    series = list(_group_by(points, *others).values())
    # One figure holds as many curves as there are colours.
    parts = [series[start : start + len(PALETTE)] for start in range(0, len(series), len(PALETTE))]
    caption = CAPTIONS["sweep"]["curves"]
    blocks: list[Block] = []
    for index, part in enumerate(parts[:_MOST_FIGURES], 1):
        curves = partial(draw_sweep, part, across, others, bench.experiment.objective)
        blocks.append(Picture(f"sweep-{index}", curves, caption))
        bits = sum(p.bit_errors(way)[1] for curve in part for p in curve for way in DIRECTIONS)
        if (modulation := bench.modulation) and bits:
            draw = partial(draw_errors, part, across, others, modulation)
            about = CAPTIONS["sweep"]["errors"].format(modulation=modulation.upper())
            blocks.append(Picture(f"errors-{index}", draw, about))
    if len(series) > (most := _MOST_FIGURES * len(PALETTE)):
        blocks.append(f"These are the first {most} of {len(series)} curves.")
    return blocks


def _settings(sweep: Sweep) -> Facts:
    bench, source = sweep.manifest.bench, sweep.manifest.source
    experiment, users = bench.experiment, bench.topology.users_per_cell
    each = " each" if len(set(users)) == 1 else ""
    seeds = str(experiment.seed)
    if grid := sweep.manifest.grid.get("seed"):
        seeds = f"{len(grid)}, from {min(grid)} to {max(grid)}"
    ignored = ", which the solver ignores" if experiment.ignore_quantization else ""
    signal = f"{bench.rf.symbol_rate_hz / 1e6:g} MHz, {experiment.subcarriers} subcarriers"
    entries = {
        "Network": f"{counted(len(users), 'cell')}, {counted(users, 'user')}{each}",
        "Seeds": seeds,
        "Quantiser": experiment.quantizer + ignored,
        "Signal": signal if experiment.subcarriers > 1 else None,
        "Trim": None if experiment.trim else "none: the solver's answers were sent as they were",
        "Power ceiling": f"{number(bench.rf.max_power_dbm, 1)} dBm an antenna at most",
    }
    if source != "model":
        entries["Rounds"] = f"{experiment.rounds}; the last one is shown"
    if source != "model" and bench.radios != "hardware":
        entries["Impairments"] = bench.simulation.impairments
    return Facts({**entries, "Version": sweep.manifest.version})


def _group_by(points: Points, *axes: str) -> dict[tuple[Any, ...], list[Point]]:
    return grouped(points, lambda point: tuple(getattr(point, axis) for axis in axes))


def _text(value: object) -> str:
    return f"{value:zg}".replace("-", "−") if isinstance(value, float) else str(value)


def _power_unit(points: Points) -> str:
    return "nominal dBm" if any(point.power_units == "nominal" for point in points) else "dBm"


def _sinr_name(points: Points) -> str:
    return f"Least {'model' if any(p.source == 'model' for p in points) else 'measured'} SINR"


def _power_dbm(objective: str, direction: Direction, points: Points) -> float | None:
    return median_power_dbm((each.status, each.power_dbm(direction, objective)) for each in points)


def _least_sinr_db(points: Points) -> float | None:
    """Return the median over the points of the worst user's SINR, in either direction."""
    values = []
    for point in (point for point in points if point.status != "failed"):
        kind: SinrKind = "model" if point.source == "model" else "measured"
        both = [point.least_sinr_db(way, kind) for way in DIRECTIONS]
        values.append(min(-math.inf if sinr_db is None else sinr_db for sinr_db in both))
    return finite_median(values)


def _percent_met(points: Points) -> float | None:
    met = [point.status == "met" for point in points if point.status != "failed"]
    return 100 * statistics.mean(met) if met else None
