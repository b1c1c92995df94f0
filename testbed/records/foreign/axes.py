"""The axes of a stored array: `--axes`, `--slice`, and which are time, antennas, and I and Q."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.records.foreign.stored import Index, Stored, cut, join_parts

SAMPLE_AXES = ["samples", "antennas"]
_SYNONYMS = {
    "cells": ("cell", "c", "bs", "station", "stations"),
    "antennas": ("antenna", "a", "ant", "rx", "channel", "channels"),
    "users": ("user", "u", "ue", "ues", "tx", "allusers", "all_users", "all-users"),
    "samples": ("sample", "s"),
    "iq": ("reim", "ri", "complex"),
}
_NAMES = {word: name for name, words in _SYNONYMS.items() for word in words}


def _axis_name(word: str) -> str:
    word = word.strip().lower()
    return _NAMES.get(word, word)


def parse_axes(text: str) -> list[str]:
    """Return the standard name of each axis in `--axes`, such as "rx,ue" or "cau"."""
    words = re.findall(r"[\w-]+", text.lower().replace("all users", "users"))
    if len(words) == 1 and set(words[0]) <= set("cau"):
        words = list(words[0])
    names = [_axis_name(word) for word in words]
    if not names or len(set(names)) < len(names):
        raise InputError(f"--axes {text}: name each axis once, with commas between the names.")
    return names


def apply_slice(
    stored: Stored, text: str | None, names: list[str] | None
) -> tuple[Stored, list[str] | None]:
    """Cut an array by `--slice`, in NumPy's notation or `name=range` pairs; name what is left."""
    shape = stored.shape
    index: list[int | slice] = [slice(None)] * len(shape)
    words = [word.strip() for word in text.strip("[]() ").split(",")] if text else []
    if "..." in words:
        at = words.index("...")
        words[at : at + 1] = [":"] * (len(shape) - len(words) + 1)
    if len(words) > len(shape):
        raise InputError(f"--slice {text} has {len(words)} entries, but the array is {shape}.")
    for axis, word in enumerate(words):
        if "=" in word:
            name, word = word.split("=", 1)
            if names is None or len(names) != len(shape) or _axis_name(name) not in names:
                raise InputError(
                    f'--slice {text}: "{name}" is not a named axis. '
                    f"Name all {len(shape)} axes of the array, {shape}, with --axes."
                )
            axis = names.index(_axis_name(name))
        entry = _entry(word, shape[axis])
        if entry is None:
            raise InputError(
                f'--slice {text}: "{word}" does not fit axis {axis} of an array shaped {shape}. '
                f"Give an index from 0 to {shape[axis] - 1}, or a range such as 0:{shape[axis]}."
            )
        index[axis] = entry
    if names and len(names) == len(index):
        names = [name for name, at in zip(names, index, strict=True) if isinstance(at, slice)]
    return cut(stored, tuple(index)), names


def _entry(word: str, length: int) -> int | slice | None:
    try:
        if ":" not in word:
            return range(length)[int(word)]
        ends = [int(part) if part.strip() else None for part in word.split(":")]
        kept = range(length)[slice(*ends)]
    except (ValueError, IndexError, TypeError):
        return None
    inside = all(abs(end or 0) <= length for end in ends[:2])
    return slice(kept.start, kept.stop, kept.step) if kept and kept.step > 0 and inside else None


def default_axes(path: Path, stored: Stored, notes: list[str]) -> list[str]:
    """Guess the axes' names: time is the long one, and real numbers in twos are I and Q."""
    shape = stored.shape
    order = sorted(range(len(shape)), key=lambda axis: (-shape[axis], -axis))
    names = [f"axis{axis}" for axis in range(len(shape))]
    others = [axis for axis in order[1:] if shape[axis] > 1]
    clear = bool(shape) and all(2 * shape[axis] <= shape[order[0]] for axis in others)
    if clear and not stored.is_complex and others:
        twos = [axis for axis in others if shape[axis] == 2]
        if twos and (len(twos) == 1 or twos[0] == len(shape) - 1):
            names[twos[0]] = "iq"
            others.remove(twos[0])
        elif len(others) == 1 and shape[others[0]] % 2 == 0:
            names[others.pop()] = "interleaved"
    if not clear or len(others) > 1:
        raise InputError(
            f"{path}: it is not clear which axis of the array, {stored}, is time. Name the axes, "
            "as in --axes antennas,samples, and fix any others with --slice."
        )
    names[order[0]] = "samples"
    if others:
        names[others[0]] = "antennas"
    if "iq" in names or "interleaved" in names:
        notes.append(f"{path}: the real numbers, shaped {shape}, were read as I and Q in turn.")
    return names


def orient(path: Path, stored: Stored, names: list[str]) -> Stored:
    """Return the array as (samples, antennas). An `interleaved` axis has I and Q in turn."""
    if "samples" not in names and "interleaved" in names:
        axis = names.index("interleaved")
        stored = _interleaved(path, stored, axis)
        names = [*names[:axis], "samples", *names[axis + 1 :]]
    if len(names) != len(stored.shape) or "samples" not in names:
        raise InputError(
            f"{path}: --axes must name each axis of the array, {stored}, and one as samples."
        )
    if "interleaved" in names:
        stored = _interleaved(path, stored, names.index("interleaved"))
        names = ["antennas" if name == "interleaved" else name for name in names]
    return arrange(path, stored, names, SAMPLE_AXES)


def arrange(path: Path, stored: Stored, names: list[str], order: list[str]) -> Stored:
    """Return the array with the axes in `order`, still unread. One that it lacks has length 1."""
    if "iq" in names:
        if stored.shape[names.index("iq")] != 2 or stored.is_complex:
            raise InputError(
                f"{path}: the iq axis of the array, {stored}, must hold two real numbers. "
                "Check --axes."
            )
        stored = _interleaved(path, stored, names.index("iq"))
    for name, length in zip(names, stored.shape, strict=True):
        if length > 1 and (name not in order or names.count(name) > 1):
            raise InputError(
                f'{path}: the axis "{name}" has {length} entries, and there is room only for '
                f"({', '.join(order)}). Choose one entry with --slice {name}=0."
            )
    known = [names.index(name) for name in order if name in names]
    shape = tuple(stored.shape[names.index(name)] if name in names else 1 for name in order)

    def read(index: Index) -> NDArray[Any]:
        piece = stored.read(tuple(index[0] if name == order[0] else slice(None) for name in names))
        return np.moveaxis(piece, known, range(len(known))).reshape(-1, *shape[1:])[:, *index[1:]]

    return Stored(shape, stored.is_complex, read)


def _interleaved(path: Path, stored: Stored, axis: int) -> Stored:
    if axis >= len(stored.shape):
        raise InputError(f"{path}: --axes names more axes than the array, {stored}, has.")
    axes = range(len(stored.shape))
    real, imaginary = (
        cut(stored, tuple(slice(first, None, 2) if at == axis else slice(None) for at in axes))
        for first in (0, 1)
    )
    return join_parts(path, real, imaginary)
