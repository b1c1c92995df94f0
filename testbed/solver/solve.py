"""`solve`: the powers and beams for both directions of one channel, in the shapes of the API."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from testbed.dsp.converters import converters_for
from testbed.errors import InputError
from testbed.model.arrays import Complex, Real, db, harmonic_db
from testbed.model.network import Direction
from testbed.solver.channel import checked_channel
from testbed.solver.limits import infeasible, largest_reached, largest_target_db
from testbed.solver.methods import Method, MethodChoice, find_method, with_pilots
from testbed.solver.model import Coupling, antenna_power
from testbed.solver.problem import Design, Names, Problem, Solution, Status, checked_problem


def solve(
    H: ArrayLike | Sequence[ArrayLike],
    target_db: ArrayLike,
    bits: ArrayLike | Sequence[float | str | None] | None = None,
    *,
    users_per_cell: ArrayLike | None = None,
    antennas_per_cell: ArrayLike | None = None,
    quantizer: str = "truncate",
    beta: ArrayLike | None = None,
    method: MethodChoice = "optimal",
    objective: str = "total",
    max_user_power_dbm: ArrayLike | None = None,
    max_antenna_power_dbm: ArrayLike | None = None,
    ignore_quantization: bool = False,
    pilots: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    names: Names | None = None,
) -> Solution:
    """Return the powers, combiners and precoders that give every user its target SINR.

    By default they minimise Σλ subject to λ s / (M λ + 1) ≥ γ in the uplink, and Σp subject to
    p s / (Mᵀ p + 1) ≥ γ in the downlink. `testbed.solver.model` defines s and M.

    H: (cells, antennas, all users), users ordered cell by cell; |h|² is SNR per mW. Unequal
        stations are padded with zeros, or given as a list of (its antennas, all users) each.
        A wideband channel has subcarriers as a last axis, and the targets hold on each.
    users_per_cell, antennas_per_cell: for unequal cells. H tells the antennas by default.
    target_db: one number, one per user, or "max" for the largest common target. In wideband,
        also one per user and subcarrier.
    bits: 1 to 12, or None or inf for no quantisation; one value or one per station.
    quantizer: "truncate" or "lloyd-max".
    beta: the converters' share of distortion, in place of that of `bits`.
    method: "optimal", "q-icomp", "q-percell", "distributed", "zf", "mrt", a function, or
        "module:function".
    objective: "total" for the least total power, or "peak" for the least on the busiest antenna.
    max_user_power_dbm: the uplink's ceiling; one number or one per user.
    max_antenna_power_dbm: the downlink's; one number, one per station or one per antenna.
    ignore_quantization: design for perfect converters. The SINRs are still the true ones.
    pilots, steps, seed: for "distributed": the vectors a step, the steps, and their randomness.

    "optimal" and "q-icomp" raise `InfeasibleError` if the targets cannot be met. The other
    methods return what they reach under the ceilings, and `status` says so.
    """
    chosen = with_pilots(find_method(method), pilots, steps, seed)
    channel, topology = checked_channel(H, users_per_cell, antennas_per_cell)
    converters = converters_for(bits, quantizer, topology.cells)
    beta = [converter.beta for converter in converters] if beta is None else beta
    largest = asks_for_max(target_db)
    asked_db = 0 if largest else target_db
    ceilings_dbm = max_user_power_dbm, max_antenna_power_dbm
    problem = checked_problem(channel, topology, asked_db, beta, *ceilings_dbm, names, objective)
    problem, design = find_design(problem, chosen, largest, ignore_quantization)
    up, down = design.couplings(problem.network)
    up_db, up_status, up_binding = evaluate("uplink", problem, design, up, chosen)
    down_db, down_status, down_binding = evaluate("downlink", problem, design, down, chosen)
    network = problem.network
    up_mw = network.by_cell(design.uplink_power_mw)
    down_mw = network.by_cell(design.downlink_power_mw)
    return Solution(
        uplink_power=network.mean(up_mw),
        downlink_power=network.mean(down_mw),
        combiners=network.band_last(design.uplink_beams),
        precoders=network.band_last(scaled_precoders(problem, design)),
        antenna_power=antenna_power(network, design.downlink_beams, design.downlink_power_mw),
        target_db=problem.target_db,
        uplink_sinr_db=network.by_cell(harmonic_db(up_db.T) if network.band else up_db),
        downlink_sinr_db=network.by_cell(harmonic_db(down_db.T) if network.band else down_db),
        beta=problem.beta,
        method=chosen.name,
        steps=design.steps,
        status=down_status if up_status == "met" else up_status,
        binding=up_binding + down_binding,
        antennas_per_cell=topology.antennas_per_cell,
        users_per_cell=topology.users_per_cell,
        uplink_subcarrier_power=network.by_subcarrier(up_mw),
        downlink_subcarrier_power=network.by_subcarrier(down_mw),
        subcarrier_target_db=problem.subcarrier_target_db,
        uplink_subcarrier_sinr_db=network.by_subcarrier(network.by_cell(up_db)),
        downlink_subcarrier_sinr_db=network.by_subcarrier(network.by_cell(down_db)),
    )


def asks_for_max(target_db: object) -> bool:
    """Return whether the target is "max", and refuse any other word."""
    if isinstance(target_db, str) and target_db != "max":
        raise InputError(f'target_db {target_db!r}: give a number of dB, one per user, or "max".')
    return isinstance(target_db, str)


def find_design(
    problem: Problem, method: Method, largest: bool, ignore_quantization: bool
) -> tuple[Problem, Design]:
    """Run a method, and return its design with the problem at the targets that it aimed for."""
    assumed, design = problem, None
    if ignore_quantization:
        assumed = replace(problem, network=problem.network.with_beta(0))
    if largest and method.name == "distributed":
        # A search would only follow this method's noise, so it aims at the network's own limit.
        limit_db = largest_target_db(problem)
        problem, assumed = problem.at(limit_db), assumed.at(limit_db)
    elif largest:
        reached_db, design = largest_reached(method.design, assumed, largest_target_db(problem))
        problem = problem.at(reached_db)
    if design is None and (design := method.design(assumed)) is None:
        raise infeasible(problem)
    # A coupling that was worked out for perfect converters does not give the true SINRs.
    return problem, replace(design, coupling=None) if ignore_quantization else design


def evaluate(
    direction: Direction, problem: Problem, design: Design, coupling: Coupling, method: Method
) -> tuple[Real, Status, tuple[str, ...]]:
    """Return a direction's model SINRs in dB, (…, all users), its status and binding ceilings."""
    binding: tuple[str, ...] = ()
    if direction == "uplink":
        sinr = coupling.sinr(design.uplink_power_mw)
        if problem.limits_users:
            binding = problem.binding_users(problem.user_load(design.uplink_power_mw))
    else:
        sinr = coupling.sinr(design.downlink_power_mw)
        if problem.limits_antennas:
            load = problem.antenna_load(design.downlink_beams, design.downlink_power_mw)
            binding = problem.binding_antennas(load)
    sinr_db = db(sinr)
    if (sinr_db - problem.flat_target_db).min() >= -method.met_within_db:
        return sinr_db, "met", binding
    return sinr_db, "diverged" if design.diverged else "missed", binding


def scaled_precoders(problem: Problem, design: Design) -> Complex:
    """Return the precoders w = sqrt(p / α) f, (…, cells, antennas, users)."""
    power_mw = problem.network.by_cell(design.downlink_power_mw)
    scale = np.sqrt(power_mw / (1 - problem.beta[:, None]))
    return np.asarray(design.downlink_beams * scale[..., None, :])
