"""The figures of a run's users and rounds. Most have an uplink and a downlink panel."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from testbed.bench.schema import Bench
from testbed.model.arrays import Real
from testbed.model.network import DIRECTIONS, Direction, antenna_gains, station_gains
from testbed.model.results import ChannelArrays, ImpairmentSplit, RoundResult
from testbed.records.result import antenna_power_dbm
from testbed.report import style

_RANGE_DB = 70  # the widest range of the channel figure's colours
_MOST_DRAWN = 64  # antennas in a row that can be told apart
_MOST_NUMBERED = 12  # antennas in a row that still have room for their values
_MOST_MARKED = 40  # rounds that still get a marker each


def sinr_figure(record: RoundResult, bench: Bench) -> Figure:
    """Draw each user's target, and its model, predicted and measured SINR."""
    figure, both = _user_panels(bench)
    both[1].sharex(both[0])
    for axes, way in zip(both, DIRECTIONS, strict=True):
        users = record.of(way).users
        rows = np.arange(len(users))
        values = [(u.target_db, u.model_db, u.predicted_db, u.measured_db) for u in users]
        target, model, predicted, measured = np.array(values, float).T
        axes.vlines(target, rows - 0.5, rows + 0.5, color=style.INK, linewidth=1.2, label="Target")
        if np.isfinite([model, predicted]).any():
            axes.plot(model, rows - 0.22, "x", color=style.GREY, markersize=5, label="Model")
            axes.plot(predicted, rows - 0.22, "D", color=style.ORANGE, ms=4.5, label="Predicted")
        ends = np.array([user.interval_db or (None, None) for user in users], float)
        met, found = np.array([bool(user.met) for user in users]), np.isfinite(measured)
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
    return style.legend_below(figure)


def split_figure(record: RoundResult, bench: Bench) -> Figure:
    """Draw the shares of each user's predicted impairment."""
    figure, both = _user_panels(bench)
    colours = (style.BLUE, style.ORANGE, style.GREY, style.GREEN)
    for axes, way in zip(both, DIRECTIONS, strict=True):
        users = record.of(way).users
        left = np.zeros(len(users))
        for kind, colour in zip(ImpairmentSplit.model_fields, colours, strict=True):
            share = 100 * np.array([getattr(user.split, kind, 0.0) for user in users])
            label = kind.capitalize().replace("z", "s")
            axes.barh(range(len(users)), share, 0.72, left=left, color=colour, label=label)
            for row in np.flatnonzero(share >= 7).tolist():
                dark = colour in (style.BLUE, style.GREEN)
                _write_value(axes, left[row] + share[row] / 2, row, share[row], on_dark=dark)
            left = left + share
        # The margin keeps one panel's label 100 clear of the other's 0.
        axes.set(xlim=(0, 103), xticks=range(0, 101, 20))
        axes.set_xlabel("Share of the predicted impairment (%)")
    return style.legend_below(figure)


def user_power_figure(record: RoundResult, bench: Bench, unit: str) -> Figure:
    """Draw the power that is sent by and to each user."""
    figure, both = _user_panels(bench)
    both[1].sharex(both[0])
    for axes, way in zip(both, DIRECTIONS, strict=True):
        power = [user.power_dbm for user in record.of(way).users]
        axes.plot(power, range(len(power)), "o", color=style.BLUE)
        for row, dbm in enumerate(power):
            text = style.number(dbm, 1)
            axes.annotate(
                text, (dbm, row), (7, 0), textcoords="offset points", size=8, va="center"
            ).set_in_layout(False)
        axes.set_xlabel(f"Transmit power ({unit})")
    low, high = style.at_least(both[0].get_xlim(), 6)
    both[0].set_xlim(low, high + 0.12 * (high - low))
    return figure


def antenna_power_figure(record: RoundResult, bench: Bench, unit: str) -> Figure:
    """Draw the downlink power of each station's antennas, in one panel."""
    power_dbm = antenna_power_dbm(record, bench.topology)
    count, antennas = power_dbm.shape
    names = [style.literal(station.name) for station in bench.stations]
    label = f"Transmit power ({unit})"
    if antennas <= 16 and count <= 4:
        figure, (axes,) = style.panels(3.1, columns=1)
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


def error_db(record: RoundResult, direction: Direction) -> Real:
    """Return measured − target, (users,), with NaN where the signal was lost or clipped."""
    users = record.of(direction).users
    return np.array(
        [np.nan if u.measured_db is None else u.measured_db - u.target_db for u in users]
    )


def rounds_figure(rounds: Sequence[RoundResult], unit: str) -> Figure:
    """Draw the closed loop: each round's distance from the targets, and its total power."""
    figure, grid = style.panels(4.8, 2, 2, sharex=True, sharey="row", height_ratios=(3, 2))
    # A damaged round leaves a gap in the lines.
    numbers = np.arange(1.0, rounds[-1].round + 1)
    present = [record.round - 1 for record in rounds]
    names = [user.name for user in rounds[-1].uplink.users]
    marker = "o" if len(numbers) <= _MOST_MARKED else ""
    for top, bottom, way in zip(grid[:2], grid[2:], DIRECTIONS, strict=True):
        errors, total = np.full((len(numbers), len(names)), np.nan), np.full(len(numbers), np.nan)
        errors[present] = [error_db(record, way) for record in rounds]
        total[present] = [record.of(way).total_power_dbm for record in rounds]
        _draw_errors(top, numbers, errors, names, marker)
        top.set_title(way.capitalize())
        lost = [r.round for r in rounds if np.isnan(errors[r.round - 1]).any()]
        _flag_rounds(top, lost, "x", style.RED, "Not measured")
        bottom.plot(numbers, total, color=style.INK, marker=marker, markersize=4, linewidth=1.1)
        sounded = [record.round for record in rounds if record.sounded]
        _flag_rounds(bottom, sounded, "^", style.MUTED, "Channel sounded")
        bottom.set_xlabel("Round")
        bottom.xaxis.set_major_locator(MaxNLocator(integer=True, steps=(1, 2, 5, 10)))
    grid[0].set(ylabel="Measured − target (dB)", ylim=style.at_least(grid[0].get_ylim(), 1))
    grid[2].margins(y=0.2)
    grid[2].set(ylabel=f"Total ({unit})", ylim=style.at_least(grid[2].get_ylim(), 1))
    return style.legend_below(figure)


def channel_figure(channel: ChannelArrays, bench: Bench) -> Figure:
    """Draw the gain between each user and each antenna, or each station's mean if they are many."""
    figure, both = _user_panels(bench)
    topology, widths = bench.topology, np.array(bench.topology.antennas_per_cell)
    channels = channel.H, channel.H_downlink
    if widths.sum() > _MOST_DRAWN:
        powers = list(map(station_gains, channels))
        label, widths = "Station, the mean of its antennas", np.ones_like(widths)
    else:
        powers = [antenna_gains(H)[topology.antenna_mask] for H in channels]
        label = "Station, antenna by antenna" if widths.max() > 1 else "Station"
    gains, edges = style.level_db(np.array(powers).mT), np.cumsum(widths) - 0.5
    detected = gains[np.isfinite(gains)]
    low, high = (detected.min(), detected.max()) if detected.size else (0, 0)
    low, high = style.at_least((max(low, high - _RANGE_DB), high), 6)
    names = [style.literal(station.name) for station in bench.stations]
    for axes, grid in zip(both, gains, strict=True):
        image = axes.imshow(grid, aspect="auto", interpolation="none", vmin=low, vmax=high)
        axes.grid(False)
        axes.set_xlabel(label)
        axes.set_xticks(edges - widths / 2, names)
        axes.tick_params(length=0)
        if max(map(len, names)) * len(names) > 44:
            axes.tick_params(axis="x", labelrotation=90)
            figure.set_figheight(figure.get_figheight() + 0.035 * max(map(len, names)))
        for edge in edges[:-1]:
            axes.axvline(edge, color="white", linewidth=1.5)
        if widths.sum() <= _MOST_NUMBERED:
            for row, place in np.argwhere(np.isfinite(grid)):
                dark = grid[row, place] <= low + 0.55 * (high - low)
                _write_value(axes, place, row, grid[row, place], on_dark=dark)
    aspect = 6 * figure.get_figheight()
    figure.colorbar(image, ax=both, label="SNR at 1 mW (dB)", pad=0.02, aspect=aspect)
    return figure


def _user_panels(bench: Bench) -> tuple[Figure, list[Axes]]:
    """Return an uplink and a downlink panel, with the users down the side, cell by cell."""
    count = len(bench.users)
    figure, both = style.panels(1.25 + max(0.18 * count, min(0.4 * count, 2.4)), sharey=True)
    for axes, way in zip(both, DIRECTIONS, strict=True):
        axes.set_title(way.capitalize())
        axes.grid(False, axis="y")
        axes.tick_params(axis="y", length=0)
        for edge in np.cumsum(bench.topology.users_per_cell)[:-1]:
            axes.axhline(edge - 0.5, color=style.RULE, linewidth=1)
    both[0].set_yticks(range(count), [style.literal(user.name) for user in bench.users])
    both[0].set_ylim(count - 0.5, -0.5)
    return figure, both


def _write_value(axes: Axes, x: float, y: float, value: float, *, on_dark: bool) -> None:
    text, ink = style.number(value, 0), "white" if on_dark else style.INK
    axes.text(x, y, text, color=ink, size=8, ha="center", va="center_baseline").set_in_layout(False)


def _draw_errors(axes: Axes, rounds: Real, errors: Real, names: Sequence[str], marker: str) -> None:
    axes.axhline(0, color=style.INK, linewidth=0.8)
    if len(names) <= len(style.PALETTE):
        # Over many rounds, one user's line would hide the others'.
        size, width = (4, 1.3) if marker else (2, 0)
        for name, line in zip(names, errors.T, strict=True):
            axes.plot(rounds, line, marker="o", ms=size, lw=width, label=style.literal(name))
        return
    low, median, high = np.full((3, len(errors)), np.nan)
    some = np.isfinite(errors).any(axis=1)
    low[some], median[some], high[some] = np.nanpercentile(errors[some], (0, 50, 100), axis=1)
    axes.fill_between(rounds, low, high, color=style.BLUE, alpha=0.2, lw=0, label="All users")
    axes.plot(rounds, median, color=style.BLUE, marker=marker, ms=4, lw=1, label="Median user")


def _flag_rounds(axes: Axes, rounds: Sequence[int], marker: str, colour: str, label: str) -> None:
    if rounds:
        foot, place = [0.05] * len(rounds), axes.get_xaxis_transform()
        axes.plot(rounds, foot, marker, color=colour, ms=5, transform=place, label=label)
