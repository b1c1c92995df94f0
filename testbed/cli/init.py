"""`testbed init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import options
from testbed.cli.output import print_json


def command(
    name: Annotated[
        str, typer.Argument(metavar="NAME", help="The bench to start from: pluto, lab or paper.")
    ],
    place: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder for it, or a name ending in .toml.")
    ] = Path(),
    as_json: options.Json = False,
) -> None:
    """Write a commented bench.toml to edit."""
    from testbed.bench.load import write_template

    path = write_template(name, place)
    if as_json:
        print_json({"bench": str(path)})
    else:
        print(f"Wrote {path}. Edit it, then: testbed run {shlex.quote(str(path))}")
