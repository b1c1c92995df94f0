"""How a text table spells its numbers and separates its columns."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from testbed.errors import InputError

_UNSIGNED = r"(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?"
_SPACED_IMAGINARY = re.compile(
    rf"(?<=[\d.]) *([+-]) *(?=-?{_UNSIGNED} ?\*?[ij]\b|[ij]\*\d)", re.IGNORECASE
)
_SPACED_UNIT = re.compile(r"(?<=\d) (?=[ij]\b)", re.IGNORECASE)
_BRACKETED_PAIR = re.compile(r"\(\s*([-+.\de]+)\s*,\s*([-+.\de]+)\s*\)", re.IGNORECASE)
_LEADING_UNIT = re.compile(r"[ij]\*([\d.].*)")
_GROUPED = {
    False: re.compile(r"[+-]?\d{1,3}([,' ]\d{3})+\.\d*|[+-]?\d{1,3}([' ]\d{3})+"),
    True: re.compile(r"[+-]?\d{1,3}([.' ]\d{3})+,\d*|[+-]?\d{1,3}([' ]\d{3})+"),
}
_PLAIN = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "’": "'", "\u200b": None})
_PLAIN |= {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
_DELIMITERS = (";", "\t", "|", ",", None)
_COMMENTS = ("#", "%", "//")


@dataclass(frozen=True)
class Dialect:
    delimiter: str | None  # None is any run of blanks
    decimal_comma: bool

    def split(self, line: str) -> list[str]:
        """The fields of a line, without empty ones at its end."""
        line = _BRACKETED_PAIR.sub(r"\1+\2j", line.translate(_PLAIN))
        if "i" in line.lower() or "j" in line.lower():
            line = _SPACED_UNIT.sub("", _SPACED_IMAGINARY.sub(r"\1", line))
        if self.delimiter is None:
            fields = [field.strip('"') for field in line.split()]
        elif '"' in line and len(line) < csv.field_size_limit():
            fields = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        else:
            fields = line.split(self.delimiter)
        fields = [field.strip() for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        return fields

    def number(self, field: str) -> complex | None:
        text = field.lower().strip("[]' ")
        if text.endswith(("i)", "j)")):  # around a real number, brackets may mean a minus
            text = text.strip("() ")
        if _GROUPED[self.decimal_comma].fullmatch(text):
            text = re.sub("[.' ]" if self.decimal_comma else "[,' ]", "", text)
        if self.decimal_comma:
            if "." in text:
                return None
            text = text.replace(",", ".")
        if not text or "_" in text or "(" in text or text in ("i", "j"):
            return None
        text = _LEADING_UNIT.sub(r"\1j", text).replace("+-", "-")
        try:
            return complex(re.sub(r"\*?[ij]$", "j", text))
        except ValueError:
            return None

    def pattern(self, line: str) -> tuple[bool, ...]:
        """Which fields of a line are numbers."""
        return tuple(self.number(field) is not None for field in self.split(line))


def is_comment(line: str) -> bool:
    text = line.lstrip()
    return text.startswith(_COMMENTS) and not re.match("#(N/A|NUM|DIV|VALUE|REF)", text)


def sniff(path: Path, lines: list[str]) -> tuple[Dialect, tuple[bool, ...]]:
    """The dialect that reads these lines best, and which of their columns hold numbers."""
    lines = [line for line in lines if not is_comment(line)]
    best: tuple[float, Dialect, tuple[bool, ...]] | None = None
    for delimiter in _DELIMITERS:
        if delimiter and not any(delimiter in line for line in lines):
            continue
        for decimal_comma in (False, True)[: 1 + any("," in line for line in lines)]:
            dialect = Dialect(delimiter, decimal_comma)
            patterns = Counter(filter(any, map(dialect.pattern, lines)))
            for pattern, count in patterns.items():
                score = count * sum(pattern) / len(pattern)
                if best is None or score > best[0]:
                    best = score, dialect, pattern
    if best is None:
        raise InputError(f"{path} holds no rows of numbers. Check that it is the right file.")
    _, dialect, pattern = best
    # A column of labels holds no numbers at all. One that holds some is damaged.
    alike = [other for other in map(dialect.pattern, lines) if len(other) == len(pattern)]
    pattern = tuple(map(any, zip(*alike, strict=True)))
    if dialect.delimiter == "," and pattern == (True, True):
        return _pairs_or_decimals(path, lines, dialect)
    return dialect, pattern


def _pairs_or_decimals(
    path: Path, lines: list[str], dialect: Dialect
) -> tuple[Dialect, tuple[bool, ...]]:
    """`-3,25` is two integers, or one number with a decimal comma."""
    rows = [line.strip() for line in lines if dialect.pattern(line) == (True, True)]
    headed = any(dialect.pattern(line) == (False, False) for line in lines)
    if headed or not all(re.fullmatch(r"-?\d+,\d+([eE][+-]?\d+)?", row) for row in rows):
        return dialect, (True, True)
    if any(re.match(r"-0,|.*,0\d", row) for row in rows):
        return Dialect(None, True), (True,)
    raise InputError(
        f'{path}: "{rows[0]}" could be two integers or one number with a decimal comma. '
        "Add the header line real,imag for the first, or use decimal points for the second."
    )
