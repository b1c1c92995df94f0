"""Printing: results on standard output, progress on standard error."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout

from testbed.cli.streams import reader_left

Progress = Callable[[str], None]


def print_json(value: object) -> None:
    """Strict JSON, which has no NaN or infinity: those become null."""
    print(json.dumps(_finite(value), indent=2, allow_nan=False))


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A table whose cells stay plain text, whatever a user named things."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(title=Text(title), title_justify="left", box=box.SIMPLE_HEAD)
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    Console(width=None if sys.stdout.isatty() else 160).print(table)


def _print_progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
    if reader_left(sys.stderr):
        # As with a closed terminal: radios do not go on sending with nobody watching.
        raise KeyboardInterrupt


@contextmanager
def progress() -> Iterator[Progress]:
    """Yields a function that shows what is happening: a spinner on a terminal, else lines.

    Meanwhile whatever else prints, such as a researcher's own solver, stays out of the results.
    """
    with redirect_stdout(sys.stderr):
        if not sys.stderr.isatty():
            yield _print_progress
            return
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("Starting") as status:
            yield lambda text: status.update(Text(text))
