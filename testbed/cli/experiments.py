"""The commands that run experiments: `demo`, `run`, `sweep` and `paper`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import testbed
from testbed import _interrupts
from testbed.cli.options import Given, Layout
from testbed.cli.output import print_json, print_table, progress, say
from testbed.errors import InputError, explaining

if TYPE_CHECKING:
    from testbed.control.preparation import GivenChannel
    from testbed.records.result import Result

_EXPERIMENT = "bits target_db quantizer method ignore_quantization trim rounds seed"
_SIGNAL = "bandwidth_hz subcarriers objective modulation payload symbols"
_AIR = "added_noise_db radios impairments"
_MOST_ROWS = 24


def demo(
    settings: Annotated[Given, f"{_EXPERIMENT} compare {_SIGNAL} {_AIR}"],
    channel: Path | None = None,
    out: Path | None = None,
    resume: bool = False,
    live: bool = False,
    as_json: bool = False,
) -> None:
    """Run two simulated cells, show what coordination saves, and write a report."""
    result = _run("lab", settings, _given_channel(channel, {}), out, resume=resume, live=live)
    _finish(result, as_json, None if live else _showcase(result))


def run(
    bench: str,
    settings: Annotated[
        Given, f"{_EXPERIMENT} compare sounding downlink carrier_hz {_SIGNAL} {_AIR}"
    ],
    channel: Path | None = None,
    *,
    layout: Layout,
    out: Path | None = None,
    resume: bool = False,
    live: bool = False,
    as_json: bool = False,
) -> None:
    """Sound, solve, push the weights, measure and record."""
    given = _given_channel(channel, layout)
    _finish(_run(bench, settings, given, out, resume=resume, live=live), as_json)


def sweep(
    bench: str,
    bits: str | None = None,
    target_db: str | None = None,
    method: str | None = None,
    seed: str | None = None,
    antennas: str | None = None,
    solver_only: bool = False,
    *,
    settings: Annotated[Given, f"quantizer ignore_quantization trim rounds {_SIGNAL} {_AIR}"],
    channel: Path | None = None,
    layout: Layout,
    workers: int | None = None,
    scheduler: str | None = None,
    out: Path | None = None,
    resume: bool = False,
    as_json: bool = False,
) -> None:
    """Run every combination of the lists, into one table and a page of plots."""
    from testbed.records.sweep import TABLE, SweepResult
    from testbed.study.sweep.plan import Request, parse_grid
    from testbed.study.sweep.run import run_sweep

    given = _given_channel(channel, layout)
    grid = parse_grid(antennas=antennas, bits=bits, method=method, target_db=target_db, seed=seed)
    with progress() as show, explaining(given.reminder if given else ()):
        done = run_sweep(
            bench,
            Request(grid, solver_only, settings),
            show,
            channel=given,
            out=out,
            resume=resume,
            workers=workers,
            scheduler=scheduler,
        )
        show("Drawing the report")
        from testbed.report.sweep import describe, overview, write_sweep_report

        report = write_sweep_report(done.folder)
    if as_json:
        return print_json({**SweepResult(done), "report": report})
    rows = overview(done)
    print(describe(done))
    print_table("", list(rows[0]), [list(row.values()) for row in rows[:_MOST_ROWS]])
    if len(rows) > _MOST_ROWS:
        print(f"The report has the other {len(rows) - _MOST_ROWS} rows.")
    print("Points:", ", ".join(f"{n} {status}" for status, n in done.counts().items() if n))
    for number, message in list(done.failures().items())[:1]:
        print(f"Point {number} failed: {message}\n--resume tries failures again.")
    print(f"Table: {done.folder / TABLE}\nReport: {report}")


def paper(
    quick: bool = False,
    drops: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    out: Path | None = None,
    as_json: bool = False,
) -> None:
    """Redraw the paper's figures, and test its model against real quantisers."""
    from testbed.study.paper.claims import claims
    from testbed.study.paper.run import run_paper
    from testbed.study.paper.scenario import Scope

    scope = Scope.of(seed or 0, drops, quick=quick)
    with progress() as show:
        done = run_paper(scope, workers, out, show)
        show("Drawing the report")
        from testbed.report.paper import write_paper_report

        report = write_paper_report(done)
    if as_json:
        return print_json({**done.as_json(), "folder": done.folder, "report": report})
    print(f"What the paper says, and what we find (drops a point: {scope.drops}).\n")
    for claim in claims(done):
        print(f"{claim.says}\n    {claim.holds.capitalize()}. {claim.finding}")
    print(f"\nFigures and data: {done.folder / 'figures'}\nReport: {report}")


def _run(
    bench: str,
    settings: Given,
    given: "GivenChannel | None",
    out: Path | None,
    *,
    resume: bool,
    live: bool = False,
) -> "Result":
    # An interrupt within an import can be lost, or turn into an ImportError.
    with _interrupts.deferred(), progress() as show, explaining(given.reminder if given else ()):
        return testbed.run(
            bench, out=out, channel=given, progress=show, resume=resume, live=live, **settings
        )


def _showcase(demo: "Result") -> "Result":
    """Make the demo's second run, which compares methods. It is stored inside the first."""
    from testbed.report.run import SHOWCASE

    assert demo.folder is not None
    settings: Given = {"compare": "q-percell,zf,ignore-quantization", "modulation": "qpsk"}
    return _run(SHOWCASE, settings, None, demo.folder / SHOWCASE, resume=True)


def _finish(result: "Result", as_json: bool, showcase: "Result | None" = None) -> None:
    """Write a run's report, and print its result."""
    from testbed.cli.summary import print_compared, print_result
    from testbed.model.results import RunResult

    with _interrupts.deferred(), progress() as show:
        show("Drawing the report")
        from testbed.report.run import write_report

        assert result.folder is not None
        report = write_report(result.folder)
    if as_json:
        print_json(result)
    else:
        print_result(result)
        if showcase:
            print("\nThe same radios, with the users near the cells' border (`testbed run edge`):")
            print_compared(RunResult.model_validate(showcase))
    print(f"Report: {report}", file=sys.stderr if as_json else sys.stdout)


def _given_channel(path: Path | None, layout: Given) -> "GivenChannel | None":
    if path is None and layout:
        flags = "--var, --axes, --slice, --cells, --users-per-cell, --snr-db and --ports"
        raise InputError(f"{flags} describe a --channel file.")
    if path is None:
        return None
    from testbed.control.preparation import GivenChannel

    given = GivenChannel.of(path, **layout)
    say(given.read_as)
    return given
