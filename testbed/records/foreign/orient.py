"""Works out which axis of a stored array is time, which the antennas, and which I and Q."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.records.foreign.stored import Index, Stored
from testbed.records.foreign.table import Table

MAX_ANTENNAS = 256


def cut(stored: Stored, index: Index) -> Stored:
    """`stored[index]`, still unread."""
    parts = [range(length)[entry] for length, entry in zip(stored.shape, index, strict=True)]

    def read(inner: Index) -> NDArray[Any]:
        entries = iter(inner)
        picked = [part[next(entries)] if isinstance(part, range) else part for part in parts]
        return stored.read(
            tuple(slice(p.start, p.stop, p.step) if isinstance(p, range) else p for p in picked)
        )

    shape = tuple(len(part) for part in parts if isinstance(part, range))
    return Stored(shape, stored.is_complex, read)


def table_samples(path: Path, table: Table, notes: list[str]) -> tuple[Stored, list[str] | None]:
    """The columns that hold samples, and their axes if the header settles those."""
    if paired := table.paired():
        if unused := table.roles.count(""):
            notes.append(f"{path}: {unused} columns are named neither I nor Q, and were left out.")
        return paired, ["samples", "antennas"]
    data = [at for at, role in enumerate(table.roles) if role != "count"]
    first = table.values.read((slice(0, 1000), 0))
    steps = np.diff(first.real)
    counts = len(steps) > 3 and steps.min() > 0.5 * steps.max() > 0 and not first.imag.any()
    if counts and len(data) > 1 and data[0] == 0:
        notes.append(f"{path}: the first column counts up, and was left out as an index or a time.")
        data = data[1:]
    if not data:
        raise InputError(f"{path} has only a time or index column. Add columns real and imag.")
    return table.take(data), None


def default_axes(path: Path, stored: Stored, notes: list[str]) -> list[str]:
    """Time is the long axis. Real numbers in twos are I and Q, and a note says so."""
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
    """The array as (samples, antennas). An `interleaved` axis has I and Q in turn."""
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
    if "iq" in names:
        if stored.shape[names.index("iq")] != 2:
            raise InputError(f"{path}: the iq axis of {stored} must have length 2. Check --axes.")
        stored = _interleaved(path, stored, names.index("iq"))
    for name, length in zip(names, stored.shape, strict=True):
        if length > 1 and (name not in ("samples", "antennas") or names.count(name) > 1):
            raise InputError(
                f'{path}: the axis "{name}" has {length} entries. Choose one with --slice {name}=0.'
            )
    time = names.index("samples")
    antennas = stored.size // stored.shape[time]

    def read(index: Index) -> NDArray[Any]:
        piece = stored.read(tuple(index[0] if name == "samples" else slice(None) for name in names))
        return np.moveaxis(piece, time, 0).reshape(-1, antennas)[:, index[1]]

    return Stored((stored.shape[time], antennas), stored.is_complex, read)


def join_parts(path: Path, real: Stored, imaginary: Stored) -> Stored:
    if real.shape != imaginary.shape or real.is_complex or imaginary.is_complex:
        raise InputError(
            f"{path}: I and Q must be real and equally many, but are {real} and {imaginary}. "
            "Check --axes and --var."
        )

    def read(index: Index) -> NDArray[Any]:
        values = real.read(index).astype(np.complex128)
        values.imag = imaginary.read(index)
        return values

    return Stored(real.shape, True, read)


def _interleaved(path: Path, stored: Stored, axis: int) -> Stored:
    if axis >= len(stored.shape):
        raise InputError(f"{path}: --axes names more axes than the array, {stored}, has.")
    axes = range(len(stored.shape))
    real, imaginary = (
        cut(stored, tuple(slice(first, None, 2) if at == axis else slice(None) for at in axes))
        for first in (0, 1)
    )
    return join_parts(path, real, imaginary)
