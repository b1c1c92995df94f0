"""Control over where Ctrl-C and the other signals that stop a process take effect.

Python raises KeyboardInterrupt between any two instructions of the main thread: between the frames
of a message, inside a thread pool's lock, or halfway through muting. So while the testbed drives
radios, a signal is only noted, and its handler runs at the next `checkpoint`.

Signals reach only the main thread. Any other thread stops at a checkpoint when the program ends.
"""

import logging
import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from enum import Enum, auto
from functools import cache
from types import FrameType
from typing import Any

STOP_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
]
# Signals within this time are one request to stop. A later one does not wait for a checkpoint.
_REPEAT_S = 2.0
_EXIT_S = 15.0  # how long a program that is ending waits for its other threads to mute


class _When(Enum):
    AT_ONCE = auto()
    AT_CHECKPOINT = auto()
    AFTERWARDS = auto()


def deferred() -> AbstractContextManager[None]:
    """Let a signal take effect only at a `checkpoint`, or when the block ends."""
    return _taking_effect(_When.AT_CHECKPOINT)


def held() -> AbstractContextManager[None]:
    """Let no signal take effect within the block, not even a repeated one. Muting needs this."""
    return _taking_effect(_When.AFTERWARDS)


def allowed() -> AbstractContextManager[None]:
    """Let a signal take effect at once, as around a user's code, which has no checkpoints."""
    return _taking_effect(_When.AT_ONCE)


def checkpoint() -> None:
    """Run the handler of any deferred signal. As a rule, that raises KeyboardInterrupt."""
    if (guard := _own_guard()) and guard.when is not _When.AFTERWARDS:
        guard.deliver()
        if guard.dismissed:
            logging.getLogger("testbed").warning("The program is ending, so its run is stopped.")
            guard.dismissed = False
            raise SystemExit  # A thread ends on this with no traceback.


class HeldExitStack(ExitStack):
    """An ExitStack whose unwinding no signal can cut short."""

    def __exit__(self, *exception: Any) -> bool:
        with held():
            return bool(super().__exit__(*exception))


class _Guard:
    """A stand-in for the signals' handlers, for as long as the outermost block lasts."""

    def __init__(self) -> None:
        self.when = _When.AT_ONCE
        self.pid = os.getpid()
        self.dismissed = False  # whether the program is ending while another thread has this guard
        self._handlers: dict[int, Any] = {}
        self._waiting: dict[int, FrameType | None] = {}
        self._fatal: int | None = None  # a signal that came with no handler, as SIGTERM has none
        self._noted_at = self._raised_at = -math.inf

    def install(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            _register_exit_hook()
            return
        for number in STOP_SIGNALS:
            if (handler := signal.getsignal(number)) not in (None, signal.SIG_IGN):
                self._handlers[number] = handler
                signal.signal(number, self._on_signal)

    def uninstall(self) -> None:
        for number, handler in reversed(self._handlers.items()):
            if signal.getsignal(number) == self._on_signal:  # The block may have set its own.
                signal.signal(number, handler)
        if self._fatal is not None:
            signal.raise_signal(self._fatal)  # The process ends as it would have, but muted.

    def deliver(self, failure: BaseException | None = None) -> None:
        """Run the handlers of the waiting signals. `failure` is an exception already under way."""
        if failure is not None and not isinstance(failure, Exception):
            self._waiting.clear()  # The caller is stopping already.
        while self._waiting:
            number, frame = self._waiting.popitem()
            handler = self._handlers[number]
            self._raised_at = time.monotonic()
            try:
                (handler if callable(handler) else signal.default_int_handler)(number, frame)
            except BaseException as stop:
                if failure is None:
                    raise
                stop.add_note("\n".join([str(failure), *getattr(failure, "__notes__", ())]))
                raise stop from failure
            self._raised_at = -math.inf  # A program's own handler need not raise.

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if self is not _own_guard():  # This is a forked child, or the block has ended.
            signal.signal(number, self._handlers[number])
            signal.raise_signal(number)
            return
        if not callable(self._handlers[number]):
            self._fatal = number
        now = time.monotonic()
        if now < self._raised_at + _REPEAT_S:
            return
        if not self._waiting:
            self._noted_at = now
        self._waiting[number] = frame
        if self.when is _When.AT_ONCE or now > self._noted_at + _REPEAT_S:
            checkpoint()


_guards: dict[int, _Guard] = {}  # by thread


def _own_guard() -> _Guard | None:
    guard = _guards.get(threading.get_ident())
    return guard if guard and guard.pid == os.getpid() else None


@cache
def _register_exit_hook() -> None:
    # `atexit` would be too late: by then the thread pools that a run needs refuse all work.
    with suppress(RuntimeError):  # The program is ending already.
        threading._register_atexit(_dismiss_threads)  # type: ignore[attr-defined]


def _dismiss_threads() -> None:
    """Stop the other threads at their next checkpoints, and wait until they have unwound."""
    others = [g for g in list(_guards.values()) if g.pid == os.getpid() and g is not _own_guard()]
    for guard in others:
        guard.dismissed = True
    end = time.monotonic() + _EXIT_S
    with held():
        while set(others) & set(_guards.values()) and time.monotonic() < end:
            time.sleep(0.01)


@contextmanager
def _taking_effect(when: _When) -> Iterator[None]:
    outer = _own_guard()
    if outer and outer.when in (when, _When.AFTERWARDS):
        yield
        return
    guard = outer or _Guard()
    before, failure = guard.when, None
    try:
        guard.when = when
        if outer is None:
            _guards[threading.get_ident()] = guard
            guard.install()
        if when is _When.AT_ONCE:
            guard.deliver()
        yield
    except BaseException as error:
        failure = error
        raise
    finally:
        try:
            guard.when = before
            if before is _When.AT_ONCE:
                guard.deliver(failure)
        finally:
            if outer is None:
                _guards.pop(threading.get_ident(), None)
                guard.uninstall()
