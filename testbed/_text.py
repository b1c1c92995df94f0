"""The one place that decodes text as people's editors and spreadsheets save it.

It also holds the few helpers that put lists and tables into messages.
"""

import codecs
import math
import re
import tomllib
import unicodedata
from collections.abc import Generator, Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from testbed.errors import InputError

MAX_TEXT_BYTES = 16 << 20
MAX_LINE_CHARS = 64 << 20
MAX_TOML_CHARS = 1 << 20
MAX_TOML_DEPTH = 32  # levels of nested brackets, or parts of a dotted key
_MAX_TOML_WORD = 1000  # characters in a number, or in a key without quotes

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Without a mark, mostly ASCII text shows its encoding by which of every four bytes are zero.
_ZERO_PATTERNS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
# An unclosed string matches too, so that no text is searched twice.
_TOML_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?'
    r"|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
_PADDING = "\ufeff\x1a"  # a byte-order mark left by joining files, and DOS's end-of-file sign


def require_file(path: Path) -> int:
    """Return a file's size in bytes, or raise `InputError` if it cannot be read."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file inside it.")
        if not path.exists():
            raise InputError(f"{path}: no such file. Check the name and the folder.")
        if not path.is_file():
            raise InputError(f"{path} is a pipe or a device. Save its contents to a file first.")
        with path.open("rb"):
            return path.stat().st_size
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check the name and its permissions."
        ) from None


def read_text(path: Path, *, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Return UTF-8, -16 or -32 text, without its byte-order mark and with LF line endings."""
    size = require_file(path)
    if size > max_bytes:
        raise InputError(
            f"{path} has {size:,} bytes, and the limit for this kind of file is {max_bytes:,}. "
            "Check that it is the right file."
        )
    encoding = _encoding(path)
    data = path.read_bytes()
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        _refuse_binary(path, data.decode(encoding, errors="replace"))
        line = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise InputError(
            f"{path}, line {line}: byte 0x{data[error.start]:02X} is not valid {encoding.upper()}, "
            "and its meaning depends on the code page. Save the file as UTF-8."
        ) from None
    _refuse_binary(path, text)
    return text.strip(_PADDING).replace("\r\n", "\n").replace("\r", "\n")


def read_lines(path: Path) -> Generator[str, None, None]:
    """Yield the lines of a file of numbers, without their line endings.

    Digits are the same in every code page, so undecodable bytes are replaced and not refused.
    """
    require_file(path)
    with path.open(encoding=_encoding(path), errors="replace") as file:
        while line := file.readline(MAX_LINE_CHARS):
            if len(line) == MAX_LINE_CHARS:
                raise InputError(
                    f"{path} has a line of more than {MAX_LINE_CHARS:,} characters. "
                    "Write one sample a line."
                )
            _refuse_binary(path, line)
            yield line.rstrip("\n").strip(_PADDING)


def parse_toml(text: str, label: str, newest: int, on_repeat: str = "") -> dict[str, Any]:
    """Parse TOML that people edit, and refuse a `format` above `newest`.

    Error messages call the text `label`. `on_repeat` is appended to the advice for a key or a table
    that is given twice.
    """
    _check_toml_size(text, label)
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        cure = _syntax_advice(str(error), text, on_repeat)
        raise InputError(f"{label}: not valid TOML: {error}. {cure}.") from None
    version = tables.get("format", newest)
    if isinstance(version, int) and version > newest:
        raise InputError(
            f"{label}: format {version} is newer than this testbed reads ({newest}). Upgrade it."
        )
    return tables


def read_head(path: Path) -> str:
    """Return the beginning of any file as text, from which its kind can be told."""
    with path.open(encoding=_encoding(path), errors="replace") as file:
        return file.read(1 << 16).strip(_PADDING)


def looks_like_text(head: str) -> bool:
    """Return whether a file that begins with `head` is a table of numbers, not binary samples."""
    head = head[:8192]
    many_digits = 8 * sum(character in "0123456789" for character in head) > len(head)
    decodes_well = 20 * head.count("\ufffd") < len(head)
    return many_digits and decodes_well and not _CONTROL_CHARACTER.search(head)


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(4096)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    zeros = tuple(2 * head[at::4].count(0) > len(head[at::4]) for at in range(4))
    return next((name for pattern, name in _ZERO_PATTERNS.items() if pattern == zeros), "utf-8")


def _check_toml_size(text: str, label: str) -> None:
    """Refuse TOML that is too long or too deeply nested.

    `tomllib` recurses into brackets, and its memory grows with the square of a key's dots.
    """
    if len(text) > MAX_TOML_CHARS:
        raise InputError(
            f"{label} has {len(text):,} characters, and the limit for TOML is {MAX_TOML_CHARS:,}. "
            "Check that it is the right file."
        )
    bare = _TOML_STRING_OR_COMMENT.sub(lambda match: "\n" * match[0].count("\n"), text)
    line, depth = 1, 0
    for token in re.findall(r"[^][{}=,\n]+|[][{}\n]", bare):
        line += token == "\n"
        depth = max(0, depth + (token in "[{") - (token in "]}"))
        if max(depth, token.count(".") + 1) > MAX_TOML_DEPTH:
            fault = f"brackets or dotted keys nest more than {MAX_TOML_DEPTH} deep"
        elif len(token.strip()) > _MAX_TOML_WORD:
            fault = f"a key or a number has more than {_MAX_TOML_WORD} characters"
        else:
            continue
        raise InputError(f"{label}, line {line}: {fault}. Mend that line, or check the file.")


def _syntax_advice(problem: str, text: str, on_repeat: str) -> str:
    if place := re.search(r"line (\d+), column (\d+)", problem):
        sign = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
        if not sign.isascii():
            name = unicodedata.name(sign, "stray character").lower()
            return f"There is a {name} (U+{ord(sign):04X}) there: retype it in ASCII"
    if re.search("twice|overwrite|redefine", problem):
        return f"Give each key and table once{on_repeat}"
    return (
        "Text needs straight quotes, decimals a point, and a Windows path single quotes or "
        "forward slashes"
    )


def _refuse_binary(path: Path, text: str) -> None:
    if _CONTROL_CHARACTER.search(text):
        raise InputError(f"{path} holds binary data, not text. Check that it is the right file.")


def listed_words(words: Sequence[str], most: int) -> str:
    """Return "a", "a and b", or "a, b and 3 more", for a sentence."""
    *others, last = [*words[:most], f"{len(words) - most} more"] if len(words) > most else words
    return f"{', '.join(others)} and {last}" if others else last


def abridged(words: Sequence[object], most: int) -> str:
    """Return "a, b", or "a, b, …" if there are more than `most` words."""
    return ", ".join(map(str, [*words[:most], "…"] if len(words) > most else words))


def listed_names(kind: str, names: Sequence[str], most: int = 6) -> str:
    """Return 'radio "a"' or 'radios "a", "b" and 3 more', for a sentence."""
    quoted = [f'"{name}"' for name in names]
    return f"{kind}{'s' if len(names) > 1 else ''} {listed_words(quoted, most)}"


def html_table(caption: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table for a notebook. Floats get two decimals, and every string is escaped."""

    def row(tag: str, values: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_cell(each)}</{tag}>" for each in values) + "</tr>"

    body = "".join(row("td", values) for values in rows)
    return f"<table><caption>{escape(caption)}</caption>{row('th', header)}{body}</table>"


def _cell(value: object) -> str:
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "–"
    return f"{value:z.2f}" if isinstance(value, float) else escape(str(value))
