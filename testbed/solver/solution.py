"""What a method hands back, and what the solver returns."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from testbed.model.arrays import Complex, Real

# "diverged": no power at all lets this method's beams reach the targets.
# "missed": some user is under its target for any other reason.
Status = Literal["met", "missed", "diverged"]


@dataclass(frozen=True, eq=False)
class Solution:
    """Powers in mW and beams for both directions, with their model SINRs at the true β.

    Arrays are padded with zeros to the largest cell. Without their sizes, the cells are equal.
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

    def __post_init__(self) -> None:
        shape = np.shape(self.combiners)
        for name, size in (("antennas_per_cell", shape[1:2]), ("users_per_cell", shape[2:])):
            if len(shape) == 3 and not len(getattr(self, name)):
                object.__setattr__(self, name, size * shape[0])


@dataclass(frozen=True, eq=False)
class Design:
    """A method's unit-norm beams, (cells, antennas, users), and powers, (all users,)."""

    uplink_beams: Complex
    uplink_power_mw: Real
    downlink_beams: Complex
    downlink_power_mw: Real
    steps: int
    diverged: bool = False
