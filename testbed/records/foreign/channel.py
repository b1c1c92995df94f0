"""Someone's stored channel, brought to our order of axes, with all of its subcarriers."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed._text import listed_words
from testbed.errors import InputError
from testbed.model.arrays import Complex, Real
from testbed.records.foreign.axes import (
    apply_slice,
    arrange,
    example_axes,
    loose_names,
    parse_axes,
    sliced_axes,
    standard_name,
)
from testbed.records.foreign.kinds import Kind
from testbed.records.foreign.picking import Variables
from testbed.records.foreign.stored import Stored, in_memory
from testbed.records.foreign.table import read_channel_table
from testbed.records.foreign.touchstone import between_ports, read_touchstone
from testbed.solver.problem import MAX_CHANNEL_VALUES

_ORDER = ["cells", "antennas", "users", "subcarriers"]
_PAPER_ORDER = ["antennas", "users", "cells"]
_LISTED = 8


@dataclass(frozen=True)
class Layout:
    """How to read a channel file: the options of `read_channel` that choose and arrange."""

    var: str | None = None
    axes: str | None = None
    select: str | None = None
    cells: int | None = None
    ports: str | None = None

    @property
    def keeps_links(self) -> bool:
        """Whether it reads the file as it is, but for a choice of subcarriers."""
        return self == Layout(select=self.select) and sliced_axes(self.select) <= {"subcarriers"}


@dataclass(frozen=True, eq=False)
class Source:
    """A channel as its file has it."""

    path: Path
    stored: Stored
    names: list[str] | None  # of its axes, if --axes or the file gives them
    subcarrier_hz: Real | None = None  # relative to the signal's centre
    centre_hz: float | None = None
    from_matlab: bool = False  # and so perhaps in the paper's order
    named_as_ours: bool = False


@dataclass(frozen=True, eq=False)
class Band:
    """A channel on each subcarrier in use. A narrowband one has a single subcarrier."""

    H: Complex  # (cells, antennas, all users, subcarriers)
    numbers: list[int]  # each subcarrier's index in the file
    subcarrier_hz: Real | None  # (subcarriers,), relative to the signal's centre
    centre_hz: float | None


def open_source(
    path: Path, kind: Kind, arrays: dict[str, Stored] | None, layout: Layout, notes: list[str]
) -> Source:
    """Find the channel in a file. `arrays` are its variables, if its kind has any."""
    names = parse_axes(layout.axes) if layout.axes else None
    if kind is Kind.TOUCHSTONE:
        if layout.var or names:
            raise InputError(f"{path} is a Touchstone file: use --ports, not --var or --axes.")
        S, rf_hz = read_touchstone(path)
        centre_hz = float(rf_hz[0] + rf_hz[-1]) / 2
        paths = in_memory(between_ports(path, S, layout.ports, notes))
        return Source(path, paths, _ORDER[1:], rf_hz - centre_hz, centre_hz)
    if layout.ports is not None:
        raise InputError(f"{path} is not a Touchstone file. Leave out --ports.")
    if layout.axes and (loose := loose_names(layout.axes)):
        meanings = {"antennas": "the stations' antennas", "users": "users", "cells": "cells"}
        taken = " and ".join(f"{word} for {meanings[name]}" for word, name in loose.items())
        notes.append(
            f"--axes {layout.axes} took {taken}. If that is not meant, use the names cells, "
            "antennas (a station's) and users."
        )
    if arrays is None:
        if kind not in (Kind.TEXT, Kind.RAW):
            raise InputError(
                f"{path} holds samples, not a channel. `testbed sound` finds the channel in them."
            )
        return Source(path, *read_channel_table(path, names, notes))
    var = "H" if layout.var is None and "H" in arrays else layout.var
    stored = Variables(path, arrays).pick(var, notes)
    hz = _frequencies(arrays)
    named_as_ours = var in ("H", "H_downlink")
    shape, own = stored.shape, [standard_name(word) for word in stored.dimensions]
    if names is None and {"antennas", "users"} <= set(own):
        names = parse_axes(axes := ",".join(stored.dimensions))
        notes.append(
            f"{path}: its axes, {axes}, were read as ({', '.join(names)}). --axes changes that."
        )
    elif names is None and len(shape) == 4 and shape[2] >= shape[0]:
        ours = (hz is not None and shape[3:] == hz.shape) or (named_as_ours and "format" in arrays)
        names = _ORDER if ours else None
    from_matlab = (kind is Kind.MAT5 or path.suffix.lower() == ".mat") and "format" not in arrays
    return Source(path, stored, names, hz, None, from_matlab, named_as_ours)


def _frequencies(arrays: dict[str, Stored]) -> Real | None:
    stated = arrays.get("subcarrier_hz")
    if stated is None or stated.is_complex or stated.size > MAX_CHANNEL_VALUES:
        return None
    return stated.load().ravel().astype(np.float64)


def read_band(
    source: Source, layout: Layout, users_per_cell: NDArray[Any] | None, notes: list[str]
) -> Band:
    """Cut, load and arrange a channel. Subcarriers that hold nothing are left out."""
    path, names = source.path, source.names
    # An index in NumPy's notation may be what leaves three axes, so only names settle it sooner.
    if names is None and sliced_axes(layout.select) - {None}:
        names = _as_wideband(source, source.stored, users_per_cell, notes)
    part, names, kept = apply_slice(source.stored, layout.select, names)
    if part.size > MAX_CHANNEL_VALUES:
        raise InputError(
            f"{path}: the channel, {source.stored}, has more than {MAX_CHANNEL_VALUES:,} values. "
            "Choose a part with --slice."
        )
    if names is None:
        names = _default_order(source, part, layout, users_per_cell, notes)
    # MATLAB drops trailing axes of length 1.
    dropped = names[len(part.shape) :]
    names = names[: len(part.shape)] if set(dropped) <= {"cells", "subcarriers"} else names
    if len(names) != len(part.shape):
        raise InputError(
            f"{path}: --axes names {len(names)} axes, but the array is shaped {part.shape}. "
            f"Name each one, as in {_example(part, layout)}."
        )
    array = part.load()
    arranged = arrange(path, in_memory(array), names, _ORDER, layout.select)
    if not arranged.is_complex:
        notes.append(
            f"{path}: the channel is real. If its imaginary part is elsewhere, give both arrays to "
            "--var, or name their axis iq in --axes."
        )
    axis = names.index("subcarriers") if "subcarriers" in names else None
    used = _in_use(path, array, axis)
    H = _split(path, np.asarray(arranged.load(), complex), layout.cells)
    if axis is None:
        return Band(H, [0], None, None)
    numbers, hz = np.array(kept[axis][0]), source.subcarrier_hz
    if not used.all():
        unused = listed_words(list(map(str, numbers[~used].tolist())), _LISTED)
        notes.append(
            f"{path}: subcarrier(s) {unused}, counted from 0, hold only "
            "NaN or zeros, and were left out as guard tones."
        )
        H, numbers = H[..., used], numbers[used]
    if hz is not None and (len(hz) != kept[axis][1] or not np.isfinite(hz[numbers]).all()):
        notes.append(f"{path}: subcarrier_hz does not fit the subcarriers, and was ignored.")
        hz = None
    return Band(H, numbers.tolist(), None if hz is None else hz[numbers], source.centre_hz)


def _in_use(path: Path, array: NDArray[Any], axis: int | None) -> NDArray[np.bool_]:
    """Which subcarriers are no guard tones. On those, every value has to be finite."""
    others = tuple(at for at in range(array.ndim) if at != axis)
    empty = (np.isnan(array) | (array == 0)).all(axis=others, keepdims=True)
    if empty.all():
        if np.isnan(array).any():
            raise InputError(
                f"{path}: this part of the channel holds only NaN, as a guard tone does. "
                "Choose another with --slice."
            )
        empty = ~empty
    if (bad := ~np.isfinite(array) & ~empty).any():
        first = tuple(int(at) for at in np.unravel_index(bad.argmax(), bad.shape))
        raise InputError(
            f"{path}: {'NaN' if np.isnan(array[first]) else 'infinity'} at index {first}, counted "
            f"from 0 ({bad.sum()} in all). Mend the file, or leave that part out with --slice."
            + " Guard tones are left out once --axes names the subcarriers."
            * (axis is None)
        )
    return np.asarray(~empty.ravel())


def _example(part: Stored, layout: Layout) -> str:
    """Options that would read this array: the more entries, the likelier they are subcarriers."""
    long = sum(length > 1 for length in part.shape)
    return example_axes(part.shape, ["subcarriers"] * (long > 2) + _ORDER[1:3], layout.select)


def _as_wideband(
    source: Source, part: Stored, users: NDArray[Any] | None, notes: list[str]
) -> list[str] | None:
    """Our order, for four unnamed axes that make cells with an antenna for each of their users.

    Unless the array is called H, its last axis must also be the longest.
    """
    if len(part.shape) != 4 or not part.is_complex:
        return None
    cells, antennas, count, subcarriers = part.shape
    if users is None:
        fits = count % cells == 0 and count <= cells * antennas
    else:
        fits = (cells, count) == (len(users), users.sum())
    if not fits or not (source.named_as_ours or subcarriers == max(part.shape)):
        return None
    order = "(cells, antennas, all users, subcarriers)"
    notes.append(f"{source.path}: read as {order}. --axes changes that.")
    return _ORDER


def _default_order(
    source: Source, part: Stored, layout: Layout, users: NDArray[Any] | None, notes: list[str]
) -> list[str]:
    path, shape = source.path, part.shape
    if len(shape) == 2 and layout.cells is None:
        if shape[0] <= shape[1]:
            raise InputError(
                f"{path}: a matrix shaped {shape} could have antennas or users in its rows. "
                "Give --axes antennas,users or --axes users,antennas, and --cells N for N cells."
            )
        notes.append(
            f"{path}: read as one cell of {shape[0]} antennas and {shape[1]} users. "
            "--axes and --cells change that."
        )
    if len(shape) == 2:
        return _ORDER[1:3]
    if wideband := _as_wideband(source, part, users, notes):
        return wideband
    naming = (
        "Name its axes, from cells, antennas, users, subcarriers and iq, and fix any others with "
        f"--slice. By their lengths, it may be {_example(part, layout)}."
    )
    if len(shape) != 3:
        raise InputError(
            f"{path}: the array is shaped {shape}, not (cells, antennas, all users) with any "
            f"subcarriers last. {naming}"
        )
    ours, papers = shape[2] % shape[0] == 0, shape[1] % shape[2] == 0
    if users is not None:
        papers = shape[1:] == (users.sum(), len(users))
        ours = shape[::2] == (len(users), users.sum()) or not papers
    if source.from_matlab and papers and not ours:
        notes.append(f"{path}: read as (antennas, all users, cells). --axes changes that.")
        return _PAPER_ORDER
    told = f"{path}: a channel is (cells, antennas, cells × users), and {shape}"
    unequal = " For unequal cells, give --users-per-cell." * (users is None)
    if not ours:
        paper = " The paper's order is --axes antennas,users,cells." * papers
        raise InputError(f"{told} does not fit. {naming}{paper}{unequal}")
    if source.from_matlab and papers and shape[1] // shape[2] <= shape[0]:
        raise InputError(
            f"{told} fits both that and the paper's order. Give the order: "
            f"--axes cells,antennas,users or --axes antennas,users,cells.{unequal}"
        )
    return _ORDER[:3]


def _split(path: Path, H: Complex, cells: int | None) -> Complex:
    if cells is None or cells == len(H):
        return H
    if len(H) > 1:
        raise InputError(f"{path} already has {len(H)} cells. Leave out --cells {cells}.")
    if cells < 1 or H.shape[1] % cells:
        raise InputError(
            f"{path}: {H.shape[1]} antennas do not split into {cells} equal cells. "
            "Change --cells, or drop antennas with --slice."
        )
    return H.reshape(cells, -1, *H.shape[2:])
