"""Channel files, and files of a researcher's own combiners.

`H` is complex, (cells, antennas, all users), with |h|² in SNR per mW. For unequal cells it is
padded with zeros, beside `antennas_per_cell` and `users_per_cell`. A wideband `H` has
subcarriers as a last axis, and may have `subcarrier_hz`, `bandwidth_hz` and `centre_hz` beside it.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.bench.schema import Setup
from testbed.errors import InputError, StorageError, explaining
from testbed.model.arrays import Complex, Real
from testbed.model.network import Topology
from testbed.records.files import commit_npz
from testbed.records.foreign.channel import (
    ChannelLayout,
    LoadedChannel,
    find_channel,
    load_channel,
    stated_hz,
)
from testbed.records.foreign.kinds import Kind, identify
from testbed.records.foreign.stored import Stored
from testbed.records.foreign.sweep import band_text, choose_centre, interpolate
from testbed.records.foreign.variables import read_variables
from testbed.records.sealed import read_checked
from testbed.solver.channel import checked_channel, with_cell_sizes
from testbed.solver.problem import MAX_CHANNEL_VALUES

CHANNEL_FORMAT = 1
# Unequal cells have their own format, since a reader of format 1 would split their users evenly.
_UNEQUAL_FORMAT = 2
_WIDEBAND_FORMAT = 3
# The mean own-cell SNR per mW that radios can have: from 145 dB of loss at 1 MHz to none at 1 kHz.
PLAUSIBLE_GAIN_DB = (-40.0, 135.0)

_SIZES = ("antennas_per_cell", "users_per_cell")
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class ChannelFile:
    """A channel from a file, shaped `topology.channel_shape`. With no downlink, it is reciprocal.

    A wideband channel has more than one subcarrier, and they are its last axis.
    """

    uplink: Complex
    downlink: Complex | None
    topology: Topology
    sizes_stated: bool = True  # False if no cell sizes were given, and users were split evenly
    read_as: str = ""  # a sentence with the stored shape, and the cells that it became
    notes: tuple[str, ...] = ()  # what had to be assumed
    # These are None for a narrowband channel, and where the file does not give them.
    subcarrier_hz: Real | None = None  # relative to the signal's centre
    bandwidth_hz: float | None = None
    centre_hz: float | None = None  # on the air, for a sweep; `subcarrier_hz` counts from it
    subcarrier_numbers: list[int] | None = None  # each subcarrier's index in the file

    @property
    def covered_hz(self) -> float | None:
        """The bandwidth that the file states, or else the span of its subcarriers, or None."""
        if self.bandwidth_hz or (hz := self.subcarrier_hz) is None:
            return self.bandwidth_hz
        return float(np.ptp(hz) + min(np.diff(np.unique(hz)), default=0))

    def frequencies_hz(self, bandwidth_hz: float) -> Real:
        """Return the subcarriers' frequencies: the file's own, or else spread across the band."""
        if self.subcarrier_hz is not None:
            return self.subcarrier_hz
        numbers = np.array(self.subcarrier_numbers or range(self.uplink.shape[3]), float)
        count = np.ptp(numbers) + 1
        from_centre = numbers - numbers.min() - count // 2
        return np.asarray(from_centre * (self.bandwidth_hz or bandwidth_hz) / count)

    def in_band_of(self, setup: Setup) -> ChannelFile:
        """Return the part of a sweep that a bench's signal occupies, with a note that says which.

        A channel that does not state its frequencies on the air is returned as it is.
        """
        if self.centre_hz is None or self.subcarrier_hz is None:
            return self
        rf_hz, width_hz = self.centre_hz + self.subcarrier_hz, setup.rf.symbol_rate_hz
        centre_hz, where = choose_centre(rf_hz, setup.plan)
        part = replace(self, subcarrier_hz=rf_hz - centre_hz, centre_hz=centre_hz)
        if width_hz < np.ptp(rf_hz):
            hz = rf_hz - centre_hz
            uplink, offsets_hz = interpolate(self.uplink, hz, width_hz)
            downlink = (
                None if self.downlink is None else interpolate(self.downlink, hz, width_hz)[0]
            )
            part = replace(
                part,
                uplink=uplink,
                downlink=downlink,
                subcarrier_hz=offsets_hz,
                bandwidth_hz=width_hz,
                subcarrier_numbers=None,
            )
            where += (
                f" Its mean own-cell gain there is {mean_gain_db(uplink, self.topology):.1f} dB, "
                f"and over the whole sweep {mean_gain_db(self.uplink, self.topology):.1f} dB."
            )
        return replace(part, notes=(where,))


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
        "centre_hz": channel.centre_hz,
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
    users_per_cell: ArrayLike | None = None,
    ports: str | None = None,
) -> NDArray[np.complex128]:
    """Read the channel in a file or a run: (cells, antennas, all users[, subcarriers]).

    `var` picks the array, `select` cuts it as it is stored, `axes` names its axes, `cells` splits
    the antennas evenly, and `snr_db` scales to that mean own-cell gain per mW. `ports` chooses a
    Touchstone file's ports: the stations' and then the users', as in "1,2:3,4".

    The users are split evenly unless the file or `users_per_cell` says otherwise. The array of
    unequal cells is padded with zeros, and has the attributes `antennas_per_cell` and
    `users_per_cell`, which `solve` uses. A channel with a single subcarrier is narrowband, and
    lacks the last axis. Whatever had to be assumed is logged as a warning.
    """
    layout = asdict(ChannelLayout(var, axes, select, cells, ports))
    stored = read_channel_file(
        path, snr_db=snr_db, users_per_cell=users_per_cell, with_downlink=False, **layout
    )
    log_notes(stored.notes)
    if stored.centre_hz is not None and stored.subcarrier_hz is not None:
        swept = band_text(stored.centre_hz + stored.subcarrier_hz)
        _log.warning(
            "Note: %s covers %s, and the array does not keep those frequencies. A run spreads an "
            "array across its own band, and reads a file at the bench's carrier.",
            path,
            swept,
        )
    return np.asanyarray(with_cell_sizes(stored.uplink, stored.topology), np.complex128)


def log_notes(notes: Sequence[str]) -> None:
    """Log a channel's notes as warnings, which by default go to standard error."""
    for note in notes:
        _log.warning("Note: %s", note)


def read_channel_file(
    path: str | Path,
    *,
    snr_db: float | None = None,
    users_per_cell: ArrayLike | None = None,
    with_downlink: bool = True,
    **options: Any,
) -> ChannelFile:
    """Read both directions' channels and the cells' sizes, with the options of `read_channel`.

    If the options pick, scale or cut an array, other than to some of its subcarriers, the file's
    downlink is not read, and that array serves both directions.
    """
    path, layout = _channel_path(Path(path)), ChannelLayout(**options)
    notes: list[str] = []
    with explaining(notes, "Note: "):
        kind = identify(path)
        arrays = read_variables(path, kind, notes)
        named = arrays or {}
        version = _format_version(named)
        stated = users_per_cell is not None or "users_per_cell" in named or version is not None
        sizes = _take_sizes(named, users_per_cell)
        _check_format(path, version, "users_per_cell" in sizes)

        def read(layout: ChannelLayout) -> tuple[LoadedChannel, Topology, Stored]:
            source = find_channel(path, kind, arrays, layout, notes)
            try:
                loaded = load_channel(source, layout, sizes.get("users_per_cell"), notes)
                return loaded, _topology(path, loaded.H, sizes), source.stored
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
        is_sweep = kind is Kind.TOUCHSTONE or (kind is Kind.TEXT and uplink.centre_hz is not None)
        if snr_db is not None:
            uplink = replace(uplink, H=_scale(path, uplink.H, topology, snr_db))
        elif warning := unit_warning(uplink.H, topology, always=is_sweep):
            notes.append(f"{path}: {warning}")
        wideband = len(uplink.numbers) > 1
        bandwidth_hz = stated_hz(path, named, "bandwidth_hz", notes) if wideband else None
    band = f", on {len(uplink.numbers)} subcarriers" if wideband else ""
    if uplink.centre_hz is not None and uplink.subcarrier_hz is not None and wideband:
        band += f" from {band_text(uplink.centre_hz + uplink.subcarrier_hz)}"
    return ChannelFile(
        uplink=_as_array(uplink),
        downlink=_as_array(downlink) if downlink else None,
        topology=topology,
        sizes_stated=stated,
        read_as=f"{path}: {stored}, read as a {topology}{band}.",
        notes=tuple(dict.fromkeys(notes)),
        subcarrier_hz=uplink.subcarrier_hz if wideband else None,
        bandwidth_hz=bandwidth_hz,
        centre_hz=uplink.centre_hz if wideband else None,
        subcarrier_numbers=uplink.numbers if wideband else None,
    )


def _as_array(channel: LoadedChannel) -> Complex:
    """Return the channel's H, without the subcarrier axis if it is narrowband."""
    return np.ascontiguousarray(channel.H if len(channel.numbers) > 1 else channel.H[..., 0])


def mean_gain_db(H: Complex, topology: Topology) -> float:
    """Return the mean |h|² between the stations and their own users in dB, or -inf for zero."""
    own = np.abs(np.concatenate([topology.block(h, cell).ravel() for cell, h in enumerate(H)]))
    if not (peak := float(own.max())):
        return -math.inf
    return 20 * math.log10(peak) + 10 * math.log10(np.mean((own / peak) ** 2))


def unit_warning(H: Complex, topology: Topology, *, always: bool = False) -> str | None:
    """Return advice if a channel's gains are implausible as SNR per mW, or if `always` is set."""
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


def _channel_path(path: Path) -> Path:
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
    """Check a run's channel against the checksum that a finished run stores."""
    from testbed.records.manifest import read_manifest  # slow to import, and only runs need it

    try:
        sha512 = read_manifest(path.parent).checksums.get(path.name)
    except (InputError, StorageError):
        return
    if sha512:
        read_checked(path, sha512)


def _format_version(arrays: dict[str, Stored]) -> float | None:
    """Return the format of a file that the testbed wrote, and None for any other file."""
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
    arrays: dict[str, Stored], users_per_cell: ArrayLike | None
) -> dict[str, NDArray[Any]]:
    """Remove the cells' sizes from a file's arrays, and return the sizes that apply."""
    sizes = {key: arrays.pop(key).load().ravel() for key in _SIZES if key in arrays}
    if users_per_cell is not None:
        return {"users_per_cell": np.ravel(users_per_cell)}
    # Equal cells follow from H's shape alone, which leaves the user free to cut and split it anew.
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
