"""Child processes that run one of the testbed's modules, and end with their parent.

A child that needs settings reads them as one line of JSON on its standard input, and replies with
one line on its standard output.
"""

import json
import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from testbed import errors

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
_WATCH_S = 0.2


def start_module(module: str, *arguments: str, isolated: bool = True) -> subprocess.Popen[bytes]:
    """Run one of our modules in a process that the terminal's signals do not reach, with pipes.

    Only a child that is not `isolated` shares this process's `sys.path` and its Windows console.
    """
    if isolated:
        # The child must import this very package, whether or not it is installed.
        path = list(filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parents[1])]))
        # When a console is closed, Windows ends every process that shares it.
        windows_flag = "CREATE_NO_WINDOW"
    else:
        path, windows_flag = sys.path, "CREATE_NEW_PROCESS_GROUP"
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],  # -P: the user's files shadow no module
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, **_ONE_THREAD, "PYTHONPATH": os.pathsep.join(path)},
        # Ctrl-Z freezes a whole process group, and a frozen node cannot mute.
        start_new_session=True,
        creationflags=getattr(subprocess, windows_flag, 0),
    )


def kill(child: subprocess.Popen[bytes]) -> None:
    """Kill a child, close its pipes and wait until it has gone."""
    child.kill()
    with suppress(OSError), child:
        pass


def send_settings(child: subprocess.Popen[bytes], **settings: object) -> dict[str, Any]:
    """Send a child its settings and return its reply, which is empty if the child died first."""
    assert child.stdin is not None and child.stdout is not None
    with suppress(ValueError, OSError):
        child.stdin.write(json.dumps({**settings, "parent": os.getpid()}).encode() + b"\n")
        child.stdin.flush()
        for line in child.stdout:
            if line.startswith(b'{"reply"'):  # a library may have printed something first
                return dict(json.loads(line)["reply"])
    return {}


def raise_if_failed(reply: dict[str, Any]) -> None:
    """Raise the error that a child's reply reports, if it reports one."""
    if "error" in reply:
        raise getattr(errors, reply["kind"], errors.BusError)(reply["error"])


def read_settings() -> dict[str, Any]:
    """In a child, return its settings. Exit if the parent gave up before it sent them."""
    try:
        return dict(json.loads(sys.stdin.buffer.readline()))
    except ValueError:
        sys.exit()


def send_reply(**fields: object) -> None:
    """In a child, reply to the parent."""
    with suppress(OSError):
        os.write(sys.stdout.fileno(), json.dumps({"reply": fields}).encode() + b"\n")


def send_failure(error: errors.Error) -> None:
    """In a child, reply with an error, which `raise_if_failed` raises in the parent."""
    send_reply(error=str(error), kind=type(error).__name__)


def wait_until_dismissed(parent_pid: int) -> None:
    """In a child, wait until more input arrives, the input ends or the parent has gone."""
    reader = threading.Thread(target=os.read, args=(sys.stdin.fileno(), 1), daemon=True)
    reader.start()
    # The input ends when the parent dies, unless a fork of the parent still holds the pipe.
    while reader.is_alive() and (os.name != "posix" or os.getppid() == parent_pid):
        reader.join(_WATCH_S)
