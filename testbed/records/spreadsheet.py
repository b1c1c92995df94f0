"""CSV that a spreadsheet reads as it was written."""

import csv
import io
import re
from collections.abc import Sequence

from testbed.records.sealed import Record

# What a spreadsheet leaves alone: it begins with a letter, and is not a date or a truth value.
_MONTHS = "jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz]"
_PLAIN_TEXT = re.compile(rf"(?!(true|false)\s*$)(?!({_MONTHS})[a-z]*[-/., ]*\d)[^\W\d_]", re.I)


def csv_bytes(rows: Sequence[Record]) -> bytes:
    """The first row's keys are the header."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerows(rows[:1])
    for row in rows:
        writer.writerow(spreadsheet_text(v) if isinstance(v, str) else v for v in row.values())
    # Without the byte-order mark, Excel reads UTF-8 as the local code page.
    return text.getvalue().encode("utf-8-sig", errors="replace")


def spreadsheet_text(text: str) -> str:
    """`text`, behind an apostrophe if a spreadsheet would make a formula, number or date of it."""
    return text if not text or _PLAIN_TEXT.match(text) else f"'{text}"
