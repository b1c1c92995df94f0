"""What a report shows of the data that was sent: constellations, EVM and bit errors."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.dsp.ofdm import constellation_points
from testbed.model.arrays import Complex
from testbed.model.network import DIRECTIONS
from testbed.model.results import DirectionResult, UserResult
from testbed.records.result import Result, describe_converters
from testbed.records.run import Run, arrays_of
from testbed.report import style
from testbed.report.page import CAPTIONS, Block, Mark, Notice, Page, Picture, Table
from testbed.report.provenance import radio_mark

# By title: one direction's result, and its users' equalised resource elements if they are intact.
Shown = Mapping[str, tuple[DirectionResult, Complex | None]]

_COLUMNS, _MOST_DRAWN = 6, 30
_AXIS_LIMITS = (-1.9, 1.9)


def data_blocks(modulation: str, shown: Shown) -> Iterator[Block]:
    """Yield the constellations, and a table of errors under each title."""
    drawn = {title: (part, points) for title, (part, points) in shown.items() if points is not None}
    if drawn:
        count = max(len(points) for _, points in drawn.values())
        some = CAPTIONS["run"]["some-users"].format(drawn=_MOST_DRAWN, users=count)
        draw = partial(constellation_figure, modulation, drawn)
        yield Picture.of("run", "constellations", draw, some=some if count > _MOST_DRAWN else "")
    for title, (part, _) in shown.items():
        yield Table(f"{title}, bit errors", [_error_row(user) for user in part.users])


def write_replay_report(run: Run, replayed: Result, out: Path) -> Path:
    """Write a page that sets a replay's data beside what the run itself received."""
    recorded, last = run.result, replayed.rounds[-1]
    original = next(record for record in recorded.rounds if record.round == last.round)
    stored = arrays_of(run, last.round).constellations
    shown: dict[str, tuple[DirectionResult, Complex | None]] = {}
    for way in DIRECTIONS:
        if way in replayed.constellations:
            shown[f"Recorded {way}"] = original.of(way), stored.of(way) if stored else None
            shown[f"Replayed {way}"] = last.of(way), replayed.constellations[way]
    summary = (
        f"Round {last.round}. Recorded with {describe_converters(recorded)} and the method "
        f"{recorded.method}; replayed with {describe_converters(replayed)} and {replayed.method}."
    )
    sections = [("Data", list(data_blocks(str(replayed.modulation), shown)))]
    marks = [Mark("What-if" if replayed.what_if else "Replay", "warn")]
    if replayed.radio_kind != "hardware":
        marks.append(radio_mark(replayed.radio_kind))
    notes = [Notice("Notes", replayed.notes, "warn")]
    return Page(f"Replay of {replayed.bench}", summary, sections, marks, notes).write(out)


def constellation_figure(
    modulation: str, shown: Mapping[str, tuple[DirectionResult, Complex]]
) -> Figure:
    """Draw a panel for each user under each title, with the points that were sent as crosses."""
    users = min(max(len(points) for _, points in shown.values()), _MOST_DRAWN)
    one_row = users * len(shown) <= 4  # so few panels fit side by side
    columns = max(4, min(users, _COLUMNS))
    rows_each = math.ceil(users / columns)
    rows = 1 if one_row else rows_each * len(shown)
    figure, grid = style.panels(rows * (style.WIDTH_IN / columns + 0.35), rows, columns)
    unused, ideal = set(grid), constellation_points(modulation)
    for index, (title, (part, points)) in enumerate(shown.items()):
        first = index * (users if one_row else rows_each * columns)
        for axes, user, own in zip(grid[first:], part.users[:users], points, strict=False):
            _draw_constellation(axes, title, user, own, ideal)
            unused.remove(axes)
    for axes in unused:
        axes.set_visible(False)
    return figure


def _draw_constellation(
    axes: Axes, title: str, user: UserResult, points: Complex, ideal: Complex
) -> None:
    dots = {"markersize": 2, "markeredgewidth": 0, "alpha": 0.45, "rasterized": True}
    axes.plot(points.real, points.imag, "o", color=style.BLUE, **dots)  # type: ignore[arg-type]
    axes.plot(ideal.real, ideal.imag, "+", color=style.INK, markersize=28 / np.sqrt(len(ideal) + 8))
    errors = "not found"
    if user.ber is not None:
        errors = f"EVM {style.number(user.evm_percent, 0)} %, BER {style.rate(user.ber)}"
    axes.set(xlim=_AXIS_LIMITS, ylim=_AXIS_LIMITS, xticks=[0], yticks=[0], aspect=1)
    axes.tick_params(length=0, labelbottom=False, labelleft=False)
    axes.spines[:].set(visible=True, color=style.RULE)
    axes.set_title(f"{title}, {style.literal(user.name)}", size=8)
    axes.set_xlabel(errors, size=8)


def _error_row(user: UserResult) -> dict[str, str | Mark]:
    return {
        "User": user.name,
        "SINR (dB)": style.number(user.measured_db),
        "EVM (%)": style.number(user.evm_percent, 1),
        "BER": "not found" if user.ber is None else style.rate(user.ber),
        "95 % interval": " to ".join(map(style.rate, user.ber_interval or [None])),
        "BER for that SINR": style.rate(user.ber_predicted),
        "Bits counted": f"{user.bits_sent or 0:,}",
        "Bits left out": f"{user.bits_excluded:,}" if user.bits_excluded else "",
        **({"File": user.file_verdict} if user.file_verdict else {}),
    }
