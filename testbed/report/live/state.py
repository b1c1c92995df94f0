"""What the monitors show, gathered from events in a fixed amount of memory."""

import threading
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from testbed.model.events import (
    EndEvent,
    Event,
    NodeStatus,
    RoundEvent,
    SignalsEvent,
    Snapshot,
    UserSummary,
)
from testbed.model.results import UserResult
from testbed.model.stored import plain

HISTORY = 300  # rounds
_ON_AIR_HOLD_S = 1.5  # A radio shows as on the air for this long, as a step is too short to see.
_QUIET_S = 3.0  # A run sends two snapshots a second, so after this long nothing is known of it.


@dataclass
class RunState:
    """What a monitor knows of one run. The page and the terminal both draw from it."""

    name: str | None = None
    status: str = "waiting"  # then "running", and at last "lost" or the status of the `end` event
    why_lost: str = ""
    now: Snapshot = field(default_factory=Snapshot)
    last_event_at: float = field(default_factory=time.monotonic)

    def update(self, event: Event) -> None:
        """Take in one of the run's events."""
        self.now, self.last_event_at = self.now.after(event), time.monotonic()
        self.status = event.status if isinstance(event, EndEvent) else "running"

    def lose(self, why: str) -> None:
        """Note that the run can no longer be followed."""
        self.status, self.why_lost = "lost", why

    @property
    def quiet_s(self) -> float:
        """How long a run that is under way has been silent, or 0 if that is no cause for doubt."""
        quiet_s = time.monotonic() - self.last_event_at
        return quiet_s if self.status == "running" and quiet_s > _QUIET_S else 0.0

    @property
    def fault(self) -> str:
        """The latest thing that went wrong, if anything has."""
        return self.why_lost or (self.now.fault.text if self.now.fault else "")

    @property
    def nodes(self) -> dict[str, NodeStatus]:
        """Each node as last heard of, with the state "unknown" if that may no longer hold."""
        if self.status == "lost" or self.quiet_s:
            return {name: _unknown(node) for name, node in self.now.nodes.items()}
        if self.status == "running":
            return self.now.nodes
        # After the end, only a confirmed mute counts.
        nodes = self.now.nodes.items()
        return {name: node if node.state == "muted" else _unknown(node) for name, node in nodes}


def _unknown(node: NodeStatus) -> NodeStatus:
    return node.model_copy(update={"state": "unknown"})


@dataclass
class _DrawnRun(RunState):
    notice: str = ""
    history: deque[dict[str, Any]] = field(default_factory=lambda: deque(maxlen=HISTORY))
    signals: SignalsEvent | None = None
    on_air_until: dict[str, float] = field(default_factory=dict)


def another_run_notice(earlier: RunState) -> str:
    """Return the words that announce the run after `earlier`, or none if it is the first."""
    if earlier.status == "waiting":
        return ""
    endings = {"complete": "was completed", "interrupted": "was stopped", "failed": "failed"}
    ending = endings.get(earlier.status, "was lost")
    reason = f": {earlier.fault}" if earlier.status == "failed" and earlier.fault else "."
    return f"Another run started at {time.strftime('%H:%M:%S')}. The one before {ending}{reason}"


class LiveState:
    """The page's state of the latest run. One thread updates it, and another reads it."""

    def __init__(self) -> None:
        self._lock, self._edition, self._run = threading.Lock(), 0, _DrawnRun()

    def update(self, event: Event) -> None:
        """Take in one event."""
        with self._lock:
            if (name := getattr(event, "run", None)) != self._run.name:
                self._run = _DrawnRun(name, notice=another_run_notice(self._run))
            run = self._run
            before = run.now
            run.update(event)
            for nodes in before.nodes, run.now.nodes:
                sending = (name for name, node in nodes.items() if node.state == "transmitting")
                run.on_air_until |= dict.fromkeys(sending, run.last_event_at + _ON_AIR_HOLD_S)
            if (last := run.now.round) and last.round != (before.round and before.round.round):
                run.history.append(_history_point(last))
                self._edition += 1
            if isinstance(event, SignalsEvent):
                run.signals = event

    def lose(self, why: str) -> None:
        """Note that the run can no longer be followed."""
        with self._lock:
            self._run.lose(why)

    def as_json(self, edition: int | None) -> dict[str, Any]:
        """Return the present state, with the rounds unless the page has this `edition` of them."""
        with self._lock:
            now_s, run, now = time.monotonic(), self._run, self._run.now
            on_air_until = run.on_air_until if run.status == "running" else {}
            state: dict[str, Any] = {
                "run": run.name,
                "status": run.status,
                "quiet_s": run.quiet_s,
                "bench": now.bench,
                "radios": now.radios,
                "phase": now.phase.text if now.phase else "",
                "fault": run.fault,
                "notice": run.notice,
                "nodes": [
                    node.model_dump()
                    | {"name": name, "on_air": on_air_until.get(name, now_s) > now_s}
                    for name, node in run.nodes.items()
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
