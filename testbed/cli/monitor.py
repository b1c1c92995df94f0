"""`testbed monitor`: a live view of a running bench."""

import sys
from itertools import takewhile
from typing import Annotated

import typer

from testbed.cli import options
from testbed.cli.output import reader_left


def command(
    bench: options.Bench,
    pid: Annotated[
        int | None, typer.Option("--pid", metavar="N", help="Watch the run in this process.")
    ] = None,
    wait: Annotated[
        float | None,
        typer.Option("--wait", metavar="S", help="Give up if no run starts within S seconds."),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print each event as one line of JSON instead.")
    ] = False,
) -> None:
    """Watch a running bench: its nodes, their levels, and SINR against target."""
    from contextlib import closing

    from testbed.bench.load import load_bench
    from testbed.bus.events import follow

    def say(text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    with closing(follow(load_bench(bench, check=False), pid, wait, say)) as followed:
        events = takewhile(lambda _: not reader_left(sys.stdout), followed)
        if as_json:
            for received in filter(None, events):
                print(received.line, flush=True)
        else:
            from testbed.report.monitor import show_live

            show_live(received.event if received else None for received in events)
