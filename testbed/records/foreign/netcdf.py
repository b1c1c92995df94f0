"""Classic NetCDF files, and the conventions that NetCDF 4 shares with them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.records.foreign.stored import Index, Stored, parsing

_NUMBERS = "scale_factor add_offset _FillValue missing_value valid_range valid_min valid_max"
# What a value that was never written holds, by type, if there is no _FillValue. Bytes have none.
_DEFAULT_FILLS = {
    "f4": 9.9692099683868690e36, "i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63,
    "f8": 9.9692099683868690e36, "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2,
}  # fmt: skip


def read_netcdf(path: Path) -> dict[str, Stored]:
    """Return a classic file's arrays by name."""
    from scipy.io import netcdf_file

    def variable(name: str, described: Any) -> Stored:
        def read(index: Index) -> NDArray[Any]:
            with parsing(path, "NetCDF"), netcdf_file(path) as file:
                return np.array(file.variables[name].data[index])

        keys = ("_Unsigned", *_NUMBERS.split())
        attributes = {key: getattr(described, key) for key in keys if hasattr(described, key)}
        return unpacked(Stored(described.shape, False, read), attributes, described.dimensions)

    with parsing(path, "NetCDF"), path.open("rb") as source, netcdf_file(source, mmap=True) as file:
        return {
            name: variable(name, described)
            for name, described in file.variables.items()
            if described.typecode() != "c"
        }


def unpacked(
    stored: Stored, attributes: Mapping[str, Any], dimensions: tuple[str, ...], fills: bool = True
) -> Stored:
    """Return a variable with its axes' names, its scale applied, and NaN where it has no value.

    `fills` says whether NetCDF's default fill marks a missing value, as in other HDF5 it does not.
    """
    if stored.is_complex or not dimensions:
        return replace(stored, dimensions=dimensions)
    given = {key: np.ravel(attributes[key]) for key in _NUMBERS.split() if key in attributes}
    given = {key: value for key, value in given.items() if value.size and value.dtype.kind in "iuf"}
    scale, offset = given.pop("scale_factor", [1])[0], given.pop("add_offset", [0])[0]
    marked_unsigned = "true" in str(attributes.get("_Unsigned")).lower()

    def read(index: Index) -> NDArray[Any]:
        packed = stored.read(index)
        values = _marked(packed, given, marked_unsigned, fills or packed.dtype.kind == "f")
        return np.asarray(values * scale + offset)

    return Stored(stored.shape, False, read, dimensions)


def _marked(
    packed: NDArray[Any], given: dict[str, NDArray[Any]], unsigned: bool, fills: bool
) -> NDArray[np.float64]:
    """Return the packed values as floats, with NaN for those that are missing or out of range."""
    low, high = given.get("valid_range", np.array([-np.inf, np.inf]))[[0, -1]]
    low, high = given.get("valid_min", [low])[0], given.get("valid_max", [high])[0]
    missing = [*given.get("_FillValue", ()), *given.get("missing_value", ())]
    if fills and "_FillValue" not in given:
        missing.append(_DEFAULT_FILLS.get(packed.dtype.str[1:], np.nan))
    values, wrap = packed.astype(np.float64), 2.0 ** (8 * packed.itemsize)
    # Classic files have no unsigned types. A range beyond the signed one also stands for them.
    if packed.dtype.kind == "i" and (unsigned or (low >= 0 and wrap / 2 <= high < wrap)):
        values, missing = values % wrap, [value % wrap for value in map(float, missing)]
        low, high = (float(end) + wrap if -wrap < end < 0 else end for end in (low, high))
    is_missing = np.isin(values, np.array(missing, float)) | (values < low) | (values > high)
    return np.where(is_missing, np.nan, values)
