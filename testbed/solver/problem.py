"""A checked problem: what every method, and a researcher's own solver, is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.dsp.converters import converters_for
from testbed.errors import InputError
from testbed.solver.model import Complex, Network, Real, antenna_power
from testbed.solver.newton import MAX_TARGET_DB, MIN_TARGET_DB

_GAIN_RANGE = 1e40
_AT_CEILING = 10 ** (-0.02 / 10)


@dataclass(frozen=True)
class Names:
    """What messages call the users (cell by cell) and the stations. Numbers by default."""

    users: Sequence[str] = ()
    stations: Sequence[str] = ()

    def user(self, index: int) -> str:
        return f"user {self.users[index] if self.users else index}"

    def station(self, index: int) -> str:
        return f"station {self.stations[index] if self.stations else index}"


@dataclass(frozen=True, eq=False)
class Problem:
    """Reach `target_db` with the least power. A ceiling of inf is no ceiling."""

    network: Network
    target_db: Real  # (cells, users)
    max_user_power_mw: Real  # (cells, users)
    max_antenna_power_mw: Real  # (cells, antennas)
    names: Names

    @property
    def H(self) -> Complex:
        """(cells, antennas, all users); |h|² is SNR per mW."""
        return self.network.H

    @property
    def beta(self) -> Real:
        """One per station."""
        return self.network.beta

    @cached_property
    def target(self) -> Real:
        """The linear targets, flat."""
        return np.asarray(10 ** (self.target_db.ravel() / 10))

    @cached_property
    def limits_users(self) -> bool:
        return min(self.max_user_power_mw.ravel().tolist()) < np.inf

    @cached_property
    def limits_antennas(self) -> bool:
        return bool(self.max_antenna_power_mw.min() < np.inf)

    def at(self, target_db: float) -> "Problem":
        return replace(self, target_db=np.full(self.target_db.shape, target_db))

    def user_load(self, power_mw: Real) -> Real:
        """Each user's power as a share of its ceiling."""
        return power_mw / self.max_user_power_mw.ravel()

    def antenna_load(self, beams: Complex, power_mw: Real) -> Real:
        return antenna_power(beams, power_mw) / self.max_antenna_power_mw

    def binding_users(self, load: Real) -> tuple[str, ...]:
        """The users at or over their ceilings, the worst first."""
        order = np.argsort(-load, kind="stable").tolist()
        return tuple(self.names.user(k) for k in order if load[k] >= _AT_CEILING)

    def binding_antennas(self, load: Real) -> tuple[str, ...]:
        full = zip(*np.nonzero(load >= _AT_CEILING), strict=True)
        return tuple(f"{self.names.station(cell)} antenna {antenna}" for cell, antenna in full)


def checked_problem(
    H: ArrayLike,
    target_db: ArrayLike,
    bits: object,
    quantizer: str,
    beta: ArrayLike | None,
    max_user_power_dbm: ArrayLike | None,
    max_antenna_power_dbm: ArrayLike | None,
    names: Names,
) -> Problem:
    channel = numbers("the channel H", H, "iufc")
    if channel.ndim != 3 or channel.size == 0 or channel.shape[2] % channel.shape[0]:
        raise InputError(
            f"the channel H has shape {channel.shape}. It must be (cells, antennas, "
            "cells × users), with the same number of users in every cell. "
            "For one cell, pass H[None]."
        )
    cells, antennas, count = channel.shape
    if len(names.users) not in (0, count) or len(names.stations) not in (0, cells):
        raise InputError(f"names must list {count} users and {cells} stations, as the channel has.")
    shares = _beta(bits, quantizer, beta, cells)
    with np.errstate(over="ignore", invalid="ignore"):
        network = Network.of(channel, shares)
    _check_links(network, names)
    users = (cells, count // cells)
    targets = _spread("target_db", target_db, users, "user")
    if not all(MIN_TARGET_DB <= db <= MAX_TARGET_DB for db in targets.ravel().tolist()):
        raise InputError(f"target_db must lie between {MIN_TARGET_DB:g} and {MAX_TARGET_DB:g} dB.")
    user_mw = _ceiling("max_user_power_dbm", max_user_power_dbm, users, "user")
    antenna_mw = _ceiling(
        "max_antenna_power_dbm", max_antenna_power_dbm, (cells, antennas), "antenna"
    )
    return Problem(network, targets, user_mw, antenna_mw, names)


def numbers(name: str, value: object, kinds: str = "iuf") -> NDArray[Any]:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} is ragged: its rows must all have the same length.") from None
    if array.dtype.kind not in kinds:
        kind = "numbers" if "c" in kinds else "real numbers"
        raise InputError(f"{name} must hold {kind}, not {value!r:.60}.")
    return array


def _beta(bits: object, quantizer: str, beta: ArrayLike | None, cells: int) -> Real:
    """A β that is given outright stands in for that of the bits."""
    converters = converters_for(bits, quantizer, cells)
    if beta is None:
        return np.array([converter.beta for converter in converters])
    values = _spread("beta", beta, (cells, 1), "station").ravel()
    if not (values.min() >= 0 and values.max() < 1):
        raise InputError(f"beta is {beta}, but a share of distortion is at least 0 and under 1.")
    return values


def _check_links(network: Network, names: Names) -> None:
    if not np.vdot(network.H, network.H).real < _GAIN_RANGE:
        cell, antenna, user = map(int, np.unravel_index(abs(network.H).argmax(), network.H.shape))
        value = network.H[cell, antenna, user]
        fault = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else "too large"
        raise InputError(
            f"the channel H[{cell}, {antenna}, {user}], between {names.station(cell)} and "
            f"{names.user(user)}, is {fault}. |h|² is SNR per mW; an unheard link is 0."
        )
    if min(network.best_signal.tolist()) < 1 / _GAIN_RANGE:
        user = int(network.best_signal.argmin())
        cell = user // network.own.shape[2]
        raise InputError(
            f"the channel H[{cell}, :, {user}], between {names.user(user)} and its own "
            f"{names.station(cell)}, is zero, so no power can reach it. Check that link, and that "
            "the users are ordered cell by cell."
        )


def _spread(name: str, value: object, shape: tuple[int, int], each: str) -> Real:
    """One number, or one per item (flat or shaped), or for antennas one per station."""
    array = numbers(name, value).astype(np.float64)
    if array.size == 1:
        return np.full(shape, array.item())
    if array.shape in (shape, (shape[0] * shape[1],)):
        return array.reshape(shape)
    if array.shape == (shape[0], 1) or (each == "antenna" and array.shape == shape[:1]):
        return np.repeat(array.reshape(-1, 1), shape[1], axis=1)
    raise InputError(
        f"{name} has shape {array.shape}: give one number, or one per {each} "
        f"({shape[0] * shape[1]} in all){', or one per station' * (each == 'antenna')}."
    )


def _ceiling(name: str, dbm: object, shape: tuple[int, int], each: str) -> Real:
    if dbm is None:
        return np.full(shape, np.inf)
    values = _spread(name, dbm, shape, each)
    if not ((abs(values) <= 300) | (values == np.inf)).all():
        raise InputError(f"{name} must lie between -300 and 300 dBm, or be inf for no ceiling.")
    return np.asarray(10 ** (values / 10))
