"""HDF5 files, and the two formats built on it: MATLAB 7.3 and NetCDF 4."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from testbed.records.foreign.netcdf import unpacked
from testbed.records.foreign.stored import PART_NAMES, Index, Stored, parsing

MAX_ENTRIES = 20_000  # the most entries of a file's cells and structures that are opened
_KIND = "HDF5 or MATLAB 7.3"
_NamedArrays = Iterator[tuple[str, Stored]]


def read_hdf5(path: Path, notes: list[str]) -> dict[str, Stored]:
    """Return the arrays by name. MATLAB stores their axes in reverse, which is undone here."""
    with path.open("rb") as source:
        walk = _Walk(path, matlab=source.read(6) == b"MATLAB")
    arrays: dict[str, Stored] = {}

    def visit(name: str) -> None:
        if not name.startswith("#") and isinstance(item := file[name], h5py.Dataset):
            arrays.update(walk.arrays(name.replace("/", "."), item))

    with parsing(path, _KIND):
        # The file stays open for as long as one of its datasets is referred to.
        file = h5py.File(path, "r", locking=False)
        file.visit(visit)
    if walk.stopped_at:
        notes.append(
            f"{path}: only {MAX_ENTRIES:,} entries of its cells and structures are opened, so "
            f"those from {walk.stopped_at} on are left out. Save the part that you need."
        )
    return arrays


class _Walk:
    """Finds the arrays in a file, following the references in MATLAB's cells and structures."""

    def __init__(self, path: Path, matlab: bool) -> None:
        self._path, self._matlab, self._entries_left = path, matlab, MAX_ENTRIES
        self.stopped_at: str | None = None

    def arrays(self, name: str, item: Any, inside: bool = False) -> _NamedArrays:
        if isinstance(item, h5py.Group):
            for field in item:
                if self._may_open(inner := f"{name}.{field}"):
                    yield from self.arrays(inner, item.get(field), inside=True)
        if not isinstance(item, h5py.Dataset) or item.shape is None or item.external:
            return
        attributes = set(item.attrs)
        kind = _text(item.attrs["MATLAB_class"]) if "MATLAB_class" in attributes else ""
        if self._matlab and h5py.check_ref_dtype(item.dtype):
            outer, _, field = name.rpartition(".")
            file = item.file
            for number, reference in enumerate(item[...].ravel(), 1):
                inner = f"{name}{{{number}}}" if kind == "cell" else f"{outer}({number}).{field}"
                if not self._may_open(inner):
                    return
                if reference:
                    yield from self.arrays(inner, file[reference], inside=True)
        elif "MATLAB_empty" in attributes:
            if inside and kind == "double":  # Otherwise a stack would skip it silently.
                yield name, Stored((0, 0), False, lambda index: np.zeros((0, 0)))
        elif kind != "char" and _holds_numbers(item, attributes):
            stored = _dataset(self._path, item, reverse=self._matlab or bool(kind))
            dimensions = _dimensions(item) if "DIMENSION_LIST" in attributes else ()
            is_netcdf = bool(dimensions) and self._is_netcdf(item)
            yield name, unpacked(stored, item.attrs, dimensions, fills=is_netcdf)

    def _is_netcdf(self, item: Any) -> bool:
        marked = "_NCProperties" in item.file.attrs or "_Netcdf4Dimid" in item.dims[0][0].attrs
        return marked or self._path.suffix.lower().startswith(".nc")

    def _may_open(self, name: str) -> bool:
        self._entries_left -= 1
        if self._entries_left == -1:
            self.stopped_at = name
        return self._entries_left >= 0


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _holds_numbers(item: Any, attributes: set[str]) -> bool:
    if "MATLAB_object_decode" in attributes:  # This is only a handle to a string, table or date.
        return False
    if "NAME" in attributes and "not a netCDF variable" in _text(item.attrs["NAME"]):
        return False
    fields = tuple(name.lower() for name in item.dtype.names or ())
    return item.dtype.kind in "iufc" or fields in PART_NAMES


def _dimensions(item: Any) -> tuple[str, ...]:
    names = tuple(str(axis[0].name).rpartition("/")[2] for axis in item.dims if len(axis))
    return names if len(names) == item.ndim else ()


def _dataset(path: Path, dataset: Any, reverse: bool) -> Stored:
    fields = dataset.dtype.names

    def read(index: Index) -> NDArray[Any]:
        with parsing(path, _KIND):
            piece = np.asarray(dataset[index[::-1]].T if reverse and index else dataset[index])
        return piece[fields[0]] + 1j * piece[fields[1]] if fields else piece

    shape = dataset.shape[::-1] if reverse else dataset.shape
    return Stored(shape, bool(fields) or dataset.dtype.kind == "c", read)
