"""CSV and other text tables, parsed in batches into a temporary file."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed._text import read_lines
from testbed.errors import InputError
from testbed.records.foreign.dialect import Dialect, is_comment, sniff
from testbed.records.foreign.stored import Index, Spool, Stored

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_SNIFFED_LINES = 300
_BATCH_CHARS = 1 << 18
_NUMBER_LIKE = re.compile(r"|(\S+ )?\S*\d\S*|#.*|n/?a|null|none|[-?]", re.IGNORECASE)
_Line = tuple[int, str]
_ROLES = {
    "real": ("real", "re", "i", "inphase", "realpart"),
    "imag": ("imag", "im", "q", "imaginary", "quadrature", "imagpart"),
    "polar": ("mag", "magnitude", "abs", "phase", "angle"),
    "cells": ("cell", "station", "bs"),
    "antennas": ("antenna", "ant", "rx"),
    "users": ("user", "ue", "tx"),
    "count": ("index", "idx", "n", "time", "t", "timestamp"),
}


@dataclass(frozen=True)
class Table:
    """The numeric columns, and what the header, if there is one, says that each is."""

    values: Stored
    roles: tuple[str, ...]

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
        """The complex columns, if the header names their real and imaginary parts."""
        real, imaginary = self.columns("real"), self.columns("imag")
        named = real and len(real) == len(imaginary) and not self.values.is_complex
        return self.take(real, imaginary) if named else None


def read_table(path: Path) -> Table:
    source = read_lines(path)
    lines = ((number, text) for number, text in enumerate(source, 1) if text.strip(' \t,;"\xa0'))
    try:
        head = list(itertools.islice(_limited(lines), _SNIFFED_LINES))
        dialect, numeric = sniff(path, [text for _, text in head])
        first = _first_row(head, dialect, numeric)
        rows = (line for line in itertools.chain(head[first:], lines) if not is_comment(line[1]))
        imaginary = False

        def batches() -> Iterator[bytes]:
            nonlocal imaginary
            while batch := list(_limited(rows)):
                values = _parse(path, batch, dialect, numeric)
                imaginary |= bool(values.imag.any())
                yield values.tobytes()

        spool = Spool(path, batches())
    finally:
        source.close()
    shape = spool.size // (16 * sum(numeric)), sum(numeric)
    values = spool.array(np.dtype(np.complex128), shape)
    # Written as complex numbers, even if every imaginary part is zero.
    imaginary |= bool(re.search(r"\d[ij]\b", head[first][1].lower())) and all(numeric)
    real = Stored(shape, False, lambda index: values.read(index).real)
    roles = _roles([text for _, text in head[:first]], dialect, numeric)
    if "polar" in roles and not imaginary and "imag" not in roles:
        raise InputError(f"{path} holds magnitudes or phases. Save real and imaginary parts.")
    if not imaginary and roles.count("real") != roles.count("imag") and len(roles) > 1:
        raise InputError(
            f"{path}: its header names {roles.count('real')} real and {roles.count('imag')} "
            "imaginary columns. Give each real part its imaginary part."
        )
    return Table(values if imaginary else real, roles)


def _limited(lines: Iterator[_Line]) -> Iterator[_Line]:
    size = 0
    for count, line in enumerate(lines, 1):
        yield line
        size += len(line[1])
        if size > _BATCH_CHARS and count > 2:
            return


def _first_row(head: list[_Line], dialect: Dialect, numeric: tuple[bool, ...]) -> int:
    """Where the titles end. A damaged first row must count as a row, or every index would move."""
    headed = False
    for at, (_, text) in enumerate(head):
        fields, pattern = dialect.split(text), dialect.pattern(text)
        if is_comment(text) or fields == ["", *map(str, range(len(numeric) - 1))]:
            continue  # the second is how pandas heads unnamed columns
        cells = itertools.compress(fields, numeric)
        damaged = len(fields) <= len(numeric) and all(map(_NUMBER_LIKE.fullmatch, cells))
        if any(pattern) and (pattern == numeric or damaged):
            return at
        if any(pattern) and headed and len(fields) == len(numeric):
            return at
        headed = sum(map(bool, _roles([text], dialect, numeric))) > 1
    return 0


def _parse(
    path: Path, batch: list[_Line], dialect: Dialect, numeric: tuple[bool, ...]
) -> NDArray[np.complex128]:
    values = _parse_plain([text for _, text in batch], dialect) if all(numeric) else None
    if values is None or values.shape != (len(batch), len(numeric)):
        values = np.array([_parse_row(path, line, dialect, numeric) for line in batch], complex)
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"{path}, line {batch[row][0]}, column {np.flatnonzero(numeric)[column] + 1}: "
            f"{'NaN' if np.isnan(values[row, column]) else 'infinity'} is not a usable value. "
            "Mend that line."
        )
    return values


def _parse_plain(texts: list[str], dialect: Dialect) -> NDArray[np.complex128] | None:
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


def _parse_row(
    path: Path, line: _Line, dialect: Dialect, numeric: tuple[bool, ...]
) -> list[complex]:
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


def _roles(titles: list[str], dialect: Dialect, numeric: tuple[bool, ...]) -> tuple[str, ...]:
    """From the title row that names the most columns; the last may only hold units."""
    best = ("",) * sum(numeric)
    for text in titles:
        for splitter in (dialect, Dialect(",", False), Dialect(None, False)):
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
