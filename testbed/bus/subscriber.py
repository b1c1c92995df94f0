"""Finding a running bench, and reading its events."""

import json
import math
import time
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

import zmq

from testbed.bench.schema import Bench
from testbed.bus.endpoints import events_endpoint
from testbed.bus.runtime import Running, runs
from testbed.bus.sockets import receive
from testbed.bus.wire import MAX_REQUEST_BYTES, VERSION
from testbed.errors import BusError

Event = dict[str, Any]

_IDLE_MS = 200
_LOOK_S = 0.05


def follow(
    bench: Bench, pid: int | None, wait_s: float | None, say: Callable[[str], None]
) -> Generator[Event | None, None, None]:
    """Waits for a run of this bench, and yields as `subscribe` does until it ends."""
    give_up_at = time.monotonic() + (math.inf if wait_s is None else wait_s)
    nothing = BusError(f'no run of "{bench.name}" was found. Start one on this host.')
    if not (found := _runs_of(bench, pid)):
        say(f'Waiting for a run of "{bench.name}". Ctrl-C stops.')
    while not found and bench.bus.events is None:
        if time.monotonic() > give_up_at:
            raise nothing
        time.sleep(_LOOK_S)
        found = _runs_of(bench, pid)
    if len(found) > 1:
        others = ", ".join(str(running.pid) for running in found[1:])
        say(f"Watching process {found[0].pid}. Others, for --pid: {others}.")
    heard = gone = False
    with closing(subscribe(found[0].events if found else str(events_endpoint(bench)))) as events:
        for event in events:
            yield event
            if event is not None:
                heard = True
                if event["kind"] == "end":
                    return
            elif gone and heard:
                raise BusError("the run was killed. Its nodes mute by themselves.")
            elif gone:
                say("The run ended before it could be joined.")
                return
            elif found:
                # One more round, in case its last words are on their way.
                gone = all(running.run != found[0].run for running in runs())
            elif not heard and time.monotonic() > give_up_at:
                raise nothing


def _runs_of(bench: Bench, pid: int | None) -> list[Running]:
    """This user's runs of a bench with this name: those with the same radios, then the newest."""
    radios = tuple(spec.name for spec in bench.all_radios)
    named = [run for run in runs() if run.bench == bench.name and pid in (None, run.pid)]
    return sorted(named, key=lambda run: run.radios != radios)


def subscribe(endpoint: str) -> Generator[Event | None, None, None]:
    """Events as they come, and None whenever there has been none for a moment."""
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger, socket.rcvtimeo, socket.maxmsgsize = 0, _IDLE_MS, MAX_REQUEST_BYTES
        socket.ipv6 = "[" in endpoint
        socket.subscribe(b"")
        socket.connect(endpoint)
        while True:
            frames = receive(socket, wait=True)
            yield None if frames is None else read_event(frames)


def read_event(frames: list[bytes]) -> Event:
    try:
        event = json.loads(frames[1])
        version = int(event["version"])
    except (IndexError, KeyError, TypeError, ValueError):
        raise BusError("what is published there is no testbed event. Check bus.events.") from None
    if version > VERSION:
        raise BusError(f"the run publishes events of version {version}. Upgrade this testbed.")
    return dict(event)
