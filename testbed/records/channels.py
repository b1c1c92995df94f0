"""Channel files, and files of a researcher's own combiners.

`H` is complex, (cells, antennas, all users), with |h|² in SNR per mW. For unequal cells it is
padded with zeros, beside `antennas_per_cell` and `users_per_cell`.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError, StorageError
from testbed.model.arrays import Complex
from testbed.model.network import Topology
from testbed.records.files import commit_npz
from testbed.records.foreign.axes import apply_slice, arrange, parse_axes
from testbed.records.foreign.stored import Stored, in_memory
from testbed.records.foreign.table import read_channel_table
from testbed.records.foreign.variables import choose, read_variables
from testbed.records.sealed import read_checked
from testbed.solver.channel import checked_channel, with_cell_sizes

CHANNEL_FORMAT = 1
# For unequal cells, so that a reader of format 1 refuses them, and does not split them evenly.
_UNEQUAL_FORMAT = 2
MAX_CHANNEL_VALUES = 1 << 24

_ORDER = ["cells", "antennas", "users"]
_PAPER_ORDER = ["antennas", "users", "cells"]
_SIZES = ("antennas_per_cell", "users_per_cell")
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class ChannelFile:
    """A stored channel, shaped `topology.channel_shape`. With no downlink, it is reciprocal."""

    uplink: Complex
    downlink: Complex | None
    topology: Topology
    sizes_stated: bool = True  # or else the users were split evenly for want of them


def channel_format(topology: Topology) -> int:
    """Return the `format` of a file that holds these cells' channel."""
    return CHANNEL_FORMAT if topology.is_equal else _UNEQUAL_FORMAT


def read_channel_file(path: str | Path, **layout: Any) -> ChannelFile:
    """Read both directions and the cells' sizes. `layout` is as for `read_channel`.

    If it picks, cuts or scales an array, that one serves both directions.
    """
    uplink, topology = checked_channel(read_channel(path, **layout))
    users = layout.pop("users_per_cell", None)
    arrays = read_variables(_channel_file(Path(path))) or {}
    stated = users is not None or "users_per_cell" in arrays or _format(arrays) is not None
    if "H_downlink" not in arrays or any(value is not None for value in layout.values()):
        return ChannelFile(uplink, None, topology, stated)
    downlink = read_channel(path, var="H_downlink", axes=",".join(_ORDER), users_per_cell=users)
    if downlink.shape != uplink.shape:
        raise InputError(
            f"{path}: H is shaped {uplink.shape} and H_downlink {downlink.shape}. "
            "Choose one with --var."
        )
    return ChannelFile(uplink, checked_channel(downlink, **asdict(topology))[0], topology, stated)


def write_channel(path: Path, channel: ChannelFile) -> None:
    """Write an .npz file that `read_channel_file` reads back."""
    downlink = {} if channel.downlink is None else {"H_downlink": channel.downlink}
    sizes = asdict(channel.topology)
    commit_npz(path, format=channel_format(channel.topology), H=channel.uplink, **downlink, **sizes)


def read_channel(
    path: str | Path,
    *,
    var: str | None = None,
    axes: str | None = None,
    select: str | None = None,
    cells: int | None = None,
    snr_db: float | None = None,
    users_per_cell: Sequence[float] | None = None,
) -> Complex:
    """Read the channel in a NumPy, MATLAB or CSV file or a run: (cells, antennas, all users).

    `select` cuts the array as it is stored, `axes` names its axes, `cells` splits the antennas
    evenly, and `snr_db` scales to that mean own-cell gain per mW. The users are split evenly
    unless the file or `users_per_cell` says otherwise. The array of unequal cells is padded with
    zeros, and has the attributes `antennas_per_cell` and `users_per_cell`, which `solve` uses.
    """
    path = _channel_file(Path(path))
    names = parse_axes(axes) if axes else None
    arrays = read_variables(path)
    sizes = {key: arrays.pop(key).load().ravel() for key in _SIZES if arrays and key in arrays}
    if users_per_cell is not None:
        sizes = {"users_per_cell": np.ravel(users_per_cell)}
    elif all(len(set(each.tolist())) == 1 for each in sizes.values()):
        sizes = {}  # H alone tells equal cells, and may then be cut and split anew
    if arrays is None:
        stored, names = read_channel_table(path, names)
    else:
        _check_format(path, _format(arrays), "users_per_cell" in sizes)
        stored = choose(path, arrays, "H" if var is None and "H" in arrays else var)
    part, names = apply_slice(stored, select, names)
    if part.size > MAX_CHANNEL_VALUES:
        raise InputError(
            f"{path}: the channel, {stored}, has more than {MAX_CHANNEL_VALUES:,} values. "
            "Choose a part with --slice."
        )
    array = part.load()
    _require_finite(path, array)
    if names is None:
        from_matlab = path.suffix.lower() == ".mat" and "format" not in (arrays or {})
        names = _default_order(path, array.shape, from_matlab, cells, sizes.get("users_per_cell"))
    H = _split(path, _arrange(path, array, names), cells)
    if not sizes and H.shape[2] % len(H):
        raise InputError(
            f"{path}: {H.shape[2]} users do not split into {len(H)} equal cells. Check --axes "
            "and --cells, drop users with --slice, or give --users-per-cell."
        )
    try:
        H, topology = checked_channel(H, **sizes)
    except InputError as error:
        raise InputError(f"{path}: {error} Check the file, and --users-per-cell.") from None
    return with_cell_sizes(H if snr_db is None else _scale(path, H, topology, snr_db), topology)


def read_combiners(path: Path) -> NDArray[Any]:
    """Read the array named `combiners`, or the only one, in a NumPy or MATLAB file."""
    arrays = read_variables(path) if path.is_file() else None
    if not arrays or (len(arrays) > 1 and "combiners" not in arrays):
        raise InputError(
            f"{path}: found no combiners. Give an .npy, or an .npz or .mat with `combiners`, "
            "shaped (cells, antennas, users)."
        )
    return (arrays.get("combiners") or next(iter(arrays.values()))).load()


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


def _format(arrays: dict[str, Stored]) -> float | None:
    """The version of a file that the testbed wrote, and None for anyone else's."""
    stamp = arrays.get("format")
    if stamp is None or stamp.size != 1 or stamp.is_complex or "H" not in arrays:
        return None
    return float(stamp.load().item())


def _check_format(path: Path, version: float | None, has_users: bool) -> None:
    if version and version > _UNEQUAL_FORMAT:
        raise InputError(
            f"{path} has format {version:g}, and this version reads up to {_UNEQUAL_FORMAT}. "
            "Upgrade comp-testbed."
        )
    if version == _UNEQUAL_FORMAT and not has_users:
        raise InputError(
            f"{path} has format {version:g}, for unequal cells, but no users_per_cell of such "
            "cells. Add that array, or give --users-per-cell."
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
    path: Path,
    shape: tuple[int, ...],
    from_matlab: bool,
    cells: int | None,
    users: NDArray[Any] | None,
) -> list[str]:
    if len(shape) == 2 and cells is None:
        if shape[0] <= shape[1]:
            raise InputError(
                f"{path}: a matrix shaped {shape} could have antennas or users in its rows. "
                "Give --axes antennas,users or --axes users,antennas, and --cells N for N cells."
            )
        _log.warning(
            "%s: read as one cell of %d antennas and %d users. --axes and --cells change that.",
            path,
            *shape,
        )
    if len(shape) == 2:
        return _ORDER[1:]
    if len(shape) != 3:
        raise InputError(
            f"{path}: the array is shaped {shape}, not (cells, antennas, all users). "
            "Name its axes with --axes, and fix any others, such as a subcarrier, with --slice."
        )
    ours, papers = shape[2] % shape[0] == 0, shape[1] % shape[2] == 0
    if users is not None:
        papers = shape[1:] == (users.sum(), len(users))
        ours = shape[::2] == (len(users), users.sum()) or not papers
    if from_matlab and papers and not ours:
        _log.warning("%s: read as (antennas, all users, cells). --axes changes that.", path)
        return _PAPER_ORDER
    if not ours or (from_matlab and papers and shape[1] // shape[2] <= shape[0]):
        cause = "fits both that and the paper's order" if ours else "does not fit"
        raise InputError(
            f"{path}: a channel is (cells, antennas, cells × users), and {shape} {cause}. "
            "Give the order: --axes cells,antennas,users or --axes antennas,users,cells."
            + " For unequal cells, give --users-per-cell."
            * (users is None)
        )
    return _ORDER


def _arrange(path: Path, array: NDArray[Any], names: list[str]) -> Complex:
    # MATLAB drops trailing axes of length 1.
    array = array.reshape(array.shape + (1,) * (names[array.ndim :] == ["cells"]))
    if len(names) != array.ndim:
        raise InputError(
            f"{path}: --axes names {len(names)} axes, but the array is shaped {array.shape}. "
            "Name each one."
        )
    return np.ascontiguousarray(arrange(path, in_memory(array), names, _ORDER).load(), complex)


def _split(path: Path, H: Complex, cells: int | None) -> Complex:
    if cells is None or cells == len(H):
        return H
    if len(H) > 1:
        raise InputError(f"{path} already has {len(H)} cells. Leave out --cells {cells}.")
    if cells < 1 or H.shape[1] % cells:
        raise InputError(
            f"{path}: {H.shape[1]} antennas do not split into {cells} equal cells. "
            "Change --cells, or drop antennas with --slice."
        )
    return H.reshape(cells, -1, H.shape[2])


def _scale(path: Path, H: Complex, topology: Topology, snr_db: float) -> Complex:
    if not abs(snr_db) <= 300:
        raise InputError(f"--snr-db {snr_db}: give a number of dB between -300 and 300.")
    own = np.abs(np.concatenate([topology.block(h, cell).ravel() for cell, h in enumerate(H)]))
    if not own.any():
        raise InputError(f"{path}: every own-cell gain is zero, so --snr-db cannot scale it.")
    rms = float(own.max()) * math.sqrt(np.mean((own / own.max()) ** 2))
    return np.asarray(H / rms * 10 ** (snr_db / 20))
