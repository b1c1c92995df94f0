"""report.html of a calibration, from its folder alone."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from testbed.errors import InputError
from testbed.model.calibration import CalibrationRecord, Check
from testbed.records.calibration import RECORDS, read_records
from testbed.records.run import Run, open_run
from testbed.records.sealed import Record
from testbed.report import style
from testbed.report.calibration_figures import FIGURES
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
    write_page,
)
from testbed.report.provenance import radio_kind

_MOST_ROWS = 12


def write_calibration_report(folder: Path, out: Path | None = None) -> Path:
    """Writes report.html and figures/ into the folder `out`, by default the calibration's own."""
    run = open_run(folder)
    if run.kind != "calibration":
        raise InputError(f"{run.folder} holds a {run.kind}. Use `testbed report` for it.")
    return write_page(_page(run), (out or run.folder) / "report.html")


def _page(run: Run) -> Page:
    header, bench = run.header, run.bench
    records, damaged = read_records(run.folder / RECORDS)
    order = [radio.name for radio in bench.all_radios]
    records.sort(key=lambda record: (order.index(record.radio), record.port or 0))
    plans: Record = header.get("plans", {})
    failed = [record for record in records if not record.passed]
    radios = radio_kind(run)
    real = radios == "hardware"
    marks = [
        Mark("Real radios") if real else Mark(radios.capitalize(), "warn"),
        Mark("Complete", "good") if run.complete else Mark("Incomplete", "bad"),
    ]
    failures = [f'{plans[r.kind]["title"]}, radio "{r.radio}"' for r in failed]
    stopped = [] if run.complete else [run.result.get("error") or "It was killed, or is going on."]
    notices = [
        Notice("Failed their checks, so runs ignore them", failures, "bad"),
        Notice("This calibration did not finish", stopped, "bad"),
        Notice("Damaged records", damaged, "bad"),
        Notice("Left out", header.get("skipped", ())),
    ]
    passed = f"{len(records) - len(failed)} of {len(records)}"
    tiles = [
        Tile("Results that passed", passed, "a separate check each", "bad" if failed else "good"),
        Tile("Carrier", f"{bench.rf.carrier_hz / 1e6:.9g} MHz", "at the LO"),
        Tile("Rate", f"{bench.plan.sample_rate_hz / 1e6:g} MS/s", "of the radios"),
    ]
    summary = (
        f"{counted(len(order), 'radio')}. Each ± is one standard uncertainty."
        f"{'' if real else ' Nothing was transmitted, and these records never apply to hardware.'}"
    )
    sections = [
        _section(kind, plan, [record for record in records if record.kind == kind])
        for kind, plan in plans.items()
    ]
    return Page(
        f"Calibration of {bench.name}",
        summary,
        [*sections, _setup(run)],
        marks,
        [notice for notice in notices if notice.lines],
        tiles if records else [],
    )


def _section(kind: str, plan: Record, records: Sequence[CalibrationRecord]) -> Section:
    blocks: list[Block] = [plan["wiring"]]
    if not records:
        return Section(plan["title"], [*blocks, "There are no results."])
    draw, caption = FIGURES[kind]
    rows = [
        (
            record.radio,
            re.sub(r"(?<!\S)-(?=\d)", "−", record.summary),
            "; ".join(map(_check, record.checks)),
            Mark("Pass", "good") if record.passed else Mark("Fail", "bad"),
        )
        for record in records
    ]
    folded = len(rows) > _MOST_ROWS and all(record.passed for record in records)
    title = f"Results, valid for {plan['valid_days']:g} days"
    blocks += [
        Picture(kind, style.render(partial(draw, records)), caption),
        Table(title, ("Radio", "Result", "Check's error (limit)", ""), rows, range(3), folded),
    ]
    return Section(plan["title"], blocks)


def _check(check: Check) -> str:
    if check.error is None:
        return f"{check.what}: not measured"
    unit = check.unit if check.unit == "°" else f" {check.unit}"
    return f"{check.what}: {check.error:.2g}{unit} ({check.limit:g})"


def _setup(run: Run) -> Section:
    steps, devices = run.steps(), run.header.get("devices", {})
    started = datetime.fromtimestamp(run.sessions[0]["time_s"], UTC)
    kept = sum(len(step.receivers) for step in steps if step.kept)
    facts = {
        "Started": started.strftime("%Y-%m-%d %H:%M:%S UTC"),
        "Recorded": f"{counted(len(steps), 'step')}, {counted(kept, 'capture')} kept",
        "Versions": ", ".join(map(" ".join, run.sessions[-1]["versions"].items())),
    }
    rows = [(n, d["board"], d["serial"] or "–", d["firmware"] or "–") for n, d in devices.items()]
    header = "Radio", "Board", "Serial", "Firmware"
    table = Table("Radios", header, rows, range(4), len(rows) > _MOST_ROWS)
    return Section("Set-up", [Facts(facts), table])
