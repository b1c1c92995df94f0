"""Finding the channel in another tool's file, and putting its axes in the testbed's order."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed._text import listed_words
from testbed.errors import InputError
from testbed.model.arrays import Complex, Real
from testbed.records.foreign.axes import (
    ambiguous_words,
    apply_slice,
    arrange,
    parse_axes,
    slice_option,
    sliced_axes,
    standard_name,
)
from testbed.records.foreign.channel_table import read_channel_table
from testbed.records.foreign.kinds import Kind
from testbed.records.foreign.picking import Variables
from testbed.records.foreign.stored import Stored, in_memory
from testbed.records.foreign.touchstone import between_ports, read_touchstone
from testbed.solver.problem import MAX_CHANNEL_VALUES

_ORDER = ["cells", "antennas", "users", "subcarriers"]
_PAPER_ORDER = ["antennas", "users", "cells"]
_MOST_LISTED = 8
# What QuaDRiGa, Sionna and others call the paths' delays, and their coefficients.
_DELAYS = re.compile(r"(.*\.)?(path_?)?(delays?|tau)", re.IGNORECASE)
_PATH_COEFFICIENTS = re.compile(r"(.*\.)?(coeff\w*|a|cir|path_?gains?)(_\w+)?", re.IGNORECASE)
_SIONNA_UPLINK = "batch,cells,antennas,users,ut_ant,symbol,subcarriers"
_SIONNA_DOWNLINK = "batch,users,ut_ant,cells,antennas,symbol,subcarriers"
_SIONNA_ONE_SENDER = "batch,cells,antennas,sender,users,symbol,subcarriers"


@dataclass(frozen=True)
class ChannelLayout:
    """The options of `read_channel` that choose a file's array, cut it and name its axes."""

    var: str | None = None
    axes: str | None = None
    select: str | None = None
    cells: int | None = None
    ports: str | None = None

    @property
    def keeps_links(self) -> bool:
        """Whether these options read every link as stored, on some or all subcarriers."""
        return self == ChannelLayout(select=self.select) and sliced_axes(self.select) <= {
            "subcarriers"
        }


@dataclass(frozen=True, eq=False)
class StoredChannel:
    """A channel that is still in its file, with its axes in the file's order."""

    path: Path
    stored: Stored
    names: list[str] | None  # the names of its axes, if --axes or the file gives them
    subcarrier_hz: Real | None = None  # relative to the signal's centre
    centre_hz: float | None = None
    from_matlab: bool = False  # A MATLAB array may be in the paper's order.
    named_H: bool = False  # The array is called H or H_downlink, as in the testbed's own files.


@dataclass(frozen=True, eq=False)
class LoadedChannel:
    """A channel on each subcarrier in use. A narrowband channel has a single subcarrier."""

    H: Complex  # (cells, antennas, all users, subcarriers)
    numbers: list[int]  # each subcarrier's index in the file
    subcarrier_hz: Real | None  # (subcarriers,), relative to the signal's centre
    centre_hz: float | None


def find_channel(
    path: Path,
    kind: Kind,
    arrays: dict[str, Stored] | None,
    layout: ChannelLayout,
    notes: list[str],
) -> StoredChannel:
    """Find the channel in a file. `arrays` are its variables, if its kind has any."""
    names = parse_axes(layout.axes) if layout.axes else None
    if kind is Kind.TOUCHSTONE:
        if layout.var or names:
            raise InputError(f"{path} is a Touchstone file: use --ports, not --var or --axes.")
        S, rf_hz = read_touchstone(path)
        paths = in_memory(between_ports(path, S, layout.ports, notes))
        return StoredChannel(path, paths, _ORDER[1:], *_about_centre(rf_hz))
    if layout.ports is not None and kind is not Kind.TEXT:
        raise InputError(f"{path} is not a Touchstone file. Leave out --ports.")
    if layout.axes and (ambiguous := ambiguous_words(layout.axes)):
        meanings = {"antennas": "the stations' antennas", "users": "users", "cells": "cells"}
        taken = " and ".join(f"{word} for {meanings[name]}" for word, name in ambiguous.items())
        notes.append(
            f"--axes {layout.axes} took {taken}. If that is not meant, use the names cells, "
            "antennas (a station's) and users."
        )
    if arrays is None:
        if kind not in (Kind.TEXT, Kind.RAW):
            raise InputError(
                f"{path} holds samples, not a channel. `testbed sound` finds the channel in them."
            )
        stored, names, hz = read_channel_table(path, names, layout.ports, notes)
        return StoredChannel(path, stored, names, *_about_centre(hz))
    var = "H" if layout.var is None and "H" in arrays else layout.var
    named_H = var in ("H", "H_downlink")
    stored = _pick(Variables(path, arrays), var, names, layout.select, notes)
    hz = _subcarrier_hz(arrays)
    centre_hz = None if hz is None else stated_hz(path, arrays, "centre_hz", notes)
    shape = stored.shape
    if names is None and {"antennas", "users"} <= set(map(standard_name, stored.dimensions)):
        names = parse_axes(axes := ",".join(stored.dimensions))
        notes.append(
            f"{path}: its axes, {axes}, were read as ({', '.join(names)}). --axes changes that."
        )
    elif names is None and len(shape) == 4 and shape[2] >= shape[0]:
        subcarriers_are_last = hz is not None and shape[3:] == hz.shape
        if subcarriers_are_last or (named_H and "format" in arrays):
            names = _ORDER
    from_matlab = (kind is Kind.MAT5 or path.suffix.lower() == ".mat") and "format" not in arrays
    return StoredChannel(path, stored, names, hz, centre_hz, from_matlab, named_H)


def _about_centre(hz: Real | None) -> tuple[Real | None, float | None]:
    """Return a sweep's frequencies relative to its centre, and that. Offsets have no centre."""
    if hz is None or hz.min() < 0:
        return hz, None
    centre_hz = float(hz.min() + hz.max()) / 2
    return hz - centre_hz, centre_hz


def _pick(
    variables: Variables,
    var: str | None,
    names: list[str] | None,
    select: str | None,
    notes: list[str],
) -> Stored:
    """Return the channel's array, and keep a model's paths from passing for any other axis."""
    path, arrays = variables.path, variables.arrays
    delays = next((key for key in arrays if _DELAYS.fullmatch(key) and arrays[key].size > 1), None)
    if delays is None or "format" in arrays or "paths" in (names or ()):
        return variables.pick(var, notes)
    notes.append(
        f"{path}: {delays} looks like the delays of paths. If the channel has an axis of paths, "
        "name it paths in --axes, which adds them up."
    )
    var = var or variables.default_var(notes)
    stored = variables.pick(var, notes)
    shapes = {array.shape for key, array in arrays.items() if _PATH_COEFFICIENTS.fullmatch(key)}
    # Stacking puts new axes in front, and a slice by index or by a name of the user's picks a path.
    are_paths = var != "H" and any(stored.shape[at:] in shapes for at in range(len(stored.shape)))
    if are_paths and sliced_axes(select) <= set(_ORDER):
        raise InputError(
            f"{path}: {var} is {stored}, and holds the coefficients of paths, which are not yet a "
            "channel. Name every axis with --axes, and theirs as paths, for the narrowband channel."
        )
    return stored


def stated_hz(path: Path, arrays: dict[str, Stored], name: str, notes: list[str]) -> float | None:
    """Return a frequency that a file states beside its channel, or None."""
    if (stated := arrays.get(name)) is None:
        return None
    if stated.size == 1 and not stated.is_complex and 0 < (hz := stated.load().item()) < np.inf:
        return float(hz)
    notes.append(f"{path}: {name} is not one positive number, and was ignored.")
    return None


def _subcarrier_hz(arrays: dict[str, Stored]) -> Real | None:
    stated = arrays.get("subcarrier_hz")
    if stated is None or stated.is_complex or stated.size > MAX_CHANNEL_VALUES:
        return None
    return stated.load().ravel().astype(np.float64)


def load_channel(
    source: StoredChannel,
    layout: ChannelLayout,
    users_per_cell: NDArray[Any] | None,
    notes: list[str],
) -> LoadedChannel:
    """Cut, load and arrange a channel. Subcarriers that hold only NaN or zeros are left out."""
    path, names = source.path, source.names
    # A cut by name needs the axes' names first. Otherwise they are guessed after the cut, since
    # an index in NumPy's notation may leave three axes of four.
    if names is None and sliced_axes(layout.select) - {None}:
        names = _wideband_order(source, source.stored, users_per_cell, notes)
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
    if set(dropped) <= {"cells", "subcarriers", "paths"}:
        names = names[: len(part.shape)]
    if len(names) != len(part.shape):
        raise InputError(
            f"{path}: --axes names {len(names)} axes, but the array is shaped {part.shape}. "
            f"Name each one.{_example_options(part, layout)}"
        )
    array = part.load()
    if "paths" in names:
        array = array.sum(
            axis=names.index("paths"), keepdims=True, dtype=np.result_type(array, float)
        )
    arranged = arrange(path, in_memory(array), names, _ORDER, layout.select)
    if not arranged.is_complex:
        notes.append(
            f"{path}: the channel is real. If its imaginary part is elsewhere, give both arrays to "
            "--var, or name their axis iq in --axes."
        )
    axis = names.index("subcarriers") if "subcarriers" in names else None
    used = _used_subcarriers(path, array, axis)
    H = _split_into_cells(path, np.asarray(arranged.load(), complex), layout.cells)
    if axis is None:
        return LoadedChannel(H, [0], None, None)
    kept_indices, stored_count = kept[axis]
    numbers, hz = np.array(kept_indices), source.subcarrier_hz
    if not used.all():
        unused = listed_words(list(map(str, numbers[~used].tolist())), _MOST_LISTED)
        notes.append(
            f"{path}: subcarrier(s) {unused}, counted from 0, hold only "
            "NaN or zeros, and were left out as guard tones."
        )
        H, numbers = H[..., used], numbers[used]
    if hz is not None and (len(hz) != stored_count or not np.isfinite(hz[numbers]).all()):
        notes.append(f"{path}: subcarrier_hz does not fit the subcarriers, and was ignored.")
        hz = None
    return LoadedChannel(H, numbers.tolist(), None if hz is None else hz[numbers], source.centre_hz)


def _used_subcarriers(path: Path, array: NDArray[Any], axis: int | None) -> NDArray[np.bool_]:
    """Return a mask of the subcarriers that are not guard tones, and check that they are finite."""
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
        hint = " Guard tones are left out once --axes names the subcarriers."
        raise InputError(
            f"{path}: {'NaN' if np.isnan(array[first]) else 'infinity'} at index {first}, counted "
            f"from 0 ({bad.sum()} in all). Mend the file, or leave that part out with --slice."
            + (hint if axis is None else "")
        )
    return np.asarray(~empty.ravel())


def _example_options(part: Stored, layout: ChannelLayout) -> str:
    """Return a sentence with options for this shape and when they are right, or else nothing."""
    shape = part.shape
    if not part.is_complex:
        return ""
    if len(shape) == 7:
        # Sionna's axes are (batch, receivers, their antennas, senders, theirs, symbols, tones).
        axes, link = _SIONNA_UPLINK, "an uplink"
        if shape[4] > shape[2]:
            axes, link = _SIONNA_DOWNLINK, "a downlink"
        elif shape[3] == 1 < shape[4]:
            axes, link = _SIONNA_ONE_SENDER, "an uplink with one sender's antennas as the users"
        lengths = zip(axes.split(","), shape, strict=True)
        spare = [name for name, length in lengths if length > 1 and name not in _ORDER]
        cut = f" {slice_option(spare, layout.select)}" if spare else ""
        return f" If it is Sionna's frequency response of {link}, give --axes {axes}{cut}."
    long = [length for length in shape if length > 1]
    if len(long) not in (2, 3) or len(set(long)) < len(long):
        return ""
    by_length = dict(zip(sorted(long), ("users", "antennas", "subcarriers"), strict=False))
    counts = listed_words([f"{length} {by_length[length]}" for length in long], 3)
    return f" Only if it has {counts}, give --axes {','.join(map(by_length.__getitem__, long))}."


def _wideband_order(
    source: StoredChannel, part: Stored, users: NDArray[Any] | None, notes: list[str]
) -> list[str] | None:
    """Return the testbed's order if four unnamed axes fit it, and otherwise None.

    They fit if they match `users`, the users per cell, or without that if they make equal cells
    with an antenna for each user. Unless the array is called H, its last axis must also be the
    longest.
    """
    if len(part.shape) != 4 or not part.is_complex:
        return None
    cells, antennas, count, subcarriers = part.shape
    if users is None:
        fits = count % cells == 0 and count <= cells * antennas
    else:
        fits = (cells, count) == (len(users), users.sum())
    if not fits or not (source.named_H or subcarriers == max(part.shape)):
        return None
    order = "(cells, antennas, all users, subcarriers)"
    notes.append(f"{source.path}: read as {order}. --axes changes that.")
    return _ORDER


def _default_order(
    source: StoredChannel,
    part: Stored,
    layout: ChannelLayout,
    users: NDArray[Any] | None,
    notes: list[str],
) -> list[str]:
    """Guess the names of a channel's axes from its shape, and refuse an ambiguous shape."""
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
        return ["antennas", "users"]
    if wideband := _wideband_order(source, part, users, notes):
        return wideband
    naming = (
        "Name its axes in order with --axes, from cells, antennas, users, subcarriers, paths and "
        f"iq, and fix any others with --slice.{_example_options(part, layout)}"
    )
    if len(shape) != 3:
        raise InputError(
            f"{path}: the array is shaped {shape}, not (cells, antennas, all users) with any "
            f"subcarriers last. {naming}"
        )
    if users is None:
        fits_ours, fits_paper = shape[2] % shape[0] == 0, shape[1] % shape[2] == 0
    else:
        fits_paper = shape[1:] == (users.sum(), len(users))
        fits_ours = shape[::2] == (len(users), users.sum()) or not fits_paper
    if source.from_matlab and fits_paper and not fits_ours:
        notes.append(f"{path}: read as (antennas, all users, cells). --axes changes that.")
        return _PAPER_ORDER
    expected = f"{path}: a channel is (cells, antennas, cells × users), and {shape}"
    unequal = " For unequal cells, give --users-per-cell." if users is None else ""
    if not fits_ours:
        paper = " The paper's order is --axes antennas,users,cells." if fits_paper else ""
        raise InputError(f"{expected} does not fit. {naming}{paper}{unequal}")
    if source.from_matlab and fits_paper and shape[1] // shape[2] <= shape[0]:
        raise InputError(
            f"{expected} fits both that and the paper's order. Give the order: "
            f"--axes cells,antennas,users or --axes antennas,users,cells.{unequal}"
        )
    return _ORDER[:3]


def _split_into_cells(path: Path, H: Complex, cells: int | None) -> Complex:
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
