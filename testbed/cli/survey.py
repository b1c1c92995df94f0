"""The command `testbed survey`, and its tables."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from testbed.cli.options import Given
from testbed.cli.output import print_json, print_table, progress, say

if TYPE_CHECKING:
    from testbed.model.survey import Survey

_ROWS = 20


def survey(
    bench: str,
    from_hz: float | None = None,
    to_hz: float | None = None,
    seconds: float | None = None,
    *,
    settings: Annotated[Given, "radios seed impairments"],
    out: Path | None = None,
    as_json: bool = False,
) -> None:
    """Listen across the band, and recommend a carrier. It transmits nothing."""
    from testbed.bench.load import load_bench
    from testbed.bench.override import override
    from testbed.records.files import new_folder
    from testbed.records.survey import survey_json, write_survey
    from testbed.report.survey import write_survey_report
    from testbed.tools.survey import plan_scan, survey_band

    chosen = override(load_bench(bench, check=False), label=bench, **settings)
    scan = plan_scan(chosen, from_hz, to_hz, seconds)
    existed = out is not None and out.exists()
    folder = new_folder(out, f"survey-{chosen.name}")
    try:
        with progress() as show:
            found = survey_band(chosen, scan, show)
    except BaseException:
        if not existed:
            with suppress(OSError):
                folder.rmdir()
        raise
    write_survey(folder, found)
    report = write_survey_report(folder)
    if as_json:
        print_json({**survey_json(found), "status": "complete", "folder": folder})
        say(f"Report: {report}")
    else:
        _print_band(found)
        _print_carriers(found)
        print(f"Report: {report}")


def _print_band(found: "Survey") -> None:
    import numpy as np

    rows = []
    edges_hz = found.edges_hz.clip(max=found.high_hz)
    channels = np.arange(len(edges_hz) - 1)
    for part in np.array_split(channels, min(_ROWS, len(channels))):
        first, last = part[0], part[-1] + 1
        low_hz, high_hz = edges_hz[first], edges_hz[last]
        occupancy = max(max(r.occupancy[first:last]) for r in found.radios)
        floor = max(max(r.floor_dbm_per_mhz[first:last]) for r in found.radios)
        bursts = [x for r in found.radios for x in r.burst_dbm_per_mhz[first:last]]
        tones = [
            t.power_dbm for r in found.radios for t in r.tones if low_hz <= t.frequency_hz < high_hz
        ]
        span = f"{low_hz / 1e6:.1f} to {high_hz / 1e6:.1f}"
        rows.append([span, f"{100 * occupancy:.1f} %", f"{floor:.1f}", _most(bursts), _most(tones)])
    title = f"The worst at any of {len(found.radios)} {found.radio_kind} radios (dBm are nominal)"
    header = ["MHz", "occupancy", "floor dBm/MHz", "bursts dBm/MHz", "tone dBm"]
    print_table(title, header, rows)


def _most(levels: Iterable[float | None]) -> str:
    known = [level for level in levels if level is not None]
    return f"{max(known):.0f}" if known else ""


def _print_carriers(found: "Survey") -> None:
    rows = [
        [
            f"{role}, {candidate.carrier_hz / 1e6:.9g} MHz",
            name,
            f"{100 * heard.occupancy:.1f} %",
            f"{heard.floor_rise_db:z.1f}",
            _most([heard.tone_db]),
        ]
        for role, candidate in found.candidates.items()
        for name, heard in candidate.radios.items()
    ]
    if rows:
        header = ["carrier", "radio", "occupancy", "floor's rise dB", "tones over noise dB"]
        print_table(f"Over the {found.used_hz / 1e6:g} MHz that a run uses", header, rows)
    if found.present and found.present.near_clock_harmonic:
        print("Note: the present carrier is near a multiple of 40 MHz, where radios have spurs.")
    for note in found.notes:
        print(f"Note: {note}")
    print(found.verdict)
