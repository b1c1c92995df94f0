"""The solver as the rest of the testbed uses it: one direction at a time, on a flat user list.

H is `topology.channel_shape`, in SNR per mW. β is one per station.
"""

from collections.abc import Callable, Sequence

import numpy as np

from testbed.model.arrays import Complex, Real
from testbed.model.topology import Direction, Topology
from testbed.model.weights import Beams
from testbed.solver.beams import best_beams
from testbed.solver.model import Network, downlink_sinr, uplink_sinr
from testbed.solver.problem import Names, Problem
from testbed.solver.solve import solve_downlink, solve_uplink

MethodChoice = str | Callable[[Problem], object]


def solve_direction(
    direction: Direction,
    H: Complex,
    topology: Topology,
    target_db: Real | float | str,
    beta: Real,
    *,
    method: MethodChoice = "optimal",
    ceiling_dbm: Sequence[float] | None = None,
    ignore_quantization: bool = False,
    names: Names | None = None,
    pilots: int | None = None,
    steps: int | None = None,
    seed: int = 0,
) -> Beams:
    """Return the powers and beams that a method gives one direction.

    `target_db` is one number, one per user, or "max". `ceiling_dbm` is per antenna, with one
    value for each transmitting radio. The other arguments are those of `solve`.
    """
    ceilings = None if ceiling_dbm is None else np.array(ceiling_dbm)
    found = (solve_uplink if direction == "uplink" else solve_downlink)(
        H,
        target_db,
        beta=beta,
        method=method,
        max_user_power_dbm=ceilings,
        max_antenna_power_dbm=None if ceilings is None else ceilings[:, None],
        ignore_quantization=ignore_quantization,
        names=names,
        pilots=pilots,
        steps=steps,
        seed=seed,
    )
    power_mw, vectors, aimed_db = map(topology.flat, (found.power_mw, found.beams, found.target_db))
    return Beams(direction, power_mw, vectors, aimed_db, found.status, found.binding, found.steps)


def model_sinr(H: Complex, topology: Topology, beams: Beams, beta: Real) -> Real:
    """Return each user's linear SINR by the paper's model, (users,)."""
    vectors = topology.by_cell(beams.vectors)
    if beams.direction == "uplink":
        return topology.flat(uplink_sinr(H, vectors, beams.power_mw, beta))
    return topology.flat(downlink_sinr(H, vectors, beta))


def mmse_combiners(H: Complex, topology: Topology, power_mw: Real, beta: Real) -> Complex:
    """Return the unit-norm combiners with the highest SINR at these powers, (antennas, users)."""
    return topology.flat(best_beams(Network.of(H, beta), np.asarray(power_mw, float)))


def antenna_power_mw(topology: Topology, precoders: Complex, beta: Real) -> Real:
    """Return the mW that each antenna radiates, distortion included, (cells, antennas)."""
    return np.asarray((1 - beta)[:, None] * (np.abs(topology.by_cell(precoders)) ** 2).sum(axis=2))
