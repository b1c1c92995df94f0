"""The report of `testbed paper`: its figures, and each claim beside the numbers for it."""

from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from testbed.model.network import DIRECTIONS
from testbed.records.files import commit_bytes, make_folder
from testbed.records.tables import grouped
from testbed.report import style
from testbed.report.page import Mark, Notice, Page, Picture, Section, Table, Tone
from testbed.report.style import counted, legend_below, number, panels
from testbed.study.paper.claims import METHODS, claims, depth
from testbed.study.paper.figures import gaps_db
from testbed.study.paper.run import Paper
from testbed.study.paper.scenario import DISTRIBUTED, NEAR_DB, TARGET_DB

_TONES: dict[str, Tone] = {"yes": "good", "in part": "warn", "no": "bad"}
_NETWORKS = {"hexagons": "Hexagons, 3 × 3 × 16", "lab": "Lab bench, 2 × 2 × 4"}
_BITS = {2: style.RED, 3: style.ORANGE, "inf": style.BLUE}
_ANTENNAS = {16: style.RED, 32: style.GREEN, 64: style.BLUE}
_TARGET = "Target SINR, dB"
_ENOUGH_DROPS = 100


def write_paper_report(paper: Paper) -> Path:
    """Write report.html, and each figure as SVG and PNG. Return the page's path."""
    sections = list(_figure_sections(paper))
    rows: list[dict[str, str | Mark]] = [
        {
            "The paper says": claim.says,
            "We find": claim.finding,
            "Holds?": Mark(claim.holds, _TONES.get(claim.holds, "plain")),
        }
        for claim in claims(paper)
    ]
    sections.insert(0, ("Claims", [Table("Claim by claim", rows, (0, 1, 2), foldable=False)]))
    drops = counted(paper.scope.drops, "drop")
    rough = f"Shadowing moves a median of so few by several dB. Quote {_ENOUGH_DROPS} or more."
    too_few = paper.scope.drops < _ENOUGH_DROPS
    warning = Notice(f"Only {drops} a point", [rough] if too_few else [], "warn")
    summary = (
        "Cho, Choi and Evans, “Coordinated Multicell Beamforming and Power Allocation for Massive "
        f"MIMO with Low-Resolution ADC/DAC”, computed again from its scenario: {drops}, seed "
        f"{paper.scope.seed}, Lloyd-Max converters. The figures are model values with no "
        "power ceiling, but for the last, which is measured through simulated radios."
    )
    page = Page("The paper's figures", summary, sections, [Mark("Simulated", "warn")], [warning])
    return page.write(paper.folder)


def _figure_sections(paper: Paper) -> Iterator[Section]:
    """Yield each figure's section, and store the figure as PNG."""
    uplinks = [point for point in paper.quantizers if point.direction == "uplink"]
    facts = {
        "drops": paper.scope.drops,
        "distributed": counted(paper.scope.distributed_drops, "drop"),
        "followed": counted(paper.scope.convergence_drops, "drop"),
        "unsolved": sum(row.user is None for row in paper.sinr_rows),
        "runs": sum(point.drops for point in uplinks),
        "left_out": sum(point.left_out for point in uplinks),
    }
    for title, name, draw in (
        ("Power against target", "power", _draw_power),
        ("Uplink against downlink", "duality", _draw_duality),
        ("The users' SINR", "sinr", _draw_sinr),
        ("The distributed method's convergence", "convergence", _draw_convergence),
        ("The model against real quantisers", "quantizers", _draw_quantizers),
    ):
        # The cache lets the PNG and the SVG share one drawing and its layout.
        picture = Picture.of("paper", name, cache(partial(draw, paper)), **facts)
        png = style.render(picture.draw, "png")
        commit_bytes(make_folder(paper.folder / "figures") / f"{name}.png", png)
        data = f"Data: figures/{name}.csv, and each drop in figures/{name}-drops.csv."
        yield title, [picture, data]


def _draw_power(paper: Paper) -> Figure:
    figure, grid = panels(6.0, 2, 2, sharex=True, sharey="row", height_ratios=(2, 1))
    arrays = grouped((point for point in paper.power if point.cells == 7), lambda p: p.antennas)
    for power, share, (antennas, points) in zip(grid[:2], grid[2:], arrays.items(), strict=True):
        for (bits, method), curve in grouped(points, lambda p: (p.bits, p.method)).items():
            values = [(p.target_db, p.median_power_dbm, 100 * p.met / p.drops) for p in curve]
            targets_db, power_dbm, met = np.array(values, float).T
            line = "o-" if method == "q-icomp" else "x--"
            label = f"{METHODS[method]}, {depth(bits)}"
            power.plot(targets_db, power_dbm, line, color=_BITS[bits], ms=4, label=label)
            share.plot(targets_db, met, line, color=_BITS[bits], ms=4)
        power.set_title(f"{antennas} antennas")
        share.set(xlabel=_TARGET, ylim=(-5, 105))
    grid[0].set_ylabel("Median total power, dBm")
    grid[2].set_ylabel("Drops met, %")
    return legend_below(figure)


def _draw_duality(paper: Paper) -> Figure:
    figure, grid = panels(3.8, sharex=True, sharey=True)
    depths = grouped(paper.duality, lambda point: point.bits)
    for axes, (bits, points) in zip(grid, depths.items(), strict=True):
        for antennas, curve in grouped(points, lambda point: point.antennas).items():
            totals = [(p.median_uplink_power_dbm, p.median_downlink_power_dbm) for p in curve]
            for way, line, dbm in zip(DIRECTIONS, "-o", np.array(totals, float).T, strict=True):
                x, label = [p.target_db for p in curve], f"{way.capitalize()}, {antennas} antennas"
                axes.plot(x, dbm, line, color=_ANTENNAS[antennas], fillstyle="none", label=label)
        axes.set(title=depth(bits).capitalize(), xlabel=_TARGET)
    grid[0].set_ylabel("Median total power, dBm")
    return legend_below(figure)


def _draw_sinr(paper: Paper) -> Figure:
    figure, (whole, tail) = panels(3.9)
    users = grouped((row for row in paper.sinr_rows if row.user is not None), lambda r: r.method)
    limits = min([TARGET_DB - 1, *(point.least_db for point in paper.sinr)]) - 0.2, TARGET_DB + 1
    for point, colour in zip(paper.sinr, style.PALETTE, strict=False):
        sinr_db = np.sort(np.array([row.sinr_db for row in users[point.method]]))
        steps_db = np.concatenate([[limits[0]], sinr_db, [max(limits[1], sinr_db[-1])]])
        percent = np.append(np.linspace(0, 100, len(sinr_db) + 1), 100)
        power = f"{number(point.median_extra_power_db, signed=True)} dB"
        if point.method == "q-icomp":
            power = f"{number(point.median_power_dbm, 1)} dBm"
        label = f"{METHODS[point.method]}: {power}"
        line = "--" if point.method == "q-percell" else "-"
        for axes in (whole, tail):
            axes.step(steps_db, percent, line, where="post", color=colour, label=label)
    for axes in (whole, tail):
        axes.axvline(TARGET_DB - NEAR_DB, color=style.GREY, linestyle=":")
        axes.set(xlabel="SINR, dB", ylabel="Users at or under it, %")
    whole.set(title="Near the target", xlim=(TARGET_DB - 1, TARGET_DB + 1))
    tail.set(title="The worst fifth of the users", xlim=limits, ylim=(-0.5, 20))
    return legend_below(figure)


def _draw_convergence(paper: Paper) -> Figure:
    figure, (sinr, power) = panels(3.8, sharex=True)
    curves = grouped(paper.convergence, lambda point: point.method)
    for (method, curve), colour in zip(curves.items(), style.PALETTE[2:], strict=False):
        values = [(p.step, p.median_sinr_db, p.least_sinr_db, p.extra_power_db) for p in curve]
        step, median_db, least_db, extra_db = np.array(values).T
        pilots = f"{DISTRIBUTED[method][0]} pilots"
        sinr.plot(step, median_db, color=colour, label=f"{pilots}, median user")
        sinr.plot(step, least_db, color=colour, linewidth=0.8, label=f"{pilots}, worst user")
        power.plot(step, extra_db, color=colour)
    sinr.axhline(TARGET_DB - NEAR_DB, color=style.GREY, linestyle=":")
    sinr.set(title="SINR", xlabel="Step", ylabel="SINR, dB", xscale="log")
    power.set(title="Total power", xlabel="Step", ylabel="Over the optimum, dB")
    power.xaxis.set_major_formatter("{x:g}")
    return legend_below(figure)


def _draw_quantizers(paper: Paper) -> Figure:
    figure, grid = panels(3.8, sharey=True)
    depths = paper.scope.waveform_bits
    means = grouped(paper.quantizers, lambda point: (point.direction, point.network))
    for axes, way in zip(grid, DIRECTIONS, strict=True):
        axes.axhline(0, color=style.GREY, linewidth=1)
        for network, colour, shift in zip(_NETWORKS, style.PALETTE, (-0.16, 0.16), strict=False):
            places = np.arange(len(depths)) + shift
            for place, bits in zip(places, depths, strict=True):
                gaps = gaps_db(paper.quantizer_rows, network, bits, way)
                spread = place + np.linspace(-0.1, 0.1, len(gaps))
                axes.plot(spread, gaps, ".", color=colour, alpha=0.4, markersize=4)
            mean_db = np.array([point.mean_gap_db for point in means[way, network]], float)
            axes.plot(places, mean_db, "o-", color=colour, mec="white", label=_NETWORKS[network])
        axes.set_xticks(range(len(depths)), ["∞" if b == "inf" else str(b) for b in depths])
        axes.set(title=way.capitalize(), xlabel="Bits")
    grid[0].set_ylabel("Measured − model SINR, dB")
    return legend_below(figure)
