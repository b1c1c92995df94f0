"""One writer per folder. The system holds the lock, so it ends with the process."""

import sys
from pathlib import Path
from typing import BinaryIO

from testbed.errors import InputError
from testbed.records.files import LOCK, storing


def lock_folder(folder: Path) -> BinaryIO:
    """The lock, which lasts until it is closed."""
    with storing(folder):
        file = (folder / LOCK).open("ab")
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        file.close()
        raise InputError(
            f"{folder} is being written by another process. Wait for it, or stop it."
        ) from None
    except OSError:
        pass  # a network share without locks can still hold a run
    return file
