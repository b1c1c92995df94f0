"""A self-contained HTML page, built from plain values. Every string in it stays text."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Literal

import jinja2

from testbed.records.files import commit_bytes, make_folder

Tone = Literal["plain", "good", "warn", "bad"]


@dataclass(frozen=True)
class Picture:
    name: str  # of its file, less the suffix
    svg: bytes  # from `style.render`
    caption: str


@dataclass(frozen=True)
class Mark:
    """A word that stands out, in a table or under the title."""

    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | Mark]]
    text_columns: Sequence[int] = (0,)  # the others hold numbers
    folded: bool = False


@dataclass(frozen=True)
class Facts:
    entries: Mapping[str, str]


@dataclass(frozen=True)
class Notice:
    title: str
    lines: Sequence[str] = ()
    tone: Tone = "plain"


@dataclass(frozen=True)
class Tile:
    """A headline figure."""

    label: str
    value: str
    detail: str = ""
    tone: Tone = "plain"


Block = str | Picture | Table | Facts | Notice


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]  # a section without any is left out


@dataclass(frozen=True)
class Page:
    title: str
    summary: str
    sections: Sequence[Section]
    marks: Sequence[Mark] = ()
    notices: Sequence[Notice] = ()
    tiles: Sequence[Tile] = ()


def write_page(page: Page, path: Path) -> Path:
    """Writes the page, and each of its pictures again as a file in `figures` beside it."""
    make_folder(path.parent)
    for block in (block for section in page.sections for block in section.blocks):
        if isinstance(block, Picture):
            commit_bytes(make_folder(path.parent / "figures") / f"{block.name}.svg", block.svg)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.filters["kind"] = lambda value: type(value).__name__
    template = resources.files("testbed.report").joinpath("page.html").read_text("utf-8")
    html = environment.from_string(template).render(page=page)
    commit_bytes(path, html.encode(errors="replace"))
    return path


def number(value: float | None, digits: int = 2, *, signed: bool = False) -> str:
    """A number for a table, with a real minus sign; a dash where there is none."""
    if value is None or not abs(value) < float("inf"):
        return "–"
    return f"{value:{'+' if signed else ''}z.{digits}f}".replace("-", "−")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
