"""report.html of a sweep, from its folder alone."""

from functools import partial
from pathlib import Path

from testbed.model.topology import DIRECTIONS
from testbed.records.sealed import Record
from testbed.report import sweep_figures as figures
from testbed.report.page import (
    Block,
    Facts,
    Mark,
    Notice,
    Page,
    Picture,
    Section,
    Table,
    Tile,
    counted,
    number,
    write_page,
)
from testbed.report.style import PALETTE, render
from testbed.study.sweep.grid import AXES
from testbed.study.sweep.store import Sweep
from testbed.study.sweep.table import TABLE, grouped, median_power_dbm, rows_of

_SOURCES = {
    "model": "The solver alone: every number is a model value, and nothing was measured.",
    "simulated": "Measured through simulated radios: nothing was transmitted.",
    "emulated": "Measured through the real driver and emulated radios: nothing was transmitted.",
    "hardware": "Measured on real radios.",
}
_MOST_FIGURES, _MOST_ROWS, _MOST_FAILURES = 6, 2000, 8
_CAPTION = (
    "Each mark is the median over the seeds. For power, a point that does not meet its targets "
    "counts as infinite, so a curve ends where half of the seeds fail; for SINR, an infeasible "
    "point counts as lowest. Points with the status “failed” are left out."
)


def write_sweep_report(sweep: Sweep) -> Path:
    rows, source, counts = rows_of(sweep), sweep.manifest["source"], sweep.counts()
    label = {"model": "Model only", "hardware": "Real radios"}.get(source, source.capitalize())
    failures = [f"Point {r['point']}: {r['message']}" for r in rows if r["status"] == "failed"]
    title = f"{counted(len(failures), 'point')} failed; --resume tries them again"
    table = overview(sweep)
    page = Page(
        f"Sweep of {sweep.manifest['bench']['name']}",
        describe(sweep),
        [
            Section("Plots", _plots(rows, source)),
            Section(
                "Results",
                [
                    f"{TABLE} has one row for each point.",
                    Table(table.title, table.header, table.rows[:_MOST_ROWS], (0, 1, 2, 3)),
                ],
            ),
            Section("Settings", [_settings(sweep)]),
        ],
        [Mark(label, "plain" if source == "hardware" else "warn")],
        [Notice(title, failures[:_MOST_FAILURES], "bad")] if failures else [],
        [Tile(status.capitalize(), str(n), f"of {len(rows)}") for status, n in counts.items() if n],
    )
    return write_page(page, sweep.folder / "report.html")


def describe(sweep: Sweep) -> str:
    channel = sweep.manifest["channel_source"]
    origin = f" The air is {channel}." if channel else ""
    return f"{counted(sweep.size, 'point')}. {_SOURCES[sweep.manifest['source']]}{origin}"


def overview(sweep: Sweep) -> Table:
    """One row for each setting, with its seeds taken together."""
    rows, source = rows_of(sweep), sweep.manifest["source"]
    axes = [axis for axis in AXES if axis != "seed"]
    lines = [
        [
            *(figures.value_text(value) for value in values),
            f"{sum(row['status'] == 'met' for row in group)} of {len(group)}",
            *(number(median_power_dbm(group, f"{way}_power_dbm")) for way in DIRECTIONS),
            number(figures.least_sinr_db(group)),
        ]
        for values, group in grouped(rows, *axes).items()
    ]
    header = [
        *(figures.AXIS_TITLES[axis] for axis in axes),
        "Met",
        *(f"{way.capitalize()} {figures.power_unit(rows)}" for way in DIRECTIONS),
        f"Least {'model' if source == 'model' else 'measured'} SINR dB",
    ]
    return Table("Medians over the seeds", header, lines)


def _plots(rows: list[Record], source: str) -> list[Block]:
    varied = [a for a in ("target_db", "bits", "antennas", "method") if len(grouped(rows, a)) > 1]
    across, *others = varied or ["seed"]
    series = list(grouped(rows, *others).values())
    # As many curves in one figure as there are colours.
    parts = [series[start : start + len(PALETTE)] for start in range(0, len(series), len(PALETTE))]
    blocks: list[Block] = [
        Picture(
            f"sweep-{index}",
            render(partial(figures.draw_sweep, part, across, others, source)),
            _CAPTION,
        )
        for index, part in enumerate(parts[:_MOST_FIGURES], 1)
    ]
    if len(parts) > _MOST_FIGURES:
        blocks.append(
            f"These are the first {_MOST_FIGURES * len(PALETTE)} of {len(series)} curves."
        )
    return blocks


def _settings(sweep: Sweep) -> Facts:
    bench, source = sweep.manifest["bench"], sweep.manifest["source"]
    experiment, seeds = bench["experiment"], sweep.request.grid.get("seed", ())
    entries = {
        "Network": f"{counted(len(bench['cells']), 'cell')}, "
        f"{counted(len(bench['cells'][0]['users']), 'user')} each",
        "Seeds": f"{len(seeds)}, from {min(seeds)} to {max(seeds)}"
        if seeds
        else str(experiment["seed"]),
        "Quantiser": experiment["quantizer"]
        + ", which the solver ignores" * experiment["ignore_quantization"],
        "Power ceiling": f"{number(bench['rf']['max_power_dbm'], 1)} dBm an antenna at most",
    }
    if source != "model":
        entries["Rounds"] = f"{experiment['rounds']}; the last one is shown"
    if source in ("simulated", "emulated"):
        entries["Impairments"] = bench["simulation"]["impairments"]
    return Facts({**entries, "Version": sweep.manifest["version"]})
