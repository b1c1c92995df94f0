"""`testbed init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import options
from testbed.cli.output import print_json
from testbed.errors import InputError


def command(
    name: Annotated[str, typer.Argument(help="The bench to start from: pluto, lab or paper.")],
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write it.")] = Path(),
    as_json: options.Json = False,
) -> None:
    """Write a commented bench.toml to edit."""
    from testbed.bench.builtin import template

    text, path = template(name), folder / "bench.toml"
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for bench.toml to go in.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists, and is never overwritten. Give another folder.") from None
    if as_json:
        print_json({"bench": str(path)})
    else:
        print(f"Wrote {path}. Edit it, then: testbed run {shlex.quote(str(path))}")
