"""Channel files: `H`, complex, (cells, antennas, cells × users), with |h|² in SNR per mW."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError, StorageError
from testbed.records.foreign.axes import parse_axes, parse_slice
from testbed.records.foreign.stored import Stored
from testbed.records.foreign.table import read_channel_table
from testbed.records.foreign.variables import choose, read_variables
from testbed.records.sealed import read_checked

CHANNEL_FORMAT = 1
MAX_CHANNEL_VALUES = 1 << 24

_ORDER = ["cells", "antennas", "users"]
_PAPER_ORDER = ["antennas", "users", "cells"]
_log = logging.getLogger(__name__)


def read_channel(
    path: str | Path,
    *,
    var: str | None = None,
    axes: str | None = None,
    select: str | None = None,
    cells: int | None = None,
    snr_db: float | None = None,
) -> NDArray[np.complex128]:
    """The channel in a NumPy, MATLAB or CSV file or a run folder: (cells, antennas, all users).

    `select` cuts the array as it is stored, `axes` names its axes, `cells` splits the antennas
    and users evenly, and `snr_db` scales to that mean own-cell gain per mW.
    """
    path = _channel_file(Path(path))
    names = parse_axes(axes) if axes else None
    arrays = read_variables(path)
    if arrays is None:
        stored, names = read_channel_table(path, names)
    else:
        _check_format(path, arrays)
        stored = choose(path, arrays, "H" if var is None and "H" in arrays else var)
    index = parse_slice(select, stored.shape, names)
    kept = [axis for axis, entry in enumerate(index) if isinstance(entry, slice)]
    size = math.prod(
        len(range(length)[entry])
        for length, entry in zip(stored.shape, index, strict=True)
        if isinstance(entry, slice)
    )
    if size > MAX_CHANNEL_VALUES:
        raise InputError(
            f"{path}: the channel, {stored}, has more than {MAX_CHANNEL_VALUES:,} values. "
            "Choose a part with --slice."
        )
    array = stored.read(index)
    _require_finite(path, array)
    if names is None:
        from_matlab = path.suffix.lower() == ".mat" and "format" not in (arrays or {})
        names = _default_order(path, array.shape, from_matlab, cells)
    elif len(names) == len(index):
        names = [names[axis] for axis in kept]
    H = _split(path, _arrange(path, array, names), cells)
    return H if snr_db is None else _scale(path, H, snr_db)


def read_downlink_channel(path: str | Path) -> NDArray[np.complex128] | None:
    """`H_downlink` of a run folder or a channel file, if it has one."""
    path = _channel_file(Path(path))
    if "H_downlink" not in (read_variables(path) or {}):
        return None
    return read_channel(path, var="H_downlink", axes=",".join(_ORDER))


def _channel_file(path: Path) -> Path:
    if not path.is_dir():
        return path
    if not (path / "channel.npz").exists():
        raise InputError(
            f"{path} is a folder without channel.npz. "
            "Give a channel file, or a run that finished a round by a central method: "
            "the distributed one records no channel."
        )
    _check_intact(path / "channel.npz")
    return path / "channel.npz"


def _check_intact(path: Path) -> None:
    """A run that has ended holds its channel's checksum."""
    from testbed.records.manifest import read_manifest  # slow to import, and files do without

    try:
        sha512 = read_manifest(path.parent).checksums.get(path.name)
    except (InputError, StorageError):
        return
    if sha512:
        read_checked(path, sha512)


def _check_format(path: Path, arrays: dict[str, Stored]) -> None:
    stamp = arrays.get("format")
    if stamp is None or stamp.size != 1 or stamp.is_complex or "H" not in arrays:
        return
    version = stamp.read((0,) * len(stamp.shape)).item()
    if version > CHANNEL_FORMAT:
        raise InputError(
            f"{path} has format {version:g}, and this version reads up to {CHANNEL_FORMAT}. "
            "Upgrade comp-testbed."
        )


def _require_finite(path: Path, array: NDArray[Any]) -> None:
    bad = ~np.isfinite(array)
    if bad.any():
        first = tuple(int(at) for at in np.unravel_index(bad.argmax(), bad.shape))
        raise InputError(
            f"{path}: {'NaN' if np.isnan(array[first]) else 'infinity'} at index {first}, counted "
            f"from 0 ({bad.sum()} in all). Mend the file, or leave that part out with --slice."
        )


def _default_order(
    path: Path, shape: tuple[int, ...], from_matlab: bool, cells: int | None
) -> list[str]:
    if len(shape) == 2 and cells is None:
        if shape[0] <= shape[1]:
            raise InputError(
                f"{path}: a matrix shaped {shape} could have antennas or users in its rows. "
                "Give --axes antennas,users or --axes users,antennas, and --cells N for N cells."
            )
        _log.warning(
            "%s: read as one cell of %d antennas and %d users. --axes and --cells change that.",
            *(path, *shape),
        )
    if len(shape) == 2:
        return _ORDER[1:]
    if len(shape) != 3:
        raise InputError(
            f"{path}: the array is shaped {shape}, not (cells, antennas, all users). "
            "Name its axes with --axes, and fix any others, such as a subcarrier, with --slice."
        )
    ours, papers = shape[2] % shape[0] == 0, shape[1] % shape[2] == 0
    if from_matlab and papers and not ours:
        _log.warning("%s: read as (antennas, all users, cells). --axes changes that.", path)
        return _PAPER_ORDER
    if not ours or (from_matlab and papers and shape[1] // shape[2] <= shape[0]):
        cause = "fits both that and the paper's order" if ours else "does not fit"
        raise InputError(
            f"{path}: a channel is (cells, antennas, cells × users), and {shape} {cause}. "
            "Give the order: --axes cells,antennas,users or --axes antennas,users,cells."
        )
    return _ORDER


def _arrange(path: Path, array: NDArray[Any], names: list[str]) -> NDArray[np.complex128]:
    # MATLAB drops trailing axes of length 1.
    array = array.reshape(array.shape + (1,) * (names[array.ndim :] == ["cells"]))
    if len(names) != array.ndim:
        raise InputError(
            f"{path}: --axes names {len(names)} axes, but the array is shaped {array.shape}. "
            "Name each one."
        )
    for axis, name in enumerate(names):
        length: int = array.shape[axis]
        if name == "iq" and (length != 2 or np.iscomplexobj(array)):
            raise InputError(f"{path}: the iq axis must hold two real numbers. Check --axes.")
        if name not in (*_ORDER, "iq") and length > 1:
            raise InputError(
                f'{path}: the axis "{name}" has {length} entries, and a channel has only cells, '
                f"antennas and users. Choose one entry with --slice {name}=0."
            )
    if "iq" in names:
        real, imaginary = np.moveaxis(array, names.index("iq"), 0)
        array, names = real + 1j * imaginary, [name for name in names if name != "iq"]
    shape = [array.shape[names.index(name)] if name in names else 1 for name in _ORDER]
    known = [names.index(name) for name in _ORDER if name in names]
    array = np.moveaxis(array, known, range(len(known)))
    return np.ascontiguousarray(array.reshape(shape), np.complex128)


def _split(path: Path, H: NDArray[np.complex128], cells: int | None) -> NDArray[np.complex128]:
    if cells is not None and cells != len(H):
        if len(H) > 1:
            raise InputError(f"{path} already has {len(H)} cells. Leave out --cells {cells}.")
        if cells < 1 or H.shape[1] % cells:
            raise InputError(
                f"{path}: {H.shape[1]} antennas do not split into {cells} equal cells. "
                "Change --cells, or drop antennas with --slice."
            )
        H = H.reshape(cells, -1, H.shape[2])
    if H.shape[2] % len(H):
        raise InputError(
            f"{path}: {H.shape[2]} users do not split into {len(H)} equal cells. "
            "Check --axes and --cells, or drop users with --slice."
        )
    return H


def _scale(path: Path, H: NDArray[np.complex128], snr_db: float) -> NDArray[np.complex128]:
    if not abs(snr_db) <= 300:
        raise InputError(f"--snr-db {snr_db}: give a number of dB between -300 and 300.")
    own = np.abs(np.einsum("cacu->cau", H.reshape(*H.shape[:2], len(H), -1)))
    if not own.any():
        raise InputError(f"{path}: every own-cell gain is zero, so --snr-db cannot scale it.")
    rms = float(own.max()) * math.sqrt(np.mean((own / own.max()) ** 2))
    return np.asarray(H / rms * 10 ** (snr_db / 20))
