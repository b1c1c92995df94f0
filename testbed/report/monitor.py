"""The live view of a run, drawn from its events alone."""

import math
import sys
import time
from collections import defaultdict, deque
from collections.abc import Iterable
from typing import Any

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from testbed.model.events import EndEvent, Event, NodeStatus, RoundEvent, Snapshot, UserSummary
from testbed.model.results import UserResult
from testbed.report.live.state import miss_db

_User = UserResult | UserSummary
_HISTORY = 24  # rounds
_BARS = "▁▂▃▄▅▆▇"
_SPAN_DB = 1.0  # the range of the history's bars, on each side of the target
_CLOSE_DB = 0.5
_STYLES = {"transmitting": "bold yellow", "lost": "bold red"}
_FRAME_LINES = 10  # the lines that show neither a node nor a user
_QUIET_S = 2.0
_REDRAW_S = 0.1


def show_live(events: Iterable[Event | None]) -> None:
    """Redraw a run on a terminal, or else print each round. An event of None only marks time."""
    view, event_at, drawn_at = View(), None, 0.0
    console = Console(width=None if sys.stdout.isatty() else 120)
    with Live(console=console, auto_refresh=False, transient=True) as live:
        for event in events:
            now, before = time.monotonic(), view.round
            if event is not None:
                view.update(event)
                event_at = now
            if not console.is_terminal:
                if view.round != before:
                    console.print(view.render(), "")
            elif now - drawn_at > _REDRAW_S:
                quiet_s, drawn_at = now - (event_at or now), now
                note = f"Nothing heard for {quiet_s:.0f} s." if quiet_s > _QUIET_S else ""
                live.update(view.render(note, console.height), refresh=True)
    console.print(view.render() if console.is_terminal else view.headline, markup=False)


class View:
    """A run's nodes and SINRs, as its events have told them so far."""

    def __init__(self) -> None:
        self.status: str | None = None  # once the run has ended
        self._now = Snapshot()
        self._misses: dict[tuple[str, str], deque[float | None]] = defaultdict(
            lambda: deque(maxlen=_HISTORY)
        )

    def update(self, event: Event) -> None:
        """Take in one event."""
        before, self._now = self.round, self._now.after(event)
        if self.round != before:
            for way, user in _users(self._now.round):
                self._misses[way, user.name].append(miss_db(user))
        if isinstance(event, EndEvent):
            self.status = event.status

    @property
    def round(self) -> int | None:
        """The number of the latest finished round."""
        return self._now.round.round if self._now.round else None

    @property
    def headline(self) -> str:
        """One line that names the bench and says how far its run has come."""
        now, last = self._now, self._now.round
        parts = [f"{now.bench} ({now.radios})"] if now.bench else []
        if last and (self.status is not None or not now.phase):
            parts.append(f"round {last.round} of {last.rounds}")
        if self.status is not None:
            return " · ".join([*parts, self.status])
        if now.number is not None:
            parts.append(f"weights {now.number}")
        if now.phase:
            parts.append(now.phase.text)
        return " · ".join(parts)

    def render(self, note: str = "", height: int | None = None) -> Group:
        """Draw the view in `height` lines, keeping what most needs attention."""
        nodes, users = list(self._now.nodes.items()), _users(self._now.round)
        room = len(nodes) + len(users) if height is None else max(height - _FRAME_LINES, 4)
        node_lines = max(room - len(users), room // 2)
        parts: list[Text | Table] = [Text(self.headline, "bold", no_wrap=True, overflow="ellipsis")]
        if note:
            parts.append(Text(note, "yellow"))
        if self._now.fault:
            parts.append(Text(self._now.fault.text, "red"))
        if nodes:
            parts.append(_node_table(nodes, node_lines))
        if self._now.round and users:
            parts.append(self._user_table(self._now.round, room - min(len(nodes), node_lines)))
        return Group(*parts)

    def _user_table(self, last: RoundEvent, lines: int) -> Table:
        headers = "User", ">Target", ">Predicted", ">Measured", ">Miss", "Miss by round"
        table, users = _table(f"Round {last.round}", *headers), _users(last)
        worst = sorted(range(len(users)), key=lambda n: -_miss_size_db(users[n][1]))[:lines]
        for way, user in (users[index] for index in sorted(worst)):
            colour = "green" if _miss_size_db(user) <= _CLOSE_DB else "red"
            table.add_row(
                way,
                Text(user.name),
                *map(_number, (user.target_db, user.predicted_db, user.measured_db)),
                Text(_number(miss_db(user), "+z.2f"), colour),
                "".join(map(_bar, self._misses[way, user.name])),
            )
        up, down = (_number(way.total_power_dbm, ".1f") for way in (last.uplink, last.downlink))
        powers = f"uplink {up} dBm, downlink {down} dBm"
        table.caption = f" SINR in dB, bars ±{_SPAN_DB:g} dB. Power: {powers}."
        if len(users) > lines:
            table.caption += f"\n The worst {lines} of {len(users)}."
        return table


def _users(last: RoundEvent | None) -> list[tuple[str, _User]]:
    ways = {"uplink": last.uplink, "downlink": last.downlink} if last else {}
    return [(way, user) for way, result in ways.items() for user in result.users]


def _node_table(nodes: list[tuple[str, NodeStatus]], lines: int) -> Table:
    table = _table("Node", "Board", "State", "Last level, dBFS", "Clipping")
    if len(nodes) > lines:
        table.caption = f" {lines} of {len(nodes)} nodes."
        nodes = sorted(nodes, key=lambda each: (each[1].state != "lost", not each[1].clips))
    for name, node in nodes[:lines]:
        levels = node.level_dbfs
        level = " ".join(f"{value:5.1f}" for value in levels)
        if len(levels) > 4:
            level = f"{min(levels):5.1f} to {max(levels):.1f}"
        if node.clipped:
            clipping = Text("CLIPPED", "bold red")
        elif node.clips:
            clipping = Text(f"{node.clips} so far")
        else:
            clipping = Text("none" if levels else "")
        state = Text(node.state, _STYLES.get(node.state, ""))
        table.add_row(Text(name), Text(node.board), state, level, clipping)
    return table


def _table(*headers: str) -> Table:
    """Return an empty table. A header that begins with ">" is aligned to the right."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, caption_justify="left", title=" ")
    for header in headers:
        side: Any = "right" if header[0] == ">" else "left"
        width = len("transmitting") if header == "State" else None
        table.add_column(header.lstrip(">"), justify=side, no_wrap=True, min_width=width)
    return table


def _miss_size_db(user: _User) -> float:
    return math.inf if (miss := miss_db(user)) is None else abs(miss)


def _number(value: float | None, form: str = ".2f") -> str:
    return "–" if value is None else format(value, form)


def _bar(miss: float | None) -> str:
    if miss is None:
        return "·"
    middle = len(_BARS) // 2
    return _BARS[middle + round(max(-1.0, min(1.0, miss / _SPAN_DB)) * middle)]
