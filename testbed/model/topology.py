"""Which station serves which users, and the two layouts of per-user arrays.

Inside the testbed users are one flat list, ordered cell by cell. Users of the API and stored files
see them by cell instead, padded with zeros to the largest cell.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Direction = Literal["uplink", "downlink"]
DIRECTIONS: tuple[Direction, Direction] = ("uplink", "downlink")


@dataclass(frozen=True)
class Topology:
    """The size of each cell: its station's antennas, and its single-antenna users."""

    antennas_per_cell: tuple[int, ...]
    users_per_cell: tuple[int, ...]

    @classmethod
    def equal(cls, cells: int, users: int, antennas: int) -> "Topology":
        """Return `cells` cells, each with `users` users and `antennas` antennas."""
        return cls((antennas,) * cells, (users,) * cells)

    @property
    def cells(self) -> int:
        """The number of cells."""
        return len(self.users_per_cell)

    @property
    def users(self) -> int:
        """The number of users in all cells together."""
        return sum(self.users_per_cell)

    @property
    def channel_shape(self) -> tuple[int, int, int]:
        """(cells, the most antennas, all users). A smaller station's spare rows are zero."""
        return self.cells, max(self.antennas_per_cell), self.users

    @property
    def is_equal(self) -> bool:
        """Whether all cells have the same size, so that no array is padded."""
        return len({*zip(self.antennas_per_cell, self.users_per_cell, strict=True)}) == 1

    @cached_property
    def serving_cell(self) -> NDArray[np.intp]:
        """Each user's cell, (users,)."""
        return np.repeat(np.arange(self.cells), self.users_per_cell)

    @cached_property
    def user_mask(self) -> NDArray[np.bool_]:
        """(cells, the most users): true for a user, and false for padding."""
        return np.arange(max(self.users_per_cell)) < np.array(self.users_per_cell)[:, None]

    @cached_property
    def antenna_mask(self) -> NDArray[np.bool_]:
        """(cells, the most antennas): true for an antenna, and false for padding."""
        return np.arange(max(self.antennas_per_cell)) < np.array(self.antennas_per_cell)[:, None]

    def users_of(self, cell: int) -> slice:
        """Return where a cell's users lie in the flat list."""
        first = sum(self.users_per_cell[:cell])
        return slice(first, first + self.users_per_cell[cell])

    def block(self, vectors: NDArray[Any], cell: int) -> NDArray[Any]:
        """Return one cell's (own antennas, own users) view of an (antennas, all users) array."""
        return vectors[: self.antennas_per_cell[cell], self.users_of(cell)]

    def from_blocks(self, blocks: list[NDArray[Any]]) -> NDArray[np.complex128]:
        """Join each cell's (own antennas, own users) array into one of (antennas, all users)."""
        vectors = np.zeros(self.channel_shape[1:], complex)
        for cell, block in enumerate(blocks):
            self.block(vectors, cell)[:] = block
        return vectors

    def by_cell(self, values: NDArray[Any]) -> NDArray[Any]:
        """Turn (…, all users) into (cells, …, the most users), padded with zeros."""
        padded = np.zeros((*values.shape[:-1], *self.user_mask.shape), values.dtype)
        padded[..., self.user_mask] = values
        return np.ascontiguousarray(np.moveaxis(padded, -2, 0))

    def flat(self, padded: NDArray[Any]) -> NDArray[Any]:
        """Turn (cells, …, the most users) into (…, all users): the reverse of `by_cell`."""
        return np.ascontiguousarray(np.moveaxis(padded, 0, -2)[..., self.user_mask])
