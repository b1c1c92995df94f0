"""A sweep as one tidy table, and what sweeps and the paper's figures do with rows."""

import math
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from testbed.model.topology import DIRECTIONS
from testbed.records.files import commit_bytes
from testbed.records.sealed import Record
from testbed.records.spreadsheet import csv_bytes
from testbed.study.sweep.grid import AXES
from testbed.study.sweep.store import Sweep

TABLE = "sweep.csv"


def rows_of(sweep: Sweep) -> list[Record]:
    """One row for each point that is done, in the grid's order."""
    return [_row(number, record) for number, record in sorted(sweep.points.items())]


def _row(number: int, record: Record) -> Record:
    row = {"point": number, **{key: record[key] for key in (*AXES, "source", "status")}}
    for way in DIRECTIONS:
        part = record.get(way, {})
        users = part.get("users", [])
        row |= {
            f"{way}_power_dbm": part.get("total_power_dbm"),
            f"{way}_users_met": sum(bool(user["met"]) for user in users) if users else None,
            f"{way}_least_model_db": _least(users, "model_db"),
            f"{way}_least_measured_db": _least(users, "measured_db"),
        }
    row["max_target_db"] = record.get("max_target_db")
    if record["target_db"] == "max" and "uplink" in record:
        row["max_target_db"] = _least(record["uplink"]["users"], "target_db")
    causes = (u.get("cause") for way in DIRECTIONS for u in record.get(way, {}).get("users", []))
    message = record.get("message") or next(filter(None, causes), None)
    return row | {key: record.get(key) for key in ("power_units", "run")} | {"message": message}


def _least(users: Sequence[Record], key: str) -> float | None:
    """Unknown if any user's value is."""
    values: list[Any] = [user.get(key) for user in users]
    return None if None in values else min(values, default=None)


def write_csv(path: Path, rows: Sequence[Record]) -> None:
    commit_bytes(path, csv_bytes(rows))


def grouped(rows: Iterable[Record], *keys: str) -> dict[tuple[Any, ...], list[Record]]:
    """By the values under `keys`, in the order in which they first appear."""
    groups: dict[tuple[Any, ...], list[Record]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def median_power_dbm(rows: Iterable[Record], key: str) -> float | None:
    """Rows that did not meet their targets count as infinite power, so that hard channels cannot
    drop out and flatter a method. There is no median once half of them fail. Rows with the
    status "failed" say nothing about the targets, and are left out."""
    powers = [r[key] if r["status"] == "met" else math.inf for r in rows if r["status"] != "failed"]
    middle = statistics.median(powers or [math.inf])
    return float(middle) if math.isfinite(middle) else None
