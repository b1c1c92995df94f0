"""`testbed calibrate`."""

import sys
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from testbed.cli.options import Given
from testbed.cli.output import print_json, progress, say
from testbed.errors import InputError


def calibrate(
    bench: str,
    only: str | None = None,
    plans: Path | None = None,
    wiring: bool = False,
    meter: str | None = None,
    seconds: float | None = None,
    reading: list[str] | None = None,
    *,
    settings: Annotated[Given, "bits quantizer seed radios impairments"],
    out: Path | None = None,
    as_json: bool = False,
) -> None:
    """Measure the radios, check each result, and keep records for later runs."""
    from testbed.calibration import calibrate as procedures
    from testbed.cli.summary import print_calibration
    from testbed.model.results import CalibrationResult

    metered = meter is not None or bool(reading)
    if (metered and only is not None) or (meter is not None and reading):
        raise InputError("--only, --meter and --reading are separate jobs. Give one at a time.")
    if seconds is not None and meter is None:
        raise InputError("--seconds is the time for the tones of --meter. Add --meter RADIO:PORT.")
    steps = None if only is None else [word.strip().lower() for word in only.split(",")]
    if wiring:
        return _show_wiring(bench, steps, plans, metered, settings, as_json)
    settings |= {"out": out, "plans": plans}
    if metered:
        ask = _ask_reading if sys.stdin and sys.stdin.isatty() else None
        read = _parse_readings(reading or [])
        result = procedures.calibrate_power(
            bench, hold=meter, readings=read, ask=ask, hold_s=seconds, progress=say, **settings
        )
    else:
        with progress() as show:
            result = procedures.calibrate(bench, only=steps, progress=show, **settings)
    from testbed.report.calibration import write_calibration_report

    assert result.folder is not None
    report = write_calibration_report(result.folder)
    typed = CalibrationResult.model_validate(result)
    if as_json:
        print_json(result)
    else:
        print_calibration(typed)
    if meter is not None and not typed.results:
        say(f"Enter the two readings with --reading {meter}=DBM,DBM in place of --meter.")
    typer.echo(f"Report: {report}", err=as_json)
    if typed.passed is False:
        say("testbed: a check failed, and runs ignore its record. The report shows which.")
        raise typer.Exit(1)


def _ask_reading(prompt: str) -> float:
    from testbed.calibration.meter import parse_dbm

    while True:
        typer.echo(f"{prompt}: ", nl=False, err=True)
        if not (line := sys.stdin.readline()):
            raise InputError("the input ended before the meter's reading. Start again.")
        try:
            return parse_dbm(line)
        except InputError as error:
            say(str(error))


def _parse_readings(entries: list[str]) -> dict[str, list[float]]:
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
    settings: Given,
    as_json: bool,
) -> None:
    from testbed.calibration.calibrate import bench_to_calibrate, chosen_plans
    from testbed.calibration.procedure import load_plans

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
