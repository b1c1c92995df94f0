"""The points of a sweep, and the lists on the command line that span them."""

import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from testbed.errors import InputError

# In the table's order: the last one changes fastest.
AXES = ("antennas", "bits", "method", "target_db", "seed")
MAX_POINTS = 100_000

Grid = Mapping[str, Sequence[Any]]  # an axis that is left out stays as the bench has it
Point = dict[str, Any]


def points_of(grid: Grid) -> list[Point]:
    axes = [axis for axis in AXES if axis in grid]
    if (count := math.prod(len(grid[axis]) for axis in axes)) > MAX_POINTS:
        raise InputError(
            f"this grid has {count:,} points, and a sweep takes {MAX_POINTS:,}. "
            "Split the seeds over several sweeps."
        )
    values = itertools.product(*(grid[axis] for axis in axes))
    return [dict(zip(axes, point, strict=True)) for point in values]


def parse_grid(**lists: str | None) -> Grid:
    """From a comma list for each axis. A value that is given twice counts once."""
    grid = {}
    for axis, text in lists.items():
        if text is None:
            continue
        parse, form = _FORMS[axis]
        try:
            values = [value for word in text.split(",") for value in parse(word.strip())]
        except ValueError:
            raise InputError(f"--{axis.replace('_', '-')} {text}: give {form}.") from None
        grid[axis] = list(dict.fromkeys(values))
    return grid


def _whole(word: str, least: int, most: int) -> Sequence[int]:
    match = re.fullmatch(r"(\d+)(?:\s*-\s*(\d+))?", word, re.ASCII)
    if match is None:
        raise ValueError(word)
    first, last = int(match[1]), int(match[2] or match[1])
    if not least <= first <= last <= min(most, first + MAX_POINTS - 1):
        raise ValueError(word)
    return range(first, last + 1)


def _bits(word: str) -> Sequence[int | str]:
    return ["inf"] if word.lower() in ("inf", "none") else _whole(word, 1, 12)


def _target(word: str) -> Sequence[float | str]:
    if word.lower() == "max":
        return ["max"]
    if not math.isfinite(float(word)):
        raise ValueError(word)
    return [float(word)]


def _method(word: str) -> Sequence[str]:
    if not word:
        raise ValueError(word)
    return [word]


_FORMS: dict[str, tuple[Callable[[str], Sequence[Any]], str]] = {
    "antennas": (lambda word: _whole(word, 1, 1023), "counts from 1 to 1023, such as 2,4,8"),
    "bits": (_bits, "depths from 1 to 12 or inf, such as 2,3,inf or 1-4"),
    "method": (_method, "names, such as optimal,zf"),
    "target_db": (_target, "numbers of dB or max, such as -5,0,2.5"),
    "seed": (
        lambda word: _whole(word, 0, 2**32 - 1),
        f"whole numbers under 2³² or rising ranges of at most {MAX_POINTS:,}, such as 0-9,20",
    ),
}
