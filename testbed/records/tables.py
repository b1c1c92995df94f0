"""Tables of rows: their groups and medians, and CSV that a spreadsheet reads as it was written."""

import csv
import io
import math
import re
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from testbed.records.files import commit_bytes

Row = TypeVar("Row")
Key = TypeVar("Key")
# A spreadsheet leaves text alone if it begins with a letter, and is not a date or a truth value.
_MONTHS = "jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz]"
_PLAIN_TEXT = re.compile(rf"(?!(true|false)\s*$)(?!({_MONTHS})[a-z]*[-/., ]*\d)[^\W\d_]", re.I)


def commit_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """Store rows as CSV, with the first row's keys as the header."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerows(rows[:1])
    for row in rows:
        writer.writerow(spreadsheet_text(v) if isinstance(v, str) else v for v in row.values())
    # Without the byte-order mark, Excel reads UTF-8 as the local code page.
    commit_bytes(path, text.getvalue().encode("utf-8-sig", errors="replace"))


def spreadsheet_text(text: str) -> str:
    """Return `text`, behind an apostrophe if a spreadsheet would convert it to something else."""
    return text if not text or _PLAIN_TEXT.match(text) else f"'{text}"


def grouped(rows: Iterable[Row], key: Callable[[Row], Key]) -> dict[Key, list[Row]]:
    """Group rows by a key, in the order in which the keys first appear."""
    groups: dict[Key, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def finite_median(values: Sequence[float]) -> float | None:
    """Return the median, or None if it is infinite or there are no values."""
    middle = statistics.median(values or [math.inf])
    return float(middle) if math.isfinite(middle) else None


def median_power_dbm(outcomes: Iterable[tuple[str, float | None]]) -> float | None:
    """Return the median power of (status, dBm) pairs, or None if half or more miss their targets.

    A miss counts as infinite power, so that hard channels cannot drop out and flatter a method. The
    status "failed" says nothing about the targets, and is left out.
    """
    judged = [dbm if status == "met" else None for status, dbm in outcomes if status != "failed"]
    return finite_median([math.inf if dbm is None else dbm for dbm in judged])
