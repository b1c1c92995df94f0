"""The built-in benches as commented TOML. All share one head, and each has its own cells."""

import re
from collections.abc import Mapping
from pathlib import Path

from testbed._text import read_text
from testbed.errors import InputError

BUILT_IN = ("loopback", "link", "pluto", "lab", "edge", "paper")
_FOLDER = Path(__file__).with_name("builtin")
_CELLS = "[[cells]]"
_COMMENT_COLUMN = 28


def template(name: str) -> str:
    """Return a built-in bench as commented TOML."""
    _, cells = _split_at_cells(name)
    return head(name) + cells


def head(like: str, title: str | None = None, name: str | None = None) -> str:
    """Return a built-in bench's text up to its cells, perhaps with another title and name."""
    own, _ = _split_at_cells(like)
    values = dict(re.findall(r"^\w+\.(\w+) = (.+)$", own, re.MULTILINE))
    first, *advice = re.findall(r"^# (.*)", own, re.MULTILINE)
    comments = "".join(f"# {line}\n" for line in (title or first, *advice))
    common = read_text(_FOLDER / "head.toml")
    return comments + _with_values(common, values | {"name": f'"{name or like}"'}) + "\n"


def _split_at_cells(name: str) -> tuple[str, str]:
    """Return two parts of a bench's file: its title and changes to the head, and its cells."""
    if name not in BUILT_IN:
        raise InputError(f'there is no built-in bench "{name}". Use {", ".join(BUILT_IN)}.')
    own, _, cells = read_text(_FOLDER / f"{name}.toml").partition(_CELLS)
    return own, _CELLS + cells


def _with_values(text: str, values: Mapping[str, str]) -> str:
    """Set each key where the text has it, even as a comment, and keep its explanation."""
    for key, value in values.items():
        line = re.search(rf"^(?:# )?{key} = [^#\n]*(.*)$", text, re.MULTILINE)
        assert line, f"head.toml has no {key}"
        setting = f"{key} = {value} ".ljust(_COMMENT_COLUMN) + line[1]
        text = text[: line.start()] + setting.rstrip() + text[line.end() :]
    return text
