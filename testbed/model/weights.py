"""One direction's powers and beams, as the solver gives them and the controller sends them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from testbed.model.arrays import Complex, Real
from testbed.model.topology import Direction

# met: every user reaches its target. diverged: no power lets the method's beams reach them.
# missed: some user falls short for another reason. infeasible: no weights at all reach them, so
# these aim at the largest common target. given: the researcher's own weights.
BeamStatus = Literal["met", "missed", "diverged", "infeasible", "given"]


@dataclass(frozen=True, eq=False)
class Beams:
    """Every user's power and beam in one direction.

    Column k of `vectors` is user k's beam at its serving station, and is zero beyond that
    station's antennas. Uplink combiners have unit norm. Downlink precoders are the paper's
    w = sqrt(p / α) f, where a user hears hᴴw.
    """

    direction: Direction
    power_mw: Real  # (users,), as radiated
    vectors: Complex  # (the most antennas, users)
    target_db: Real  # (users,)
    status: BeamStatus = "given"
    binding: tuple[str, ...] = ()  # the users or antennas at their power ceilings
    steps: int = 0  # that the method took
    correction_db: Real | float = 0.0  # what the closed loop added to each target
    learning: tuple[int, ...] = ()  # the recorded steps in which these very beams were learnt


Plan = Mapping[Direction, Beams]  # what one round sends
