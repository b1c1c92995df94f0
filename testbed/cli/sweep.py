"""`testbed sweep`."""

from typing import Annotated, Any

import typer

from testbed.cli import channel_options, options
from testbed.cli.output import print_json, print_table, progress
from testbed.cli.run import given_channel

_SHOWN = 24


def _list(name: str, text: str) -> Any:
    return typer.Option(name, metavar="LIST", help=text)


def command(
    bench: options.Bench,
    bits: Annotated[str | None, _list("--bits", "Converter bits: 2,3,inf or 1-4.")] = None,
    target_db: Annotated[str | None, _list("--target-db", "Targets in dB: 0,5,max.")] = None,
    method: Annotated[str | None, _list("--method", "Methods: optimal,zf,mine:solver.")] = None,
    seed: Annotated[str | None, _list("--seed", "Seeds: 1,2 or 0-99.")] = None,
    antennas: Annotated[str | None, _list("--antennas", "Antennas a station: 2,4,8.")] = None,
    solver_only: Annotated[
        bool, typer.Option("--solver-only", help="No radios: the solver on the modelled channel.")
    ] = False,
    quantizer: options.Quantizer = None,
    ignore_quantization: options.IgnoreQuantization = False,
    rounds: options.Rounds = None,
    radios: options.Radios = None,
    impairments: options.Impairments = None,
    channel: options.Channel = None,
    var: channel_options.Var = None,
    axes: channel_options.Axes = None,
    select: channel_options.Slice = None,
    cells: channel_options.Cells = None,
    snr_db: channel_options.SnrDb = None,
    workers: options.Workers = None,
    scheduler: Annotated[
        str | None,
        typer.Option("--scheduler", metavar="ADDRESS", help="A Dask scheduler: tcp://HOST:PORT."),
    ] = None,
    out: options.Out = None,
    resume: options.Resume = False,
    as_json: options.Json = False,
) -> None:
    """Run every combination of the lists, into one table and a page of plots."""
    from testbed.records.sweep import TABLE
    from testbed.study.sweep.plan import Request, parse_grid
    from testbed.study.sweep.run import run_sweep

    given = given_channel(channel, var=var, axes=axes, select=select, cells=cells, snr_db=snr_db)
    grid = parse_grid(antennas=antennas, bits=bits, method=method, target_db=target_db, seed=seed)
    shared = {"quantizer": quantizer, "ignore_quantization": ignore_quantization or None}
    settings = {**shared, "rounds": rounds, "radios": radios, "impairments": impairments}
    request = Request(grid, solver_only, {k: v for k, v in settings.items() if v is not None})
    with progress() as say:
        sweep = run_sweep(
            bench,
            request,
            say,
            channel=given,
            out=out,
            resume=resume,
            workers=workers,
            scheduler=scheduler,
        )
        say("Drawing the report")
        from testbed.report.sweep import describe, overview, write_sweep_report

        report = write_sweep_report(sweep)
    if as_json:
        return print_json(sweep.as_json(report))
    rows = overview(sweep)
    print(describe(sweep))
    print_table("", list(rows[0]), [list(row.values()) for row in rows[:_SHOWN]])
    if len(rows) > _SHOWN:
        print(f"The report has the other {len(rows) - _SHOWN} rows.")
    print("Points:", ", ".join(f"{n} {status}" for status, n in sweep.counts().items() if n))
    for number, message in list(sweep.failures().items())[:1]:
        print(f"Point {number} failed: {message}\n--resume tries failures again.")
    print(f"Table: {sweep.folder / TABLE}\nReport: {report}")
