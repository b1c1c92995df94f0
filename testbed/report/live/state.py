"""What the page shows, gathered from events in a fixed amount of memory."""

import threading
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from testbed.model.events import EndEvent, Event, RoundEvent, SignalsEvent, Snapshot, UserSummary
from testbed.model.results import UserResult
from testbed.model.stored import plain

HISTORY = 300  # rounds
_ON_AIR_HOLD_S = 1.5  # A radio shows as on the air for this long, as a step is too short to see.


@dataclass
class _Run:
    name: str | None = None
    status: str = "waiting"
    why_lost: str = ""
    now: Snapshot = field(default_factory=Snapshot)
    last_event_at: float = field(default_factory=time.monotonic)
    history: deque[dict[str, Any]] = field(default_factory=lambda: deque(maxlen=HISTORY))
    signals: SignalsEvent | None = None
    on_air_until: dict[str, float] = field(default_factory=dict)


class LiveState:
    """The state of the latest run. One thread updates it, and another reads it."""

    def __init__(self) -> None:
        self._lock, self._edition, self._run = threading.Lock(), 0, _Run()

    def update(self, event: Event) -> None:
        """Take in one event."""
        with self._lock:
            if (name := getattr(event, "run", None)) != self._run.name:
                self._run = _Run(name, "running")
            run = self._run
            before = run.now
            run.now, run.last_event_at = before.after(event), time.monotonic()
            for nodes in before.nodes, run.now.nodes:
                sending = (name for name, node in nodes.items() if node.state == "transmitting")
                run.on_air_until |= dict.fromkeys(sending, run.last_event_at + _ON_AIR_HOLD_S)
            if (last := run.now.round) and last.round != (before.round and before.round.round):
                run.history.append(_history_point(last))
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
                "quiet_s": now_s - run.last_event_at,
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


def _history_point(event: RoundEvent) -> dict[str, Any]:
    point = {"round": event.round, "time_s": getattr(event, "time_s", time.time())}
    for way, part in ("uplink", event.uplink), ("downlink", event.downlink):
        point[way] = [None if miss is None else round(miss, 2) for miss in map(miss_db, part.users)]
    return point


def miss_db(user: UserResult | UserSummary) -> float | None:
    """Return a user's measured − target SINR, or None if either is unknown."""
    measured, target = user.measured_db, user.target_db
    return None if measured is None or target is None else measured - target
