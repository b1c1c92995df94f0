"""What the page shows, gathered from events in a fixed amount of memory."""

import threading
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from testbed.model.events import EndEvent, Event, RoundEvent, SignalsEvent, Snapshot
from testbed.model.stored import plain

HISTORY = 300  # rounds
_HELD_S = 1.5  # for which a radio shows as on the air, since a step is shorter than a glance


@dataclass
class _Run:
    name: str | None = None
    status: str = "waiting"
    why_lost: str = ""
    now: Snapshot = field(default_factory=Snapshot)
    heard_at: float = field(default_factory=time.monotonic)
    history: deque[dict[str, Any]] = field(default_factory=lambda: deque(maxlen=HISTORY))
    signals: SignalsEvent | None = None
    on_air_until: dict[str, float] = field(default_factory=dict)


class LiveState:
    """The latest run. One thread updates it, and another reads it."""

    def __init__(self) -> None:
        self._lock, self._edition, self._run = threading.Lock(), 0, _Run()

    def update(self, event: Event) -> None:
        """Take in one event."""
        with self._lock:
            if (name := getattr(event, "run", None)) != self._run.name:
                self._run = _Run(name, "running")
            run = self._run
            before, run.now, run.heard_at = run.now, run.now.after(event), time.monotonic()
            for nodes in before.nodes, run.now.nodes:
                sending = (name for name, node in nodes.items() if node.state == "transmitting")
                run.on_air_until |= dict.fromkeys(sending, run.heard_at + _HELD_S)
            if (last := run.now.round) and last.round != (before.round and before.round.round):
                run.history.append(_point(last))
                self._edition += 1
            if isinstance(event, SignalsEvent):
                run.signals = event
            elif isinstance(event, EndEvent):
                run.status, run.on_air_until = event.status, {}

    def lose(self, why: str) -> None:
        """Note that the run can no longer be followed."""
        with self._lock:
            self._run.status, self._run.why_lost = "lost", why

    def as_json(self, edition: int | None) -> dict[str, Any]:
        """Return the present state, with the rounds unless the page has this `edition` of them."""
        with self._lock:
            now_s, run, now = time.monotonic(), self._run, self._run.now
            state: dict[str, Any] = {
                "run": run.name,
                "status": run.status,
                "quiet_s": now_s - run.heard_at,
                "bench": now.bench,
                "radios": now.radios,
                "phase": now.phase.text if now.phase else "",
                "fault": run.why_lost or (now.fault.text if now.fault else ""),
                "nodes": [
                    node.model_dump()
                    | {"name": name, "on_air": run.on_air_until.get(name, now_s) > now_s}
                    for name, node in now.nodes.items()
                ],
                "edition": self._edition,
            }
            if edition != self._edition and now.round:
                state |= {"last": now.round, "history": list(run.history), "signals": run.signals}
        return dict(plain(state))


def _point(event: RoundEvent) -> dict[str, Any]:
    point = {"round": event.round, "time_s": getattr(event, "time_s", time.time())}
    for way, part in ("uplink", event.uplink), ("downlink", event.downlink):
        pairs = ((user.measured_db, user.target_db) for user in part.users)
        point[way] = [
            None if got is None or aim is None else round(got - aim, 2) for got, aim in pairs
        ]
    return point
