"""`.npy` and `.npz`. Only headers are interpreted, so nothing is ever unpickled."""

import functools
import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from testbed.errors import InputError
from testbed.records.foreign.stored import Spool, Stored, on_disk, parsing

_Header = tuple[tuple[int, ...], bool, np.dtype[Any]]


def read_npy(path: Path) -> dict[str, Stored]:
    with parsing(path, "NumPy"), path.open("rb") as file:
        shape, fortran, dtype = header = _header(file)
        offset = file.tell()
    if dtype.kind not in "iufc":
        found = "pickled Python objects, which are never loaded" if dtype.hasobject else dtype
        raise InputError(f"{path} holds {found}. Save a plain array of numbers with numpy.save.")
    _require_whole(path, header, path.stat().st_size - offset)
    return {"": on_disk(path, dtype, shape, offset, fortran)}


def read_npz(path: Path) -> dict[str, Stored]:
    arrays, pickled = {}, []
    with parsing(path, "NumPy"), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                header = _header(file)
                if header[2].hasobject:
                    pickled.append(name)
                elif header[2].kind in "iufc":
                    _require_whole(path, header, member.file_size - file.tell())
                    arrays[name] = _member(path, member.filename, header)
    if pickled and not arrays:
        raise InputError(
            f"{path} holds only pickled Python objects ({', '.join(pickled)}), which are never "
            "loaded. Save plain arrays of numbers with numpy.savez."
        )
    return arrays


def _header(file: IO[bytes]) -> _Header:
    if npy.read_magic(file) == (1, 0):
        return npy.read_array_header_1_0(file)
    return npy.read_array_header_2_0(file)


def _require_whole(path: Path, header: _Header, size: int) -> None:
    shape, _, dtype = header
    if size < math.prod(shape) * dtype.itemsize or min(shape, default=0) < 0:
        raise InputError(
            f"{path} is cut short: its header promises {shape} values of {dtype}, "
            f"but only {size:,} bytes follow. Copy or save it again."
        )


def _member(path: Path, name: str, header: _Header) -> Stored:
    shape, fortran, dtype = header

    @functools.cache
    def unpacked() -> Stored:
        with parsing(path, "NumPy"), zipfile.ZipFile(path) as archive, archive.open(name) as file:
            _header(file)
            return Spool(path, iter(lambda: file.read(1 << 20), b"")).array(dtype, shape, fortran)

    return Stored(shape, dtype.kind == "c", lambda index: unpacked().read(index))
