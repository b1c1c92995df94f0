"""CSV and other text tables of samples or channels, parsed in batches into a temporary file."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed._text import read_lines
from testbed.errors import InputError
from testbed.model.arrays import Complex
from testbed.records.foreign.stored import Index, Stored, spooled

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
_SETTING = re.compile(
    r"[#%!/\s]*+([a-z]\w*+(?: [a-z]\w*+)?)(?: ?[\[(]([kmg]?hz)[\])])?"
    rf"[\s,;|:=]++(\+?{_UNSIGNED})[\s,;|]*+",
    re.IGNORECASE,
)
_ACCOUNTING_NEGATIVE = re.compile(r"\( *\d[\d.,' ]*(e[+-]?\d+)? *\)|\d[\d.,' ]*(e[+-]?\d+)?-", re.I)
_DELIMITERS = (";", "\t", "|", ",", None)
_COMMENTS = ("#", "%", "//", "!")
_SNIFFED_LINES = 300
_BATCH_CHARS = 1 << 18
# A damaged number has digits, or is a spreadsheet's word for none. A key such as Ch1_Name is not.
_NUMBER_LIKE = re.compile(
    r"(?![a-z]{2}[\w\[\]()]*$)(\S+ )?\S*\d\S*||#.*|n/?a|null|none|[-?]", re.IGNORECASE
)
_ROLES = {
    "real": ("real", "re", "i", "inphase", "realpart"),
    "imag": ("imag", "im", "q", "imaginary", "quadrature", "imagpart"),
    "polar": ("mag", "magnitude", "abs", "phase", "angle", "ang", "db", "deg"),
    "cells": ("cell", "station", "bs"),
    "antennas": ("antenna", "ant", "rx"),
    "users": ("user", "ue", "tx"),
    "subcarriers": ("subcarrier", "tone"),
    "frequency": ("freq", "frequency", "stimulus", "hz", "khz", "mhz", "ghz"),
    "count": ("index", "idx", "n", "time", "t", "timestamp"),
}
_Line = tuple[int, str]  # a line's number and its text
_Numeric = tuple[bool, ...]  # which fields of a line are numbers


@dataclass(frozen=True)
class _Dialect:
    """How a table spells its numbers and separates its columns."""

    delimiter: str | None  # None stands for any run of blanks.
    decimal_comma: bool

    def split(self, line: str) -> list[str]:
        """Return the fields of a line, without any empty ones at its end."""
        line = line.translate(_TO_ASCII)
        if not self.decimal_comma:
            line = _BRACKETED_PAIR.sub(r"\1+\2j", line)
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
        # A negative in brackets counts, or a column of them would be left out as labels.
        return tuple(
            self.number(field) is not None or bool(_ACCOUNTING_NEGATIVE.fullmatch(field))
            for field in self.split(line)
        )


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
    if lines and _names_both_parts(lines[0]):  # Under that header, "1,2" is not one number.
        scored = [one for one in scored if one[1:] != (_Dialect(None, True), (True,))] or scored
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
class Table:
    """A table's numeric columns, with the label and the role that any header gives to each."""

    values: Stored
    labels: tuple[str, ...]
    roles: tuple[str, ...]
    settings: dict[str, float]  # from title lines that hold a name and a number

    def columns(self, role: str) -> list[int]:
        """Return the columns that have this role."""
        return [at for at, found in enumerate(self.roles) if found == role]

    def take(self, real: list[int], imaginary: list[int] | None = None) -> Stored:
        """Return these columns, with any imaginary parts from others, still unread."""

        def read(index: Index) -> NDArray[Any]:
            rows = self.values.read((index[0], slice(None)))
            taken = rows[..., real] + 1j * rows[..., imaginary] if imaginary else rows[..., real]
            return np.asarray(taken[..., index[1]])

        shape = self.values.shape[0], len(real)
        return Stored(shape, self.values.is_complex or bool(imaginary), read)

    def pairs(self) -> tuple[list[int], list[int]]:
        """Return the columns of real parts and of imaginary parts, matched by their numbers.

        Labels that count 0, 1, … or 1, 2, … also give the pairs' order.
        """
        real, imaginary = self.columns("real"), self.columns("imag")
        numbers = [tuple(map(int, re.findall(r"\d{1,9}", label))) for label in self.labels]
        by_number = {numbers[at]: at for at in imaginary}
        keys = sorted(numbers[at] for at in real)
        if keys != sorted(by_number):
            return real, imaginary
        if any(keys == [(first + n,) for n in range(len(keys))] for first in (0, 1)):
            real.sort(key=numbers.__getitem__)
        return real, [by_number[numbers[at]] for at in real]

    def paired(self) -> Stored | None:
        """Return the complex columns, if the header names their real and imaginary parts."""
        real, imaginary = self.pairs()
        named = real and len(real) == len(imaginary) and not self.values.is_complex
        return self.take(real, imaginary) if named else None

    def starts_with_a_count(self) -> bool:
        """Return whether the first column is real and rises in about even steps."""
        first = self.values.read((slice(0, 1000), 0))
        steps = np.diff(first.real)
        return len(steps) > 3 and steps.min() > 0.5 * steps.max() > 0 and not first.imag.any()


def read_table(
    path: Path, notes: list[str], is_channel: bool = False, has_tones: bool = False
) -> Table:
    """Parse a table. It may hold NaN, for guard tones, if it is a channel with subcarriers.

    Either its header or `has_tones` can say that it has subcarriers.
    """
    source = read_lines(path)
    lines = ((number, text) for number, text in enumerate(source, 1) if text.strip(' \t,;"\xa0'))
    with closing(source):
        head = list(itertools.islice(_one_batch(lines), _SNIFFED_LINES))
        preamble = _vsa_preamble(head) or _above_header(head)
        head = head[len(preamble) :]
        dialect, numeric = _sniff(path, _first_block(head), headed=bool(preamble))
        first = _first_row(head, dialect, numeric)
        titles = [text for _, text in head[:first]]
        labels = _labels(titles, dialect, numeric)
        labels = (
            _check_unread_columns(path, head[: first + 1], dialect, numeric, is_channel, notes)
            or labels
        )
        roles = tuple(map(_role, labels))
        has_tones |= {"subcarriers", "antennas", "users"} <= set(roles)
        _note_numeric_titles(path, head[:first], dialect, notes)
        rows = _rows(path, itertools.chain(head[first:], lines))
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
    if any(re.match(r'"?format\W+polar\b', text, re.IGNORECASE) for text in preamble):
        raise InputError(f"{path} holds magnitudes and phases, by its title. Save it as complex.")
    if not imaginary and roles.count("real") != roles.count("imag") and len(roles) > 1:
        raise InputError(
            f"{path}: its header names {roles.count('real')} real and {roles.count('imag')} "
            "imaginary columns. Give each real part its imaginary part."
        )
    return Table(values if imaginary else real, labels, roles, _settings([*preamble, *titles]))


def _is_end(line: str) -> bool:
    """Return whether this is the line with which a network analyser closes a block of data."""
    return len(line) < 80 and line.strip(' \t,;|"\xa0').upper() == "END"


def _first_block(head: list[_Line]) -> list[str]:
    """Return the lines up to an END that follows a row of numbers, or else all of them."""
    texts = [text for _, text in head]
    for at, (before, text) in enumerate(itertools.pairwise(texts), 1):
        if _is_end(text) and _opens_with_a_number(before):
            return texts[:at]
    return texts


def _opens_with_a_number(line: str) -> bool:
    return bool(re.match(r"\W*+\d", line)) and not _is_comment(line)


def _rows(path: Path, lines: Iterator[_Line]) -> Iterator[_Line]:
    """Yield the lines that are not comments, up to a closing END."""
    rows = (line for line in lines if not _is_comment(line[1]))
    yield from itertools.takewhile(lambda line: not _is_end(line[1]), rows)
    if more := next(rows, None):
        raise InputError(
            f"{path}, line {more[0]}: more follows the END of the first block of data. "
            "Keep one block in the file."
        )


def _names_both_parts(line: str) -> bool:
    return {"real", "imag"} <= set(map(_role, re.split(r"[,;\t|]", line[:1000])))


def _above_header(head: list[_Line]) -> list[str]:
    """Return the lines above a header of real and imaginary parts, such as rows of key;value."""
    for at, (_, text) in enumerate(head):
        if _opens_with_a_number(text):
            break
        if _names_both_parts(text):
            return [text for _, text in head[:at]]
    return []


def _check_unread_columns(
    path: Path,
    lines: list[_Line],
    dialect: _Dialect,
    numeric: _Numeric,
    is_channel: bool,
    notes: list[str],
) -> tuple[str, ...]:
    """Refuse a column without numbers that the others depend on, and note any other empty one.

    `lines` are the titles and the first row. If the header goes on over empty columns at the end,
    which `_labels` cannot match, its labels are returned.
    """
    if not dialect.delimiter:
        return ()
    *titles, row = (text for _, text in lines)
    fields, width = dialect.split(row), row.count(dialect.delimiter) + 1
    headers = (dialect.split(text.lstrip("#%/! ")) for text in titles)
    fitting = (header for header in headers if len(fields) <= len(header) <= width)
    header = max(fitting, key=_count_roles, default=[])
    header = header if _count_roles(header) else []
    labels = tuple(itertools.compress(header, numeric))
    roles = list(map(_role, labels))
    needed = [] if roles.count("real") == roles.count("imag") > 0 else ["real", "imag"]
    if is_channel and not {"antennas", "subcarriers"} & set(roles):
        needed.append("frequency")
    for at, (field, label) in enumerate(itertools.zip_longest(fields, header, fillvalue="")):
        if any(numeric[at : at + 1]):
            continue
        column = f'column {at + 1}, "{label}",' if label else f"column {at + 1}"
        if _role(label) in needed and (not field or _opens_with_a_number(field)):
            fault = f'holds "{field[:40]}", which is not a plain number' if field else "is empty"
            raise InputError(
                f"{path}: {column} {fault}, and the other columns need it. Fill it with plain "
                "numbers, or export the file again."
            )
        if not field and (label or at):
            notes.append(f"{path}: {column} is empty, and was left out.")
    return labels if len(header) > len(numeric) else ()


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
        if match and not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", match[3]):
            settings[match[1]] = float(match[3].replace(",", ".")) * (unit_hz(match[2] or "") or 1)
    return settings


def unit_hz(label: str) -> float | None:
    """Return the unit that a label such as "Freq (MHz)" names, in Hz, or None."""
    match = re.search("([kmg]?)hz", label.lower())
    return 1e3 ** " kmg".index(match[1] or " ") if match else None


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
        headed = _count_roles(_labels([text], dialect, numeric)) > 1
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
        if _ACCOUNTING_NEGATIVE.fullmatch(field):
            raise InputError(
                f'{path}, line {line[0]}, column {column}: "{field[:40]}" looks like a negative '
                "number in an accounting format. Save negatives with a minus sign in front."
            )
        if not field:
            raise InputError(f"{path}, line {line[0]}, column {column} is empty. Mend that line.")
        if (value := dialect.number(field)) is None:
            raise InputError(
                f'{path}, line {line[0]}, column {column}: "{field[:40]}" is not a number with a '
                f"decimal {'comma' if dialect.decimal_comma else 'point'}. "
                "Mend that line, or start it with # to leave it out."
            )
        values.append(value)
    return values


def _labels(titles: list[str], dialect: _Dialect, numeric: _Numeric) -> tuple[str, ...]:
    """Return the labels in the title that names the most roles, as the last may hold units."""
    best = ("",) * sum(numeric)
    for text in titles:
        for splitter in (dialect, _Dialect(",", False), _Dialect(None, False)):
            fields = splitter.split(text.lstrip("#%/! "))
            if len(fields) == len(numeric):
                best = max(best, tuple(itertools.compress(fields, numeric)), key=_count_roles)
    return best


def _count_roles(labels: Sequence[str]) -> int:
    """Return how many labels name a role. A setting such as "Frequency,2.4e9" names none."""
    roles = set(map(_role, labels))
    fields = re.split("[,;|]", ",".join(labels))
    if roles <= {"", "frequency", "polar"} and any(map(_opens_with_a_number, fields)):
        return 0
    return sum(bool(_role(label)) for label in labels)


def _role(name: str) -> str:
    words = re.findall("[a-z]+", re.sub("[iI]n.?[pP]hase", "inphase", name).lower())
    # "rx1" labels a column of samples, while "rx" heads a column of antenna numbers.
    numbered = any(sign.isdigit() for sign in name)
    for role, known in _ROLES.items():
        if set(words) & set(known) and (role in ("real", "imag", "polar") or not numbered):
            return role
    return ""


def read_sample_table(
    path: Path, notes: list[str]
) -> tuple[Stored, list[str] | None, dict[str, float]]:
    """Return a table's samples, their axes if the header tells, and the settings in its titles."""
    table = read_table(path, notes)
    if table.roles[0] == "frequency" and table.starts_with_a_count():
        raise InputError(
            f"{path} has a row for each frequency, so it holds a spectrum or a channel, and no "
            "samples. Save the time record, or give a channel to `testbed solve`."
        )
    if paired := table.paired():
        if unused := sum(map(table.roles.count, ("", "subcarriers", "frequency", "polar"))):
            notes.append(f"{path}: {unused} columns are named neither I nor Q, and were left out.")
        return paired, ["samples", "antennas"], table.settings
    data = [at for at, role in enumerate(table.roles) if role != "count"]
    if table.starts_with_a_count() and len(data) > 1 and data[0] == 0:
        notes.append(f"{path}: the first column counts up, and was left out as an index or a time.")
        data = data[1:]
    if not data:
        raise InputError(f"{path} has only a time or index column. Add columns real and imag.")
    return table.take(data), None, table.settings
