"""Files of named arrays: NumPy, MATLAB and HDF5. Nothing is ever unpickled.

MATLAB's fields of structures are named `outer.inner`, and its cells `outer{1}`.
"""

import functools
import math
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from testbed._text import require_file
from testbed.errors import InputError
from testbed.records.foreign.stored import Index, Stored, in_memory, on_disk, parsing, spooled

_HDF5 = b"\x89HDF\r\n\x1a\n"
_LISTED = 20
_Header = tuple[tuple[int, ...], bool, np.dtype[Any]]  # shape, Fortran order, and type
MAX_MAT5_VALUES = 1 << 27
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))


def read_variables(path: Path) -> dict[str, Stored] | None:
    """Return the arrays in a NumPy, MATLAB or HDF5 file, by name; None for any other file."""
    if not require_file(path):
        raise InputError(f"{path} is empty. Record or save it again.")
    with path.open("rb") as file:
        head = file.read(520)
    suffix = path.suffix.lower()
    if head.startswith(b"\x93NUMPY"):
        return _read_npy(path)
    if head.startswith(b"PK\x03\x04"):
        if suffix in (".xlsx", ".ods"):
            raise InputError(f"{path} is a spreadsheet. Save the sheet as CSV.")
        return _read_npz(path)
    if _HDF5 in (head[:8], head[512:]):
        return _read_hdf5(path, matlab=head.startswith(b"MATLAB"))
    if suffix == ".mat" and head.startswith(b"# Created by Octave"):
        raise InputError(f"{path} is in Octave's text format. Save it with `save -v7`.")
    if suffix == ".mat" or head.startswith(b"MATLAB 5.0 MAT-file"):
        return _read_mat5(path)
    if suffix in (".npy", ".npz", ".pkl", ".pickle"):
        raise InputError(
            f"{path} is not a NumPy array file, and pickles are never loaded. "
            "Save the array with numpy.save."
        )
    return None


def choose(
    path: Path, arrays: dict[str, Stored], name: str | None, option: str = "--var"
) -> Stored:
    """Return the array called `name`, or else the only one that can be meant."""
    found = ", ".join(f"{key}: {array}" for key, array in list(arrays.items())[:_LISTED])
    found += ", …" * (len(arrays) > _LISTED)
    if not arrays:
        raise InputError(f"{path} holds no array of numbers. Check that it is the right file.")
    if "" in arrays:
        names = [""]
    elif name is not None:
        alike = [key for key in arrays if key.lower() == name.lower().replace("/", ".")]
        names = [name] if name in arrays else alike
        if len(names) != 1:
            raise InputError(
                f'{path} has no array of numbers called "{name}". It holds {found}. '
                f"Name one of those with {option}."
            )
    else:
        names = [key for key, array in arrays.items() if array.size > 1] or list(arrays)
        names = [key for key in names if arrays[key].is_complex] or names
        if len(names) > 1:
            raise InputError(f"{path} holds several arrays: {found}. Choose one with {option}.")
    if not arrays[names[0]].size:
        raise InputError(f"{path}: the array is empty, {arrays[names[0]].shape}. Save it again.")
    return arrays[names[0]]


def _read_npy(path: Path) -> dict[str, Stored]:
    with parsing(path, "NumPy"), path.open("rb") as file:
        shape, fortran, dtype = _header(path, file, path.stat().st_size)
        offset = file.tell()
    if dtype.kind not in "iufc":
        found = "pickled Python objects, which are never loaded" if dtype.hasobject else dtype
        raise InputError(f"{path} holds {found}. Save a plain array of numbers with numpy.save.")
    return {"": on_disk(path, dtype, shape, offset, fortran)}


def _read_npz(path: Path) -> dict[str, Stored]:
    arrays, pickled = {}, []
    with parsing(path, "NumPy"), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                header = _header(path, file, member.file_size)
                if header[2].hasobject:
                    pickled.append(name)
                elif header[2].kind in "iufc":
                    arrays[name] = _member(path, member.filename, header, file.tell())
    if pickled and not arrays:
        raise InputError(
            f"{path} holds only pickled Python objects ({', '.join(pickled)}), which are never "
            "loaded. Save plain arrays of numbers with numpy.savez."
        )
    return arrays


def _header(path: Path, file: IO[bytes], size: int) -> _Header:
    """Read an .npy header, and check that the file's `size` bytes hold all of its numbers."""
    first = npy.read_magic(file) == (1, 0)
    header = npy.read_array_header_1_0(file) if first else npy.read_array_header_2_0(file)
    (shape, _, dtype), left = header, size - file.tell()
    whole = left >= math.prod(shape) * dtype.itemsize and min(shape, default=0) >= 0
    if dtype.kind in "iufc" and not whole:
        raise InputError(
            f"{path} is cut short: its header promises {shape} values of {dtype}, "
            f"but only {left:,} bytes follow. Copy or save it again."
        )
    return header


def _member(path: Path, name: str, header: _Header, offset: int) -> Stored:
    shape, fortran, dtype = header

    @functools.cache
    def unpacked() -> Stored:
        with parsing(path, "NumPy"), zipfile.ZipFile(path) as archive, archive.open(name) as file:
            file.seek(offset)
            return spooled(path, iter(lambda: file.read(1 << 20), b""), dtype, shape, fortran)

    return Stored(shape, dtype.kind == "c", lambda index: unpacked().read(index))


def _read_mat5(path: Path) -> dict[str, Stored]:
    """Versions 4 to 7, which can only be loaded whole."""
    import scipy.io

    with parsing(path, "MATLAB"), warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        values = sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(file))
        if values > MAX_MAT5_VALUES:
            raise InputError(
                f"{path} holds {values:,} values, and the limit for this MATLAB version is "
                f"{MAX_MAT5_VALUES:,}. Save it with -v7.3, which is read in pieces."
            )
        variables = scipy.io.loadmat(file)
    return {
        inner: in_memory(array)
        for name, value in variables.items()
        if not name.startswith("__")
        for inner, array in _numbers(name, value)
    }


def _numbers(name: str, value: object) -> Iterator[tuple[str, NDArray[Any]]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "iufc":
        yield name, value
    elif value.dtype.names:
        for number, item in enumerate(value.ravel("F"), 1):
            outer = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names:
                yield from _numbers(f"{outer}.{field}", item[field])
    elif value.dtype.hasobject:
        for number, item in enumerate(value.ravel("F"), 1):
            yield from _numbers(f"{name}{{{number}}}", item)


def _read_hdf5(path: Path, matlab: bool) -> dict[str, Stored]:
    """Version 7.3, or plain HDF5. MATLAB stores the axes in reverse, which is undone here."""
    import h5py

    arrays = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        kind = item.attrs.get("MATLAB_class", "")
        if kind in (b"char", "char") or "MATLAB_empty" in item.attrs or item.external:
            return
        if item.dtype.kind in "iufc" or item.dtype.names in _COMPLEX_FIELDS:
            arrays[name.replace("/", ".")] = _dataset(path, item, matlab or len(kind) > 0)

    with parsing(path, "MATLAB 7.3"):
        # The file stays open for as long as one of its datasets is referred to.
        h5py.File(path, "r", locking=False).visititems(visit)
    return arrays


def _dataset(path: Path, dataset: Any, reverse: bool) -> Stored:
    fields = dataset.dtype.names

    def read(index: Index) -> NDArray[Any]:
        with parsing(path, "MATLAB 7.3"):
            piece = np.asarray(dataset[index[::-1]].T if reverse and index else dataset[index])
        return piece[fields[0]] + 1j * piece[fields[1]] if fields else piece

    shape = dataset.shape[::-1] if reverse else dataset.shape
    return Stored(shape, bool(fields) or dataset.dtype.kind == "c", read)
