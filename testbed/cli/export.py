"""`testbed export`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import options
from testbed.cli.output import print_json


def command(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder.")],
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Write a run's results as CSV and MAT files, into RUN/export or into --out."""
    from testbed.records.export import export_run, left_out
    from testbed.records.files import new_folder
    from testbed.records.run import open_run

    opened = open_run(run)
    folder = opened.folder / "export" if out is None else new_folder(out, "export")
    files = [str(path) for path in export_run(opened, folder)]
    damaged = [str(path) for path in left_out(opened)]
    if not opened.complete:
        print(f"{opened.folder} is incomplete: these are its finished rounds.", file=sys.stderr)
    for name in damaged:
        print(f"{name} is damaged: what it held is left out.", file=sys.stderr)
    if json:
        print_json({"files": files, "rounds": len(opened.rounds), "damaged": damaged})
    else:
        print("\n".join(files))
