"""`testbed init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import options
from testbed.cli.output import print_json
from testbed.errors import InputError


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
    from testbed.bench.builtin import template

    text = template(name)
    path = place if place.suffix.lower() == ".toml" and not place.is_dir() else place / "bench.toml"
    if blocker := next((part for part in path.parents if part.is_file()), None):
        raise InputError(f"{blocker} is a file. Give a folder for the bench to go in.")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists, and is never overwritten. Give another name.") from None
    if as_json:
        print_json({"bench": str(path)})
    else:
        print(f"Wrote {path}. Edit it, then: testbed run {shlex.quote(str(path))}")
