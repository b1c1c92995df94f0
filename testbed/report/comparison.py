"""The report's view of methods or runs side by side: their power, and their measured SINR."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.model.network import DIRECTIONS
from testbed.records.comparison import RunComparison, Standing, table_rows
from testbed.report import style
from testbed.report.page import Block, Mark, Notice, Page, Picture, Table
from testbed.report.provenance import radio_mark


def comparison_blocks(
    standings: Sequence[Standing], unit: str, prefix: str = ""
) -> Iterator[Block]:
    """Yield the figure and its tables. `prefix` goes before the name of the figure's file."""
    draw = partial(comparison_figure, standings, unit)
    yield Picture.of("run", "comparison", draw).renamed(prefix)
    for way in DIRECTIONS:
        own = [each for each in standings if each.direction == way]
        yield Table(way.capitalize(), [_typeset(row) for row in table_rows(own)])
    users = [
        {
            "Method": each.label,
            "Direction": each.direction,
            "User": user.name,
            "Target (dB)": style.number(user.target_db),
            "Measured (dB, 95 %)": user.describe().replace("-", "−"),
            "Power (dBm)": style.number(user.power_dbm),
        }
        for each in standings
        for user in each.users
    ]
    yield Table("User by user", users, (0, 1, 2))


def write_comparison_report(comparison: RunComparison, out: Path) -> Path:
    """Write the page of `testbed compare`, and return its path."""
    results, names = comparison.results, list(comparison.runs)
    units = "dBm" if all(r.power_units == "calibrated" for r in results) else "nominal dBm"
    heads = "Key of the bench", *names
    rows = [dict(zip(heads, row, strict=True)) for row in comparison.difference_rows()]
    table = Table("Each run's value", rows, range(len(names) + 1))
    sections: dict[str, Sequence[Block]] = {
        "What differs": [table if rows else "Nothing: the benches are the same."],
        "Power and SINR": list(comparison_blocks(comparison.standings(), units)),
    }
    marks: list[Mark] = list(dict.fromkeys(radio_mark(result.radio_kind) for result in results))
    notes = [Notice("Notes", comparison.notes(), "warn")]
    return Page("Runs compared", ", ".join(names), sections.items(), marks, notes).write(out)


def comparison_figure(standings: Sequence[Standing], unit: str) -> Figure:
    """Draw the power by which the methods are ranked, beside each user's measured SINR."""
    ways = dict.fromkeys(each.direction for each in standings)
    count = len(standings) / len(ways)
    figure, grid = style.panels(
        1 + len(ways) * (0.5 + 0.3 * count), len(ways), 2, sharex="col", sharey="row"
    )
    for way, power, sinr in zip(ways, grid[::2], grid[1::2], strict=True):
        own = [each for each in standings if each.direction == way]
        for row, each in enumerate(own):
            _draw_power(power, row, each)
            _draw_users(sinr, row, each)
        power.set_yticks(range(len(own)), [style.literal(each.label) for each in own])
        power.set(ylim=(len(own) - 0.5, -0.5), title=f"{way.capitalize()}: power")
        sinr.set_title(f"{way.capitalize()}: each user's SINR")
        sinr.axvline(0, color=style.INK, linewidth=1, label="Target")
        for axes in (power, sinr):
            axes.grid(False, axis="y")
            axes.tick_params(axis="y", length=0)
    low, high = style.at_least(grid[0].get_xlim(), 6)
    what = "Hardest-driven antenna" if standings[0].ranked_by == "peak" else "Total transmit power"
    grid[-2].set(xlabel=f"{what} ({unit})", xlim=(low, high + 0.45 * (high - low)))
    grid[-1].set(xlabel="Measured − target (dB)", xlim=style.at_least(grid[1].get_xlim(), 1.2))
    return style.legend_below(figure)


def _draw_power(axes: Axes, row: int, standing: Standing) -> None:
    dbm, met = standing.ranked_power_dbm, standing.met == len(standing.users)
    colour = style.BLUE if met else style.RED
    axes.hlines(row, dbm - standing.extra_db, dbm, color=colour, linewidth=2, alpha=0.35)
    axes.plot(dbm, row, "o" if met else "s", color=colour)
    text = f"{style.number(standing.extra_db, 1, signed=True)} dB" if row else style.number(dbm, 1)
    if not met:
        text += ", misses"
    end = max(dbm, dbm - standing.extra_db), row
    label = axes.annotate(text, end, (8, 0), textcoords="offset points", size=8, va="center")
    label.set_in_layout(False)


def _draw_users(axes: Axes, row: int, standing: Standing) -> None:
    values = [(user.over_db, user.margin_db) for user in standing.users]
    over_db, margin_db = np.array(values, float).T
    found, met = np.isfinite(over_db), standing.met == len(values)
    x, y = over_db[found], row + np.linspace(-0.3, 0.3, len(values) + 2)[1:-1][found]
    colour, label = (style.BLUE, "All targets met") if met else (style.RED, "Some missed")
    marker = "o" if met else "s"
    axes.errorbar(x, y, xerr=margin_db[found], fmt=marker, color=colour, ms=3, label=label)
    if not found.all():
        text, place = f"{np.count_nonzero(~found)} not measured", axes.get_yaxis_transform()
        axes.text(0.02, row, text, color=style.RED, size=8, va="center", transform=place)


def _typeset(row: dict[str, str]) -> dict[str, str]:
    """Return the row with real minus signs in its columns of decibels."""
    return {key: text.replace("-", "−") if "dB" in key else text for key, text in row.items()}
