"""The live view of a run, drawn from its events alone."""

from collections import defaultdict, deque
from collections.abc import Mapping
from typing import Any

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

_HISTORY = 24
_BARS = "▁▂▃▄▅▆▇"
_SPAN_DB = 1.0  # of the history's bars, either side of the target
_CLOSE_DB = 0.5
_DIRECTIONS = ("uplink", "downlink")
_STYLES = {"transmitting": "bold yellow", "lost": "bold red"}
_FRAME_LINES = 10  # all that is not a node or a user


class View:
    def __init__(self) -> None:
        self.status: str | None = None  # once the run has ended
        self._now: dict[str, Any] = {"nodes": {}}
        self._misses: dict[tuple[str, str], deque[float | None]] = defaultdict(
            lambda: deque(maxlen=_HISTORY)
        )

    def update(self, event: Mapping[str, Any]) -> None:
        kind, now = event["kind"], self._now
        if kind == "snapshot":
            self._add_round(event.get("round"))
            self._now = dict(event)
        elif kind == "round":
            self._add_round(event)
            now["round"] = event
        elif kind in ("phase", "fault"):
            now[kind] = event
        elif kind == "weights":
            now["number"] = event["number"]
            for name, state in event["states"].items():
                now["nodes"].setdefault(name, {})["state"] = state
        elif kind == "capture":
            for name, levels in event["nodes"].items():
                now["nodes"].setdefault(name, {}).update(levels)
        elif kind == "end":
            self.status = event["status"]

    @property
    def round(self) -> object:
        return (self._now.get("round") or {}).get("round")

    @property
    def headline(self) -> str:
        now, last = self._now, self._now.get("round")
        parts = [f"{now['bench']} ({now['radios']})"] if "bench" in now else []
        if last and (self.status is not None or "phase" not in now):
            parts.append(f"round {last.get('round')} of {last.get('rounds')}")
        if self.status is not None:
            return " · ".join([*parts, self.status])
        if now.get("number") is not None:
            parts.append(f"weights {now['number']}")
        if "phase" in now:
            parts.append(str(now["phase"].get("text", "")))
        return " · ".join(parts)

    def render(self, note: str = "", height: int | None = None) -> Group:
        """With too few lines for everything, what most needs attention stays."""
        nodes, users = list(self._now["nodes"].items()), self._users()
        room = len(nodes) + len(users) if height is None else max(height - _FRAME_LINES, 4)
        node_lines = max(room - len(users), room // 2)
        parts: list[Text | Table] = [Text(self.headline, "bold", no_wrap=True, overflow="ellipsis")]
        if note:
            parts.append(Text(note, "yellow"))
        if "fault" in self._now:
            parts.append(Text(str(self._now["fault"].get("text", "")), "red"))
        if nodes:
            parts.append(_node_table(nodes, node_lines))
        if users:
            parts.append(self._user_table(users, room - min(len(nodes), node_lines)))
        return Group(*parts)

    def _users(self) -> list[tuple[str, Mapping[str, Any]]]:
        last = self._now.get("round") or {}
        return [
            (way, user) for way in _DIRECTIONS for user in (last.get(way) or {}).get("users", ())
        ]

    def _add_round(self, new: Mapping[str, Any] | None) -> None:
        if not new or new.get("round") == self.round:
            return
        for way in _DIRECTIONS:
            for user in (new.get(way) or {}).get("users", ()):
                self._misses[way, user["name"]].append(_miss_db(user))

    def _user_table(self, users: list[tuple[str, Mapping[str, Any]]], lines: int) -> Table:
        table = _table(
            f"Round {self.round}",
            "User",
            ">Target",
            ">Predicted",
            ">Measured",
            ">Miss",
            "Miss by round",
        )
        total = len(users)
        if total > lines:
            worst = sorted(range(total), key=lambda index: -_badness(users[index][1]))[:lines]
            users = [users[index] for index in sorted(worst)]
        for way, user in users:
            miss_db = _miss_db(user)
            table.add_row(
                way,
                Text(str(user["name"])),
                *(_number(user.get(key)) for key in ("target_db", "predicted_db", "measured_db")),
                Text(_number(miss_db, "+z.2f"), "green" if _badness(user) <= _CLOSE_DB else "red"),
                "".join(map(_bar, self._misses[way, user["name"]])),
            )
        last = self._now["round"]
        powers = [
            f"{way} {_number(last[way].get('total_power_dbm'), '.1f')} dBm"
            for way in _DIRECTIONS
            if last.get(way)
        ]
        table.caption = f" SINR in dB, bars ±{_SPAN_DB:g} dB. Power: {', '.join(powers)}."
        if total > lines:
            table.caption += f"\n The worst {lines} of {total}."
        return table


def _node_table(nodes: list[tuple[str, Mapping[str, Any]]], lines: int) -> Table:
    table = _table("Node", "Board", "State", "Last level, dBFS", "Clipping")
    if len(nodes) > lines:
        table.caption = f" {lines} of {len(nodes)} nodes."
        nodes = sorted(nodes, key=lambda n: (n[1].get("state") != "lost", not n[1].get("clips")))
    for name, node in nodes[:lines]:
        levels, state, clips = (
            node.get("level_dbfs") or (),
            node.get("state", ""),
            node.get("clips"),
        )
        level = " ".join(_number(value, "5.1f") for value in levels)
        if len(levels) > 4:
            level = f"{min(levels):5.1f} to {max(levels):.1f}"
        clipping = Text(f"{clips} so far" if clips else "none" if levels else "")
        if node.get("clipped"):
            clipping = Text("CLIPPED", "bold red")
        board = Text(node.get("board", ""))
        table.add_row(Text(name), board, Text(state, _STYLES.get(state, "")), level, clipping)
    return table


def _table(*headers: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, caption_justify="left", title=" ")
    for header in headers:
        side: Any = "right" if header[0] == ">" else "left"
        width = len("transmitting") if header == "State" else None
        table.add_column(header.lstrip(">"), justify=side, no_wrap=True, min_width=width)
    return table


def _miss_db(user: Mapping[str, Any]) -> float | None:
    measured, target = user.get("measured_db"), user.get("target_db")
    return None if measured is None or target is None else float(measured - target)


def _badness(user: Mapping[str, Any]) -> float:
    miss_db = _miss_db(user)
    return float("inf") if miss_db is None else abs(miss_db)


def _number(value: float | None, form: str = ".2f") -> str:
    return "–" if value is None else format(value, form)


def _bar(miss_db: float | None) -> str:
    if miss_db is None:
        return "·"
    middle = len(_BARS) // 2
    return _BARS[middle + round(max(-1.0, min(1.0, miss_db / _SPAN_DB)) * middle)]
