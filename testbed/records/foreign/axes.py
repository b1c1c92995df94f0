"""Parsers for `--axes` and `--slice`."""

import re

from testbed.errors import InputError
from testbed.records.foreign.stored import Index

_SYNONYMS = {
    "cells": ("cell", "c", "bs", "station", "stations"),
    "antennas": ("antenna", "a", "ant", "rx", "channel", "channels"),
    "users": ("user", "u", "ue", "ues", "tx", "allusers", "all_users", "all-users"),
    "samples": ("sample", "s"),
    "iq": ("reim", "ri", "complex"),
}
_NAMES = {word: name for name, words in _SYNONYMS.items() for word in words}


def axis_name(word: str) -> str:
    word = word.strip().lower()
    return _NAMES.get(word, word)


def parse_axes(text: str) -> list[str]:
    words = re.findall(r"[\w-]+", text.lower().replace("all users", "users"))
    if len(words) == 1 and set(words[0]) <= set("cau"):
        words = list(words[0])
    names = [axis_name(word) for word in words]
    if not names or len(set(names)) < len(names):
        raise InputError(f"--axes {text}: name each axis once, with commas between the names.")
    return names


def parse_slice(text: str | None, shape: tuple[int, ...], names: list[str] | None) -> Index:
    """One entry for each axis of `shape`, from NumPy's notation or from `name=range` pairs."""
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
            if names is None or len(names) != len(shape) or axis_name(name) not in names:
                raise InputError(
                    f'--slice {text}: "{name}" is not a named axis. '
                    f"Name all {len(shape)} axes of the array, {shape}, with --axes."
                )
            axis = names.index(axis_name(name))
        entry = _entry(word, shape[axis])
        if entry is None:
            raise InputError(
                f'--slice {text}: "{word}" does not fit axis {axis} of an array shaped {shape}. '
                f"Give an index from 0 to {shape[axis] - 1}, or a range such as 0:{shape[axis]}."
            )
        index[axis] = entry
    return tuple(index)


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
