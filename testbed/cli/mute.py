"""`testbed mute`: silences a bench's radios."""

from typing import Annotated

import typer

from testbed.cli import options
from testbed.cli.output import print_json
from testbed.errors import InputError, RadioError


def command(
    bench: options.Bench,
    names: Annotated[
        list[str] | None, typer.Argument(metavar="NAME", help="Only these radios.")
    ] = None,
    direct: Annotated[
        bool, typer.Option("--direct", help="On a node's own host: go past the node, to the uri.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Silence a bench's radios, whoever is using them. A run that uses them ends."""
    from testbed.bench.load import load_bench
    from testbed.bus.endpoints import radios_named
    from testbed.node.silence import mute_radios

    # A bench that is unsafe to run still has to be muted.
    loaded = load_bench(bench, check=False)
    specs = radios_named(loaded, names) if names else list(loaded.all_radios)
    if direct and not names and any(spec.endpoint for spec in specs):
        raise InputError("--direct needs the names of the radios that are on this host.")
    real = any(spec.uri or spec.endpoint for spec in loaded.all_radios)
    problems = mute_radios(loaded, specs, direct=direct) if real else {}
    muted = [name for name, problem in problems.items() if not problem]
    if len(muted) < len(problems):
        failed = [f'"{name}" is NOT muted: {why}' for name, why in problems.items() if why]
        done = f"Muted: {', '.join(muted)}. " if muted else ""
        raise RadioError("\n".join([*failed, f"{done}Switch off what cannot be reached."]))
    if as_json:
        print_json({"status": "complete", "muted": muted})
    else:
        print(f"Muted: {', '.join(muted)}." if real else "This bench has no real radios to mute.")
