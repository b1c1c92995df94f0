"""MATLAB files. Fields of structures are named `outer.inner`, and cells `outer{1}`."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.records.foreign.stored import Index, Stored, in_memory, parsing

MAX_MAT5_VALUES = 1 << 27
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))


def read_mat5(path: Path) -> dict[str, Stored]:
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


def read_hdf5(path: Path, matlab: bool) -> dict[str, Stored]:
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
