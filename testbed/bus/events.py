"""Publishing a run's events and following them. A subscriber can neither slow nor steer a run."""

import json
import math
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterable
from contextlib import closing, suppress
from typing import NamedTuple, Self

import zmq
from pydantic import ValidationError
from pydantic_core import to_json

from testbed import _interrupts
from testbed.bench.schema import Bench
from testbed.bus.endpoints import events_endpoint
from testbed.bus.runtime import Running, runs
from testbed.bus.sockets import Context, receive, send
from testbed.bus.wire import MAX_REQUEST_BYTES, VERSION
from testbed.errors import BusError, Error
from testbed.model import events as ev
from testbed.model.devices import RadioInfo, least_real
from testbed.model.stored import plain

_SNAPSHOT_INTERVAL_S = 0.5
_BACKLOG = 1000  # A subscriber that falls more events behind than this misses some.
_IDLE_MS = 200
_SEARCH_INTERVAL_S = 0.05


class Publisher:
    """A run's PUB socket. It also keeps the present state, for subscribers that join late."""

    def __init__(self, context: Context, bench: Bench, endpoint: str) -> None:
        self.run = uuid.uuid4().hex[:12]
        self._socket = context.socket(zmq.PUB)
        self._socket.linger = 200
        self._socket.sndhwm = _BACKLOG
        self._socket.maxmsgsize = 1024
        self._socket.ipv6 = "[" in endpoint
        try:
            self._socket.bind(endpoint)
        except zmq.ZMQError as error:
            self._socket.close()
            raise BusError(
                f"events cannot be published at {endpoint}: {error.strerror}. "
                "Change `events` under [bus], or leave it out."
            ) from None
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._lock = threading.RLock()
        self._sequence = 0
        self._next_snapshot_at = 0.0
        nodes = {
            r.name: ev.NodeStatus(board=r.board, state="unconfigured") for r in bench.all_radios
        }
        self._state = ev.Snapshot(bench=bench.name, radios=bench.radios, number=None, nodes=nodes)

    def publish(self, event: ev.Event) -> None:
        """Stamp an event and send it, without waiting for anyone."""
        with _interrupts.deferred(), self._lock:
            if self._socket.closed:
                return
            kind = event.kind
            self._state = self._state.after(event)
            self._sequence += 1
            stamp = {"version": VERSION, "kind": kind, "run": self.run, "sequence": self._sequence}
            # A value that JSON cannot hold is sent as text, since an event must not end a run.
            body = to_json({"time_s": time.time(), **plain(event), **stamp}, fallback=str)
            send(self._socket, [kind.encode(), body])

    def identify(self, info: RadioInfo) -> None:
        """Label later snapshots as emulated or simulated, if this radio turns out to be so."""
        with self._lock:
            radios = least_real([self._state.radios, info.firmware])
            self._state = self._state.model_copy(update={"radios": radios})

    def repeat_snapshot(self) -> None:
        """Publish the present state, if the next snapshot is due."""
        if time.monotonic() >= self._next_snapshot_at:
            self._next_snapshot_at = time.monotonic() + _SNAPSHOT_INTERVAL_S
            with self._lock:
                self.publish(self._state)

    def muted(self, names: Iterable[str], unconfirmed: Iterable[str] = ()) -> None:
        """Publish the named nodes as muted, and those whose mute is `unconfirmed` as lost."""
        states = dict.fromkeys(names, "muted") | dict.fromkeys(unconfirmed, "lost")
        self.publish(ev.WeightsEvent(number=None, states=states))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, failure: BaseException | None, trace: object) -> None:
        """Publish why the run failed, if it did, a last snapshot and the end. Close the socket."""
        status = "complete" if failure is None else "interrupted"
        with self._lock:
            if isinstance(failure, Exception):
                status = "failed"
                reason = str(failure) if isinstance(failure, Error) else repr(failure)
                if not self._state.fault or self._state.fault.text != reason:
                    self.publish(ev.FaultEvent(text=reason))
            self.publish(self._state)
            self.publish(ev.EndEvent(status=status))
            self._socket.close()


class RunKilled(BusError):
    """The run that was being followed has gone without a last event."""


class Received(NamedTuple):
    """A decoded event, and one line of JSON with its keys and values as they were published."""

    event: ev.Event
    line: str


def follow(
    bench: Bench | None, pid: int | None, wait_s: float | None, say: Callable[[str], None]
) -> Generator[Received | None, None, None]:
    """Wait for a run of this bench, and yield its events until it ends, with None in each pause.

    Without a bench, it follows any run of the process `pid`.
    """
    name = bench.name if bench else "any bench"
    has_fixed_endpoint = bench is not None and bench.bus.events is not None
    give_up_at = time.monotonic() + (math.inf if wait_s is None else wait_s)
    not_found = BusError(f'no run of "{name}" was found. Start one on this host.')
    if not (found := _runs_of(bench, pid)):
        say(f'Waiting for a run of "{name}". Ctrl-C stops.')
    while not found and not has_fixed_endpoint:
        if time.monotonic() > give_up_at:
            raise not_found
        yield None
        time.sleep(_SEARCH_INTERVAL_S)
        found = _runs_of(bench, pid)
    if len(found) > 1:
        others = ", ".join(str(running.pid) for running in found[1:])
        say(f"Watching process {found[0].pid}. Others, for --pid: {others}.")
    joined = gone = False
    endpoint = str(events_endpoint(bench)) if bench and not found else found[0].events
    with closing(_subscribe(endpoint)) as events:
        for received in events:
            yield received
            if received is not None:
                joined, gone = True, False
                if received.event.kind == "end":
                    return
            elif gone and joined:
                raise RunKilled(
                    "the run was killed, so its radios' state is unknown. Its nodes should mute "
                    "by themselves; `testbed mute` makes sure."
                )
            elif gone:
                say("The run ended before it could be joined.")
                return
            elif found:
                # The loop goes round once more, in case the run's last events are on their way.
                gone = all(running.run != found[0].run for running in runs())
            elif not joined and time.monotonic() > give_up_at:
                raise not_found


def _runs_of(bench: Bench | None, pid: int | None) -> list[Running]:
    """Return this user's runs under the bench's name: same radios first, and then newest first."""
    found = [run for run in runs() if pid in (None, run.pid)]
    if bench is None:
        return found
    radios = tuple(spec.name for spec in bench.all_radios)
    named = [run for run in found if run.bench == bench.name]
    return sorted(named, key=lambda run: run.radios != radios)


def _subscribe(endpoint: str) -> Generator[Received | None, None, None]:
    """Yield events as they come, and None whenever there has been none for a moment."""
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger = 0
        socket.rcvtimeo = _IDLE_MS
        socket.maxmsgsize = MAX_REQUEST_BYTES
        socket.ipv6 = "[" in endpoint
        socket.subscribe(b"")
        socket.connect(endpoint)
        while True:
            frames = receive(socket, wait=True)
            yield None if frames is None else read_event(frames)


def read_event(frames: list[bytes]) -> Received:
    """Decode an event. An event that fits no known model is returned as a plain `Event`."""
    try:
        fields = json.loads(frames[1])
        if (version := int(fields["version"])) > VERSION:
            raise BusError(f"the run publishes events of version {version}. Upgrade this testbed.")
        event = ev.Event.model_validate(fields)
    except (IndexError, KeyError, TypeError, ValueError):
        raise BusError("what is published there is no testbed event. Check bus.events.") from None
    with suppress(ValidationError):
        event = ev.EVENTS.get(event.kind, ev.Event).model_validate(fields)
    return Received(event, json.dumps(fields))
