"""What a run publishes. Subscribers can neither slow it down nor send it anything."""

import threading
import time
import uuid
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import zmq
from pydantic_core import to_json

from testbed.bench.schema import Bench
from testbed.bus.sockets import Context, send
from testbed.bus.wire import VERSION
from testbed.errors import BusError
from testbed.records.steps import Capture

_SNAPSHOT_S = 0.5
_BACKLOG = 1000  # events per subscriber, after which that one misses some


class Publisher:
    """Also keeps the present state, and repeats it for those who join late."""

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
        self._nodes: dict[str, dict[str, Any]] = {
            spec.name: {"board": spec.board, "state": "unconfigured"} for spec in bench.all_radios
        }
        self._now: dict[str, object] = {"bench": bench.name, "radios": bench.radios, "number": None}

    def publish(self, kind: str, /, **fields: object) -> None:
        with self._lock:
            if self._socket.closed:
                return
            if kind in ("phase", "round", "fault"):
                self._now[kind] = fields
            self._sequence += 1
            stamp = {"version": VERSION, "kind": kind, "run": self.run, "sequence": self._sequence}
            event = {"time_s": time.time(), **fields, **stamp}
            body = to_json(event, inf_nan_mode="null", fallback=_plain)
            send(self._socket, [kind.encode(), body])

    def repeat_snapshot(self) -> None:
        if time.monotonic() >= self._snapshot_at:
            self._snapshot_at = time.monotonic() + _SNAPSHOT_S
            with self._lock:
                self.publish("snapshot", **self._now, nodes=self._nodes)

    def pushed(self, number: int, sending: Mapping[str, bool]) -> None:
        self._states(number, {n: "transmitting" if on else "muted" for n, on in sending.items()})

    def muted(self, names: Iterable[str]) -> None:
        self._states(None, dict.fromkeys(names, "muted"))

    def failed(self, text: str, names: Iterable[str], lost: Collection[str]) -> None:
        self._states(None, {name: "lost" if name in lost else "muted" for name in names})
        self.publish("fault", text=text)

    def captured(self, number: int, captures: Mapping[str, Capture]) -> None:
        levels = {
            name: {"level_dbfs": c.level_dbfs, "clipped": c.clipped, "retakes": c.retakes}
            for name, c in captures.items()
        }
        with self._lock:
            for name, level in levels.items():
                node = self._nodes[name]
                clips = node.get("clips", 0) + captures[name].retakes + captures[name].clipped
                node.update(level, clips=clips)
            self.publish("capture", number=number, nodes=levels)

    def close(self, status: str) -> None:
        with self._lock:
            self._snapshot_at = 0.0
            self.repeat_snapshot()
            self.publish("end", status=status)
            self._socket.close()

    def _states(self, number: int | None, states: Mapping[str, str]) -> None:
        with self._lock:
            self._now["number"] = number
            if number is not None:
                self._now.pop("fault", None)
            for name, state in states.items():
                self._nodes[name]["state"] = state
            self.publish("weights", number=number, states=states)


def _plain(value: Any) -> object:
    """NumPy's numbers and arrays; anything else as text, since an event must not end a run."""
    return value.tolist() if hasattr(value, "tolist") else str(value)
