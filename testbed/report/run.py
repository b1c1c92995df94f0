"""report.html of a run, from its folder alone."""

from contextlib import suppress
from pathlib import Path

from testbed.errors import InputError, StorageError
from testbed.model.topology import DIRECTIONS
from testbed.records.run import Run, open_run
from testbed.records.sealed import Arrays, Record
from testbed.report import outcome
from testbed.report.page import Mark, Notice, Page, Section, Tile, counted, number, write_page
from testbed.report.provenance import (
    calibration_section,
    converters,
    method,
    radio_kind,
    setup_section,
)

_RADIOS = {
    "simulated": "The radios and the air were simulated: nothing was transmitted.",
    "emulated": "The real driver ran against emulated radios on simulated air: nothing was "
    "transmitted.",
    "hardware": "Measured on real radios.",
}


def write_report(folder: Path, out: Path | None = None) -> Path:
    """Writes report.html and figures/ into the folder `out`, by default the run's own."""
    run = open_run(folder)
    if run.kind != "run":
        raise InputError(
            f"{run.folder} holds a {run.kind}, not a run. `testbed report` draws either."
        )
    return write_page(_page(run), (out or run.folder) / "report.html")


def _page(run: Run) -> Page:
    bench, header = run.bench, run.header
    cells, users, antennas = bench.shape
    radios = radio_kind(run)
    unit = "dBm" if header.get("power_units") == "calibrated" else "nominal dBm"
    damaged = [path.relative_to(run.folder).as_posix() for path in run.verify()]
    summary = (
        f"{counted(cells, 'cell')}, each with {counted(users, 'user')} and a station of "
        f"{counted(antennas, 'antenna')}; {converters(run)}; "
        f"method {method(run)}. {_RADIOS[radios]}"
    )
    if source := header.get("channel_source"):
        summary += f" Channel: {source.rstrip('.')}."
    marks = [
        Mark("Real radios") if radios == "hardware" else Mark(radios.capitalize(), "warn"),
        Mark("Complete", "good") if run.complete else Mark("Incomplete", "bad"),
        *([Mark("Damaged", "bad")] if damaged else []),
    ]
    notices = [] if run.complete else [_incomplete(run)]
    if damaged:
        title = f"{counted(len(damaged), 'file')} damaged or missing; this page shows the rest"
        notices.append(Notice(title, outcome.first_of(damaged), "bad"))
    sections, tiles = [], []
    if run.rounds:
        last = run.rounds[-1]
        notices += _remarks(last)
        tiles = _tiles(last, unit)
        sections = _measured(run, unit)
    sections += [calibration_section(run), setup_section(run)]
    return Page(header.get("bench", bench.name), summary, sections, marks, notices, tiles)


def _measured(run: Run, unit: str) -> list[Section]:
    last, bench = run.rounds[-1], run.bench
    arrays: Arrays = {}
    with suppress(StorageError):  # named among the damaged files
        arrays = run.arrays(last["round"])
    return [
        outcome.sinr_section(last, bench),
        outcome.split_section(last, bench),
        outcome.rounds_section(run.rounds, unit),
        outcome.power_section(last, bench, unit),
        outcome.channel_section(last, arrays, bench),
        *([outcome.spectra_section(arrays, bench)] if arrays else []),
    ]


def _incomplete(run: Run) -> Notice:
    asked = run.header.get("rounds_asked", run.bench.experiment.rounds)
    title = f"This run is incomplete: {len(run.rounds)} of {counted(asked, 'round')} finished"
    unknown = "It was killed, its disk filled up, or it is still going. --resume goes on with it."
    return Notice(title, [run.result.get("error") or unknown], "bad")


def _remarks(record: Record) -> list[Notice]:
    notices = []
    if misses := outcome.misses(record):
        title = f"{counted(len(misses), 'target')} missed"
        notices.append(Notice(title, outcome.first_of(misses, outcome.MOST_MISSES), "bad"))
    if record.get("notes"):
        notices.append(Notice("Notes", record["notes"], "warn"))
    return notices


def _tiles(record: Record, unit: str) -> list[Tile]:
    met, count = outcome.targets_met(record)
    when = f"in round {record['round']}"
    furthest = outcome.furthest_db(record, *DIRECTIONS)
    return [
        Tile("Targets met", f"{met} of {count}", when, "good" if met == count else "bad"),
        Tile("Furthest from target", furthest, "dB, measured − target"),
        *(
            Tile(f"Total {way} power", number(record[way].get("total_power_dbm"), 1), unit)
            for way in DIRECTIONS
        ),
    ]
