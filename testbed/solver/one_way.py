"""The solver as the rest of the testbed uses it: one direction at a time, on a flat user list.

H is `topology.channel_shape`, in SNR per mW. β is one per station.
"""

from collections.abc import Sequence

import numpy as np

from testbed.model.arrays import Complex, Real
from testbed.model.topology import Direction, Topology
from testbed.model.weights import Beams
from testbed.solver.beams import best_beams
from testbed.solver.methods import MethodChoice, find_method, with_pilots
from testbed.solver.model import Coupling, Network, downlink_sinr, squared, uplink_sinr
from testbed.solver.power import under_ceilings
from testbed.solver.problem import Names, checked_problem
from testbed.solver.solve import asks_for_max, evaluate, find_design, scaled_precoders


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
    chosen = with_pilots(find_method(method), pilots, steps, seed)
    asked_db = 0 if (largest := asks_for_max(target_db)) else target_db
    uplink = direction == "uplink"
    user_dbm, antenna_dbm = (ceiling_dbm, None) if uplink else (None, ceiling_dbm)
    problem = checked_problem(H, topology, asked_db, beta, user_dbm, antenna_dbm, names)
    problem, design = find_design(problem, chosen, largest, ignore_quantization)
    beams = design.uplink_beams if uplink else design.downlink_beams
    coupling = Coupling.of(problem.network, beams)
    _, status, binding = evaluate(direction, problem, design, coupling, chosen)
    power_mw = design.uplink_power_mw if uplink else design.downlink_power_mw
    vectors = topology.flat(beams if uplink else scaled_precoders(problem, design))
    aimed_db = topology.flat(problem.target_db)
    return Beams(direction, power_mw, vectors, aimed_db, status, binding, design.steps)


def model_sinr(H: Complex, topology: Topology, beams: Beams, beta: Real) -> Real:
    """Return each user's linear model SINR, (users,)."""
    vectors = topology.by_cell(beams.vectors)
    if beams.direction == "uplink":
        return topology.flat(uplink_sinr(H, vectors, beams.power_mw, beta, topology))
    return topology.flat(downlink_sinr(H, vectors, beta, topology))


def mmse_combiners(H: Complex, topology: Topology, power_mw: Real, beta: Real) -> Complex:
    """Return the unit-norm combiners with the highest SINR at these powers, (antennas, users)."""
    return topology.flat(best_beams(Network.of(H, beta, topology), np.asarray(power_mw, float)))


def antenna_power_mw(topology: Topology, precoders: Complex, beta: Real) -> Real:
    """Return the mW that each antenna radiates, distortion included, (cells, antennas)."""
    return np.asarray((1 - beta)[:, None] * squared(topology.by_cell(precoders)).sum(axis=2))


def limit_downlink_power(
    topology: Topology, unit_beams: Complex, power_mw: Real, ceiling_mw: Real
) -> Real:
    """Return the users' mW, with each station turned down until no antenna is over its ceiling.

    `unit_beams` is (antennas, users), `power_mw` is (users,) and `ceiling_mw` is (cells,).
    """
    return under_ceilings(topology, topology.by_cell(unit_beams), power_mw, ceiling_mw[:, None])
