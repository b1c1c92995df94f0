"""The `testbed` command, which finds the subcommand and turns errors into exit statuses."""

import atexit
import json
import os
import pkgutil
import signal
import sys
from contextlib import suppress
from types import FrameType
from typing import NoReturn

import typer

from testbed import _interrupts
from testbed.cli.options import for_typer
from testbed.cli.output import guard_streams
from testbed.errors import Error, InfeasibleError, InputError

# Each is a function in a module of this package, in the order of --help. They import the rest of
# the testbed inside that function, so that --help stays quick.
_COMMANDS = """
    experiments:demo radios:init experiments:run solve:solve sound:sound recorded:replay
    recorded:report recorded:compare recorded:export calibrate:calibrate experiments:sweep
    experiments:paper doctor:doctor survey:survey radios:mute radios:firmware radios:emulate
    nodes:node nodes:keys nodes:monitor
"""
_INTERRUPTED = 130


def build_app() -> typer.Typer:
    """Return the Typer application, with every subcommand."""
    app = typer.Typer(
        help="Coordinated multi-cell MIMO with b-bit converters, on simulated or real radios. "
        "Start with `testbed demo`.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_root)
    for place in _COMMANDS.split():
        command = pkgutil.resolve_name(f"testbed.cli.{place}")
        # Without `short_help`, the list of commands cuts each summary off at the line's end.
        summary = command.__doc__
        app.command(command.__name__, help=summary, short_help=summary)(for_typer(command))
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("comp-testbed"))
        raise typer.Exit


def _root(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Print the version."
    ),
) -> None:
    # The matrices are small and the nodes run side by side, so BLAS threads only get in the way.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def _interrupt(number: int, frame: FrameType | None) -> NoReturn:
    raise KeyboardInterrupt


def _fail(
    error: BaseException, message: str, status: int, *, printed: bool = False, **details: object
) -> NoReturn:
    """Print a message with the error's notes, also as JSON for --json, and exit."""
    message = "\n".join([message, *getattr(error, "__notes__", ())])
    if not printed:
        with suppress(OSError):
            print(f"testbed: {message}", file=sys.stderr)
    if "--json" in sys.argv:
        report = {"status": "error", "error": message, "exit_status": status, **details}
        with suppress(OSError):
            print(json.dumps(report))
    sys.exit(status)


def main() -> None:
    """Run the command line, and exit with the status of whatever error ends it."""
    guard_streams()
    # Termination and a closed terminal unwind like Ctrl-C, so that the radios are muted.
    signal.signal(signal.SIGTERM, _interrupt)
    if hasattr(signal, "SIGBREAK"):
        signal.signal(signal.SIGBREAK, _interrupt)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        signal.signal(signal.SIGHUP, _interrupt)
    with _interrupts.allowed():  # This merges a repeated Ctrl-C into the first.
        try:
            _run_command()
        finally:
            # The exit status is settled, and other exit handlers may still have a radio to mute.
            for number in _interrupts.STOP_SIGNALS:
                atexit.register(signal.signal, number, signal.SIG_IGN)


def _run_command() -> None:
    try:
        build_app()(prog_name="testbed")
    except InfeasibleError as error:
        limit = error.max_target_db if abs(error.max_target_db) < float("inf") else None
        _fail(error, str(error), error.exit_status, max_target_db=limit, binding=error.binding)
    except Error as error:
        _fail(error, str(error), error.exit_status)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        cure = "Check the path, its permissions and the free space."
        _fail(error, f"{where}{error.strerror or error}. {cure}", 1)
    except MemoryError as error:
        cure = "Use fewer radios, antennas or symbols, or a part of the file."
        _fail(error, f"there is not enough memory. {cure}", 1)
    except KeyboardInterrupt as stop:
        _fail(stop, "interrupted.", _INTERRUPTED)
    except SystemExit as stop:
        # Typer exits by itself on Ctrl-C, in silence, and on a usage error, which it prints.
        cause = stop.__context__
        if stop.code == _INTERRUPTED:
            _fail((cause and cause.__cause__) or stop, "interrupted.", _INTERRUPTED)
        if cause is not None and hasattr(cause, "format_message"):
            _fail(cause, cause.format_message(), InputError.exit_status, printed=True)
        raise
