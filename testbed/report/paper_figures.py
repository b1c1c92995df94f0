"""The paper's three figures, and the one that it lacks."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from testbed.model.arrays import Real
from testbed.model.topology import DIRECTIONS
from testbed.records.sealed import Record
from testbed.report.page import number
from testbed.report.style import BLUE, GREEN, GREY, ORANGE, PALETTE, RED, legend_below, panels
from testbed.study.paper.curves import NEAR_DB
from testbed.study.paper.run import Paper
from testbed.study.paper.scenario import DISTRIBUTED, TARGET_DB, WAVEFORM_NETWORKS
from testbed.study.sweep.table import grouped

METHODS = {
    "q-icomp": "Q-iCoMP",
    "q-percell": "Q-Percell",
    **{name: "Distributed, {} pilots, {} steps".format(*how) for name, how in DISTRIBUTED.items()},
}
NETWORKS = {"hexagons": "Hexagons, 3 × 3 × 16", "lab": "Lab bench, 2 × 2 × 4"}
_BITS = {2: RED, 3: ORANGE, "inf": BLUE}
_ANTENNAS = {16: RED, 32: GREEN, 64: BLUE}
_TARGET = "Target SINR, dB"


def depth(bits: object) -> str:
    return "unquantised" if bits == "inf" else f"{bits}-bit"


def _column(rows: Sequence[Record], key: str) -> Real:
    """A missing value is NaN, which is not drawn."""
    return np.array([row[key] for row in rows], float)


def draw_power(paper: Paper) -> Figure:
    figure, grid = panels(6.0, 2, 2, sharex=True, sharey="row", height_ratios=(2, 1))
    dense = [row for row in paper.curves["power"] if row["cells"] == 7]
    for column, ((antennas,), rows) in enumerate(grouped(dense, "antennas").items()):
        power, share = grid[column], grid[column + 2]
        for (bits, method), curve in grouped(rows, "bits", "method").items():
            look: Record = {"color": _BITS[bits], "markersize": 4}
            line = "o-" if method == "q-icomp" else "x--"
            targets_db, label = _column(curve, "target_db"), f"{METHODS[method]}, {depth(bits)}"
            power.plot(targets_db, _column(curve, "median_power_dbm"), line, label=label, **look)
            met = 100 * _column(curve, "met") / _column(curve, "drops")
            share.plot(targets_db, met, line, **look)
        power.set_title(f"{antennas} antennas")
        share.set(xlabel=_TARGET, ylim=(-5, 105))
    grid[0].set_ylabel("Median total power, dBm")
    grid[2].set_ylabel("Drops met, %")
    legend_below(figure)
    return figure


def draw_duality(paper: Paper) -> Figure:
    figure, grid = panels(3.8, sharex=True, sharey=True)
    by_bits = grouped(paper.curves["duality"], "bits")
    for axes, ((bits,), rows) in zip(grid, by_bits.items(), strict=True):
        for (antennas,), curve in grouped(rows, "antennas").items():
            for way, line in zip(DIRECTIONS, ("-", "o"), strict=True):
                axes.plot(
                    *(_column(curve, "target_db"), _column(curve, f"median_{way}_power_dbm"), line),
                    color=_ANTENNAS[antennas],
                    fillstyle="none",
                    label=f"{way.capitalize()}, {antennas} antennas",
                )
        axes.set(title=depth(bits).capitalize(), xlabel=_TARGET)
    grid[0].set_ylabel("Median total power, dBm")
    legend_below(figure)
    return figure


def draw_sinr(paper: Paper) -> Figure:
    figure, (whole, tail) = panels(3.9)
    users = grouped((row for row in paper.drops["sinr"] if row["user"] is not None), "method")
    lowest_db = min((curve["least_db"] for curve in paper.curves["sinr"]), default=TARGET_DB)
    limits = (min(lowest_db, TARGET_DB - 1) - 0.2, TARGET_DB + 1)
    for curve, colour in zip(paper.curves["sinr"], PALETTE, strict=False):
        sinr_db = np.sort(_column(users[curve["method"],], "sinr_db"))
        steps_db = np.concatenate([[limits[0]], sinr_db, [max(limits[1], sinr_db[-1])]])
        percent = np.append(np.linspace(0, 100, len(sinr_db) + 1), 100)
        power = f"{number(curve['median_extra_power_db'], signed=True)} dB"
        if curve["method"] == "q-icomp":
            power = f"{number(curve['median_power_dbm'], 1)} dBm"
        label = f"{METHODS[curve['method']]}: {power}"
        line = "--" if curve["method"] == "q-percell" else "-"
        for axes in (whole, tail):
            axes.step(steps_db, percent, line, where="post", color=colour, label=label)
    for axes in (whole, tail):
        axes.axvline(TARGET_DB - NEAR_DB, color=GREY, linestyle=":")
        axes.set(xlabel="SINR, dB", ylabel="Users at or under it, %")
    whole.set(title="Near the target", xlim=(TARGET_DB - 1, TARGET_DB + 1))
    tail.set(title="The worst fifth of the users", xlim=limits, ylim=(-0.5, 20))
    legend_below(figure)
    return figure


def draw_quantizers(paper: Paper) -> Figure:
    figure, grid = panels(3.8, sharey=True)
    depths = paper.scope.waveform_bits
    measured = (row for row in paper.drops["quantizers"] if row["status"] == "measured")
    users = grouped(measured, "direction", "network", "bits")
    means = grouped(paper.curves["quantizers"], "direction", "network")
    for axes, way in zip(grid, DIRECTIONS, strict=True):
        axes.axhline(0, color=GREY, linewidth=1)
        for network, colour, shift in zip(WAVEFORM_NETWORKS, PALETTE, (-0.16, 0.16), strict=False):
            places = np.arange(len(depths)) + shift
            for place, bits in zip(places, depths, strict=True):
                rows = users.get((way, network, bits), [])
                gaps_db = _column(rows, "measured_db") - _column(rows, "model_db")
                spread = place + np.linspace(-0.1, 0.1, len(rows))
                axes.plot(spread, gaps_db, ".", color=colour, alpha=0.4, markersize=4)
            mean_db = _column(means[way, network], "mean_gap_db")
            axes.plot(places, mean_db, "o-", color=colour, mec="white", label=NETWORKS[network])
        axes.set_xticks(range(len(depths)), ["∞" if b == "inf" else str(b) for b in depths])
        axes.set(title=way.capitalize(), xlabel="Bits")
    grid[0].set_ylabel("Measured − model SINR, dB")
    legend_below(figure)
    return figure
