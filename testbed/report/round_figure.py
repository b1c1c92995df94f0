"""The closed loop, round by round."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from testbed.model.arrays import Real
from testbed.model.topology import DIRECTIONS
from testbed.records.sealed import Record
from testbed.report import style
from testbed.report.user_figures import column

_MOST_MARKED = 40  # rounds that still get a marker each


def error_db(record: Record, direction: str) -> Real:
    """Measured less target, per user; NaN where the signal was lost or clipped."""
    users = record[direction]["users"]
    return column(users, "measured_db") - column(users, "target_db")


def rounds_figure(rounds: Sequence[Record], unit: str) -> Figure:
    figure, grid = style.panels(4.8, 2, 2, sharex=True, sharey="row", height_ratios=(3, 2))
    # A damaged round leaves a gap in the lines.
    numbers = np.arange(1, rounds[-1]["round"] + 1)
    present = [record["round"] - 1 for record in rounds]
    names = [user["name"] for user in rounds[-1]["uplink"]["users"]]
    sounded = [record["round"] for record in rounds if record.get("sounded")]
    marker = "o" if len(numbers) <= _MOST_MARKED else ""
    for top, bottom, direction in zip(grid[:2], grid[2:], DIRECTIONS, strict=True):
        errors = np.full((len(numbers), len(names)), np.nan)
        errors[present] = [error_db(record, direction) for record in rounds]
        _errors(top, numbers, errors, names, marker)
        top.set_title(direction.capitalize())
        lost = [r["round"] for r in rounds if np.isnan(errors[r["round"] - 1]).any()]
        _flags(top, lost, "x", style.RED, "Not measured")
        total = np.full(len(numbers), np.nan)
        total[present] = column([record[direction] for record in rounds], "total_power_dbm")
        bottom.plot(numbers, total, color=style.INK, marker=marker, markersize=4, linewidth=1.1)
        _flags(bottom, sounded, "^", style.MUTED, "Channel sounded")
        bottom.set_xlabel("Round")
        bottom.xaxis.set_major_locator(MaxNLocator(integer=True, steps=(1, 2, 5, 10)))
    grid[0].set(ylabel="Measured − target (dB)", ylim=style.at_least(grid[0].get_ylim(), 1))
    grid[2].margins(y=0.2)
    grid[2].set(ylabel=f"Total ({unit})", ylim=style.at_least(grid[2].get_ylim(), 1))
    style.legend_below(figure)
    return figure


def _errors(axes: Axes, numbers: Real, errors: Real, names: Sequence[str], marker: str) -> None:
    axes.axhline(0, color=style.INK, linewidth=0.8)
    if len(names) <= len(style.PALETTE):
        # Over many rounds, one user's line would hide the others'.
        size, width = (4, 1.3) if marker else (2, 0)
        for name, line in zip(names, errors.T, strict=True):
            axes.plot(numbers, line, marker="o", ms=size, lw=width, label=style.literal(name))
        return
    low, median, high = np.full((3, len(errors)), np.nan)
    some = np.isfinite(errors).any(axis=1)
    low[some], median[some], high[some] = np.nanpercentile(errors[some], (0, 50, 100), axis=1)
    axes.fill_between(numbers, low, high, color=style.BLUE, alpha=0.2, lw=0, label="All users")
    axes.plot(numbers, median, color=style.BLUE, marker=marker, ms=4, lw=1, label="Median user")


def _flags(axes: Axes, numbers: Sequence[int], marker: str, colour: str, label: str) -> None:
    """Marks rounds along the foot of the plot."""
    if numbers:
        place = axes.get_xaxis_transform()
        heights = [0.05] * len(numbers)
        axes.plot(numbers, heights, marker, color=colour, ms=5, transform=place, label=label)
