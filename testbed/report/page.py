"""A self-contained HTML page, built from plain values. Every string in it is escaped."""

import base64
import tomllib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import resources
from pathlib import Path
from typing import Literal

import jinja2
from matplotlib.figure import Figure

from testbed import _interrupts
from testbed.records.files import commit_bytes, make_folder
from testbed.report.style import render

Tone = Literal["plain", "good", "warn", "bad"]
_FILES = resources.files("testbed.report")
CAPTIONS: dict[str, dict[str, str]] = tomllib.loads((_FILES / "captions.toml").read_text("utf-8"))


@dataclass(frozen=True)
class Picture:
    """A figure and its caption."""

    name: str  # the name of its file, without the suffix
    draw: Callable[[], Figure]
    caption: str

    @classmethod
    def of(cls, report: str, name: str, draw: Callable[[], Figure], **facts: object) -> "Picture":
        """Return a figure with its caption from captions.toml, filled in with `facts`."""
        return cls(name, draw, CAPTIONS[report][name].format(**facts))

    def renamed(self, prefix: str) -> "Picture":
        """Return the picture with a prefix to its file name, for a page with two of its kind."""
        return replace(self, name=prefix + self.name)

    @cached_property
    def svg(self) -> bytes:
        """The figure as an SVG file."""
        return render(self.draw)


@dataclass(frozen=True)
class Mark:
    """A word that stands out, in a table or under the title."""

    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Table:
    """Rows of cells, each under its column's heading."""

    title: str
    rows: Sequence[Mapping[str, str | Mark]]
    text_columns: Sequence[int] = (0,)  # The other columns hold numbers.
    foldable: bool = True  # whether it starts folded when it is long

    @property
    def header(self) -> list[str]:
        """The headings of the columns that are shown. A column with no content is left out."""
        names = self.rows[0] if self.rows else ()
        return [name for name in names if any(row[name] for row in self.rows)]


@dataclass(frozen=True)
class Facts:
    """A list of named values. An empty value is left out."""

    entries: Mapping[str, str | None]


@dataclass(frozen=True)
class Notice:
    """A box of remarks, which is left out if it has none."""

    title: str
    lines: Sequence[str]
    tone: Tone = "plain"


@dataclass(frozen=True)
class Tile:
    """A headline figure."""

    label: str
    value: str
    detail: str = ""
    tone: Tone = "plain"


Block = str | Picture | Table | Facts | Notice
Section = tuple[str, Sequence[Block]]  # its title and its content


@dataclass(frozen=True)
class Page:
    """A report. A section without blocks is left out."""

    title: str
    summary: str
    sections: Collection[Section]
    marks: Sequence[Mark] = ()
    notices: Sequence[Notice] = ()
    tiles: Sequence[Tile] = ()

    def write(self, folder: Path) -> Path:
        """Write report.html, and each picture again in figures/. Return the page's path."""
        for block in (block for _, blocks in self.sections for block in blocks):
            if isinstance(block, Picture):
                _interrupts.checkpoint()
                commit_bytes(make_folder(folder / "figures") / f"{block.name}.svg", block.svg)
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
        environment.filters["kind"] = lambda value: type(value).__name__
        template = (_FILES / "page.html").read_text("utf-8")
        html = environment.from_string(template).render(page=self)
        commit_bytes(path := make_folder(folder) / "report.html", html.encode(errors="replace"))
        return path
