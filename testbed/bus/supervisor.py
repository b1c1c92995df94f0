"""Keeps a bench safe: when any node fails, at any time, all the others are muted."""

import threading
import time
from collections.abc import Callable, Mapping
from typing import NoReturn, TypeVar

from testbed.bus import messages as m
from testbed.bus.events import Publisher
from testbed.bus.link import sender
from testbed.bus.links import Links
from testbed.bus.sockets import LEASE_S, TICK_S
from testbed.bus.together import Together
from testbed.bus.wire import Reply, Request
from testbed.errors import BusError, Error

R = TypeVar("R", bound=Reply)

# Stops a local node's process and mutes its radio directly.
Rescue = Callable[[], None]

_MUTE_S = 1.0
_RESCUE_S = 3.0


class Supervisor:
    """A thread watches the links while the controller computes or idles."""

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
        self._names = list(links.names)
        self._deadline_s, self._mute_s = deadline_s, deadline_s if simulated else _MUTE_S
        self._lock = threading.RLock()
        self._fault: Error | None = None  # stands until `reconnect`
        self._doubt = self._reported = ""
        self._leased: set[str] = set()
        self._rescued: dict[str, bool] = {}
        self._awake_at, self._stall = time.monotonic(), (0.0, 0.0)
        self._closed = threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="testbed-watch", daemon=True)
        self._watcher.start()

    def ask(
        self, requests: Mapping[str, Request], kind: type[R], extra_s: float = 0.0
    ) -> dict[str, R]:
        with self._lock:
            self.raise_if_lost()
            replies: dict[str, R] = {}
            try:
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
                self._silence(m.Mute(sender=sender()))
                raise
            return {name: replies[name] for name in requests}

    def fail(self, error: Error) -> NoReturn:
        with self._lock:
            raise self._contain(error) from None

    def raise_if_lost(self) -> None:
        with self._lock:
            if self._closed.is_set():
                raise BusError("the nodes are closed. Open the bench again.")
            if self._fault is not None:
                self._reported = self._doubt
                raise type(self._fault)(str(self._fault))

    def reconnect(self) -> list[str]:
        """Returns the nodes that need a new lease."""
        with self._lock:
            if self._rescued or self._closed.is_set():
                self.raise_if_lost()  # a local node's process is not started twice
            for name in list(self._links.lost):
                self._leased.discard(name)
                self._links.connect(name)
            self._fault = None
            return [name for name in self._names if name not in self._leased]

    def close(self) -> str:
        """Mutes and releases every node. Returns any doubt that no error has yet told of."""
        self._closed.set()
        try:
            with self._lock:
                doubt = self._silence(m.Release(), None if self._fault else self._deadline_s)
                return "" if doubt == self._reported else doubt
        finally:
            self._watcher.join()

    def _watch(self) -> None:
        while not self._closed.wait(TICK_S):
            self._note_stall()
            self._events.remind()
            if not self._closed.is_set() and self._lock.acquire(blocking=False):
                try:
                    for error in self._links.news():
                        if self._fault is None:
                            self._contain(error)
                            self._reported = ""  # perhaps nobody will ask again
                            self._awake_at = time.monotonic()
                finally:
                    self._lock.release()

    def _note_stall(self) -> None:
        now = time.monotonic()
        gap_s, self._awake_at = now - self._awake_at, now
        if gap_s > LEASE_S:
            self._stall = (now, gap_s)

    def _contain(self, error: Error) -> Error:
        """Mutes everything, and returns the error to raise."""
        self._note_stall()
        stalled_at, gap_s = self._stall
        recent = time.monotonic() - stalled_at < LEASE_S
        doubt = self._silence(m.Mute(sender=sender()))
        if recent and self._leased and self._leased <= self._links.lost.keys():
            self._leased.clear()
            doubt = ""
            error = BusError(
                f"this controller was frozen or suspended for {gap_s:.1f} s, so its nodes muted "
                "themselves and ended its lease. Sound again, as `--resume` does."
            )
        elif self._leased:
            error = type(error)(f"{error} {doubt or 'The radios are muted.'}")
        self._doubt = self._reported = doubt
        if self._links.lost:
            self._fault = error
        self._events.failed(str(error), self._names, self._links.lost)
        return error

    def _silence(self, request: Request, wait_s: float | None = None) -> str:
        """Only leased nodes are told: the others may be in someone else's run."""
        self.failures += 1
        rescues = Together()

        def rescue(name: str) -> None:
            if name in self._rescues and name not in self._rescued:
                self._rescued[name] = False
                rescues.start(name, self._rescues[name])

        self._links.news()  # a link that broke and came back may now lead to another's run
        silent = set(self._links.dismissed)
        requests = {name: request for name in self._names if name in self._leased - silent}
        for name, answer in self._links.ask(requests, wait_s or self._mute_s):
            if isinstance(answer, m.Done):
                silent.add(name)
            elif name not in silent:
                rescue(name)
        self._rescued |= {name: not why for name, why in rescues.finish(_RESCUE_S).items()}
        unsure = [f'"{n}"' for n in requests if n not in silent and not self._rescued.get(n)]
        if not unsure:
            return ""
        return (
            f"Muting is not confirmed for {', '.join(unsure)}: run `testbed mute`, "
            "or switch off what it cannot reach."
        )
