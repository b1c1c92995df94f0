"""`testbed run`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from testbed.cli import channel_options, options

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
    from testbed.control.preparation import GivenChannel
    from testbed.errors import InputError

    layout = {"var": var, "axes": axes, "select": select, "cells": cells, "snr_db": snr_db}
    if channel is None and any(value is not None for value in layout.values()):
        raise InputError("--var, --axes, --slice, --cells and --snr-db describe a --channel file.")
    run_and_show(
        bench,
        out,
        as_json,
        resume=resume,
        channel=channel and GivenChannel.of(channel, **layout),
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


def run_and_show(bench: str, out: Path | None, as_json: bool, **settings: Any) -> None:
    from testbed.cli.output import print_json, progress
    from testbed.cli.summary import print_result
    from testbed.control.session import run

    with progress() as say:
        result = run(bench, out=out, progress=say, **settings)
        say("Drawing the report")
        from testbed.report.run import write_report

        assert result.folder is not None
        report = write_report(result.folder)
    if as_json:
        typer.echo(f"Report: {report}", err=True)
        print_json(result)
    else:
        print_result(result)
        print(f"Report: {report}")
