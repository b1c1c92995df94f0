"""`testbed sound`: the sounder alone, on anyone's capture."""

import re
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from testbed.cli.options import Given
from testbed.cli.output import print_json, print_table, progress, say
from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed.dsp.search.detection import Detection
    from testbed.offline.sound_file import FileSounding

_MOST_ROWS = 30
_MOST_ANTENNAS = 8


def sound(
    capture: Path,
    pilot: list[Path],
    rate: str | None = None,
    *,
    layout: Annotated[Given, "var dtype antennas axes select"],
    pilot_var: list[str] | None = None,
    pilot_dtype: str | None = None,
    max_cfo_hz: float | None = None,
    plot: Path | None = None,
    out: Path | None = None,
    users: str | None = None,
    cells: int | None = None,
    tx_power_dbm: float = 0.0,
    as_json: bool = False,
) -> None:
    """Find known pilots in a capture: start, carrier offset, channel and SNR."""
    from testbed.offline.sound_file import Outputs, detections_file, sound_file
    from testbed.records.foreign.capture import read_capture, read_pilots

    outputs = Outputs(out, plot, users, 1 if cells is None else cells, tx_power_dbm)
    outputs.check([capture, *pilot])
    rate_hz = None if rate is None else _parse_rate(rate)
    opened = read_capture(capture, **layout)
    pilots = read_pilots(pilot, pilot_var or [], pilot_dtype, layout.get("dtype"))
    with progress() as show:
        last = time.monotonic()

        def report(done: float) -> None:
            nonlocal last
            if time.monotonic() > last + 2:
                last = time.monotonic()
                show(f"Searching {capture.name}: {done:.0%}")

        sounding = sound_file(
            opened, pilots, rate_hz=rate_hz, max_cfo_hz=max_cfo_hz, progress=report
        )
    for note in sounding.notes:
        say(f"Note: {note}")
    if not as_json:
        _print_detections(sounding)
    outputs.write(sounding, _draw, say)
    if as_json:
        print_json(detections_file(sounding).model_dump())


def _parse_rate(text: str) -> float:
    match = re.fullmatch(r"([-+.\de_]+) ?([kmg]?)(hz|s/s|sps)?", text.strip().lower())
    try:
        return float(match[1]) * 1e3 ** " kmg".index(match[2] or " ") if match else float(text)
    except ValueError:
        raise InputError(f"--rate {text}: give a number of hertz, such as 3e6 or 3M.") from None


def _draw(sounding: "FileSounding", image_format: str) -> bytes:
    from testbed.report import detections, style  # Matplotlib is slow to import

    return style.render(lambda: detections.detections_figure(sounding), image_format)


def _print_detections(sounding: "FileSounding") -> None:
    capture, found = sounding.capture, sounding.detections
    print(
        f"{capture.path}: {capture.antennas} antenna(s), {capture.samples:,} samples "
        f"at {sounding.rate_hz / 1e6:g} MS/s"
    )
    for number, pilot in enumerate(sounding.pilots):
        frames = [one for one in found if number in one.pilots]
        count = f"{len(frames)} frame(s), {sum(one.valid for one in frames)} valid"
        print(f"Pilot {number}, {pilot.name}: {count if frames else 'not found'}")
    if not found:
        return
    # A long list keeps its first ten frames, and then the invalid ones before the rest.
    ranked = sorted(enumerate(found), key=lambda item: item[0] >= 10 and item[1].valid)
    shown = [one for _, one in sorted(ranked[:_MOST_ROWS], key=lambda item: item[0])]
    header = ("Start", "Pilots", "CFO Hz", "SNR dB", "Gain dB, by pilot", "State")
    print_table("", header, map(_row, shown))
    if len(found) > len(shown):
        print(f"{len(found) - len(shown)} more frames are listed by --json.")


def _row(one: "Detection") -> tuple[str, ...]:
    state = ", ".join(one.problems) or "valid"
    if one.slip_samples is not None:
        state += f" of {one.slip_samples:+d}"
    if one.break_at is not None:
        state += f" near {one.break_at}"
    pilots = ", ".join(map(str, one.pilots))
    gains = "\n".join(map(_per_antenna, one.gain_db.T))
    return str(one.start), pilots, f"{one.cfo_hz:+.1f}", _per_antenna(one.snr_db), gains, state


def _per_antenna(values: Iterable[float]) -> str:
    values = list(values)
    if len(values) > _MOST_ANTENNAS:
        return f"{min(values):.1f} to {max(values):.1f}"
    return " ".join(f"{value:5.1f}".replace("nan", "  ?") for value in values)
