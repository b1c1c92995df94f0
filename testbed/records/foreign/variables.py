"""Files of named arrays: NumPy, MATLAB, HDF5 and NetCDF. Nothing is ever unpickled.

A field of a MATLAB structure is named `outer.inner`, and a cell `outer{1}`.
"""

import functools
import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.records.foreign.kinds import Kind
from testbed.records.foreign.netcdf import read_netcdf
from testbed.records.foreign.stored import Stored, in_memory, on_disk, parsing, spooled

_Header = tuple[tuple[int, ...], bool, np.dtype[Any]]  # shape, Fortran order, and type
MAX_MAT5_VALUES = 1 << 27


def read_variables(path: Path, kind: Kind, notes: list[str]) -> dict[str, Stored] | None:
    """Return a file's arrays by name, or None if its kind has no named arrays."""
    if kind is Kind.HDF5:
        from testbed.records.foreign.hdf5 import read_hdf5  # slow to import

        return read_hdf5(path, notes)
    readers = {
        Kind.NPY: _read_npy,
        Kind.NPZ: _read_npz,
        Kind.MAT5: _read_mat5,
        Kind.NETCDF: read_netcdf,
    }
    return readers[kind](path) if kind in readers else None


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
                    arrays[name] = _npz_member(path, member.filename, header, file.tell())
    if pickled and not arrays:
        raise InputError(
            f"{path} holds only pickled Python objects ({', '.join(pickled)}), which are never "
            "loaded. Save plain arrays of numbers with numpy.savez."
        )
    return arrays


def _header(path: Path, file: IO[bytes], size: int) -> _Header:
    """Read an .npy header, and check that the file's `size` bytes hold all of its numbers."""
    is_version_1 = npy.read_magic(file) == (1, 0)
    header = npy.read_array_header_1_0(file) if is_version_1 else npy.read_array_header_2_0(file)
    shape, _, dtype = header
    left = size - file.tell()
    whole = left >= math.prod(shape) * dtype.itemsize and min(shape, default=0) >= 0
    if dtype.kind in "iufc" and not whole:
        raise InputError(
            f"{path} is cut short: its header promises {shape} values of {dtype}, "
            f"but only {left:,} bytes follow. Copy or save it again."
        )
    return header


def _npz_member(path: Path, name: str, header: _Header, offset: int) -> Stored:
    shape, fortran, dtype = header

    @functools.cache
    def unpacked() -> Stored:
        with parsing(path, "NumPy"), zipfile.ZipFile(path) as archive, archive.open(name) as file:
            file.seek(offset)
            return spooled(path, iter(lambda: file.read(1 << 20), b""), dtype, shape, fortran)

    return Stored(shape, dtype.kind == "c", lambda index: unpacked().read(index))


def _read_mat5(path: Path) -> dict[str, Stored]:
    """Read a MATLAB file of version 4 to 7, which can only be loaded whole."""
    import scipy.io

    with parsing(path, "MATLAB"), warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        values = _count_mat5_values(file)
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
        for inner, array in _numeric_arrays(name, value)
    }


def _count_mat5_values(file: IO[bytes]) -> int:
    """Return the number of values in a MATLAB file's variables, without unpacking them."""
    from scipy.io.matlab import varmats_from_mat, whosmat

    try:
        listed = whosmat(file)
    except TypeError:  # SciPy cannot list an object, such as a string or a table: it has no shape.
        listed = []
        for _, variable in varmats_from_mat(file):
            with suppress(TypeError):
                listed += whosmat(variable)
    return sum(math.prod(shape) for _, shape, _ in listed)


def _numeric_arrays(name: str, value: object) -> Iterator[tuple[str, NDArray[Any]]]:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    # The numbers in an object or a function handle only refer to MATLAB's own tables.
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabOpaque | MatlabFunction):
        return
    if value.dtype.kind in "iufc":
        yield name, value
    elif value.dtype.names:
        for number, item in enumerate(value.ravel("F"), 1):
            outer = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names:
                yield from _numeric_arrays(f"{outer}.{field}", item[field])
    elif value.dtype.hasobject:
        for number, item in enumerate(value.ravel("F"), 1):
            yield from _numeric_arrays(f"{name}{{{number}}}", item)
