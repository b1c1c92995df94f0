"""The solver's entry points."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import InputError
from testbed.solver.limits import bounded_largest_target_db, infeasible
from testbed.solver.methods import Method, find_method, with_pilots
from testbed.solver.model import Coupling, Network, Real, decibels
from testbed.solver.problem import Names, Problem, checked_problem
from testbed.solver.reach import largest_reached
from testbed.solver.solution import Design, OneWay, Solution, Status, joined


def solve(
    H: ArrayLike,
    target_db: ArrayLike,
    bits: object = None,
    *,
    quantizer: str = "truncate",
    beta: ArrayLike | None = None,
    method: str | Callable[[Problem], object] = "optimal",
    max_user_power_dbm: ArrayLike | None = None,
    max_antenna_power_dbm: ArrayLike | None = None,
    ignore_quantization: bool = False,
    pilots: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    names: Names | None = None,
) -> Solution:
    """The powers, combiners and precoders that give every user its target SINR.

    H: (cells, antennas, cells × users), users ordered cell by cell; |h|² is SNR per mW.
    target_db: one number, one per user, or "max" for the largest common target.
    bits: 1 to 12, or None or inf for no quantisation; one value or one per station.
    quantizer: "truncate" or "lloyd-max".
    beta: the converters' share of distortion, in place of that of `bits`.
    method: "optimal", "q-icomp", "q-percell", "distributed", "zf", "mrt", a function, or
        "module:function".
    max_user_power_dbm: the uplink's ceiling; one number or one per user.
    max_antenna_power_dbm: the downlink's; one number, one per station or one per antenna.
    ignore_quantization: design for perfect converters. The SINRs are still the true ones.
    pilots, steps, seed: for "distributed": the vectors a step, the steps, and their randomness.

    "optimal" and "q-icomp" raise `InfeasibleError` if the targets cannot be met. The other
    methods return what they reach under the ceilings, and `status` says so.
    """
    chosen = with_pilots(find_method(method), pilots, steps, seed)
    problem, design = _design(
        *(H, target_db, bits, quantizer, beta, chosen),
        *(max_user_power_dbm, max_antenna_power_dbm, ignore_quantization, names),
    )
    coupling = Coupling.of(problem.network, design.uplink_beams)
    up = _uplink(problem, design, coupling, chosen)
    if design.downlink_beams is not design.uplink_beams:
        coupling = Coupling.of(problem.network, design.downlink_beams)
    return joined(up, _downlink(problem, design, coupling, chosen))


def solve_uplink(
    H: ArrayLike,
    target_db: ArrayLike,
    bits: object = None,
    *,
    quantizer: str = "truncate",
    beta: ArrayLike | None = None,
    method: str | Callable[[Problem], object] = "optimal",
    max_user_power_dbm: ArrayLike | None = None,
    max_antenna_power_dbm: ArrayLike | None = None,
    ignore_quantization: bool = False,
    pilots: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    names: Names | None = None,
) -> OneWay:
    """As `solve`, for the uplink alone: the antenna ceilings play no part."""
    chosen = with_pilots(find_method(method), pilots, steps, seed)
    problem, design = _design(
        *(H, target_db, bits, quantizer, beta, chosen),
        *(max_user_power_dbm, None, ignore_quantization, names),
    )
    return _uplink(problem, design, Coupling.of(problem.network, design.uplink_beams), chosen)


def solve_downlink(
    H: ArrayLike,
    target_db: ArrayLike,
    bits: object = None,
    *,
    quantizer: str = "truncate",
    beta: ArrayLike | None = None,
    method: str | Callable[[Problem], object] = "optimal",
    max_user_power_dbm: ArrayLike | None = None,
    max_antenna_power_dbm: ArrayLike | None = None,
    ignore_quantization: bool = False,
    pilots: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    names: Names | None = None,
) -> OneWay:
    """As `solve`, for the downlink alone: the user ceilings play no part."""
    chosen = with_pilots(find_method(method), pilots, steps, seed)
    problem, design = _design(
        *(H, target_db, bits, quantizer, beta, chosen),
        *(None, max_antenna_power_dbm, ignore_quantization, names),
    )
    return _downlink(problem, design, Coupling.of(problem.network, design.downlink_beams), chosen)


def _design(
    H: ArrayLike,
    target_db: ArrayLike,
    bits: object,
    quantizer: str,
    beta: ArrayLike | None,
    chosen: Method,
    user_dbm: ArrayLike | None,
    antenna_dbm: ArrayLike | None,
    ignore_quantization: bool,
    names: Names | None,
) -> tuple[Problem, Design]:
    wants_max = isinstance(target_db, str)
    if wants_max and target_db != "max":
        raise InputError(f'target_db {target_db!r}: give a number of dB, one per user, or "max".')
    target_db = 0 if wants_max else target_db
    problem = checked_problem(
        H, target_db, bits, quantizer, beta, user_dbm, antenna_dbm, names or Names()
    )
    assumed = replace(problem, network=Network.of(problem.H, 0)) if ignore_quantization else problem
    if wants_max and chosen.name == "distributed":
        # A search would only follow its noise, so it aims at the network's own limit.
        limit_db = bounded_largest_target_db(problem)
        problem, assumed = problem.at(limit_db), assumed.at(limit_db)
    elif wants_max:
        reached_db, design = largest_reached(
            chosen.design, assumed, bounded_largest_target_db(problem)
        )
        return problem.at(reached_db), design
    answer = chosen.design(assumed)
    if answer is None:
        raise infeasible(problem)
    return problem, answer


def _uplink(problem: Problem, design: Design, coupling: Coupling, method: Method) -> OneWay:
    power_mw = design.uplink_power_mw
    sinr_db, status = _outcome(problem, design, coupling.sinr(power_mw), method)
    binding = problem.binding_users(problem.user_load(power_mw)) if problem.limits_users else ()
    beams, power_mw = design.uplink_beams, power_mw.reshape(sinr_db.shape)
    return OneWay(
        power_mw,
        beams,
        problem.target_db,
        sinr_db,
        problem.beta,
        method.name,
        design.steps,
        status,
        binding,
    )


def _downlink(problem: Problem, design: Design, coupling: Coupling, method: Method) -> OneWay:
    beams, power_mw = design.downlink_beams, design.downlink_power_mw
    sinr_db, status = _outcome(problem, design, coupling.downlink.sinr(power_mw), method)
    binding: tuple[str, ...] = ()
    if problem.limits_antennas:
        binding = problem.binding_antennas(problem.antenna_load(beams, power_mw))
    power_mw = power_mw.reshape(sinr_db.shape)
    precoders = beams * np.sqrt(power_mw / (1 - problem.beta[:, None]))[:, None, :]
    return OneWay(
        power_mw,
        precoders,
        problem.target_db,
        sinr_db,
        problem.beta,
        method.name,
        design.steps,
        status,
        binding,
    )


def _outcome(problem: Problem, design: Design, sinr: Real, method: Method) -> tuple[Real, Status]:
    sinr_db = decibels(sinr).reshape(problem.target_db.shape)
    if (sinr_db - problem.target_db).min() >= -method.met_within_db:
        return sinr_db, "met"
    return sinr_db, "diverged" if design.diverged else "missed"
