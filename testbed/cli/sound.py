"""`testbed sound`: the sounder alone, on anyone's capture."""

import re
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli.channel_options import Cells, Var
from testbed.cli.options import Json, option
from testbed.cli.output import print_json, print_table, progress, say
from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed.dsp.search.detection import Detection
    from testbed.offline.sound_file import FileSounding

_MOST_ROWS = 30
_MOST_ANTENNAS = 8


def command(
    capture: Annotated[
        Path, typer.Argument(metavar="CAPTURE", help="SigMF, raw, .npy, .npz, MATLAB, CSV or text.")
    ],
    pilot: Annotated[list[Path], option("--pilot", "FILE", "A known waveform. May be repeated.")],
    rate: Annotated[str | None, option("--rate", "HZ", "The sample rate: 3e6 or 3M.")] = None,
    var: Var = None,
    dtype: Annotated[
        str | None, option("--dtype", "TYPE", "A raw file's sample type: ci16_le, cf32_le, cu8, …")
    ] = None,
    antennas: Annotated[
        int | None, option("--antennas", "N", "How many channels a raw file interleaves.")
    ] = None,
    axes: Annotated[
        str | None, option("--axes", "NAMES", "The capture's axes, such as antennas,samples.")
    ] = None,
    select: Annotated[
        str | None, option("--slice", "INDEX", "The part to use, such as samples=0:100000.")
    ] = None,
    pilot_var: Annotated[
        list[str] | None, option("--pilot-var", "NAME", "A pilot's variable. May be repeated.")
    ] = None,
    pilot_dtype: Annotated[
        str | None, option("--pilot-dtype", "TYPE", "A raw pilot's type, if not that of --dtype.")
    ] = None,
    max_cfo_hz: Annotated[
        float | None, option("--max-cfo-hz", "HZ", "Search only this far either side of zero.")
    ] = None,
    plot: Annotated[Path | None, option("--plot", "FILE", "Draw a .png, .pdf or .svg.")] = None,
    out: Annotated[
        Path | None,
        option("--out", "DIR|FILE.npz", "Write the detections, plot and channel, or the channel."),
    ] = None,
    users: Annotated[
        str | None, option("--users", "pilots|frames", "What a user of the written channel is.")
    ] = None,
    cells: Cells = None,
    tx_power_dbm: Annotated[
        float, option("--tx-power-dbm", "DBM", "The pilots' power, to scale the written channel.")
    ] = 0.0,
    as_json: Json = False,
) -> None:
    """Find known pilots in a capture: start, carrier offset, channel and SNR."""
    from testbed.offline.sound_file import sound_file
    from testbed.offline.sound_output import Outputs, detections_file
    from testbed.records.foreign.capture import read_capture, read_pilots

    outputs = Outputs(out, plot, users, 1 if cells is None else cells, tx_power_dbm)
    outputs.check([capture, *pilot])
    rate_hz = None if rate is None else _parse_rate(rate)
    opened = read_capture(
        capture, var=var, dtype=dtype, antennas=antennas, axes=axes, select=select
    )
    pilots = read_pilots(pilot, pilot_var or [], pilot_dtype, dtype)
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
    from testbed.report.detections import draw_detections  # Matplotlib is slow to import

    return draw_detections(sounding, image_format)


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
    # In a long list, the broken frames matter most.
    ranked = sorted(enumerate(found), key=lambda item: item[0] >= 10 and item[1].valid)
    shown = [one for _, one in sorted(ranked[:_MOST_ROWS], key=lambda item: item[0])]
    header = ("Start", "Pilots", "CFO (Hz)", "SNR (dB)", "Gain (dB), by pilot", "State")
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
