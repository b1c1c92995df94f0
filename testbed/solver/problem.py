"""A checked problem, as every method is given it, and the solution that comes back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from testbed._text import html_table
from testbed.errors import InputError
from testbed.model.arrays import Complex, Mask, Real, db, from_db
from testbed.model.network import Topology
from testbed.solver.channel import numbers, with_cell_sizes
from testbed.solver.model import Coupling, Network, antenna_power, padded
from testbed.solver.newton import MAX_TARGET_DB, MIN_TARGET_DB

# Every step forms a matrix of all users by all users, and one of all users by all padded users.
MAX_USERS = 2048
MAX_PADDED_USERS = 8192
MAX_CHANNEL_VALUES = 1 << 24  # for a file or a bench; a given array is in memory already
# A wideband step forms both on each subcarrier, and a matrix of all antennas by all antennas.
MAX_SUBCARRIERS = 1 << 14
MAX_BAND_VALUES = 1 << 24
MAX_BAND_ANTENNAS = 4096
_GAIN_RANGE = 1e40
_AT_CEILING = 10 ** (-0.02 / 10)
# "diverged": no power at all lets this method's beams reach the targets.
# "missed": some user is under its target for any other reason.
Status = Literal["met", "missed", "diverged"]
# The least total power, or the least power on the busiest antenna.
OBJECTIVES = ("total", "peak")


@dataclass(frozen=True)
class Names:
    """What messages call the users (cell by cell) and the stations. Numbers by default."""

    users: Sequence[str] = ()
    stations: Sequence[str] = ()

    def user(self, index: int) -> str:
        """Return what a message calls this user."""
        return f"user {self.users[index] if self.users else index}"

    def station(self, index: int) -> str:
        """Return what a message calls this station."""
        return f"station {self.stations[index] if self.stations else index}"


@dataclass(frozen=True, eq=False)
class Problem:
    """The task of reaching `target_db` with the least power. A ceiling of inf is no ceiling.

    Arrays are padded to the largest cell: H and the targets with zeros, and the ceilings with inf.
    """

    network: Network
    target_db: Real  # (cells, users)
    max_user_power_mw: Real  # (cells, users)
    max_antenna_power_mw: Real  # (cells, antennas)
    names: Names
    objective: str = "total"
    # (cells, users, subcarriers), or None in narrowband. `target_db` is its mean.
    subcarrier_target_db: Real | None = None
    # The direction whose channel this is, and whose beams will be used. `solve` uses both.
    direction: Literal["uplink", "downlink", "both"] = "both"
    # The standard error of each entry of H, with NaN for a link that was too weak to detect.
    # It is None for a channel that was given and not sounded.
    uncertainty: Real | None = None

    @property
    def H(self) -> Complex:
        """The channel, (cells, antennas, all users[, subcarriers]); |h|² is SNR per mW."""
        return with_cell_sizes(self.network.H, self.network.topology)

    @property
    def beta(self) -> Real:
        """Each station's distortion factor, (cells,)."""
        return self.network.beta

    @property
    def antennas_per_cell(self) -> tuple[int, ...]:
        """Each station's number of antennas."""
        return self.network.topology.antennas_per_cell

    @property
    def users_per_cell(self) -> tuple[int, ...]:
        """Each cell's number of users."""
        return self.network.topology.users_per_cell

    @cached_property
    def flat_target_db(self) -> Real:
        """The targets in dB, (…, all users), where "…" is any subcarriers."""
        network, each_db = self.network, self.subcarrier_target_db
        return network.flat(self.target_db if each_db is None else network.band_first(each_db))

    @cached_property
    def target(self) -> Real:
        """The linear targets, (…, all users)."""
        return np.asarray(from_db(self.flat_target_db))

    @cached_property
    def limits_users(self) -> bool:
        """Whether any user has a ceiling."""
        return min(self.max_user_power_mw.ravel().tolist()) < np.inf

    @cached_property
    def limits_antennas(self) -> bool:
        """Whether any antenna has a ceiling."""
        return bool(self.max_antenna_power_mw.min() < np.inf)

    def at(self, target_db: float) -> Problem:
        """Return the same problem with one target for all users."""
        each_db = padded(self.network.topology.user_mask, target_db)
        band_db = _on_every_subcarrier(self.network, each_db)
        return replace(self, target_db=each_db, subcarrier_target_db=band_db)

    def user_load(self, power_mw: Real) -> Real:
        """Return each user's power as a share of its ceiling, (all users,)."""
        return self.network.mean(power_mw) / self.max_user_power_mw.take(self.network.slots)

    def antenna_load(self, beams: Complex, power_mw: Real) -> Real:
        """Return each antenna's power as a share of its ceiling, (cells, antennas)."""
        return antenna_power(self.network, beams, power_mw) / self.max_antenna_power_mw

    def binding_users(self, load: Real) -> tuple[str, ...]:
        """Return the names of the users at or over their ceilings, the worst first."""
        order = np.argsort(-load, kind="stable").tolist()
        return tuple(self.names.user(k) for k in order if load[k] >= _AT_CEILING)

    def binding_antennas(self, load: Real) -> tuple[str, ...]:
        """Return the names of the antennas at or over their ceilings."""
        full = zip(*np.nonzero(load >= _AT_CEILING), strict=True)
        return tuple(f"{self.names.station(cell)} antenna {antenna}" for cell, antenna in full)


def checked_problem(
    H: Complex,
    topology: Topology,
    target_db: ArrayLike = 0,
    beta: ArrayLike = 0,
    max_user_power_dbm: ArrayLike | None = None,
    max_antenna_power_dbm: ArrayLike | None = None,
    names: Names | None = None,
    objective: str = "total",
) -> Problem:
    """Return the problem for `solve`'s arguments, or raise an `InputError` for the wrong one."""
    names, cells, count = names or Names(), topology.cells, topology.users
    _check_size(topology)
    if H.ndim > 3:
        _check_band_size(topology, H.shape[3])
    if not (isinstance(objective, str) and objective in OBJECTIVES):
        raise InputError(f"objective {objective!r:.60} is unknown. Use total or peak.")
    if len(names.users) not in (0, count) or len(names.stations) not in (0, cells):
        raise InputError(f"names must list {count} users and {cells} stations, as the channel has.")
    betas = _flat_values("beta", beta, np.ones((cells, 1), bool), "station")
    if not all(0 <= value < 1 for value in betas.tolist()):
        raise InputError(f"beta is {beta!s}, but a share of distortion is at least 0 and under 1.")
    with np.errstate(over="ignore", invalid="ignore"):
        network = Network.of(H, betas, topology)
    _check_links(network, names)
    users, antennas = topology.user_mask, topology.antenna_mask
    targets, band_targets = _targets(target_db, network)
    user_mw = _ceiling_mw("max_user_power_dbm", max_user_power_dbm, users, "user")
    antenna_mw = _ceiling_mw("max_antenna_power_dbm", max_antenna_power_dbm, antennas, "antenna")
    return Problem(network, targets, user_mw, antenna_mw, names, objective, band_targets)


def _targets(target_db: object, network: Network) -> tuple[Real, Real | None]:
    """Check the targets, and return a `Problem`'s `target_db` and `subcarrier_target_db`."""
    users, band, count = network.topology.user_mask, network.band, len(network.slots)
    given = numbers("target_db", target_db)
    flat_db: Real
    if band and given.shape in ((count, *band), users.shape + band):
        flat_db = (given if given.ndim == 2 else given[users]).astype(np.float64)
    else:
        other = f", or one per user and subcarrier, {(count, *band)}" if band else ""
        flat_db = _flat_values("target_db", given, users, "user", other)
    if not all(MIN_TARGET_DB <= db <= MAX_TARGET_DB for db in flat_db.ravel().tolist()):
        raise InputError(f"target_db must lie between {MIN_TARGET_DB:g} and {MAX_TARGET_DB:g} dB.")
    if flat_db.ndim == 2:
        return padded(users, flat_db.mean(axis=1)), network.topology.by_cell(flat_db, -2)
    each_db = padded(users, flat_db)
    return each_db, _on_every_subcarrier(network, each_db)


def _on_every_subcarrier(network: Network, each_db: Real) -> Real | None:
    return each_db[..., None].repeat(network.band[0], -1) if network.band else None


def _check_size(topology: Topology) -> None:
    """Refuse a network with more users than can be solved in ordinary time and memory."""
    if topology.users > MAX_USERS:
        raise InputError(
            f"there are {topology.users:,} users, and the limit is {MAX_USERS:,}. If that axis "
            "holds something else, such as subcarriers or positions, name it with --axes. "
            "Otherwise choose fewer with --slice."
        )
    if topology.cells * (largest := max(topology.users_per_cell)) > MAX_PADDED_USERS:
        raise InputError(
            f"{topology.cells:,} cells, padded to the largest one's {largest:,} users, are over "
            f"the limit of {MAX_PADDED_USERS:,} users. Use fewer cells, or more even ones."
        )


def _check_band_size(topology: Topology, subcarriers: int) -> None:
    """Refuse a wideband network that cannot be solved in ordinary time and memory."""
    antennas, users = topology.antenna_mask.size, topology.user_mask.size
    values = subcarriers * users * max(antennas, topology.cells * topology.users)
    if subcarriers > MAX_SUBCARRIERS:
        fault = f"{subcarriers:,} subcarriers, and the limit is {MAX_SUBCARRIERS:,}"
    elif antennas > MAX_BAND_ANTENNAS:
        fault = f"{antennas:,} antennas in all, and the limit is {MAX_BAND_ANTENNAS:,}"
    elif values > MAX_BAND_VALUES:
        fault = (
            f"{values:,} for subcarriers × all users × the larger of all antennas and cells × all "
            f"users, and the limit is {MAX_BAND_VALUES:,}"
        )
    else:
        return
    raise InputError(
        f"the wideband channel is too large to solve: it has {fault}. Choose a part with --slice, "
        "such as every fourth subcarrier with --slice subcarriers=::4."
    )


def _check_links(network: Network, names: Names) -> None:
    """Refuse a gain that is not finite or too large, and a user with no link to its station."""
    if not np.vdot(network.H, network.H).real < _GAIN_RANGE:
        at = tuple(map(int, np.unravel_index(abs(network.H).argmax(), network.H.shape)))
        value = network.H[at]
        fault = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else "too large"
        raise InputError(
            f"the channel H{list(at)}, between {names.station(at[0])} and "
            f"{names.user(at[2])}, is {fault}. |h|² is SNR per mW; an unheard link is 0."
        )
    signal = network.best_signal
    if min(signal.ravel().tolist()) < 1 / _GAIN_RANGE:
        subcarrier, user = divmod(int(signal.argmin()), signal.shape[-1])
        cell = int(network.topology.serving_cell[user])
        index = f"{cell}, :, {user}"
        cure = "Check that link, and that the users are ordered cell by cell."
        if signal[..., user].max() >= 1 / _GAIN_RANGE:
            index += f", {subcarrier}"
            cure = "Every subcarrier has the target, so leave out the unused ones, as with --slice."
        raise InputError(
            f"the channel H[{index}], between {names.user(user)} and its own "
            f"{names.station(cell)}, is zero, so no power can reach it. {cure}"
        )


def _flat_values(name: str, value: object, mask: Mask, each: str, other: str = "") -> Real:
    """Return one value for each true entry of `mask`, as a flat array.

    `value` is one number, one per item (flat or padded) or one per cell. An error calls an item
    `each`, and ends with any `other` form that the caller accepts.
    """
    array, count = numbers(name, value).astype(np.float64), np.count_nonzero(mask)
    if array.size == 1 or array.shape == (count,):
        return array.repeat(count // array.size)
    if each == "antenna" and array.shape == mask.shape[:1]:
        array = array[:, None]
    if array.shape in (mask.shape, (len(mask), 1)):
        return np.broadcast_to(array, mask.shape)[mask]
    if each == "antenna":
        other = ", or one per station"
    raise InputError(
        f"{name} has shape {array.shape}: give one number, or one per {each} "
        f"({count} in all){other}."
    )


def _ceiling_mw(name: str, dbm: object, mask: Mask, each: str) -> Real:
    if dbm is None:
        return np.full(mask.shape, np.inf)
    values = _flat_values(name, dbm, mask, each)
    if not ((abs(values) <= 300) | (values == np.inf)).all():
        raise InputError(f"{name} must lie between -300 and 300 dBm, or be inf for no ceiling.")
    return padded(mask, from_db(values), np.inf)


@dataclass(frozen=True, eq=False)
class Solution:
    """Powers in mW and beams for both directions, with their model SINRs at the true β.

    Arrays are padded with zeros to the largest cell. Without their sizes, the cells are equal.
    In wideband the beams have subcarriers as a last axis, and the SINRs are harmonic means.
    """

    uplink_power: Real  # (cells, users)
    downlink_power: Real  # (cells, users), radiated, distortion included
    combiners: Complex  # (cells, antennas, users), of unit norm
    precoders: Complex  # (cells, antennas, users): w = sqrt(p / α) f, and a user hears hᴴ w
    antenna_power: Real  # (cells, antennas), radiated
    target_db: Real  # (cells, users)
    uplink_sinr_db: Real  # (cells, users)
    downlink_sinr_db: Real  # (cells, users)
    beta: Real  # (cells,)
    method: str
    steps: int
    status: Status
    binding: tuple[str, ...] = ()  # the users and antennas at their ceilings
    antennas_per_cell: tuple[int, ...] = ()
    users_per_cell: tuple[int, ...] = ()
    # The fields below are (cells, users, subcarriers), and None in narrowband.
    uplink_subcarrier_power: Real | None = None  # mW, scaled so that its mean is the total
    downlink_subcarrier_power: Real | None = None
    subcarrier_target_db: Real | None = None
    uplink_subcarrier_sinr_db: Real | None = None
    downlink_subcarrier_sinr_db: Real | None = None

    def __post_init__(self) -> None:
        shape = np.shape(self.combiners)
        for name, size in (("antennas_per_cell", shape[1:2]), ("users_per_cell", shape[2:3])):
            if len(shape) in (3, 4) and not len(getattr(self, name)):
                object.__setattr__(self, name, size * shape[0])

    def _repr_html_(self) -> str:
        columns = {
            "Target dB": self.target_db,
            "Uplink SINR dB": self.uplink_sinr_db,
            "Downlink SINR dB": self.downlink_sinr_db,
            "Uplink dBm": db(self.uplink_power),
            "Downlink dBm": db(self.downlink_power),
        }
        rows = (
            [cell, user, *(float(values[cell, user]) for values in columns.values())]
            for cell, count in enumerate(self.users_per_cell)
            for user in range(count)
        )
        caption = (
            f"{self.method}, {self.status}: {db(self.uplink_power.sum()):.2f} dBm up and "
            f"{db(self.downlink_power.sum()):.2f} dBm down. The SINRs are computed, not measured."
        )
        return html_table(caption, ["Cell", "User", *columns], rows)


@dataclass(frozen=True, eq=False)
class Design:
    """A method's unit-norm beams, (…, cells, antennas, users), and powers, (…, all users)."""

    uplink_beams: Complex
    uplink_power_mw: Real
    downlink_beams: Complex
    downlink_power_mw: Real
    steps: int
    diverged: bool = False
    coupling: Coupling | None = None  # the uplink's, if the method has worked it out already

    def couplings(self, network: Network) -> tuple[Coupling, Coupling]:
        """Return the uplink's coupling and the downlink's."""
        up = down = self.coupling or Coupling.of(network, self.uplink_beams)
        if self.downlink_beams is not self.uplink_beams:
            down = Coupling.of(network, self.downlink_beams)
        return up, down.downlink
