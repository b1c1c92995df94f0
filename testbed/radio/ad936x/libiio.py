"""Loading libiio, and keeping its own messages off the terminal."""

import ctypes.util
import os
import platform
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from testbed.errors import RadioError

_RELEASES = "github.com/analogdevicesinc/libiio/releases"
_INSTALL = {
    "win32": f"Run the Windows installer of release 0.24 to 0.26, from {_RELEASES}.",
    "darwin": f"Install the macOS package of release 0.24 to 0.26, from {_RELEASES}.",
    "linux": "On Debian or Ubuntu: `sudo apt install libiio0 libiio-utils libad9361-0`. Elsewhere, "
    "install release 0.24 to 0.26 of libiio.",
}


def load_libiio() -> Any:
    """Return the `iio` module, or raise RadioError if libiio is missing or not version 0.x."""
    install = _INSTALL.get(sys.platform, _INSTALL["linux"])
    try:
        import iio
    except ImportError:
        raise RadioError(
            "libiio's Python binding is not installed. Run `pip install 'pylibiio<1'`."
        ) from None
    except (AttributeError, OSError, TypeError):
        # The binding looks up every symbol on import, and so fails on any other library.
        library = ctypes.util.find_library("libiio.dll" if sys.platform == "win32" else "iio")
        if library is None:
            raise RadioError(
                f"libiio is not installed, and real or emulated radios need it. {install} "
                "`--radios simulated` works without it."
            ) from None
        raise RadioError(
            f"{library} does not match its Python binding: one of them is libiio 1.x, or the "
            f"library is older than 0.24. {install} Then run `pip install 'pylibiio<1'`."
        ) from None
    if iio.version[0] >= 1:
        raise RadioError(
            f"this is libiio {iio.version[0]}.{iio.version[1]}, with which pyadi-iio cuts "
            f"waveforms short and cannot stop a transmitter. {install} Then run "
            "`pip install 'pylibiio<1'`."
        )
    return iio


class _Stderr:
    """C's `stderr` variable. Python writes to the descriptor itself, and never through this."""

    def __init__(self, symbol: str) -> None:
        libc = ctypes.CDLL(None)
        libc.fopen.restype = ctypes.c_void_p
        self._variable = ctypes.c_void_p.in_dll(libc, symbol)
        self._terminal = self._variable.value
        self._nowhere = libc.fopen(os.fsencode(os.devnull), b"w") or self._terminal
        self._lock, self._hushed = threading.RLock(), 0

    def hush(self, change: int) -> None:
        with self._lock:
            self._hushed += change
            self._variable.value = self._nowhere if self._hushed else self._terminal


@cache
def _stderr() -> _Stderr | None:
    """Return C's `stderr`, or None where that is not an assignable variable, as on Windows."""
    symbol = {"glibc": "stderr", "darwin": "__stderrp"}.get(platform.libc_ver()[0] or sys.platform)
    return _Stderr(symbol) if symbol else None


_FIRST_USE = threading.Lock()


@contextmanager
def hushed() -> Iterator[None]:
    """Drop the lines that libiio prints, such as `ERROR: READ LINE: -32`. No option does so."""
    with _FIRST_USE:
        stderr = _stderr()
    if stderr:
        stderr.hush(+1)
    try:
        yield
    finally:
        if stderr:
            stderr.hush(-1)
