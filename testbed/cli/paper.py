"""`testbed paper`."""

from typing import Annotated

import typer

from testbed.cli import options
from testbed.cli.output import print_json, progress


def command(
    quick: Annotated[
        bool, typer.Option("--quick", help="A first look: 7 drops, and fewer targets and depths.")
    ] = False,
    drops: Annotated[
        int | None, typer.Option("--drops", metavar="N", help="Drops a point; by default 100.")
    ] = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Redraw the paper's figures, and test its model against real quantisers."""
    from testbed.study.paper.run import run_paper
    from testbed.study.paper.scenario import Scope

    scope = Scope.of(seed or 0, drops, quick=quick)
    with progress() as say:
        paper = run_paper(scope, workers, out, say)
        say("Drawing the report")
        from testbed.report.paper import claims, write_paper_report

        report = write_paper_report(paper)
    if as_json:
        print_json({**paper.as_json(), "folder": str(paper.folder), "report": str(report)})
        return
    print(f"What the paper says, and what we find (drops a point: {scope.drops}).\n")
    for claim, finding in claims(paper):
        print(f"{claim}.\n    {finding}")
    print(f"\nFigures and data: {paper.folder / 'figures'}\nReport: {report}")
