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

from testbed.errors import BusError
from testbed.model.events import Event, NodeStatus, RoundEvent, UserSummary
from testbed.model.results import UserResult
from testbed.report.live.state import RunState, another_run_notice, miss_db

_User = UserResult | UserSummary
_HISTORY = 24  # rounds
_BARS = "▁▂▃▄▅▆▇"
_SPAN_DB = 1.0  # the range of the history's bars, on each side of the target
_CLOSE_DB = 0.5
_STYLES = {"transmitting": "bold yellow", "lost": "bold red", "unknown": "bold red"}
_FRAME_LINES = 10  # the lines that show neither a node nor a user
_REDRAW_S = 0.1


def show_live(events: Iterable[Event | None], view: "View") -> None:
    """Redraw a run on a terminal, or else print each round. An event of None only marks time."""
    console = Console(width=None if sys.stdout.isatty() else 120)
    began_at, drawn_at, printed = view.run.last_event_at, 0.0, (view.round, False)
    try:
        with Live(console=console, auto_refresh=False, transient=True) as live:
            for event in events:
                if event is not None and (notice := view.update(event)):
                    console.print(Text(notice, "bold"))
                    printed = None, False
                if not console.is_terminal:
                    news = view.round, bool(view.run.quiet_s)
                    if news != printed and any(news):
                        console.print(view.render(), "")
                    printed = news
                elif time.monotonic() - drawn_at > _REDRAW_S and view.run.status == "running":
                    drawn_at = time.monotonic()
                    live.update(view.render(console.height), refresh=True)
    except BusError as error:
        if view.run.status == "running":
            view.run.lose(str(error))
            console.print(view.render())
        raise
    if view.run.last_event_at <= began_at:  # The run ended before it could be joined.
        return
    if console.is_terminal or view.run.fault:
        console.print(view.render())
    else:
        console.print(view.headline, markup=False)


class View:
    """The latest run's nodes and SINRs, as its events have told them so far."""

    def __init__(self) -> None:
        self.run = RunState()
        self._misses: dict[tuple[str, str], deque[float | None]] = defaultdict(
            lambda: deque(maxlen=_HISTORY)
        )

    def update(self, event: Event) -> str:
        """Take in one event. If another run begins with it, return the words that say so."""
        notice = ""
        if (name := getattr(event, "run", None)) != self.run.name:
            notice, self.run = another_run_notice(self.run), RunState(name)
            self._misses.clear()
        before = self.round
        self.run.update(event)
        if self.round != before:
            for way, user in _users(self.run.now.round):
                self._misses[way, user.name].append(miss_db(user))
        return notice

    @property
    def round(self) -> int | None:
        """The number of the latest finished round."""
        return self.run.now.round.round if self.run.now.round else None

    @property
    def headline(self) -> str:
        """One line that names the bench and says how far its run has come."""
        now, last = self.run.now, self.run.now.round
        ended = self.run.status not in ("waiting", "running")
        parts = [f"{now.bench} ({now.radios})"] if now.bench else []
        if last and (ended or not now.phase):
            parts.append(f"round {last.round} of {last.rounds}")
        if ended:
            return " · ".join([*parts, self.run.status])
        if now.number is not None:
            parts.append(f"weights {now.number}")
        if now.phase:
            parts.append(now.phase.text)
        return " · ".join(parts)

    def render(self, height: int | None = None) -> Group:
        """Draw the view in `height` lines, keeping what most needs attention."""
        run, last = self.run, self.run.now.round
        nodes, users = list(run.nodes.items()), _users(last)
        room = len(nodes) + len(users) if height is None else max(height - _FRAME_LINES, 4)
        node_lines = max(room - len(users), room // 2)
        parts: list[Text | Table] = [Text(self.headline, "bold", no_wrap=True, overflow="ellipsis")]
        if run.quiet_s:
            parts.append(Text(f"Nothing heard for {run.quiet_s:.0f} s.", "yellow"))
        if run.fault:
            parts.append(Text(run.fault, "red"))
        if nodes:
            parts.append(_node_table(nodes, node_lines))
        if last and users:
            parts.append(self._user_table(last, room - min(len(nodes), node_lines)))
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
        nodes = sorted(nodes, key=lambda n: (n[1].state not in ("lost", "unknown"), not n[1].clips))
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
