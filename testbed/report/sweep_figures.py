"""A sweep's curves: power, the least SINR, and the share of points that meet their targets."""

import math
import statistics
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from testbed.model.topology import DIRECTIONS
from testbed.records.sealed import Record
from testbed.report.style import at_least, legend_below, literal, panels
from testbed.study.sweep.table import grouped, median_power_dbm

AXIS_TITLES = {
    "antennas": "Antennas",
    "bits": "Bits",
    "method": "Method",
    "target_db": "Target dB",
    "seed": "Seed",
}
_LABELS = {"antennas": "{} antennas", "bits": "{}-bit", "method": "{}"}
_MARKERS = "osD^vP<X"


def value_text(value: object) -> str:
    return f"{value:zg}".replace("-", "−") if isinstance(value, float) else str(value)


def power_unit(rows: Sequence[Record]) -> str:
    units = {row["power_units"] for row in rows} - {None}
    return "nominal dBm" if "nominal" in units else "dBm"


def least_sinr_db(rows: Sequence[Record]) -> float | None:
    """The median over the rows of the worst user's SINR, in either direction."""
    values = []
    for row in (row for row in rows if row["status"] != "failed"):
        kind = "model" if row["source"] == "model" else "measured"
        both = [row[f"{way}_least_{kind}_db"] for way in DIRECTIONS]
        values.append(-math.inf if None in both else min(both))
    middle = statistics.median(values or [-math.inf])
    return float(middle) if math.isfinite(middle) else None


def _percent_met(rows: Sequence[Record]) -> float | None:
    met = [row["status"] == "met" for row in rows if row["status"] != "failed"]
    return 100 * statistics.mean(met) if met else None


def draw_sweep(
    series: Sequence[Sequence[Record]], across: str, others: Sequence[str], source: str
) -> Figure:
    """One curve for each of `series`, which differ in the axes `others`."""
    figure, grid = panels(6.2, 2, 2, sharex=True)
    every = [row for rows in series for row in rows]
    values = sorted({row[across] for row in every}, key=lambda v: (isinstance(v, str), v))
    numeric = across in ("target_db", "seed") and not any(isinstance(v, str) for v in values)
    places = values if numeric else list(range(len(values)))
    kind = "model" if source == "model" else "measured"
    plots: list[tuple[str, str, Callable[[Any], float | None]]] = [
        *(
            (f"Total {way} power", power_unit(every), partial(median_power_dbm, key=key))
            for way, key in ((way, f"{way}_power_dbm") for way in DIRECTIONS)
        ),
        (f"Least {kind} SINR of any user", "dB", least_sinr_db),
        ("Points that meet every target", "%", _percent_met),
    ]
    for axes, (title, unit, statistic) in zip(grid, plots, strict=True):
        for rows, marker in zip(series, _MARKERS, strict=False):
            groups = grouped(rows, across)
            curve = np.array([statistic(groups[value,]) for value in values], float)
            label = ", ".join(_LABELS[a].format(literal(str(rows[0][a]))) for a in others)
            label = label.replace("inf-bit", "unquantised")
            line = "" if across in ("method", "seed") else "-"
            # "max" is another target on every curve, so no line leads to it.
            gap = [len(values) - 1] if values[-1] == "max" else []
            x, y = (np.insert(np.array(v, float), gap, np.nan) for v in (places, curve))
            axes.plot(x, y, marker + line, markersize=5, fillstyle="none", label=label)
        axes.set(title=title, ylabel=unit, ylim=at_least(axes.get_ylim(), 2))
        if not any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
            axes.set_yticks([])
            axes.text(0.5, 0.5, "too few points met", ha="center", transform=axes.transAxes)
    grid[-1].set_ylim(-5, 105)
    for axes in grid[2:]:
        axes.set_xlabel(AXIS_TITLES[across])
        if not numeric or (across == "seed" and len(values) <= 12):
            axes.set_xticks(places, [literal(value_text(value)) for value in values])
    legend_below(figure)
    return figure
