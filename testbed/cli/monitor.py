"""`testbed monitor`: a live view of a running bench."""

import json
import sys
import time
from collections.abc import Iterable
from itertools import takewhile
from typing import Annotated, Any

import typer

from testbed.cli import options
from testbed.cli.output import reader_left

_QUIET_S = 2.0
_DRAW_S = 0.1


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
    from testbed.bus.subscriber import follow

    def say(text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    with closing(follow(load_bench(bench, check=False), pid, wait, say)) as followed:
        events = takewhile(lambda _: not reader_left(sys.stdout), followed)
        if as_json:
            for event in filter(None, events):
                print(json.dumps(event), flush=True)
        else:
            _show(events)


def _show(events: Iterable[dict[str, Any] | None]) -> None:
    from rich.console import Console
    from rich.live import Live

    from testbed.report.monitor import View

    view, heard_at, drawn_at = View(), None, 0.0
    console = Console(width=None if sys.stdout.isatty() else 120)
    with Live(console=console, auto_refresh=False, transient=True) as live:
        for event in events:
            now, before = time.monotonic(), view.round
            if event is not None:
                view.update(event)
                heard_at = now
            if not console.is_terminal:
                if view.round != before:
                    console.print(view.render(), "")
            elif now - drawn_at > _DRAW_S:
                quiet_s, drawn_at = now - (heard_at or now), now
                note = f"Nothing heard for {quiet_s:.0f} s." if quiet_s > _QUIET_S else ""
                live.update(view.render(note, console.height), refresh=True)
    console.print(view.render() if console.is_terminal else view.headline, markup=False)
