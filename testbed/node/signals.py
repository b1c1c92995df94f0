"""The ways in which a system asks a node's process to end, each of which has to mute first."""

import ctypes
import signal
import sys
import time
from collections.abc import Callable

_CTRL_CLOSE_EVENT = 2  # then logging off and shutting down; Ctrl-C and Ctrl-Break come before
_CLOSING_S = 5.0  # what Windows allows
_handlers: list[object] = []  # Windows holds only a pointer to each


def stop_on_signals(stop: Callable[[], None]) -> None:
    """Call `stop` on a signal or a closed console: an exception could land in a clean-up."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        number = getattr(signal, name, None)
        if number is not None and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):
            signal.signal(number, lambda *_: stop())
    if sys.platform == "win32":

        def on_console_event(event: int) -> bool:
            if event < _CTRL_CLOSE_EVENT:
                return False
            stop()
            time.sleep(_CLOSING_S)  # the process ends when this returns, unless it has already
            return True

        _handlers.append(ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(on_console_event))
        ctypes.windll.kernel32.SetConsoleCtrlHandler(_handlers[-1], True)
