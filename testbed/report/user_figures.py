"""Figures of one round with a row for each user: SINR, what limits it, and power."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from testbed.model.arrays import Real
from testbed.model.results import ImpairmentSplit
from testbed.model.topology import DIRECTIONS
from testbed.records.sealed import Record
from testbed.report import style


def column(users: Sequence[Record], key: str) -> Real:
    """One value per user, with NaN where there is none."""
    return np.array([user.get(key) for user in users], float)


def user_rows(names: Sequence[str], cells: int) -> tuple[Figure, list[Axes]]:
    """An uplink and a downlink panel, with the users down the side and a line between cells."""
    count = len(names)
    figure, both = style.panels(1.25 + max(0.18 * count, min(0.4 * count, 2.4)), sharey=True)
    for axes, direction in zip(both, DIRECTIONS, strict=True):
        axes.set_title(direction.capitalize())
        axes.grid(False, axis="y")
        axes.tick_params(axis="y", length=0)
        for edge in range(1, cells):
            axes.axhline(edge * count / cells - 0.5, color=style.RULE, linewidth=1)
    both[0].set_yticks(range(count), map(style.literal, names))
    both[0].set_ylim(count - 0.5, -0.5)
    return figure, both


def sinr_figure(record: Record, cells: int) -> Figure:
    figure, both = _rows_of(record, cells)
    both[1].sharex(both[0])
    for axes, direction in zip(both, DIRECTIONS, strict=True):
        users = record[direction]["users"]
        rows = np.arange(len(users))
        target, measured = column(users, "target_db"), column(users, "measured_db")
        axes.vlines(target, rows - 0.5, rows + 0.5, color=style.INK, linewidth=1.2, label="Target")
        model, predicted = column(users, "model_db"), column(users, "predicted_db")
        if np.isfinite([model, predicted]).any():
            axes.plot(model, rows - 0.22, "x", color=style.GREY, markersize=5, label="Flat model")
            axes.plot(predicted, rows - 0.22, "D", color=style.ORANGE, ms=4.5, label="Predicted")
        ends = np.array([user.get("interval_db") or (None, None) for user in users], float)
        met = np.array([bool(user.get("met")) for user in users])
        found = np.isfinite(measured)
        for chosen, colour, marker, label in (
            (found & met, style.BLUE, "o", "Measured, 95 % interval"),
            (found & ~met, style.RED, "s", "Measured, target missed"),
        ):
            if chosen.any():
                at = rows[chosen] + 0.14
                axes.hlines(at, *ends[chosen].T, color=colour, linewidth=1.6)
                axes.plot(measured[chosen], at, marker, color=colour, ms=5, label=label)
        for row in rows[~found]:
            place = axes.get_yaxis_transform()
            axes.text(0.02, row, "not measured", color=style.RED, va="center", transform=place)
        axes.set_xlabel("SINR (dB)")
    both[0].set_xlim(style.at_least(both[0].get_xlim(), 1.2))
    style.legend_below(figure)
    return figure


def split_figure(record: Record, cells: int) -> Figure:
    figure, both = _rows_of(record, cells)
    colours = (style.BLUE, style.ORANGE, style.GREY, style.GREEN)
    for axes, direction in zip(both, DIRECTIONS, strict=True):
        splits = [user.get("split") or {} for user in record[direction]["users"]]
        left = np.zeros(len(splits))
        for kind, colour in zip(ImpairmentSplit.model_fields, colours, strict=True):
            share = 100 * np.nan_to_num(column(splits, kind))
            label = kind.capitalize().replace("z", "s")
            axes.barh(range(len(splits)), share, 0.72, left=left, color=colour, label=label)
            ink = "white" if colour in (style.BLUE, style.GREEN) else style.INK
            for row in np.flatnonzero(share >= 7).tolist():
                middle, text = left[row] + share[row] / 2, f"{share[row]:.0f}"
                axes.text(
                    middle, row, text, color=ink, size=8, ha="center", va="center_baseline"
                ).set_in_layout(False)
            left = left + share
        # The room keeps one panel's 100 clear of the other's 0.
        axes.set(
            xlim=(0, 103), xticks=range(0, 101, 20), xlabel="Share of the predicted impairment (%)"
        )
    style.legend_below(figure)
    return figure


def user_power_figure(record: Record, cells: int, unit: str) -> Figure:
    figure, both = _rows_of(record, cells)
    both[1].sharex(both[0])
    for axes, direction in zip(both, DIRECTIONS, strict=True):
        power = column(record[direction]["users"], "power_dbm")
        axes.plot(power, range(len(power)), "o", color=style.BLUE)
        for row in np.flatnonzero(np.isfinite(power)):
            text = f"{power[row]:.1f}".replace("-", "−")
            axes.annotate(
                text, (power[row], row), (7, 0), textcoords="offset points", size=8, va="center"
            ).set_in_layout(False)
        axes.set_xlabel(f"Transmit power ({unit})")
    low, high = style.at_least(both[0].get_xlim(), 6)
    both[0].set_xlim(low, high + 0.12 * (high - low))
    return figure


def antenna_power_figure(power_dbm: Real, stations: Sequence[str], unit: str) -> Figure:
    """`power_dbm` is (stations, antennas)."""
    count, antennas = power_dbm.shape
    names, label = [style.literal(name) for name in stations], f"Power ({unit})"
    if antennas <= 16 and count <= 4:
        figure, (axes,) = style.panels(2.7, columns=1)
        for name, row, marker in zip(names, power_dbm, "osD^", strict=False):
            axes.plot(np.arange(1, antennas + 1), row, marker=marker, linewidth=0.8, label=name)
        axes.set(ylabel=label, ylim=style.at_least(axes.get_ylim(), 6))
        style.legend_below(figure)
    else:
        figure, (axes,) = style.panels(1.5 + 0.2 * count, columns=1)
        extent = (0.5, antennas + 0.5, count - 0.5, -0.5)
        image = axes.imshow(power_dbm, aspect="auto", interpolation="none", extent=extent)
        figure.colorbar(image, label=label, pad=0.02, aspect=10)
        axes.set_yticks(range(count), names)
        axes.set_ylabel("Station")
        axes.grid(False)
    axes.set(title="Downlink, per antenna", xlabel="Antenna", xlim=(0.5, antennas + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def _rows_of(record: Record, cells: int) -> tuple[Figure, list[Axes]]:
    return user_rows([user["name"] for user in record["uplink"]["users"]], cells)
