"""`testbed mute`: silences a bench's radios."""

from typing import Annotated

import typer

from testbed.cli import options
from testbed.cli.output import print_json


def command(
    bench: options.Bench,
    names: Annotated[
        list[str] | None, typer.Argument(metavar="NAME", help="Only these radios.")
    ] = None,
    direct: Annotated[
        bool,
        typer.Option("--direct", help="On a node's own host: bypass the node, and use the uri."),
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Silence a bench's radios, whoever is using them. A run that uses them ends."""
    from testbed.bench.load import load_bench
    from testbed.node.radios import mute_bench

    # A bench that is unsafe to run still has to be muted.
    muted = mute_bench(load_bench(bench, check=False), names or (), direct=direct)
    if as_json:
        print_json({"status": "complete", "muted": muted})
    else:
        print(f"Muted: {', '.join(muted)}." if muted else "This bench has no real radios to mute.")
