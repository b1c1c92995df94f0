"""What a report shows of the data that was sent: constellations, EVM and bit errors."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.dsp.ofdm import constellation_points
from testbed.model.arrays import Complex
from testbed.model.network import DIRECTIONS
from testbed.model.results import DirectionResult, RunResult, UserResult
from testbed.records.result import Result, describe_converters
from testbed.records.run import Run, arrays_of, result_of
from testbed.report import style
from testbed.report.page import CAPTIONS, Block, Mark, Notice, Page, Picture, Table

# By title: one direction's result, and its users' equalised cells unless those are damaged.
Shown = Mapping[str, tuple[DirectionResult, Complex | None]]

_COLUMNS, _MOST_DRAWN = 6, 30
_REACH = 1.9


def data_blocks(modulation: str, shown: Shown) -> Iterator[Block]:
    """Yield the constellations, and a table of errors under each title."""
    drawn = {title: (part, cells) for title, (part, cells) in shown.items() if cells is not None}
    if drawn:
        count = max(len(cells) for _, cells in drawn.values())
        some = CAPTIONS["run"]["some-users"].format(drawn=_MOST_DRAWN, users=count)
        draw = partial(constellation_figure, modulation, drawn)
        yield Picture.of("run", "constellations", draw, some=some * (count > _MOST_DRAWN))
    for title, (part, _) in shown.items():
        yield Table(f"{title}, bit errors", [_error_row(user) for user in part.users])


def write_replay_report(run: Run, replayed: Result, out: Path) -> Path:
    """Write a page that sets a replay's data beside what the run itself received."""
    result = RunResult.model_validate(replayed)
    recorded, number = RunResult.model_validate(result_of(run)), result.rounds[-1].round
    then = next(record for record in recorded.rounds if record.round == number)
    stored = arrays_of(run, number).constellations
    shown: dict[str, tuple[DirectionResult, Complex | None]] = {}
    for way in (way for way in DIRECTIONS if way in replayed.constellations):
        shown[f"Recorded {way}"] = then.of(way), stored.of(way) if stored else None
        shown[f"Replayed {way}"] = result.rounds[-1].of(way), replayed.constellations[way]
    summary = (
        f"Round {number}. Recorded with {describe_converters(recorded)} and the method "
        f"{recorded.method}; replayed with {describe_converters(result)} and {result.method}."
    )
    sections = [("Data", list(data_blocks(str(result.modulation), shown)))]
    marks = [Mark("What-if" if result.what_if else "Replay", "warn")]
    marks += [Mark(result.radio_kind.capitalize(), "warn")] * (result.radio_kind != "hardware")
    notes = [Notice("Notes", result.notes, "warn")]
    return Page(f"Replay of {result.bench}", summary, sections, marks, notes).write(out)


def constellation_figure(
    modulation: str, shown: Mapping[str, tuple[DirectionResult, Complex]]
) -> Figure:
    """Draw a panel for each user under each title, with the points that were sent as crosses."""
    users = min(max(len(cells) for _, cells in shown.values()), _MOST_DRAWN)
    beside = users * len(shown) <= 4  # so few fit in one row
    columns = max(4, min(users, _COLUMNS))
    rows_each = -(-users // columns)
    rows = 1 if beside else rows_each * len(shown)
    figure, grid = style.panels(rows * (style.WIDTH_IN / columns + 0.35), rows, columns)
    unused, ideal = set(grid), constellation_points(modulation)
    for index, (title, (part, cells)) in enumerate(shown.items()):
        first = index * (users if beside else rows_each * columns)
        for axes, user, own in zip(grid[first:], part.users[:users], cells, strict=False):
            _draw_cells(axes, title, user, own, ideal)
            unused.remove(axes)
    for axes in unused:
        axes.set_visible(False)
    return figure


def _draw_cells(axes: Axes, title: str, user: UserResult, cells: Complex, ideal: Complex) -> None:
    dots = {"markersize": 2, "markeredgewidth": 0, "alpha": 0.45, "rasterized": True}
    axes.plot(cells.real, cells.imag, "o", color=style.BLUE, **dots)  # type: ignore[arg-type]
    axes.plot(ideal.real, ideal.imag, "+", color=style.INK, markersize=28 / np.sqrt(len(ideal) + 8))
    errors = "not found"
    if user.ber is not None:
        errors = f"EVM {style.number(user.evm_percent, 0)} %, BER {style.rate(user.ber)}"
    axes.set(xlim=(-_REACH, _REACH), ylim=(-_REACH, _REACH), xticks=[0], yticks=[0], aspect=1)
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
    }
