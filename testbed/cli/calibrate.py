"""`testbed calibrate`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from testbed.cli import options
from testbed.cli.output import print_json, progress
from testbed.errors import InputError

Only = Annotated[
    str | None,
    typer.Option(
        metavar="STEP,…",
        help="Some of oscillator, noise, receive, transmit, compression, converters, reciprocity.",
    ),
]
Plans = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Your own plans, in place of the shipped ones.")
]
Wiring = Annotated[
    bool, typer.Option("--wiring", help="Say how to wire each step, and touch no radio.")
]
Meter = Annotated[
    str | None,
    typer.Option(
        metavar="RADIO:PORT",
        help="Send two tones on one port, for a power meter. A terminal asks for the readings.",
    ),
]
Seconds = Annotated[
    float | None, typer.Option(metavar="S", help="The longest that each of those tones stays on.")
]
Readings = Annotated[
    list[str] | None,
    typer.Option(
        "--reading",
        metavar="RADIO:PORT=DBM,DBM",
        help="What the meter read of the two tones. Repeat it for more ports.",
    ),
]


def command(
    bench: options.Bench,
    only: Only = None,
    plans: Plans = None,
    wiring: Wiring = False,
    meter: Meter = None,
    seconds: Seconds = None,
    reading: Readings = None,
    bits: options.Bits = None,
    quantizer: options.Quantizer = None,
    seed: options.Seed = None,
    radios: options.Radios = None,
    impairments: options.Impairments = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Measure the radios, check each result, and keep records for later runs."""
    from testbed.calibration.calibrate import calibrate, calibrate_power
    from testbed.cli.summary import print_calibration
    from testbed.model.results import CalibrationResult

    metered = meter is not None or bool(reading)
    if (metered and only is not None) or (meter is not None and reading):
        raise InputError("--only, --meter and --reading are separate jobs. Give one at a time.")
    if seconds is not None and meter is None:
        raise InputError("--seconds is the time for the tones of --meter. Add --meter RADIO:PORT.")
    steps = None if only is None else [word.strip().lower() for word in only.split(",")]
    settings: dict[str, Any] = {
        "bits": None if bits is None else options.parse_bits(bits),
        "quantizer": quantizer,
        "seed": seed,
        "radios": radios,
        "impairments": impairments,
    }
    if wiring:
        return _show_wiring(bench, steps, plans, metered, settings, as_json)
    settings |= {"out": out, "plans": plans}
    if metered:
        ask = _ask if sys.stdin and sys.stdin.isatty() else None
        read = _readings(reading or [])
        result = calibrate_power(
            bench, hold=meter, readings=read, ask=ask, hold_s=seconds, progress=_say, **settings
        )
    else:
        with progress() as say:
            result = calibrate(bench, only=steps, progress=say, **settings)
    from testbed.report.calibration import write_calibration_report

    assert result.folder is not None
    report = write_calibration_report(result.folder)
    typed = CalibrationResult.model_validate(result)
    print_json(result) if as_json else print_calibration(typed)
    if meter is not None and not typed.results:
        _say(f"Enter the two readings with --reading {meter}=DBM,DBM in place of --meter.")
    typer.echo(f"Report: {report}", err=as_json)
    if typed.passed is False:
        _say("testbed: a check failed, and runs ignore its record. The report shows which.")
        raise typer.Exit(1)


def _say(text: str) -> None:
    typer.echo(text, err=True)


def _ask(prompt: str) -> float:
    from testbed.calibration.meter import parse_dbm

    while True:
        typer.echo(f"{prompt}: ", nl=False, err=True)
        if not (line := sys.stdin.readline()):
            raise InputError("the input ended before the meter's reading. Start again.")
        try:
            return parse_dbm(line)
        except InputError as error:
            _say(str(error))


def _readings(entries: list[str]) -> dict[str, list[float]]:
    from testbed.calibration.meter import parse_dbm

    read = {}
    for entry in entries:
        port, _, values = entry.rpartition("=")
        if not port or port in read:
            raise InputError(f"--reading {entry}: give each port once, as a:1=-15.3,-25.2.")
        read[port] = [parse_dbm(word) for word in values.split(";" if ";" in values else ",")]
    return read


def _show_wiring(
    bench: str,
    steps: list[str] | None,
    folder: Path | None,
    metered: bool,
    settings: dict[str, Any],
    as_json: bool,
) -> None:
    import textwrap

    from testbed.calibration.calibrate import bench_to_calibrate, chosen_plans
    from testbed.calibration.plans import load_plans

    plans, skipped = chosen_plans(bench_to_calibrate(bench, **settings), steps, folder)
    if metered:
        plans, skipped = [load_plans(folder)["power"]], []
    if as_json:
        return print_json(
            {"plans": {p.kind: p.summary().model_dump() for p in plans}, "skipped": skipped}
        )
    for plan in plans:
        print(f"{plan.title} ({plan.kind})")
        print(textwrap.fill(plan.wiring, 96, initial_indent="  ", subsequent_indent="  "), "\n")
    for line in skipped:
        print(f"Note: {line}")
