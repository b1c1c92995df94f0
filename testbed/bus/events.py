"""Publishing a run's events and following them. A subscriber can neither slow nor steer a run."""

import json
import math
import threading
import time
import uuid
from collections.abc import Callable, Collection, Generator, Iterable
from contextlib import closing, suppress
from typing import NamedTuple, Self

import zmq
from pydantic import ValidationError
from pydantic_core import to_json

from testbed.bench.schema import Bench
from testbed.bus.endpoints import events_endpoint
from testbed.bus.runtime import Running, runs
from testbed.bus.sockets import Context, receive, send
from testbed.bus.wire import MAX_REQUEST_BYTES, VERSION
from testbed.errors import BusError
from testbed.model import events as ev
from testbed.model.devices import RadioInfo, least_real
from testbed.model.stored import plain

_SNAPSHOT_S = 0.5
_BACKLOG = 1000  # events per subscriber, after which that one misses some
_IDLE_MS = 200
_LOOK_S = 0.05


class Publisher:
    """A run's PUB socket. It also keeps the present state, for those who join late."""

    def __init__(self, context: Context, bench: Bench, endpoint: str) -> None:
        self.run = uuid.uuid4().hex[:12]
        self._socket = context.socket(zmq.PUB)
        self._socket.linger, self._socket.sndhwm, self._socket.maxmsgsize = 200, _BACKLOG, 1024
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
        self._sequence, self._snapshot_at = 0, 0.0
        nodes = {
            r.name: ev.NodeStatus(board=r.board, state="unconfigured") for r in bench.all_radios
        }
        self._state = ev.Snapshot(bench=bench.name, radios=bench.radios, number=None, nodes=nodes)

    def publish(self, event: ev.Event) -> None:
        """Stamp an event and send it, without waiting for anyone."""
        with self._lock:
            if self._socket.closed:
                return
            self._state, kind = self._state.after(event), event.kind
            self._sequence += 1
            stamp = {"version": VERSION, "kind": kind, "run": self.run, "sequence": self._sequence}
            # What JSON cannot hold goes as text, since an event must not end a run.
            body = to_json({"time_s": time.time(), **plain(event), **stamp}, fallback=str)
            send(self._socket, [kind.encode(), body])

    def identify(self, info: RadioInfo) -> None:
        """Correct the kind of radios in later snapshots, if this one is less real than expected."""
        with self._lock:
            radios = least_real([self._state.radios, info.firmware])
            self._state = self._state.model_copy(update={"radios": radios})

    def repeat_snapshot(self) -> None:
        """Publish the present state, if that is due."""
        if time.monotonic() >= self._snapshot_at:
            self._snapshot_at = time.monotonic() + _SNAPSHOT_S
            with self._lock:
                self.publish(self._state)

    def muted(self, names: Iterable[str], lost: Collection[str] = ()) -> None:
        """Publish that these nodes are muted, but for those that are lost."""
        states = {name: "lost" if name in lost else "muted" for name in names}
        self.publish(ev.WeightsEvent(number=None, states=states))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        """Publish a last snapshot and how the run ended, and close the socket."""
        status = "complete"
        if failure is not None:
            status = "interrupted" if issubclass(failure, KeyboardInterrupt) else "failed"
        with self._lock:
            self.publish(self._state)
            self.publish(ev.EndEvent(status=status))
            self._socket.close()


class RunKilled(BusError):
    """The run that was being followed has gone without a last event."""


class Received(NamedTuple):
    """An event, and the same as one line of JSON with its keys and values as they came."""

    event: ev.Event
    line: str


def follow(
    bench: Bench | None, pid: int | None, wait_s: float | None, say: Callable[[str], None]
) -> Generator[Received | None, None, None]:
    """Wait for a run of this bench, and yield its events to the end, with None in each pause.

    Without a bench, any run of that process will do.
    """
    name, fixed = (bench.name, bench.bus.events) if bench else ("any bench", None)
    give_up_at = time.monotonic() + (math.inf if wait_s is None else wait_s)
    nothing = BusError(f'no run of "{name}" was found. Start one on this host.')
    if not (found := _runs_of(bench, pid)):
        say(f'Waiting for a run of "{name}". Ctrl-C stops.')
    while not found and fixed is None:
        if time.monotonic() > give_up_at:
            raise nothing
        yield None
        time.sleep(_LOOK_S)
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
                joined = True
                if received.event.kind == "end":
                    return
            elif gone and joined:
                raise RunKilled("the run was killed. Its nodes mute by themselves.")
            elif gone:
                say("The run ended before it could be joined.")
                return
            elif found:
                # One more round, in case its last events are on their way.
                gone = all(running.run != found[0].run for running in runs())
            elif not joined and time.monotonic() > give_up_at:
                raise nothing


def _runs_of(bench: Bench | None, pid: int | None) -> list[Running]:
    """This user's runs of a bench with this name: those with the same radios, then the newest."""
    found = [run for run in runs() if pid in (None, run.pid)]
    if bench is None:
        return found
    radios = tuple(spec.name for spec in bench.all_radios)
    named = [run for run in found if run.bench == bench.name]
    return sorted(named, key=lambda run: run.radios != radios)


def _subscribe(endpoint: str) -> Generator[Received | None, None, None]:
    """Yield events as they come, and None whenever there has been none for a moment."""
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger, socket.rcvtimeo, socket.maxmsgsize = 0, _IDLE_MS, MAX_REQUEST_BYTES
        socket.ipv6 = "[" in endpoint
        socket.subscribe(b"")
        socket.connect(endpoint)
        while True:
            frames = receive(socket, wait=True)
            yield None if frames is None else read_event(frames)


def read_event(frames: list[bytes]) -> Received:
    """Decode an event. One that fits no model is passed on as a plain `Event`."""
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
