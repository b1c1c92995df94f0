"""`testbed run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from testbed.cli import channel_options, options
from testbed.cli.output import print_json, progress
from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed.control.preparation import GivenChannel

Sounding = Annotated[
    str | None,
    typer.Option(metavar="quantized|full", help="Whether pilots pass the b-bit converters."),
]
Downlink = Annotated[
    str | None,
    typer.Option(
        metavar="sounded|reciprocal|uncalibrated", help="Where the downlink channel comes from."
    ),
]


def command(
    bench: options.Bench,
    bits: options.Bits = None,
    target_db: options.Target = None,
    quantizer: options.Quantizer = None,
    method: options.Method = None,
    ignore_quantization: options.IgnoreQuantization = False,
    rounds: options.Rounds = None,
    seed: options.Seed = None,
    sounding: Sounding = None,
    downlink: Downlink = None,
    radios: options.Radios = None,
    impairments: options.Impairments = None,
    channel: options.Channel = None,
    var: channel_options.Var = None,
    axes: channel_options.Axes = None,
    select: channel_options.Slice = None,
    cells: channel_options.Cells = None,
    snr_db: channel_options.SnrDb = None,
    out: options.Out = None,
    resume: options.Resume = False,
    as_json: options.Json = False,
) -> None:
    """Sound, solve, push the weights, measure and record."""
    from testbed.cli.summary import print_result
    from testbed.control.session import run

    given = given_channel(channel, var=var, axes=axes, select=select, cells=cells, snr_db=snr_db)
    with progress() as say:
        result = run(
            bench,
            out=out,
            resume=resume,
            channel=given,
            progress=say,
            bits=None if bits is None else options.parse_bits(bits),
            target_db=None if target_db is None else options.parse_target(target_db),
            quantizer=quantizer,
            method=method,
            ignore_quantization=ignore_quantization or None,
            rounds=rounds,
            seed=seed,
            sounding=sounding,
            downlink=downlink,
            radios=radios,
            impairments=impairments,
        )
        say("Drawing the report")
        from testbed.report.run import write_report

        assert result.folder is not None
        report = write_report(result.folder)
    (print_json if as_json else print_result)(result)
    typer.echo(f"Report: {report}", err=as_json)


def given_channel(path: Path | None, **layout: Any) -> "GivenChannel | None":
    """Read --channel with the options that describe its file."""
    from testbed.control.preparation import GivenChannel

    if path is None and any(value is not None for value in layout.values()):
        raise InputError("--var, --axes, --slice, --cells and --snr-db describe a --channel file.")
    return None if path is None else GivenChannel.of(path, **layout)
