"""The solver as the rest of the testbed calls it: one direction at a time, on its own channel.

Here H is (cells, antennas, all users, subcarriers) in SNR per mW, users are one flat list, and
there is one β for each station.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.errors import InfeasibleError
from testbed.model.arrays import Complex, Real, db
from testbed.model.network import DIRECTIONS, Beams, Direction, Topology
from testbed.solver.methods import Method
from testbed.solver.mmse import best_beams
from testbed.solver.model import Coupling, Network, squared, unit_norm
from testbed.solver.problem import Names, checked_problem
from testbed.solver.solve import asks_for_max, evaluate, find_design, scaled_precoders

T = TypeVar("T")


def solve_direction(
    direction: Direction,
    H: Complex,
    topology: Topology,
    target_db: ArrayLike,
    beta: ArrayLike,
    method: Method,
    *,
    objective: str = "total",
    ceiling_dbm: ArrayLike | None = None,
    ignore_quantization: bool = False,
    names: Names | None = None,
    uncertainty: Real | None = None,
) -> Beams:
    """Return the powers and beams that a method gives one direction.

    `target_db` is one number, one per user, (users, subcarriers) or "max". `ceiling_dbm` limits
    each antenna of the direction's transmitters. `uncertainty` is the standard error of H.
    """
    largest, uplink = asks_for_max(target_db), direction == "uplink"
    if np.shape(target_db) == (topology.users, H.shape[3]):
        target_db = _for_the_solver(np.asarray(target_db))
    problem = checked_problem(
        _for_the_solver(H),
        topology,
        0 if largest else target_db,
        beta,
        max_user_power_dbm=ceiling_dbm if uplink else None,
        max_antenna_power_dbm=None if uplink else ceiling_dbm,
        names=names,
        objective=objective,
    )
    problem = replace(
        problem,
        # The uplink's optimum is every user's least power at once, and so the least peak too.
        objective="total" if uplink else objective,
        direction=direction,
        uncertainty=None if uncertainty is None else _for_the_solver(uncertainty),
    )
    problem, design = find_design(problem, method, largest, ignore_quantization)
    up, down = design.couplings(problem.network)
    _, status, binding = evaluate(direction, problem, design, up if uplink else down, method)
    power_mw = design.uplink_power_mw if uplink else design.downlink_power_mw
    vectors = design.uplink_beams if uplink else scaled_precoders(problem, design)
    return Beams(
        direction,
        np.reshape(power_mw.T, (topology.users, -1)),
        _flat_beams(problem.network, vectors),
        topology.flat(problem.target_db),
        status,
        binding,
        design.steps,
    )


def in_each_direction(
    solve: Callable[[Direction], T], directions: Sequence[Direction] = DIRECTIONS
) -> dict[Direction, T]:
    """Solve some directions. If any is infeasible, raise the refusal with the lowest limit.

    The largest target that this refusal offers then works in all of them.
    """
    solved, refusals = {}, {}
    for direction in directions:
        try:
            solved[direction] = solve(direction)
        except InfeasibleError as error:
            refusals[direction] = error
    if refusals:
        direction, lowest = min(refusals.items(), key=lambda each: each[1].max_target_db)
        raise InfeasibleError(f"{direction}: {lowest}", lowest.max_target_db, lowest.binding)
    return solved


def at_common_targets(
    solve: Callable[[Direction, ArrayLike], Beams], target_db: ArrayLike
) -> dict[Direction, Beams]:
    """Solve both directions for the same targets. "max" is the largest target that both reach."""
    solved = in_each_direction(lambda direction: solve(direction, target_db))
    if asks_for_max(target_db):
        return at_common_targets(solve, min(beams.target_db.min() for beams in solved.values()))
    return solved


def model_sinr_db(H: Complex, topology: Topology, beams: Beams, beta: Real) -> Real:
    """Return the model SINR, λ s / (M λ + 1) or p s / (Mᵀ p + 1), in dB, (users, subcarriers)."""
    network = Network.of(_for_the_solver(H), beta, topology)
    vectors = network.band_first(_for_the_solver(topology.by_cell(beams.vectors, -2)))
    coupling = Coupling.of(network, unit_norm(vectors))
    if beams.direction == "downlink":
        coupling = coupling.downlink
    sinr = coupling.sinr(network.band_first(_for_the_solver(beams.subcarrier_power_mw)))
    return np.reshape(db(sinr).T, (topology.users, -1))


def mmse_combiners(H: Complex, topology: Topology, power_mw: Real, beta: Real) -> Complex:
    """Return the unit-norm combiners K⁻¹h, (antennas, users, subcarriers), for these powers."""
    network = Network.of(_for_the_solver(H), beta, topology)
    return _flat_beams(network, best_beams(network, network.band_first(_for_the_solver(power_mw))))


def antenna_power_mw(topology: Topology, precoders: Complex, beta: Real) -> Real:
    """Return the mW that each antenna radiates, α Σ_k |w_k|², (cells, antennas)."""
    by_user = topology.by_cell(squared(precoders).mean(axis=2))
    return np.asarray((1 - beta)[:, None] * by_user.sum(axis=2))


def unit_beams(vectors: Complex) -> Complex:
    """Return (antennas, users, subcarriers) beams with unit norm. A beam of zeros stays zero."""
    return np.moveaxis(unit_norm(np.moveaxis(vectors, 2, 0)), 0, 2)


def _for_the_solver(values: NDArray[Any]) -> NDArray[Any]:
    """Drop a last axis of one subcarrier, since the solver is faster without it."""
    return values[..., 0] if values.shape[-1] == 1 else values


def _flat_beams(network: Network, beams: Complex) -> Complex:
    """Return the solver's beams as (antennas, all users, subcarriers)."""
    by_cell = network.band_last(beams).reshape(*network.topology.beam_mask.shape, -1)
    return network.topology.flat(by_cell, -2)
