"""The axes of a stored array: `--axes`, `--slice`, and finding time, antennas, and I and Q."""

import re
import shlex
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.records.foreign.stored import Index, Shape, Stored, cut, join_parts

SAMPLE_AXES = ["samples", "antennas"]
_SYNONYMS = {
    "cells": ("cell", "c", "bs", "station", "stations"),
    "antennas": ("antenna", "a", "ant", "rx", "channel", "channels"),
    "users": ("user", "u", "ue", "ues", "tx", "allusers", "all_users", "all-users"),
    "subcarriers": ("subcarrier", "tone", "tones", "frequency", "frequencies", "freq"),
    "samples": ("sample", "s"),
    "paths": ("path",),
    "iq": ("reim", "ri", "complex"),
}
_STANDARD_NAMES = {word: name for name, words in _SYNONYMS.items() for word in words}
# Other tools use these words for other axes: on a downlink, for example, rx means the users.
_AMBIGUOUS_WORDS = ("rx", "tx", "bs", "channel", "channels")


class Sliced(NamedTuple):
    """What `--slice` leaves of an array, and the names of its axes if they are known."""

    stored: Stored
    names: list[str] | None
    kept: list[tuple[range, int]]  # for each axis: the indices kept, and its length in the file


def standard_name(word: str) -> str:
    """Return our name for an axis, such as "users" for "UE". Any other word is its own name."""
    word = word.strip().lower()
    return _STANDARD_NAMES.get(word, word)


def parse_axes(text: str) -> list[str]:
    """Return the standard name of each axis in `--axes`, such as "rx,ue" or "cau".

    If two words mean the same axis, an unambiguous one gets the standard name, and the other stays
    as the user wrote it.
    """
    words = _axis_words(text)
    if not words or len(set(words)) < len(words):
        raise InputError(f"--axes {text}: name each axis once, with commas between the names.")
    names = {word: word for word in words}
    for word in sorted(words, key=lambda word: word in _AMBIGUOUS_WORDS):
        if standard_name(word) not in names.values():
            names[word] = standard_name(word)
    return list(names.values())


def ambiguous_words(text: str) -> dict[str, str]:
    """Return the words in `--axes` that may have meant another axis, and the name that each got."""
    pairs = zip(_axis_words(text), parse_axes(text), strict=True)
    return {word: name for word, name in pairs if word in _AMBIGUOUS_WORDS and name != word}


def _axis_words(text: str) -> list[str]:
    words = re.findall(r"[\w-]+", text.lower().replace("all users", "users"))
    return list(words[0]) if len(words) == 1 and set(words[0]) <= set("cau") else words


def slice_option(names: list[str], select: str | None) -> str:
    """Return a `--slice` option that extends `select` to take the first entry of these axes."""
    entries = [*_slice_words(select), *(f"{name}=0" for name in names)]
    return f"--slice {shlex.quote(','.join(entries))}"


def with_unit_axes(names: list[str], shape: Shape) -> list[str]:
    """Return `names`, with a name added for each axis of length 1 if only those are unnamed."""
    if len(names) != sum(length > 1 for length in shape):
        return names
    given = iter(names)
    return [next(given) if length > 1 else f"unit {axis}" for axis, length in enumerate(shape)]


def apply_slice(stored: Stored, text: str | None, names: list[str] | None) -> Sliced:
    """Cut an array by `--slice`, first in NumPy's notation and then by `name=range` pairs.

    `names` names either all the stored axes, or the axes that are left after the first of those
    cuts.
    """
    shape, words = stored.shape, _slice_words(text)
    named = [word.split("=", 1) for word in words if "=" in word]
    while words and "=" in words[-1]:
        words.pop()
    if "..." in words:
        at = words.index("...")
        words[at : at + 1] = [":"] * (len(shape) - len(words) + 1)
    if len(words) > len(shape):
        raise InputError(f"--slice {text} has {len(words)} entries, but the array is {shape}.")
    part = Sliced(stored, names, [(range(length), length) for length in shape])
    part = _cut_axes(part, {axis: word for axis, word in enumerate(words) if "=" not in word}, text)
    for word, entry in named:
        names = with_unit_axes(part.names or [], part.stored.shape)
        name = word.strip().lower() if word.strip().lower() in names else standard_name(word)
        if len(names) != len(part.stored.shape) or name not in names:
            raise InputError(
                f'--slice {text}: "{word}" is not a named axis. '
                f"Name all {len(shape)} axes of the array, {shape}, with --axes."
            )
        part = _cut_axes(part._replace(names=names), {names.index(name): entry}, text)
    return part._replace(names=part.names and with_unit_axes(part.names, part.stored.shape))


def sliced_axes(text: str | None) -> set[str | None]:
    """Return the names that `--slice` cuts by, and None for any entry in NumPy's notation."""
    words = _slice_words(text)
    return {standard_name(word.split("=")[0]) if "=" in word else None for word in words}


def _slice_words(text: str | None) -> list[str]:
    return [word.strip() for word in text.strip("[]() ").split(",")] if text else []


def _cut_axes(part: Sliced, words: dict[int, str], text: str | None) -> Sliced:
    shape, names = part.stored.shape, part.names
    index: list[int | slice] = [slice(None)] * len(shape)
    for axis, word in words.items():
        entry = _parse_index(word, shape[axis])
        if entry is None:
            raise InputError(
                f'--slice {text}: "{word}" does not fit axis {axis} of an array shaped {shape}. '
                f"Give an index from 0 to {shape[axis] - 1}, or a range such as 0:{shape[axis]}."
            )
        index[axis] = entry
    if names and len(names) == len(index):
        names = [name for name, at in zip(names, index, strict=True) if isinstance(at, slice)]
    kept = [
        (entries[at], length)
        for (entries, length), at in zip(part.kept, index, strict=True)
        if isinstance(at, slice)
    ]
    return Sliced(cut(part.stored, tuple(index)), names, kept)


def _parse_index(word: str, length: int) -> int | slice | None:
    """Return the index or slice that `word` spells, or None if it does not fit the axis."""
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
    """Guess a capture's axes: the longest is time, and pairs of real numbers are I and Q."""
    shape = stored.shape
    by_length = sorted(range(len(shape)), key=lambda axis: (-shape[axis], -axis))
    names = [f"axis{axis}" for axis in range(len(shape))]
    others = [axis for axis in by_length[1:] if shape[axis] > 1]
    time_is_clear = bool(shape) and all(2 * shape[axis] <= max(shape) for axis in others)
    if time_is_clear and not stored.is_complex and others:
        twos = [axis for axis in others if shape[axis] == 2]
        if twos and (len(twos) == 1 or twos[0] == len(shape) - 1):
            names[twos[0]] = "iq"
            others.remove(twos[0])
        elif len(others) == 1 and shape[others[0]] % 2 == 0:
            names[others.pop()] = "interleaved"
    if not time_is_clear or len(others) > 1:
        # No example is given: the lengths cannot tell antennas from frames, or from I and Q.
        parts = (
            " Name time interleaved instead if I and Q alternate along it, or name their axis iq."
        )
        raise InputError(
            f"{path}: it is not clear which axes of the array, {stored}, are time and antennas. "
            "Name every axis in order with --axes: samples, antennas, and any names of your own, "
            f"which --slice NAME=0 then fixes.{'' if stored.is_complex else parts}"
        )
    names[by_length[0]] = "samples"
    if others:
        names[others[0]] = "antennas"
    if "iq" in names or "interleaved" in names:
        axis = names.index("iq" if "iq" in names else "interleaved")
        note = f"{path}: the real numbers, shaped {shape}, were read as I and Q in turn"
        if axis < by_length[0]:
            note += f" along axis {axis}. If they alternate along time, name that axis interleaved"
            note += " in --axes"
        notes.append(f"{note}.")
    return names


def orient(path: Path, stored: Stored, names: list[str], select: str | None = None) -> Stored:
    """Return the array as (samples, antennas). An `interleaved` axis has I and Q in turn."""
    if "samples" not in names and "interleaved" in names:
        axis = names.index("interleaved")
        stored = _deinterleave(path, stored, axis)
        names = [*names[:axis], "samples", *names[axis + 1 :]]
    if len(names) != len(stored.shape) or "samples" not in names:
        raise InputError(
            f"{path}: --axes must name each axis of the array, {stored}, and one as samples."
        )
    if "interleaved" in names:
        stored = _deinterleave(path, stored, names.index("interleaved"))
        names = ["antennas" if name == "interleaved" else name for name in names]
    return arrange(path, stored, names, SAMPLE_AXES, select)


def arrange(
    path: Path, stored: Stored, names: list[str], order: list[str], select: str | None
) -> Stored:
    """Return the array, still unread, with its axes in `order`. A missing axis gets length 1."""
    if "iq" in names:
        if stored.shape[names.index("iq")] != 2 or stored.is_complex:
            raise InputError(
                f"{path}: the iq axis of the array, {stored}, must hold two real numbers. "
                "Check --axes."
            )
        stored = _deinterleave(path, stored, names.index("iq"))
    spare = {
        name: length
        for name, length in zip(names, stored.shape, strict=True)
        if length > 1 and (name not in order or names.count(name) > 1)
    }
    if spare:
        found = " and ".join(f'the axis "{name}" has {n} entries' for name, n in spare.items())
        raise InputError(
            f"{path}: {found}, and there is room only for ({', '.join(order)}). Use those names in "
            f"--axes, or choose one entry with {slice_option(list(spare), select)}."
        )
    known = [names.index(name) for name in order if name in names]
    shape = tuple(stored.shape[names.index(name)] if name in names else 1 for name in order)

    def read(index: Index) -> NDArray[Any]:
        piece = stored.read(tuple(index[0] if name == order[0] else slice(None) for name in names))
        return np.moveaxis(piece, known, range(len(known))).reshape(-1, *shape[1:])[:, *index[1:]]

    return Stored(shape, stored.is_complex, read)


def _deinterleave(path: Path, stored: Stored, axis: int) -> Stored:
    """Return the complex array whose I and Q alternate along `axis`, still unread."""
    if axis >= len(stored.shape):
        raise InputError(f"{path}: --axes names more axes than the array, {stored}, has.")
    axes = range(len(stored.shape))
    real, imaginary = (
        cut(stored, tuple(slice(first, None, 2) if at == axis else slice(None) for at in axes))
        for first in (0, 1)
    )
    return join_parts(path, real, imaginary)
