"""`testbed keys`: makes the keys that a bench on several hosts needs."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import options
from testbed.cli.output import print_json
from testbed.errors import InputError


def command(
    folder: Annotated[
        Path | None, typer.Argument(metavar="DIR", help="Where the keys go; by default keys.")
    ] = None,
    out: options.Out = None,
    name: Annotated[
        str | None,
        typer.Option(
            "--name", metavar="NAME", help="This controller's name; by default the host's."
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Make the keys for nodes on other hosts. Existing keys are kept."""
    from testbed.bus.keys import make_keys

    if out and folder and out != folder:
        raise InputError(f"{folder} and --out {out} both say where the keys go. Give one.")
    folder = out or folder or Path("keys")
    made = make_keys(folder, name)
    if as_json:
        print_json({"folder": str(folder), "made": [str(path) for path in made]})
        return
    print("\n".join(f"Made {path}" for path in made) or f"{folder} already has its keys.")
    nodes_too = (folder / "node.key_secret").exists()
    print(
        f'\nIn the bench file, under [bus], set keys = "{folder.as_posix()}" (from that file).\n'
        f"Copy {'node.key_secret and ' if nodes_too else ''}allowed/ into the same folder on each "
        "node's host, keeping the file modes.\ncontroller.key_secret stays on this host."
    )
