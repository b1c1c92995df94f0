"""Checking a channel in any form that users give, and turning it into padded H and a Topology."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.model.arrays import Complex
from testbed.model.network import Topology

# A Topology caches its masks, which would otherwise cost a small problem a tenth of its time.
equal_cells = lru_cache(maxsize=8)(Topology.equal)


class PaddedChannel(np.ndarray[Any, np.dtype[np.complex128]]):
    """The H of unequal cells, which knows their sizes.

    An array made from it, such as a slice, keeps the type and loses the sizes. `solve` then asks
    for them, and does not split the users evenly.
    """

    antennas_per_cell: tuple[int, ...] | None = None
    users_per_cell: tuple[int, ...] | None = None

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False, /) -> Any:
        return array.view(PaddedChannel) if array.ndim else array[()]


def with_cell_sizes(H: Complex, topology: Topology) -> Complex:
    """Return H as users get it: a plain array for equal cells, and otherwise a `PaddedChannel`."""
    if topology.is_equal:
        return H
    padded = H.view(PaddedChannel)
    padded.antennas_per_cell = topology.antennas_per_cell
    padded.users_per_cell = topology.users_per_cell
    return padded


def checked_channel(
    H: object, users_per_cell: object = None, antennas_per_cell: object = None
) -> tuple[Complex, Topology]:
    """Return H as (cells, antennas, all users[, subcarriers]), and its topology.

    The arguments are those of `solve`.
    """
    if isinstance(H, PaddedChannel):
        users_per_cell = H.users_per_cell if users_per_cell is None else users_per_cell
        antennas_per_cell = H.antennas_per_cell if antennas_per_cell is None else antennas_per_cell
    parts = H if isinstance(H, list | tuple) else [H]
    arrays = [numbers("the channel H", part, "iufc") for part in parts]
    unequal = any(isinstance(part, PaddedChannel) for part in parts)
    if parts is not H:
        channel = arrays[0]
    elif len({a.shape for a in arrays}) < 2:
        channel = numbers("the channel H", arrays, "iufc")
    else:
        channel, unequal = _stacked(arrays), True
        if antennas_per_cell is None:
            antennas_per_cell = [len(array) for array in arrays]
    if channel.ndim not in (3, 4) or channel.size == 0:
        raise InputError(
            f"the channel H has shape {channel.shape}. It must be (cells, antennas, all users), "
            "or a list of each station's (antennas, all users), with any subcarriers as a last "
            "axis. For one cell, pass H[None]."
        )
    if users_per_cell is not None:
        return channel, _topology(channel, users_per_cell, antennas_per_cell)
    cells, antennas, users = channel.shape[:3]
    if unequal or antennas_per_cell is not None or users % cells:
        raise InputError(
            f"the channel H, of shape {channel.shape}, is not one of equal cells. Give "
            f"users_per_cell: how many of the {users} users each of the {cells} stations serves."
        )
    return channel, equal_cells(cells, users // cells, antennas)


def numbers(name: str, value: object, kinds: str = "iuf") -> NDArray[Any]:
    """Return `value` as a plain array whose dtype is of these kinds; errors call it `name`."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} is ragged: its rows must all have the same length.") from None
    if array.dtype.kind not in kinds:
        kind = "numbers" if "c" in kinds else "real numbers"
        raise InputError(f"{name} must hold {kind}, not {value!r:.60}.")
    return array


def _stacked(stations: list[NDArray[Any]]) -> Complex:
    """Stack the stations' channels, padded with zeros to the largest number of antennas."""
    if any(H.ndim not in (2, 3) or H.shape[1:] != stations[0].shape[1:] for H in stations):
        raise InputError(
            f"the channel H is ragged, with parts shaped {[H.shape for H in stations]}. Each "
            "station's must be (its antennas, all users), the other cells' users included, and "
            "then the same subcarriers, if any."
        )
    most = max(map(len, stations))
    return np.array([np.pad(H, [(0, most - len(H))] + [(0, 0)] * (H.ndim - 1)) for H in stations])


def _topology(H: Complex, users_per_cell: object, antennas_per_cell: object) -> Topology:
    cells, rows, count = H.shape[:3]
    users = _counts("users_per_cell", users_per_cell, cells)
    if sum(users) != count:
        raise InputError(f"users_per_cell is {users}, but must add up to the channel's {count}.")
    # A station's last rows are padding if they are zero, unless no station has more.
    filled = rows - np.argmax(H[:, ::-1].reshape(cells, rows, -1).any(axis=2), axis=1)
    if antennas_per_cell is None:
        antennas_per_cell = np.where(filled == filled.max(), rows, filled)
    topology = Topology(_counts("antennas_per_cell", antennas_per_cell, cells), users)
    if topology.channel_shape != H.shape[:3] or H[~topology.antenna_mask].any():
        raise InputError(
            f"antennas_per_cell is {topology.antennas_per_cell}, but the largest must be the "
            f"channel's {rows}, and a smaller station's spare rows must be zero."
        )
    return topology


def _counts(name: str, value: object, cells: int) -> tuple[int, ...]:
    counts = numbers(name, value).ravel().tolist()
    if len(counts) != cells or not all(n >= 1 and float(n).is_integer() for n in counts):
        raise InputError(
            f"{name} is {counts!s:.60}: give a whole number from 1 for each of {cells} cells."
        )
    return tuple(map(int, counts))
