"""Keeping a bench safe: when any node fails, at any time, all the others are muted."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from typing import NoReturn, Self, TypeVar

from testbed import _interrupts
from testbed.bus import messages as m
from testbed.bus.events import Publisher
from testbed.bus.links import Links, sender
from testbed.bus.sockets import LEASE_S, TICK_S
from testbed.bus.wire import Reply, Request
from testbed.errors import BusError, Error
from testbed.model.events import FaultEvent

R = TypeVar("R", bound=Reply)

# A rescue kills a local node's process and mutes its radio directly.
Rescue = Callable[[], None]

_MUTE_DEADLINE_S = 1.0
_RESCUE_DEADLINE_S = 3.0


class Supervisor:
    """The sender of a controller's requests. Between them, a thread watches the links."""

    def __init__(
        self,
        links: Links,
        events: Publisher,
        rescues: Mapping[str, Rescue],
        deadline_s: float,
        *,
        simulated: bool,
    ) -> None:
        self.failures = 0
        self._links, self._events, self._rescues = links, events, rescues
        self._deadline_s = deadline_s
        self._mute_deadline_s = deadline_s if simulated else _MUTE_DEADLINE_S
        self._lock = threading.RLock()
        self._fault: Error | None = None  # raised by every request until `reconnect`
        self._unconfirmed = ""  # the warning about mutes that the last failure left unconfirmed
        self._reported = ""  # the last such warning that a caller has seen
        self._leased: set[str] = set()
        self._rescued: dict[str, bool] = {}  # by node, whether its rescue succeeded
        self._awake_at = time.monotonic()
        self._stall = (0.0, 0.0)  # when this process last woke from a freeze, and its length
        self._closed = threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="testbed-watch", daemon=True)
        self._watcher.start()

    def ask(
        self, requests: Mapping[str, Request], kind: type[R], extra_s: float = 0.0
    ) -> dict[str, R]:
        """Return each node's reply of type `kind`. On any failure, mute all nodes and raise."""
        with _interrupts.deferred(), self._lock:
            self.raise_if_lost()
            replies: dict[str, R] = {}
            try:
                _interrupts.checkpoint()
                for name, answer in self._links.ask(requests, self._deadline_s + extra_s):
                    if isinstance(answer, Error):
                        raise answer
                    if not isinstance(answer, kind):
                        raise BusError(f'node "{name}" sent "{answer.kind}", not "{kind.kind}".')
                    if kind is m.Acquired:
                        self._leased.add(name)
                    replies[name] = answer
            except Error as error:
                self.fail(error)
            except BaseException:
                if unconfirmed := self._mute_all(m.Mute(sender=sender()), self._mute_deadline_s):
                    self._warn(unconfirmed)
                raise
            return {name: replies[name] for name in requests}

    def fail(self, error: Error) -> NoReturn:
        """Mute all nodes, and raise `error`, adding whether the mutes were confirmed."""
        with _interrupts.held(), self._lock:
            raise self._handle_failure(error) from None

    def raise_if_lost(self) -> None:
        """Raise if the nodes are closed, or one was lost since the last `reconnect`."""
        with self._lock:
            if self._closed.is_set():
                raise BusError("the nodes are closed. Open the bench again.")
            if self._fault is not None:
                self._reported = self._unconfirmed
                raise type(self._fault)(str(self._fault))

    def reconnect(self) -> list[str]:
        """Connect to lost nodes again, and return the names of those that need a new lease."""
        with _interrupts.deferred(), self._lock:
            if self._rescued or self._closed.is_set():
                self.raise_if_lost()  # a local node's process is not started twice
            for name in list(self._links.lost):
                self._leased.discard(name)
                self._links.connect(name)
            self._fault = None
            return [name for name in self._links.names if name not in self._leased]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, failure: BaseException | None, trace: object) -> None:
        """Mute and release every node, and make sure that the user hears of an unconfirmed mute."""
        self._closed.set()
        try:
            with self._lock:
                wait_s = self._mute_deadline_s if self._fault else self._deadline_s
                unconfirmed = self._mute_all(m.Release(), wait_s)
        finally:
            self._watcher.join()
        if failure is None:
            if unconfirmed and unconfirmed != self._reported:
                raise BusError(unconfirmed)
        elif unconfirmed and unconfirmed not in str(failure):
            self._warn(unconfirmed)
            if isinstance(failure, KeyboardInterrupt):
                failure.__cause__ = BusError(unconfirmed)  # Such a stop must not pass as clean.

    def _warn(self, unconfirmed: str) -> None:
        """Tell the terminal and the monitors of an unconfirmed mute that no error will mention."""
        logging.getLogger("testbed").warning("%s", unconfirmed)
        self._events.publish(FaultEvent(text=unconfirmed))

    def _watch(self) -> None:
        while not self._closed.wait(TICK_S):
            self._note_stall()
            self._events.repeat_snapshot()
            if not self._closed.is_set() and self._lock.acquire(blocking=False):
                try:
                    for error in self._links.poll_failures():
                        if self._fault is None:
                            self._handle_failure(error)
                            self._reported = ""  # No caller has seen it, so `close` must.
                            self._awake_at = time.monotonic()
                finally:
                    self._lock.release()

    def _note_stall(self) -> None:
        now = time.monotonic()
        gap_s, self._awake_at = now - self._awake_at, now
        if gap_s > LEASE_S:
            self._stall = (now, gap_s)

    def _handle_failure(self, error: Error) -> Error:
        """Mute everything, and return the error to raise."""
        self._note_stall()
        stalled_at, gap_s = self._stall
        just_woke = time.monotonic() - stalled_at < LEASE_S
        unconfirmed = self._mute_all(m.Mute(sender=sender()), self._mute_deadline_s)
        if just_woke and self._leased and self._leased <= self._links.lost.keys():
            self._events.muted(self._leased)
            self._leased.clear()
            unconfirmed = ""
            error = BusError(
                f"this controller was frozen or suspended for {gap_s:.1f} s, so its nodes muted "
                "themselves and ended its lease. Sound again, as `--resume` does."
            )
        elif self._leased:
            error = type(error)(f"{error} {unconfirmed or 'The radios are muted.'}")
        self._unconfirmed = self._reported = unconfirmed
        if self._links.lost:
            self._fault = error
        self._events.publish(FaultEvent(text=str(error)))
        return error

    def _mute_all(self, request: Request, wait_s: float) -> str:
        """Mute the leased nodes, and return a warning that names any whose mute is unconfirmed.

        The other nodes are left alone, since they may belong to another run.
        """
        with _interrupts.held():
            self.failures += 1
            leased = [name for name in self._links.names if name in self._leased]
            silent = self._silence(leased, request, wait_s)
            unconfirmed = [name for name in leased if name not in silent]
            self._events.muted(leased, unconfirmed)
        if not unconfirmed:
            return ""
        names = ", ".join(f'"{name}"' for name in unconfirmed)
        return (
            f"Muting is not confirmed for {names}: run `testbed mute`, "
            "or switch off what it cannot reach."
        )

    def _silence(self, names: list[str], request: Request, wait_s: float) -> set[str]:
        """Send the request, rescue the nodes that fail, and return those known to be silent."""
        rescues = ParallelCalls()
        self._links.poll_failures()  # A link that broke and came back may lead to another run.
        silent = set(self._links.lease_ended)
        requests = {name: request for name in names if name not in silent}
        for name, answer in self._links.ask(requests, wait_s):
            if isinstance(answer, m.Done):
                silent.add(name)
            elif name not in silent and name in self._rescues and name not in self._rescued:
                self._rescued[name] = False
                rescues.start(name, self._rescues[name])
        self._rescued |= {name: not why for name, why in rescues.finish(_RESCUE_DEADLINE_S).items()}
        return silent | {name for name, succeeded in self._rescued.items() if succeeded}


class ParallelCalls:
    """Calls to several radios at once, so that a radio that hangs does not hold up the others."""

    def __init__(self) -> None:
        self._threads: list[threading.Thread] = []
        self._problems: dict[str, str] = {}

    def start(self, name: str, call: Callable[[], None]) -> None:
        """Start one radio's call in a thread of its own."""

        def run() -> None:
            try:
                call()
                self._problems[name] = ""
            except (Error, OSError) as error:
                self._problems[name] = str(error)

        self._problems[name] = f'radio "{name}" did not answer in time.'
        # The threads are daemons, so that a hung call cannot keep the process alive.
        self._threads.append(threading.Thread(target=run, daemon=True))
        self._threads[-1].start()

    def finish(self, wait_s: float) -> dict[str, str]:
        """Wait up to `wait_s`, and return what went wrong with each call: empty if nothing did."""
        end = time.monotonic() + wait_s
        for thread in self._threads:
            while thread.is_alive() and (left_s := end - time.monotonic()) > 0:
                _interrupts.checkpoint()
                thread.join(min(left_s, TICK_S))
        return dict(self._problems)
