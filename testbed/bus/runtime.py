"""The live runs and the radios in use, as one user's processes on one host tell each other.

Each run and each radio has a locked file in a private folder. The system releases a lock when its
process ends, even if that process is killed.
"""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Literal

from pydantic import BaseModel, ValidationError

from testbed.bus.links import Address, sender
from testbed.errors import BusError

_LOCKED_BYTE = 1 << 30  # This lies far past the text: Windows bars others from a locked byte.


class Running(BaseModel):
    """A live run's announcement, with the endpoints of its events and of its own nodes."""

    format: Literal[1] = 1
    run: str
    bench: str
    radios: tuple[str, ...]
    pid: int
    started_s: float
    events: str
    nodes: dict[str, Address]  # the run's own nodes, by their radio's URI


@contextmanager
def announce(running: Running) -> Iterator[Callable[[dict[str, Address]], None]]:
    """Let `monitor` and `mute` find a run, and yield a function that adds its own nodes.

    If that fails, the run goes on unannounced.
    """
    file: IO[str] | None = None

    def write(nodes: dict[str, Address]) -> None:
        if file is not None:
            with suppress(OSError):
                file.seek(0)  # The text only grows, so nothing of the old one is left.
                file.write(running.model_copy(update={"nodes": nodes}).model_dump_json())
                file.flush()

    with ExitStack() as stack:
        with suppress(OSError, BusError):
            runs()  # removes the files of dead runs
            path = _folder() / f"run-{running.run}.json"
            stack.callback(_remove, path)  # runs after the file is closed, as Windows requires
            file = stack.enter_context(_open(path))
            _lock(file)
            write(running.nodes)
        yield write


def runs() -> list[Running]:
    """Return this user's live runs on this host, the newest first."""
    found = []
    for path in _folder().glob("run-*.json"):
        with suppress(OSError, ValidationError):
            with path.open(encoding="utf-8") as file:
                text = file.read()  # empty until its run has locked it
                dead = text and _lock(file, shared=True)
            if dead:
                _remove(path)
            else:
                found.append(Running.model_validate_json(text))
    return sorted(found, key=lambda running: -running.started_s)


@contextmanager
def claim_radio(name: str, uri: str, holder: str | None = None) -> Iterator[None]:
    """Lock a radio's URI on this host, since two nodes on it would spoil each other's results."""
    digest = hashlib.sha256(uri.strip().lower().encode()).hexdigest()[:16]
    path = _folder() / f"radio-{digest}.lock"
    with _open(path) as file:
        if not _lock(file):
            raise BusError(
                f'radio "{name}" at {uri} is held by {file.read(300) or "another process"}. '
                "Wait, or stop that process."
            )
        file.truncate(0)
        file.write(holder or f"`testbed node`, run by {sender()}")
        file.flush()
        yield


def _folder() -> Path:
    named = os.environ.get("TESTBED_RUNTIME_DIR")
    if sys.platform == "win32":  # The temporary folder is already private there.
        folder = Path(named or Path(tempfile.gettempdir()) / "comp-testbed")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder
    # TMPDIR and XDG_RUNTIME_DIR will not do: they differ between a shell, a notebook and a service.
    folder = Path(named or f"/tmp/comp-testbed-{os.getuid()}")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise BusError(
            f"{folder} has to be private, since runs keep their keys there. Make it yours with "
            "mode 700, or name another folder in TESTBED_RUNTIME_DIR."
        )
    return folder


def _open(path: Path) -> IO[str]:
    return os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+", encoding="utf-8")


def _remove(path: Path) -> None:
    with suppress(OSError):  # If a reader has it open, the next call of `runs` removes it.
        path.unlink()


def _lock(file: IO[str], *, shared: bool = False) -> bool:
    """Lock a file until it is closed, and leave it readable. Return whether it was free."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(_LOCKED_BYTE)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    finally:
        file.seek(0)
    return True
