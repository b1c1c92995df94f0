"""Classic NetCDF files, and the conventions that NetCDF 4 shares with them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.records.foreign.stored import Index, Stored, parsing

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
_UNWRITTEN = 9.9692099683868690e36  # NetCDF's fill value for a float that was never set


def read_netcdf(path: Path) -> dict[str, Stored]:
    """Return a classic file's arrays by name."""
    from scipy.io import netcdf_file

    def variable(name: str, described: Any) -> Stored:
        def read(index: Index) -> NDArray[Any]:
            with parsing(path, "NetCDF"), netcdf_file(path) as file:
                return np.array(file.variables[name].data[index])

        attributes = {key: getattr(described, key) for key in _PACKING if hasattr(described, key)}
        return unpacked(Stored(described.shape, False, read), attributes, described.dimensions)

    with parsing(path, "NetCDF"), path.open("rb") as source, netcdf_file(source, mmap=True) as file:
        return {
            name: variable(name, described)
            for name, described in file.variables.items()
            if described.typecode() != "c"
        }


def unpacked(stored: Stored, attributes: Mapping[str, Any], dimensions: tuple[str, ...]) -> Stored:
    """Return a variable with its axes' names, its scale applied, and NaN where it has no value."""
    if stored.is_complex or not dimensions:
        return replace(stored, dimensions=dimensions)
    given = {key: np.ravel(attributes[key]) for key in _PACKING if key in attributes}
    given = {key: value for key, value in given.items() if value.size and value.dtype.kind in "iuf"}
    scale, offset = given.get("scale_factor", [1])[0], given.get("add_offset", [0])[0]
    missing = [_UNWRITTEN, *given.get("_FillValue", ()), *given.get("missing_value", ())]

    def read(index: Index) -> NDArray[Any]:
        values = stored.read(index).astype(np.float64)
        return np.where(np.isin(values, missing), np.nan, values * scale + offset)

    return Stored(stored.shape, False, read, dimensions)
