"""Catching each way in which the system ends a node's process, so that the node mutes first."""

import ctypes
import signal
import sys
import time
from collections.abc import Callable

from testbed._interrupts import STOP_SIGNALS

_CTRL_CLOSE_EVENT = 2  # Lower events are Ctrl-C and Ctrl-Break; higher are log-off and shutdown.
_CLOSING_S = 5.0  # the time that Windows gives a process whose console is closing
_handlers: list[object] = []  # This keeps each handler alive, since Windows holds only a pointer.


def stop_on_signals(stop: Callable[[], None]) -> None:
    """Call `stop` on a signal or a closed console. Raising instead could interrupt a mute."""
    for number in STOP_SIGNALS:
        under_nohup = number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
        if not under_nohup:
            signal.signal(number, lambda *_: stop())
    if sys.platform == "win32":

        def on_console_event(event: int) -> bool:
            if event < _CTRL_CLOSE_EVENT:
                return False
            stop()
            time.sleep(_CLOSING_S)  # Windows ends the process as soon as this handler returns.
            return True

        _handlers.append(ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(on_console_event))
        ctypes.windll.kernel32.SetConsoleCtrlHandler(_handlers[-1], True)
