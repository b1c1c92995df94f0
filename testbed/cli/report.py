"""`testbed report`."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import options
from testbed.cli.output import print_json


def command(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run's or a calibration's folder.")],
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Write report.html and its figures, into the run's folder or into --out."""
    from testbed.records.files import new_folder
    from testbed.records.run import open_run
    from testbed.report.calibration import write_calibration_report
    from testbed.report.run import write_report

    opened = open_run(run)
    folder = opened.folder
    if out is not None and out.resolve() != folder.resolve():
        new_folder(out, "report")
    path = (write_report if opened.kind == "run" else write_calibration_report)(folder, out)
    if json:
        print_json({"report": str(path)})
    else:
        print(path)
