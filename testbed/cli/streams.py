"""Standard output and error that never cost a result, whatever they are connected to."""

import io
import os
import sys
from typing import Any, TextIO


class _Outlet(io.FileIO):
    """Drops what follows a failed write. A reader that leaves, as `head` does, is no failure."""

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
    sys.stdout, sys.stderr = _guarded(sys.stdout), _guarded(sys.stderr)


def reader_left(stream: TextIO) -> bool:
    raw = getattr(getattr(stream, "buffer", None), "raw", None)
    return isinstance(raw, _Outlet) and raw.gone


def _guarded(stream: TextIO | None) -> TextIO:
    if stream is None:
        return io.TextIOWrapper(io.FileIO(os.devnull, "w"), "utf-8", "ignore")
    # Names may hold characters that the locale's encoding lacks.
    errors = "backslashreplace"
    if stream.isatty() and isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors=errors)
        return stream
    outlet = io.BufferedWriter(_Outlet(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(outlet, stream.encoding, errors, line_buffering=True)
