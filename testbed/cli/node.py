"""`testbed node`: serves one radio to a controller."""

from typing import Annotated

import typer

from testbed.cli import options


def command(
    bench: options.Bench,
    name: Annotated[str, typer.Argument(metavar="NAME", help="The radio's name in the bench.")],
    listen: Annotated[
        str | None,
        typer.Option("--listen", metavar="HOST:PORT", help="Listen here, not at its endpoint."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Serve one radio to a controller on this host or another, until stopped."""
    import json
    import logging

    from testbed.bench.load import load_bench
    from testbed.node.radios import radios_named
    from testbed.node.service import serve_node

    loaded = load_bench(bench)
    (spec,) = radios_named(loaded, [name])
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    logging.getLogger("testbed.node").setLevel(logging.INFO)

    def ready(endpoint: str) -> None:
        keyed, ceiling_dbm = loaded.bus.keys is not None, loaded.ceiling_dbm(spec)
        line = (
            f'Node "{name}" ({loaded.radios}, at most {ceiling_dbm:g} dBm) listens at {endpoint} '
            f"for {'allowed keys' if keyed else 'any program on this host'}. Ctrl-C stops it."
        )
        facts = {"name": name, "endpoint": endpoint, "keys": keyed, "max_power_dbm": ceiling_dbm}
        print(json.dumps(facts) if as_json else line, flush=True)

    serve_node(loaded, spec, listen, ready)
