"""What the solver returns. Powers are in mW, and every SINR is that of the true β."""

from dataclasses import dataclass
from typing import Literal

from testbed.solver.model import Complex, Real, squared

# "diverged": no power at all lets this method's beams reach the targets.
# "missed": some user is under its target for any other reason.
Status = Literal["met", "missed", "diverged"]


@dataclass(frozen=True, eq=False)
class Solution:
    """Powers and beams for both directions."""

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


@dataclass(frozen=True, eq=False)
class OneWay:
    """Powers and beams for one direction."""

    power_mw: Real  # (cells, users)
    beams: Complex  # combiners or precoders, as in `Solution`
    target_db: Real  # (cells, users)
    sinr_db: Real  # (cells, users)
    beta: Real  # (cells,)
    method: str
    steps: int
    status: Status
    binding: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Design:
    """What a method hands back: unit-norm beams and flat powers, under the ceilings."""

    uplink_beams: Complex
    uplink_power_mw: Real
    downlink_beams: Complex
    downlink_power_mw: Real
    steps: int
    diverged: bool = False


def joined(up: OneWay, down: OneWay) -> Solution:
    return Solution(
        uplink_power=up.power_mw,
        downlink_power=down.power_mw,
        combiners=up.beams,
        precoders=down.beams,
        antenna_power=(1 - down.beta[:, None]) * squared(down.beams).sum(axis=2),
        target_db=up.target_db,
        uplink_sinr_db=up.sinr_db,
        downlink_sinr_db=down.sinr_db,
        beta=up.beta,
        method=up.method,
        steps=max(up.steps, down.steps),
        status=down.status if up.status == "met" else up.status,
        binding=up.binding + down.binding,
    )
