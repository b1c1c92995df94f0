"""The commands for a bench that spans processes and hosts: `node`, `keys` and `monitor`."""

import json
import logging
import sys
import time
from collections.abc import Generator
from contextlib import closing, suppress
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING

from testbed.cli.output import print_json, reader_left, say
from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed.bus.events import Received
    from testbed.report.monitor import View

_NEXT_RUN_S = 0.2  # the pause before looking for the next run


def node(bench: str, name: str, listen: str | None = None, as_json: bool = False) -> None:
    """Serve one radio to a controller on this host or another, until stopped."""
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


def keys(
    folder: Path | None = None,
    out: Path | None = None,
    name: str | None = None,
    as_json: bool = False,
) -> None:
    """Make the keys for nodes on other hosts. Existing keys are kept."""
    from testbed.bus.keys import make_keys

    if out and folder and out != folder:
        raise InputError(f"{folder} and --out {out} both say where the keys go. Give one.")
    folder = out or folder or Path("keys")
    made = make_keys(folder, name)
    if as_json:
        return print_json({"folder": folder, "made": made})
    print("\n".join(f"Made {path}" for path in made) or f"{folder} already has its keys.")
    nodes_too = (folder / "node.key_secret").exists()
    print(
        f'\nIn the bench file, under [bus], set keys = "{folder.as_posix()}" (from that file).\n'
        f"Copy {'node.key_secret and ' if nodes_too else ''}allowed/ into the same folder on each "
        "node's host, keeping the file modes.\ncontroller.key_secret stays on this host."
    )


def monitor(
    bench: str,
    pid: int | None = None,
    wait: float | None = None,
    web: bool = False,
    port: int | None = None,
    as_json: bool = False,
) -> None:
    """Watch a running bench: its nodes, their levels, and SINR against target."""
    from testbed.bench.load import load_bench
    from testbed.bus.events import RunKilled, follow
    from testbed.report.monitor import View

    loaded, view = load_bench(bench, check=False), None if as_json else View()
    if not web:
        if port is not None:
            raise InputError("--port is that of the page. Add --web.")
        return _print_events(follow(loaded, pid, wait, say), view)
    from testbed.report.live.server import serving

    with serving(loaded, pid, port or 0) as url, suppress(KeyboardInterrupt):
        print(json.dumps({"url": url}) if as_json else f"Live page: {url}", flush=True)
        with suppress(RunKilled):  # the page says so, and stays
            _print_events(follow(loaded, pid, wait, say), view)
        say("The page stays, and follows the next run too. Ctrl-C stops it.")
        while True:
            time.sleep(_NEXT_RUN_S)
            if view is not None:  # The JSON is that of one run.
                with suppress(RunKilled):
                    _print_events(follow(loaded, pid, None, lambda _: None), view)


def _print_events(followed: "Generator[Received | None, None, None]", view: "View | None") -> None:
    """Draw one run's events in `view`, or without one print them as JSON."""
    from testbed.report.monitor import show_live

    with closing(followed):
        events = takewhile(lambda _: not reader_left(sys.stdout), followed)
        if view is None:
            for received in filter(None, events):
                print(received.line, flush=True)
        else:
            show_live((received.event if received else None for received in events), view)
