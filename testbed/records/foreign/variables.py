"""Tells the containers of named arrays apart by their contents, and picks a variable."""

from pathlib import Path

from testbed._text import require_file
from testbed.errors import InputError
from testbed.records.foreign.matlab import read_hdf5, read_mat5
from testbed.records.foreign.numpy_files import read_npy, read_npz
from testbed.records.foreign.stored import Stored

_HDF5 = b"\x89HDF\r\n\x1a\n"
_LISTED = 20


def read_variables(path: Path) -> dict[str, Stored] | None:
    """The arrays in a NumPy, MATLAB or HDF5 file; None if it is another kind of file."""
    if not require_file(path):
        raise InputError(f"{path} is empty. Record or save it again.")
    with path.open("rb") as file:
        head = file.read(520)
    suffix = path.suffix.lower()
    if head.startswith(b"\x93NUMPY"):
        return read_npy(path)
    if head.startswith(b"PK\x03\x04") and suffix in (".xlsx", ".ods"):
        raise InputError(f"{path} is a spreadsheet. Save the sheet as CSV.")
    if head.startswith(b"PK\x03\x04"):
        return read_npz(path)
    if _HDF5 in (head[:8], head[512:]):
        return read_hdf5(path, matlab=head.startswith(b"MATLAB"))
    if suffix == ".mat" and head.startswith(b"# Created by Octave"):
        raise InputError(f"{path} is in Octave's text format. Save it with `save -v7`.")
    if suffix == ".mat" or head.startswith(b"MATLAB 5.0 MAT-file"):
        return read_mat5(path)
    if suffix in (".npy", ".npz", ".pkl", ".pickle"):
        raise InputError(
            f"{path} is not a NumPy array file, and pickles are never loaded. "
            "Save the array with numpy.save."
        )
    return None


def choose(
    path: Path, arrays: dict[str, Stored], name: str | None, option: str = "--var"
) -> Stored:
    """The named array, or else the only one that can be meant."""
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
