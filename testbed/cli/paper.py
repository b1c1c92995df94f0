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
    from testbed.records.files import new_folder
    from testbed.records.lock import lock_folder
    from testbed.study.paper.run import compute_paper, store_paper
    from testbed.study.paper.scenario import Scope
    from testbed.study.sweep.pool import worker_count

    scope, count = Scope.of(seed or 0, drops, quick=quick), worker_count(workers)
    folder = new_folder(out, "paper")
    with lock_folder(folder), progress() as say:
        say(f"Computing the figures, into {folder}")
        paper = compute_paper(scope, count, say)
        store_paper(paper, folder)
        say("Drawing the report")
        from testbed.report.paper import write_paper_report
        from testbed.report.paper_claims import claims

        report = write_paper_report(paper, folder)
    if as_json:
        print_json({**paper.result, "folder": str(folder), "report": str(report)})
        return
    print(f"What the paper says, and what we find (drops a point: {scope.drops}).\n")
    for claim, finding in claims(paper):
        print(f"{claim}.\n    {finding}")
    print(f"\nFigures and data: {folder / 'figures'}\nReport: {report}")
