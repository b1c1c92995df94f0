"""CSV and other text tables of samples or channels, parsed in batches into a temporary file."""

import csv
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed._text import read_lines
from testbed.errors import InputError
from testbed.model.arrays import Complex
from testbed.records.foreign.stored import Index, Stored, in_memory, spooled

_UNSIGNED = r"(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?"
_SPACED_IMAGINARY = re.compile(
    rf"(?<=[\d.]) *([+-]) *(?=-?{_UNSIGNED} ?\*?[ij]\b|[ij]\*\d)", re.IGNORECASE
)
_SPACED_UNIT = re.compile(r"(?<=\d) (?=[ij]\b)", re.IGNORECASE)
_BRACKETED_PAIR = re.compile(r"\(\s*([-+.\de]+)\s*,\s*([-+.\de]+)\s*\)", re.IGNORECASE)
_LEADING_UNIT = re.compile(r"[ij]\*([\d.].*)")
_GROUPED_THOUSANDS = {  # by whether the decimal sign is a comma
    False: re.compile(r"[+-]?\d{1,3}([,' ]\d{3})+\.\d*|[+-]?\d{1,3}([' ]\d{3})+"),
    True: re.compile(r"[+-]?\d{1,3}([.' ]\d{3})+,\d*|[+-]?\d{1,3}([' ]\d{3})+"),
}
_TO_ASCII = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "’": "'", "\u200b": None}
)
_TO_ASCII |= {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
_SETTING = re.compile(rf"[#%/\s]*+([a-z]\w*+)[\s,;|:=]++(\+?{_UNSIGNED})[\s,;|]*+", re.IGNORECASE)
_DELIMITERS = (";", "\t", "|", ",", None)
_COMMENTS = ("#", "%", "//")
_SNIFFED_LINES = 300
_BATCH_CHARS = 1 << 18
_NUMBER_LIKE = re.compile(r"|(\S+ )?\S*\d\S*|#.*|n/?a|null|none|[-?]", re.IGNORECASE)
_ROLES = {
    "real": ("real", "re", "i", "inphase", "realpart"),
    "imag": ("imag", "im", "q", "imaginary", "quadrature", "imagpart"),
    "polar": ("mag", "magnitude", "abs", "phase", "angle"),
    "cells": ("cell", "station", "bs"),
    "antennas": ("antenna", "ant", "rx"),
    "users": ("user", "ue", "tx"),
    "subcarriers": ("subcarrier", "tone"),
    "count": ("index", "idx", "n", "time", "t", "timestamp"),
}
_INDEX_ROLES = ("cells", "antennas", "users", "subcarriers")
_Line = tuple[int, str]  # a line's number and its text
_Numeric = tuple[bool, ...]  # which fields of a line are numbers


@dataclass(frozen=True)
class _Dialect:
    """How a table spells its numbers and separates its columns."""

    delimiter: str | None  # None stands for any run of blanks.
    decimal_comma: bool

    def split(self, line: str) -> list[str]:
        """Return the fields of a line, without any empty ones at its end."""
        line = _BRACKETED_PAIR.sub(r"\1+\2j", line.translate(_TO_ASCII))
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
        if text.endswith(("i)", "j)")):  # Around a real number, brackets may mean a minus.
            text = text.strip("() ")
        if _GROUPED_THOUSANDS[self.decimal_comma].fullmatch(text):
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

    def pattern(self, line: str) -> _Numeric:
        return tuple(self.number(field) is not None for field in self.split(line))


def _is_comment(line: str) -> bool:
    text = line.lstrip()
    return text.startswith(_COMMENTS) and not re.match("#(N/A|NUM|DIV|VALUE|REF)", text)


def _sniff(path: Path, lines: list[str], headed: bool) -> tuple[_Dialect, _Numeric]:
    """Return the dialect that reads these lines best, and which columns hold numbers."""
    lines = [line for line in lines if not _is_comment(line)]
    decimal_commas = (False, True) if any("," in line for line in lines) else (False,)
    scored = []
    for delimiter in _DELIMITERS:
        if delimiter and not any(delimiter in line for line in lines):
            continue
        for decimal_comma in decimal_commas:
            dialect = _Dialect(delimiter, decimal_comma)
            patterns = Counter(filter(any, map(dialect.pattern, lines)))
            for pattern, count in patterns.items():
                scored.append((count * sum(pattern) / len(pattern), dialect, pattern))
    if not scored:
        raise InputError(f"{path} holds no rows of numbers. Check that it is the right file.")
    _, dialect, pattern = max(scored, key=lambda one: one[0])
    # A column of labels holds no numbers at all, so a column with some is numeric but damaged.
    alike = [other for other in map(dialect.pattern, lines) if len(other) == len(pattern)]
    pattern = tuple(map(any, zip(*alike, strict=True)))
    if dialect.delimiter == "," and pattern == (True, True) and not headed:
        return _pairs_or_decimals(path, lines, dialect)
    return dialect, pattern


def _pairs_or_decimals(
    path: Path, lines: list[str], dialect: _Dialect
) -> tuple[_Dialect, _Numeric]:
    """Decide whether a row such as `-3,25` is two integers or one number with a decimal comma."""
    rows = [line.strip() for line in lines if dialect.pattern(line) == (True, True)]
    headed = any(dialect.pattern(line) == (False, False) for line in lines)
    if headed or not all(re.fullmatch(r"-?\d+,\d+([eE][+-]?\d+)?", row) for row in rows):
        return dialect, (True, True)
    if any(re.match(r"-0,|.*,0\d", row) for row in rows):
        return _Dialect(None, True), (True,)
    raise InputError(
        f'{path}: "{rows[0]}" could be two integers or one number with a decimal comma. '
        "Add the header line real,imag for the first, or use decimal points for the second."
    )


@dataclass(frozen=True)
class _Table:
    """A table's numeric columns, and the role that its header, if it has one, gives to each."""

    values: Stored
    roles: tuple[str, ...]
    settings: dict[str, float]  # from title lines that hold a name and a number

    def columns(self, role: str) -> list[int]:
        return [at for at, found in enumerate(self.roles) if found == role]

    def take(self, real: list[int], imaginary: list[int] | None = None) -> Stored:
        def read(index: Index) -> NDArray[Any]:
            rows = self.values.read((index[0], slice(None)))
            taken = rows[..., real] + 1j * rows[..., imaginary] if imaginary else rows[..., real]
            return np.asarray(taken[..., index[1]])

        shape = self.values.shape[0], len(real)
        return Stored(shape, self.values.is_complex or bool(imaginary), read)

    def paired(self) -> Stored | None:
        """Return the complex columns, if the header names their real and imaginary parts."""
        real, imaginary = self.columns("real"), self.columns("imag")
        named = real and len(real) == len(imaginary) and not self.values.is_complex
        return self.take(real, imaginary) if named else None


def _read_table(path: Path, notes: list[str], has_tones: bool = False) -> _Table:
    """Parse a table. It may hold NaN, for guard tones, if it is a channel with subcarriers.

    Either its header or `has_tones` can say that it has subcarriers.
    """
    source = read_lines(path)
    lines = ((number, text) for number, text in enumerate(source, 1) if text.strip(' \t,;"\xa0'))
    with closing(source):
        head = list(itertools.islice(_one_batch(lines), _SNIFFED_LINES))
        preamble = _vsa_preamble(head)
        head = head[len(preamble) :]
        dialect, numeric = _sniff(path, [text for _, text in head], headed=bool(preamble))
        first = _first_row(head, dialect, numeric)
        titles = [text for _, text in head[:first]]
        roles = _roles(titles, dialect, numeric)
        has_tones |= {"subcarriers", "antennas", "users"} <= set(roles)
        _note_numeric_titles(path, head[:first], dialect, notes)
        rows = (line for line in itertools.chain(head[first:], lines) if not _is_comment(line[1]))
        imaginary = False

        def batches() -> Iterator[bytes]:
            nonlocal imaginary
            while batch := list(_one_batch(rows)):
                values = _parse(path, batch, dialect, numeric, allow_nan=has_tones)
                imaginary |= bool(values.imag.any())
                yield values.tobytes()

        values = spooled(path, batches(), np.dtype(np.complex128), (-1, sum(numeric)))
    # A table that is written in complex numbers is complex, even if every imaginary part is zero.
    imaginary |= bool(re.search(r"\d[ij]\b", head[first][1].lower())) and all(numeric)
    real = Stored(values.shape, False, lambda index: values.read(index).real)
    if "polar" in roles and not imaginary and "imag" not in roles:
        raise InputError(f"{path} holds magnitudes or phases. Save real and imaginary parts.")
    if not imaginary and roles.count("real") != roles.count("imag") and len(roles) > 1:
        raise InputError(
            f"{path}: its header names {roles.count('real')} real and {roles.count('imag')} "
            "imaginary columns. Give each real part its imaginary part."
        )
    return _Table(values if imaginary else real, roles, _settings([*preamble, *titles]))


def _note_numeric_titles(
    path: Path, titles: list[_Line], dialect: _Dialect, notes: list[str]
) -> None:
    if numbers := [at for at, text in titles if all(dialect.pattern(text) or [False])]:
        notes.append(
            f"{path}: {len(numbers)} line(s) of numbers, from line {numbers[0]}, have other "
            "columns than the rest, and were left out as titles."
        )


def _vsa_preamble(head: list[_Line]) -> list[str]:
    """Return the settings that open a VSA recording, up to the line "Y". Other tables have none."""
    keys = [re.split(r"[\s,;|]+", text.replace('"', "").strip().lower())[0] for _, text in head]
    is_vsa = "y" in keys and "xdelta" in keys[: keys.index("y")]
    return [text for _, text in head[: keys.index("y") + 1]] if is_vsa else []


def _settings(titles: list[str]) -> dict[str, float]:
    settings = {}
    for text in titles:
        match = _SETTING.fullmatch(text[:200].translate(_TO_ASCII).replace('"', ""))
        # "1,000" and "1.000" may be grouped thousands.
        if match and not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", match[2]):
            settings[match[1]] = float(match[2].replace(",", "."))
    return settings


def _one_batch(lines: Iterator[_Line]) -> Iterator[_Line]:
    size = 0
    for count, line in enumerate(lines, 1):
        yield line
        size += len(line[1])
        if size > _BATCH_CHARS and count > 2:
            return


def _first_row(head: list[_Line], dialect: _Dialect, numeric: _Numeric) -> int:
    """Return the index of the first row after the titles.

    A damaged first row must count as a row, or every sample's index would move.
    """
    headed = False
    for at, (_, text) in enumerate(head):
        fields, pattern = dialect.split(text), dialect.pattern(text)
        is_pandas_header = fields == ["", *map(str, range(len(numeric) - 1))]
        if is_pandas_header or _is_comment(text):
            continue
        cells = itertools.compress(fields, numeric)
        damaged = len(fields) <= len(numeric) and all(map(_NUMBER_LIKE.fullmatch, cells))
        if any(pattern) and (pattern == numeric or damaged):
            return at
        if any(pattern) and headed and len(fields) == len(numeric):
            return at
        headed = sum(map(bool, _roles([text], dialect, numeric))) > 1
    return 0


def _parse(
    path: Path, batch: list[_Line], dialect: _Dialect, numeric: _Numeric, allow_nan: bool
) -> Complex:
    values = _parse_with_numpy([text for _, text in batch], dialect) if all(numeric) else None
    if values is None or values.shape != (len(batch), len(numeric)):
        values = np.array([_parse_row(path, line, dialect, numeric) for line in batch], complex)
    if (bad := np.isinf(values) if allow_nan else ~np.isfinite(values)).any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"{path}, line {batch[row][0]}, column {np.flatnonzero(numeric)[column] + 1}: "
            f"{'NaN' if np.isnan(values[row, column]) else 'infinity'} is not a usable value. "
            "Mend that line."
        )
    return values


def _parse_with_numpy(texts: list[str], dialect: _Dialect) -> Complex | None:
    """Parse a batch quickly, or return None if its spelling needs `_parse_row`."""
    if dialect.decimal_comma:
        if dialect.delimiter == "," or any("." in text for text in texts):
            return None
        texts = [text.replace(",", ".") for text in texts]
    if any(text.count("(") > text.count("j)") for text in texts):
        return None
    try:
        return np.loadtxt(texts, complex, comments=None, delimiter=dialect.delimiter, ndmin=2)
    except ValueError:
        return None


def _parse_row(path: Path, line: _Line, dialect: _Dialect, numeric: _Numeric) -> list[complex]:
    fields = dialect.split(line[1])
    if len(fields) > len(numeric) or any(numeric[len(fields) :]):
        raise InputError(
            f'{path}, line {line[0]}: "{line[1][:60]}" has {len(fields)} columns, and the other '
            f"rows have {len(numeric)}. Mend that line, or start it with # to leave it out."
        )
    values = []
    for column, field in itertools.compress(enumerate(fields, 1), numeric):
        if (value := dialect.number(field)) is None:
            raise InputError(
                f'{path}, line {line[0]}, column {column}: "{field[:40]}" is not a number with a '
                f"decimal {'comma' if dialect.decimal_comma else 'point'}. "
                "Mend that line, or start it with # to leave it out."
            )
        values.append(value)
    return values


def _roles(titles: list[str], dialect: _Dialect, numeric: _Numeric) -> tuple[str, ...]:
    """Return the columns' roles from the title that names the most, as the last may hold units."""
    best = ("",) * sum(numeric)
    for text in titles:
        for splitter in (dialect, _Dialect(",", False), _Dialect(None, False)):
            fields = splitter.split(text.lstrip("#%/ "))
            if len(fields) == len(numeric):
                roles = tuple(map(_role, itertools.compress(fields, numeric)))
                best = roles if roles.count("") < best.count("") else best
    return best


def _role(name: str) -> str:
    words = re.findall("[a-z]+", re.sub("[iI]n.?[pP]hase", "inphase", name).lower())
    # "rx1" labels a column of samples, while "rx" heads a column of antenna numbers.
    numbered = any(sign.isdigit() for sign in name)
    for role, known in _ROLES.items():
        if set(words) & set(known) and (role in ("real", "imag") or not numbered):
            return role
    return ""


def read_sample_table(
    path: Path, notes: list[str]
) -> tuple[Stored, list[str] | None, dict[str, float]]:
    """Return a table's samples, their axes if the header tells, and the settings in its titles."""
    table = _read_table(path, notes)
    if paired := table.paired():
        if unused := table.roles.count("") + table.roles.count("subcarriers"):
            notes.append(f"{path}: {unused} columns are named neither I nor Q, and were left out.")
        return paired, ["samples", "antennas"], table.settings
    data = [at for at, role in enumerate(table.roles) if role != "count"]
    first = table.values.read((slice(0, 1000), 0))
    steps = np.diff(first.real)
    counts_up = len(steps) > 3 and steps.min() > 0.5 * steps.max() > 0 and not first.imag.any()
    if counts_up and len(data) > 1 and data[0] == 0:
        notes.append(f"{path}: the first column counts up, and was left out as an index or a time.")
        data = data[1:]
    if not data:
        raise InputError(f"{path} has only a time or index column. Add columns real and imag.")
    return table.take(data), None, table.settings


def read_channel_table(
    path: Path, names: list[str] | None, notes: list[str]
) -> tuple[Stored, list[str] | None]:
    """Return a channel and its axes' names, which are `names` unless the table gives its own.

    The table is a matrix, or has one row for each cell, antenna, user and subcarrier.
    """
    table = _read_table(path, notes, has_tones="subcarriers" in (names or ()))
    data = [at for at, role in enumerate(table.roles) if role not in (*_INDEX_ROLES, "count")]
    values = table.paired() or table.take(data)
    if table.columns("antennas") and table.columns("users"):
        return _from_rows(path, table, values)
    if values.is_complex or (names and "iq" not in names):
        return values, names
    if names and names[-1] == "iq" and len(data) % 2 == 0:
        return table.take(data[::2], data[1::2]), names[:-1]
    raise InputError(
        f"{path} holds {len(data)} columns of real numbers. If they are real and imaginary parts "
        "in turn, give --axes antennas,users,iq; if the channel is real, --axes antennas,users."
    )


def _from_rows(path: Path, table: _Table, values: Stored) -> tuple[Stored, list[str]]:
    names = [key for key in _INDEX_ROLES if table.columns(key)]
    if values.shape[1] != 1 or any(len(table.columns(key)) > 1 for key in names):
        raise InputError(
            f"{path}: the header is not understood. Use the columns cell, antenna, user, real and "
            "imag, with users numbered across all cells."
        )
    keys = table.take([table.columns(key)[0] for key in names]).load().real
    labels, places = zip(*(np.unique(key, return_inverse=True) for key in keys.T), strict=True)
    shape = tuple(map(len, labels))
    if len(keys) != math.prod(shape) or len(np.unique(keys, axis=0)) != len(keys):
        counts = " × ".join(f"{size} {name}" for size, name in zip(shape, names, strict=True))
        raise InputError(
            f"{path} has {len(keys)} rows, {len(np.unique(keys, axis=0))} of them distinct, for "
            f"{counts}. Give exactly one row for each combination."
        )
    H = np.zeros(shape, complex)
    H[places] = values.load()[:, 0]
    return in_memory(H), names
