"""What the reports of runs and calibrations share: the times, the radios and the status."""

from datetime import UTC, datetime

from testbed.model.devices import RadioKind
from testbed.records.result import describe_files, describe_retakes
from testbed.records.run import Run, manifest_of, result_of
from testbed.report.page import Facts, Mark, Table
from testbed.report.style import counted, number


def radio_kind(run: Run) -> RadioKind:
    """Return whether a run's radios were hardware, emulated or simulated."""
    return manifest_of(run).header.radio_kind


def radio_mark(radios: RadioKind) -> Mark:
    """Return the mark that says whether the radios were real."""
    return Mark("Real radios") if radios == "hardware" else Mark(radios.capitalize(), "warn")


def status_marks(run: Run) -> list[Mark]:
    """Return the marks that say whether the radios were real, and whether the run ended."""
    return [
        radio_mark(radio_kind(run)),
        Mark("Complete", "good") if run.complete else Mark("Incomplete", "bad"),
    ]


def setup_blocks(run: Run, settings: dict[str, str | None]) -> list[Facts | Table]:
    """Return the set-up: the times, then `settings`, then what was recorded and on which radios."""
    sessions, result, steps = manifest_of(run).sessions, result_of(run), run.steps()
    kept = sum(len(step.receivers) for step in steps if step.kept)
    facts = {
        "Started": utc_time(sessions[0].time_s),
        "Resumed": "; ".join(
            f"{utc_time(s.time_s)}, at round {s.first_round}" for s in sessions[1:]
        ),
        **settings,
        "Recorded": f"{counted(len(steps), 'step')}, {counted(kept, 'capture')} kept",
        "Retakes": describe_retakes(result),
        "Files": describe_files(result),
        "Versions": ", ".join(map(" ".join, sessions[-1].versions.items())),
    }
    rows, offsets = [], result.offsets_ppm
    for cell in run.bench.cells:
        for radio in (cell.station, *cell.users):
            device = result.devices.get(radio.name)
            offset = number(offsets.get(radio.name), 3, signed=True)
            rows.append(
                {
                    "Radio": radio.name,
                    "Role": "station" if radio is cell.station else "user",
                    "Cell": cell.name,
                    "Board": (device and device.board) or radio.board,
                    "Serial": (device and device.serial) or "–",
                    "Firmware": (device and device.firmware) or "–",
                    "Relative offset (ppm)": offset if offsets else "",
                }
            )
    return [Facts(facts), Table("Radios", rows, range(6))]


def utc_time(time_s: float) -> str:
    """Return a Unix time as a date and a time of day."""
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
