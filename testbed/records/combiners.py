"""A researcher's own combiners, from a file."""

from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.records.foreign.variables import read_variables


def read_combiners(path: Path) -> NDArray[Any]:
    """The array named `combiners`, or the only one, in a NumPy or MATLAB file."""
    arrays = read_variables(path) if path.is_file() else None
    if not arrays or (len(arrays) > 1 and "combiners" not in arrays):
        raise InputError(
            f"{path}: found no combiners. Give an .npy, or an .npz or .mat with `combiners`, "
            "shaped (cells, antennas, users)."
        )
    stored = arrays.get("combiners") or next(iter(arrays.values()))
    return stored.read(tuple(slice(None) for _ in stored.shape))
