"""`testbed sound`: the sounder alone, on anyone's capture."""

import re
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli.channel_options import Cells, Var
from testbed.cli.options import Json
from testbed.cli.output import print_json, progress
from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed.records.foreign.capture import Capture


def _option(name: str, metavar: str, text: str) -> object:
    return typer.Option(name, metavar=metavar, help=text)


def command(
    capture: Annotated[
        Path, typer.Argument(metavar="CAPTURE", help="SigMF, raw, .npy, .npz, MATLAB, CSV or text.")
    ],
    pilot: Annotated[list[Path], _option("--pilot", "FILE", "A known waveform. May be repeated.")],
    rate: Annotated[str | None, _option("--rate", "HZ", "The sample rate: 3e6 or 3M.")] = None,
    var: Var = None,
    dtype: Annotated[
        str | None, _option("--dtype", "TYPE", "A raw file's sample type: ci16_le, cf32_le, cu8, …")
    ] = None,
    antennas: Annotated[
        int | None, _option("--antennas", "N", "How many channels a raw file interleaves.")
    ] = None,
    axes: Annotated[
        str | None, _option("--axes", "NAMES", "The capture's axes, such as antennas,samples.")
    ] = None,
    select: Annotated[
        str | None, _option("--slice", "INDEX", "The part to use, such as samples=0:100000.")
    ] = None,
    pilot_var: Annotated[
        list[str] | None, _option("--pilot-var", "NAME", "A pilot's variable. May be repeated.")
    ] = None,
    pilot_dtype: Annotated[
        str | None, _option("--pilot-dtype", "TYPE", "A raw pilot's type, if not that of --dtype.")
    ] = None,
    max_cfo_hz: Annotated[
        float | None, _option("--max-cfo-hz", "HZ", "Search only this far either side of zero.")
    ] = None,
    plot: Annotated[Path | None, _option("--plot", "FILE", "Draw a .png, .pdf or .svg.")] = None,
    out: Annotated[
        Path | None,
        _option("--out", "DIR|FILE.npz", "Write the detections, plot and channel, or the channel."),
    ] = None,
    users: Annotated[
        str | None, _option("--users", "pilots|frames", "What a user of the written channel is.")
    ] = None,
    cells: Cells = None,
    tx_power_dbm: Annotated[
        float, _option("--tx-power-dbm", "DBM", "The pilots' power, to scale the written channel.")
    ] = 0.0,
    as_json: Json = False,
) -> None:
    """Find known pilots in a capture: start, carrier offset, channel and SNR."""
    from testbed.cli.sound_output import Outputs, print_detections
    from testbed.offline.sound_file import sound_file
    from testbed.records.foreign.capture import read_capture

    outputs = Outputs(out, plot, users, 1 if cells is None else cells, tx_power_dbm)
    outputs.check([capture, *pilot])
    rate_hz = None if rate is None else _parse_rate(rate)
    opened = read_capture(
        capture, var=var, dtype=dtype, antennas=antennas, axes=axes, select=select
    )
    pilots = _read_pilots(pilot, pilot_var or [], pilot_dtype, dtype)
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
        print(f"Note: {note}", file=sys.stderr)
    if not as_json:
        print_detections(sounding)
    outputs.write(sounding)
    if as_json:
        print_json(sounding.as_json())


def _parse_rate(text: str) -> float:
    match = re.fullmatch(r"([-+.\de_]+) ?([kmg]?)(hz|s/s|sps)?", text.strip().lower())
    try:
        return float(match[1]) * 1e3 ** " kmg".index(match[2] or " ") if match else float(text)
    except ValueError:
        raise InputError(f"--rate {text}: give a number of hertz, such as 3e6 or 3M.") from None


def _read_pilots(
    paths: list[Path], names: list[str], own_dtype: str | None, dtype: str | None
) -> list["Capture"]:
    from testbed.records.foreign.capture import read_pilot
    from testbed.records.foreign.raw import type_from_suffix

    if len(paths) == 1:
        paths = paths * max(1, len(names))
    if len(names) not in (0, 1, len(paths)):
        raise InputError(
            f"There are {len(paths)} --pilot and {len(names)} --pilot-var. "
            "Give one name for all the files, or one for each."
        )
    return [
        read_pilot(
            path,
            var=names[number % len(names)] if names else None,
            dtype=own_dtype or (None if type_from_suffix(path) else dtype),
        )
        for number, path in enumerate(paths)
    ]
