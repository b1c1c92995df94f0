"""Printing. Results go to standard output, and progress to standard error."""

import io
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any, TextIO


def print_json(value: object) -> None:
    """Print strict JSON, which has no NaN or infinity: those become null."""
    from testbed.model.stored import plain

    print(json.dumps(plain(value), indent=2, allow_nan=False))


def print_answer(as_json: bool, text: str, **facts: object) -> None:
    """Print `text`, or for --json the `facts` as one object."""
    if as_json:
        print_json(facts)
    else:
        print(text)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table whose cells stay plain text, whatever a user named things."""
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


def say(text: str) -> None:
    """Print a line on standard error, apart from the results."""
    print(text, file=sys.stderr, flush=True)


def _print_progress(text: str) -> None:
    say(text)
    if reader_left(sys.stderr):
        # Stop as for a closed terminal, so that radios do not send with nobody watching.
        raise KeyboardInterrupt


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Yield a function that shows what is happening: a spinner on a terminal, else lines.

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


class _TolerantFile(io.FileIO):
    """A file that drops all writes after one fails. A closed pipe, as from `head`, is no error."""

    gone = False

    def write(self, data: Any) -> int:
        if not self.gone:
            try:
                return super().write(data)
            except OSError as error:
                self.gone = True
                if not isinstance(error, BrokenPipeError):
                    raise
        return len(data)


def guard_streams() -> None:
    """Make standard output and error survive a closed pipe and characters they cannot encode."""
    sys.stdout, sys.stderr = _guarded(sys.stdout), _guarded(sys.stderr)


def reader_left(stream: TextIO) -> bool:
    """Return whether a write to a guarded stream has failed, as when its pipe was closed."""
    raw = getattr(getattr(stream, "buffer", None), "raw", None)
    return isinstance(raw, _TolerantFile) and raw.gone


def _guarded(stream: TextIO | None) -> TextIO:
    if stream is None:
        return io.TextIOWrapper(io.FileIO(os.devnull, "w"), "utf-8", "ignore")
    # Names may hold characters that the locale's encoding lacks.
    errors = "backslashreplace"
    if stream.isatty() and isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors=errors)
        return stream
    outlet = io.BufferedWriter(_TolerantFile(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(outlet, stream.encoding, errors, line_buffering=True)
