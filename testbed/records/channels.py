"""Channel files, and files of a researcher's own combiners.

`H` is complex, (cells, antennas, all users), with |h|² in SNR per mW. For unequal cells it is
padded with zeros, beside `antennas_per_cell` and `users_per_cell`. A wideband `H` has
subcarriers as a last axis, and may have `subcarrier_hz` and `bandwidth_hz` beside it.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError, StorageError, explaining
from testbed.model.arrays import Complex, Real
from testbed.model.network import Topology
from testbed.records.files import commit_npz
from testbed.records.foreign.channel import Band, Layout, open_source, read_band
from testbed.records.foreign.kinds import Kind, identify
from testbed.records.foreign.stored import Stored
from testbed.records.foreign.variables import read_variables
from testbed.records.sealed import read_checked
from testbed.solver.channel import checked_channel, with_cell_sizes
from testbed.solver.problem import MAX_CHANNEL_VALUES

CHANNEL_FORMAT = 1
# For unequal cells, so that a reader of format 1 refuses them, and does not split them evenly.
_UNEQUAL_FORMAT = 2
_WIDEBAND_FORMAT = 3
# The mean own-cell SNR per mW that radios can have: from 145 dB of loss at 1 MHz to none at 1 kHz.
PLAUSIBLE_GAIN_DB = (-40.0, 135.0)

_SIZES = ("antennas_per_cell", "users_per_cell")
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class ChannelFile:
    """A stored channel, shaped `topology.channel_shape`. With no downlink, it is reciprocal.

    With more than one subcarrier it is wideband, and they are a last axis.
    """

    uplink: Complex
    downlink: Complex | None
    topology: Topology
    sizes_stated: bool = True  # or else the users were split evenly for want of them
    read_as: str = ""  # a sentence with the stored shape, and the cells that it became
    notes: tuple[str, ...] = ()  # what had to be assumed
    # The rest are None in narrowband, and where the file does not tell.
    subcarrier_hz: Real | None = None  # relative to the signal's centre
    bandwidth_hz: float | None = None
    centre_hz: float | None = None
    subcarrier_numbers: list[int] | None = None  # each one's index in the file

    @property
    def covered_hz(self) -> float | None:
        """The bandwidth that it states, or else that of its subcarriers, if it gives either."""
        if self.bandwidth_hz or (hz := self.subcarrier_hz) is None:
            return self.bandwidth_hz
        return float(np.ptp(hz) + np.diff(np.sort(hz)).min())

    def frequencies_hz(self, bandwidth_hz: float) -> Real:
        """Return its subcarriers. If it does not give them, they rise evenly across the band."""
        if self.subcarrier_hz is not None:
            return self.subcarrier_hz
        numbers = np.array(self.subcarrier_numbers or range(self.uplink.shape[3])) * 1.0
        count = np.ptp(numbers) + 1
        return np.asarray(
            (numbers - numbers.min() - count // 2) * (self.bandwidth_hz or bandwidth_hz) / count
        )


def channel_format(topology: Topology, wideband: bool = False) -> int:
    """Return the `format` of a file that holds these cells' channel."""
    if wideband:
        return _WIDEBAND_FORMAT
    return CHANNEL_FORMAT if topology.is_equal else _UNEQUAL_FORMAT


def write_channel(path: Path, channel: ChannelFile) -> None:
    """Write an .npz file that `read_channel_file` reads back."""
    optional = {
        "H_downlink": channel.downlink,
        "subcarrier_hz": channel.subcarrier_hz,
        "bandwidth_hz": channel.bandwidth_hz,
    }
    commit_npz(
        path,
        format=channel_format(channel.topology, wideband=channel.uplink.ndim > 3),
        H=channel.uplink,
        **{name: value for name, value in optional.items() if value is not None},
        **asdict(channel.topology),
    )


def read_channel(
    path: str | Path,
    *,
    var: str | None = None,
    axes: str | None = None,
    select: str | None = None,
    cells: int | None = None,
    snr_db: float | None = None,
    users_per_cell: Sequence[float] | None = None,
    ports: str | None = None,
) -> Complex:
    """Read the channel in a file or a run: (cells, antennas, all users[, subcarriers]).

    `var` picks the array, `select` cuts it as it is stored, `axes` names its axes, `cells` splits
    the antennas evenly, and `snr_db` scales to that mean own-cell gain per mW. `ports` are a
    Touchstone file's: the stations', then the users', as in "1,2:3,4". The users are split evenly
    unless the file or `users_per_cell` says otherwise. The array of unequal cells is padded with
    zeros, and has the attributes `antennas_per_cell` and `users_per_cell`, which `solve` uses.
    A single subcarrier is a narrowband channel, without that axis. Whatever had to be assumed
    is logged as a warning.
    """
    layout = asdict(Layout(var, axes, select, cells, ports))
    stored = read_channel_file(
        path, snr_db=snr_db, users_per_cell=users_per_cell, with_downlink=False, **layout
    )
    log_notes(stored.notes)
    return with_cell_sizes(stored.uplink, stored.topology)


def log_notes(notes: Sequence[str]) -> None:
    """Log a channel's notes as warnings, which by default go to standard error."""
    for note in notes:
        _log.warning("Note: %s", note)


def read_channel_file(
    path: str | Path,
    *,
    snr_db: float | None = None,
    users_per_cell: Sequence[float] | None = None,
    with_downlink: bool = True,
    **options: Any,
) -> ChannelFile:
    """Read both directions and the cells' sizes. The options are those of `read_channel`.

    If they pick, scale or cut an array, other than to some subcarriers, it serves both directions.
    """
    path, layout = _channel_file(Path(path)), Layout(**options)
    notes: list[str] = []
    with explaining(notes, "Note: "):
        kind = identify(path)
        arrays = read_variables(path, kind, notes)
        named = arrays or {}
        stated = (
            users_per_cell is not None or "users_per_cell" in named or _format(named) is not None
        )
        sizes = _take_sizes(named, users_per_cell)
        _check_format(path, _format(named), "users_per_cell" in sizes)

        def read(layout: Layout) -> tuple[Band, Topology, Stored]:
            source = open_source(path, kind, arrays, layout, notes)
            try:
                band = read_band(source, layout, sizes.get("users_per_cell"), notes)
                return band, _topology(path, band.H, sizes), source.stored
            except InputError as error:
                if str(source.stored.shape) not in str(error):
                    notes.append(f"{path}: the stored array is {source.stored}.")
                raise

        uplink, topology, stored = read(layout)
        downlink = None
        if with_downlink and "H_downlink" in named and layout.keeps_links and snr_db is None:
            downlink = read(replace(layout, var="H_downlink"))[0]
            if (downlink.H.shape, downlink.numbers) != (uplink.H.shape, uplink.numbers):
                raise InputError(
                    f"{path}: H is {stored} and H_downlink {named['H_downlink']}, which do not "
                    "hold the same links. Choose one with --var."
                )
            checked_channel(np.abs(downlink.H).max(axis=3), **asdict(topology))
        if snr_db is not None:
            uplink = replace(uplink, H=_scale(path, uplink.H, topology, snr_db))
        elif warning := unit_warning(uplink.H, topology, always=kind is Kind.TOUCHSTONE):
            notes.append(f"{path}: {warning}")
        count = len(uplink.numbers)
        bandwidth_hz = _bandwidth_hz(path, named, notes) if count > 1 else None
    band = f", on {count} subcarriers" * (count > 1)
    read_as = f"{path}: {stored}, read as a {topology}{band}."
    found = ChannelFile(
        _links(uplink),
        _links(downlink) if downlink else None,
        topology,
        stated,
        read_as,
        tuple(dict.fromkeys(notes)),
    )
    if count == 1:
        return found
    return replace(
        found,
        subcarrier_hz=uplink.subcarrier_hz,
        bandwidth_hz=bandwidth_hz,
        centre_hz=uplink.centre_hz,
        subcarrier_numbers=uplink.numbers,
    )


def _links(band: Band) -> Complex:
    return np.ascontiguousarray(band.H if len(band.numbers) > 1 else band.H[..., 0])


def _bandwidth_hz(path: Path, arrays: dict[str, Stored], notes: list[str]) -> float | None:
    if (stated := arrays.get("bandwidth_hz")) is None:
        return None
    if stated.size == 1 and not stated.is_complex and 0 < (hz := stated.load().item()) < math.inf:
        return float(hz)
    notes.append(f"{path}: bandwidth_hz is not one positive number, and was ignored.")
    return None


def mean_gain_db(H: Complex, topology: Topology) -> float:
    """Return the mean |h|² between the stations and their own users, or -inf if that is zero."""
    own = np.abs(np.concatenate([topology.block(h, cell).ravel() for cell, h in enumerate(H)]))
    if not (peak := float(own.max())):
        return -math.inf
    return 20 * math.log10(peak) + 10 * math.log10(np.mean((own / peak) ** 2))


def unit_warning(H: Complex, topology: Topology, *, always: bool = False) -> str | None:
    """Return advice for a channel whose gains cannot be SNRs per mW, or `always` for any."""
    gain_db, (least_db, most_db) = mean_gain_db(H, topology), PLAUSIBLE_GAIN_DB
    if gain_db == -math.inf or (least_db <= gain_db <= most_db and not always):
        return None
    return (
        f"the mean own-cell gain is {gain_db:.1f} dB, which looks like a path gain or raw counts. "
        "|h|² has to be SNR per mW, or every power is off by the difference. Scale it, as with "
        "--snr-db 30."
    )


def read_combiners(path: Path) -> NDArray[Any]:
    """Read the array named `combiners`, or the only one, in a NumPy or MATLAB file."""
    arrays = read_variables(path, identify(path), []) if path.is_file() else None
    if not arrays or (len(arrays) > 1 and "combiners" not in arrays):
        raise InputError(
            f"{path}: found no combiners. Give an .npy, or an .npz or .mat with `combiners`, "
            "shaped (cells, antennas, users)."
        )
    stored = arrays.get("combiners") or next(iter(arrays.values()))
    if stored.size > MAX_CHANNEL_VALUES:
        raise InputError(
            f"{path}: the array, {stored}, is too large for combiners. Check the file."
        )
    return stored.load()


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
    if version and version > _WIDEBAND_FORMAT:
        raise InputError(
            f"{path} has format {version:g}, and this version reads up to {_WIDEBAND_FORMAT}. "
            "Upgrade comp-testbed."
        )
    if version == _UNEQUAL_FORMAT and not has_users:
        raise InputError(
            f"{path} has format {version:g}, for unequal cells, but no users_per_cell of such "
            "cells. Add that array, or give --users-per-cell."
        )


def _take_sizes(
    arrays: dict[str, Stored], users_per_cell: Sequence[float] | None
) -> dict[str, NDArray[Any]]:
    """Remove the cells' sizes from a file's arrays, and return those that count."""
    sizes = {key: arrays.pop(key).load().ravel() for key in _SIZES if key in arrays}
    if users_per_cell is not None:
        return {"users_per_cell": np.ravel(users_per_cell)}
    # H alone tells equal cells, and may then be cut and split anew.
    return {} if all(len(set(each.tolist())) == 1 for each in sizes.values()) else sizes


def _topology(path: Path, H: Complex, sizes: dict[str, NDArray[Any]]) -> Topology:
    if not sizes and H.shape[2] % len(H):
        raise InputError(
            f"{path}: {H.shape[2]} users do not split into {len(H)} equal cells. Check --axes "
            "and --cells, drop users with --slice, or give --users-per-cell."
        )
    try:
        return checked_channel(np.abs(H).max(axis=3), **sizes)[1]
    except InputError as error:
        raise InputError(f"{path}: {error} Check the file, and --users-per-cell.") from None


def _scale(path: Path, H: Complex, topology: Topology, snr_db: float) -> Complex:
    if not abs(snr_db) <= 300:
        raise InputError(f"--snr-db {snr_db}: give a number of dB between -300 and 300.")
    if (gain_db := mean_gain_db(H, topology)) == -math.inf:
        raise InputError(f"{path}: every own-cell gain is zero, so --snr-db cannot scale it.")
    return np.asarray(H / 10 ** (gain_db / 20) * 10 ** (snr_db / 20))
