"""report.html of `testbed paper`: its four figures, and each claim beside the numbers for it."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from testbed.model.network import DIRECTIONS
from testbed.records.files import commit_bytes, make_folder
from testbed.records.tables import grouped
from testbed.report import style
from testbed.report.page import Mark, Notice, Page, Picture, Section, Table
from testbed.report.style import counted, legend_below, number, panels
from testbed.study.paper.figures import PowerPoint, gaps_db
from testbed.study.paper.run import Paper
from testbed.study.paper.scenario import DISTRIBUTED, NEAR_DB, TARGET_DB, Bits

_METHODS = {
    "q-icomp": "Q-iCoMP",
    "q-percell": "Q-Percell",
    **{name: "Distributed, {} pilots, {} steps".format(*how) for name, how in DISTRIBUTED.items()},
}
_NETWORKS = {"hexagons": "Hexagons, 3 × 3 × 16", "lab": "Lab bench, 2 × 2 × 4"}
_BITS = {2: style.RED, 3: style.ORANGE, "inf": style.BLUE}
_ANTENNAS = {16: style.RED, 32: style.GREEN, 64: style.BLUE}
_TARGET = "Target SINR, dB"
_LOW_DB = -5.0  # low enough for Q-Percell to have a median on the smaller arrays
_ENOUGH_DROPS = 100


def write_paper_report(paper: Paper) -> Path:
    """Write report.html, and each figure as SVG and PNG. Return the page's path."""
    sections = list(_figure_sections(paper))
    rows = [{"The paper": claim, "Here": finding} for claim, finding in claims(paper)]
    sections.append(("Claims", [Table("What the paper says", rows, (0, 1), foldable=False)]))
    drops = counted(paper.scope.drops, "drop")
    rough = f"Shadowing moves a median of so few by several dB. Quote {_ENOUGH_DROPS} or more."
    warning = Notice(f"Only {drops} a point", [rough] * (paper.scope.drops < _ENOUGH_DROPS), "warn")
    summary = (
        "Cho, Choi and Evans, “Coordinated Multicell Beamforming and Power Allocation for Massive "
        f"MIMO with Low-Resolution ADC/DAC”, computed again from its scenario: {drops}, seed "
        f"{paper.scope.seed}, Lloyd-Max converters. The first three figures are model values, "
        "with no power ceiling. The fourth is measured through simulated radios."
    )
    page = Page("The paper's figures", summary, sections, [Mark("Simulated", "warn")], [warning])
    return page.write(paper.folder)


def claims(paper: Paper) -> Iterator[tuple[str, str]]:
    """Yield each claim of the paper's results, and what this computation found."""
    yield from _power_claims(paper)
    met = [point for point in paper.duality if point.met]
    gap_db = max((point.largest_gap_db or 0 for point in met), default=np.nan)
    error_db = max((point.largest_sinr_error_db or 0 for point in met), default=np.nan)
    yield (
        "The uplink and downlink totals are equal",
        f"Over {sum(point.met for point in met)} solutions they differ by at most {gap_db:.0e} dB, "
        f"with every SINR within {error_db:.0e} dB of its target.",
    )
    yield from _sinr_claims(paper)
    ranges = []
    for bits, points in grouped((p for p in paper.quantizers if p.users), lambda p: p.bits).items():
        ends = np.array([(point.least_gap_db, point.largest_gap_db) for point in points])
        low, high = number(ends.min(), signed=True), number(ends.max(), signed=True)
        ranges.append(f"{_depth(bits)} {low} to {high}")
    yield (
        "(Assumed) Additive noise stands in for a quantiser",
        f"Measured − model SINR, in dB: {'; '.join(ranges) or 'no run was feasible'}.",
    )


def _figure_sections(paper: Paper) -> Iterator[Section]:
    """Yield each figure's section, and store the figure as PNG."""
    uplinks = [point for point in paper.quantizers if point.direction == "uplink"]
    facts = {
        "drops": paper.scope.drops,
        "distributed": counted(paper.scope.distributed_drops, "drop"),
        "unsolved": sum(row.user is None for row in paper.sinr_rows),
        "runs": sum(point.drops for point in uplinks),
        "left_out": sum(point.left_out for point in uplinks),
    }
    for title, name, draw in (
        ("Power against target", "power", _draw_power),
        ("Uplink against downlink", "duality", _draw_duality),
        ("The users' SINR", "sinr", _draw_sinr),
        ("The model against real quantisers", "quantizers", _draw_quantizers),
    ):
        picture = Picture.of("paper", name, partial(draw, paper), **facts)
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
            line, label = "o-" if method == "q-icomp" else "x--", _label(method, bits)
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
        axes.set(title=_depth(bits).capitalize(), xlabel=_TARGET)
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
        label = f"{_METHODS[point.method]}: {power}"
        line = "--" if point.method == "q-percell" else "-"
        for axes in (whole, tail):
            axes.step(steps_db, percent, line, where="post", color=colour, label=label)
    for axes in (whole, tail):
        axes.axvline(TARGET_DB - NEAR_DB, color=style.GREY, linestyle=":")
        axes.set(xlabel="SINR, dB", ylabel="Users at or under it, %")
    whole.set(title="Near the target", xlim=(TARGET_DB - 1, TARGET_DB + 1))
    tail.set(title="The worst fifth of the users", xlim=limits, ylim=(-0.5, 20))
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


def _power_claims(paper: Paper) -> Iterator[tuple[str, str]]:
    curves = grouped(paper.power, lambda p: (p.cells, p.antennas, p.bits, p.method))

    def at(antennas: int, bits: Bits, method: str, target_db: float, cells: int = 7) -> PowerPoint:
        return next(p for p in curves[cells, antennas, bits, method] if p.target_db == target_db)

    def met(antennas: int, bits: Bits, method: str) -> str:
        points = [at(antennas, bits, method, target_db) for target_db in (0, 10, 20)]
        shares = ", ".join(f"{100 * point.met / point.drops:.0f}" for point in points)
        return f"{_label(method, bits)}, meets 0, 10 and 20 dB in {shares} % of drops."

    def saving(antennas: int, target_db: float, cells: int = 7) -> str:
        own, best = (at(antennas, 3, m, target_db, cells) for m in ("q-percell", "q-icomp"))
        return _difference(own.median_power_dbm, best.median_power_dbm)

    few, many = (at(n, 3, "q-icomp", 0).median_power_dbm for n in (16, 128))
    reached_db = _target_at(curves[7, 128, 3, "q-icomp"], few)
    yield "With 16 antennas Q-Percell diverges at low targets", met(16, "inf", "q-percell")
    yield (
        "With 16 antennas Q-iCoMP diverges too at few bits, but later",
        f"{met(16, 2, 'q-icomp')} {met(16, 2, 'q-percell')}",
    )
    yield "With 128 antennas Q-Percell diverges at medium targets", met(128, 3, "q-percell")
    yield (
        "With 128 antennas Q-iCoMP does not diverge from 3 bits up",
        f"{met(128, 3, 'q-icomp')} {met(128, 'inf', 'q-icomp')}",
    )
    yield (
        "Q-iCoMP needs much less power than Q-Percell",
        f"At 3 bits it saves {saving(16, _LOW_DB)} with 16 antennas at −5 dB; with 128, "
        f"{saving(128, 0)} at 0 dB and {saving(128, 5)} at 5 dB.",
    )
    yield (
        "128 antennas gain over 10 dB of SINR on 16",
        f"At 3 bits, the power that gives 0 dB with 16 gives {_difference(reached_db, 0)} with "
        f"128. At 0 dB the power falls by {_difference(few, many)}.",
    )
    yield (
        "The gain over Q-Percell grows with antennas and cells",
        f"At 3 bits and −5 dB it is {saving(16, _LOW_DB)} with 7 cells of 16 antennas, "
        f"{saving(128, _LOW_DB)} with 128 antennas, and {saving(16, _LOW_DB, 2)} with 2 cells.",
    )


def _sinr_claims(paper: Paper) -> Iterator[tuple[str, str]]:
    for point in paper.sinr:
        under = f"{100 * point.share_under_target:.1f} % of users are under the target"
        extra = f"{_difference(point.median_extra_power_db, 0)} more power than Q-iCoMP"
        if point.method == "q-icomp":
            text = f"{under}, after a median of {point.median_steps:.0f} steps."
            yield "Q-iCoMP puts every user on the target", text
        elif point.method == "q-percell":
            diverged = f"it diverges in {point.diverged} of {point.drops} drops"
            text = f"{under}, as {diverged}. It takes {extra}."
            yield "Q-Percell misses for about 5 % of users, at great power", text
        else:
            yield (
                f"{_METHODS[point.method]}: less than 0.5 dB under the target",
                f"{100 * (1 - point.share_half_db_under):.1f} % of {point.users} users are. The "
                f"5th percentile is {number(point.percentile_5_db)} dB and the worst "
                f"{number(point.least_db)} dB, with {extra}.",
            )


def _target_at(curve: list[PowerPoint], power_dbm: float | None) -> float | None:
    """Return the target at which the curve passes this power, if it does."""
    drawn = [(p.median_power_dbm, p.target_db) for p in curve if p.median_power_dbm is not None]
    if power_dbm is None or not drawn or not drawn[0][0] <= power_dbm <= drawn[-1][0]:
        return None
    return float(np.interp(power_dbm, *np.array(drawn).T))


def _difference(first: float | None, second: float | None) -> str:
    return "(no median)" if first is None or second is None else f"{number(first - second, 1)} dB"


def _depth(bits: Bits) -> str:
    return "unquantised" if bits == "inf" else f"{bits}-bit"


def _label(method: str, bits: Bits) -> str:
    return f"{_METHODS[method]}, {_depth(bits)}"
