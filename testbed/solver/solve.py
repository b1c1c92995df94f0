"""The solver's entry points."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import InputError
from testbed.solver.limits import bounded_largest_target_db, infeasible
from testbed.solver.methods import find_method
from testbed.solver.model import Coupling, Network, Real, decibels
from testbed.solver.problem import Names, Problem, checked_problem
from testbed.solver.reach import MET_WITHIN_DB, largest_reached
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
    names: Names | None = None,
) -> Solution:
    """The powers, combiners and precoders that give every user its target SINR.

    H: (cells, antennas, cells × users), users ordered cell by cell; |h|² is SNR per mW.
    target_db: one number, one per user, or "max" for the largest common target.
    bits: 1 to 12, or None or inf for no quantisation; one value or one per station.
    quantizer: "truncate" or "lloyd-max".
    beta: the converters' share of distortion, in place of that of `bits`.
    method: "optimal", "q-icomp", "q-percell", "zf", "mrt", a function, or "module:function".
    max_user_power_dbm: the uplink's ceiling; one number or one per user.
    max_antenna_power_dbm: the downlink's; one number, one per station or one per antenna.
    ignore_quantization: design for perfect converters. The SINRs are still the true ones.

    "optimal" and "q-icomp" raise `InfeasibleError` if the targets cannot be met. The other
    methods return what they reach under the ceilings, and `status` says so.
    """
    problem, design, name = _design(
        *(H, target_db, bits, quantizer, beta, method),
        *(max_user_power_dbm, max_antenna_power_dbm, ignore_quantization, names),
    )
    coupling = Coupling.of(problem.network, design.uplink_beams)
    up = _uplink(problem, design, coupling, name)
    if design.downlink_beams is not design.uplink_beams:
        coupling = Coupling.of(problem.network, design.downlink_beams)
    return joined(up, _downlink(problem, design, coupling, name))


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
    names: Names | None = None,
) -> OneWay:
    """As `solve`, for the uplink alone: the antenna ceilings play no part."""
    problem, design, name = _design(
        *(H, target_db, bits, quantizer, beta, method),
        *(max_user_power_dbm, None, ignore_quantization, names),
    )
    return _uplink(problem, design, Coupling.of(problem.network, design.uplink_beams), name)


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
    names: Names | None = None,
) -> OneWay:
    """As `solve`, for the downlink alone: the user ceilings play no part."""
    problem, design, name = _design(
        *(H, target_db, bits, quantizer, beta, method),
        *(None, max_antenna_power_dbm, ignore_quantization, names),
    )
    return _downlink(problem, design, Coupling.of(problem.network, design.downlink_beams), name)


def _design(
    H: ArrayLike,
    target_db: ArrayLike,
    bits: object,
    quantizer: str,
    beta: ArrayLike | None,
    method: object,
    user_dbm: ArrayLike | None,
    antenna_dbm: ArrayLike | None,
    ignore_quantization: bool,
    names: Names | None,
) -> tuple[Problem, Design, str]:
    chosen = find_method(method)
    wants_max = isinstance(target_db, str)
    if wants_max and target_db != "max":
        raise InputError(f'target_db {target_db!r}: give a number of dB, one per user, or "max".')
    target_db = 0 if wants_max else target_db
    problem = checked_problem(
        H, target_db, bits, quantizer, beta, user_dbm, antenna_dbm, names or Names()
    )
    assumed = replace(problem, network=Network.of(problem.H, 0)) if ignore_quantization else problem
    if wants_max:
        reached_db, design = largest_reached(
            chosen.design, assumed, bounded_largest_target_db(problem)
        )
        return problem.at(reached_db), design, chosen.name
    answer = chosen.design(assumed)
    if answer is None:
        raise infeasible(problem)
    return problem, answer, chosen.name


def _uplink(problem: Problem, design: Design, coupling: Coupling, name: str) -> OneWay:
    power_mw = design.uplink_power_mw
    sinr_db, status = _outcome(problem, design, coupling.sinr(power_mw))
    binding = problem.binding_users(problem.user_load(power_mw)) if problem.limits_users else ()
    beams, power_mw = design.uplink_beams, power_mw.reshape(sinr_db.shape)
    return OneWay(
        power_mw,
        beams,
        problem.target_db,
        sinr_db,
        problem.beta,
        name,
        design.steps,
        status,
        binding,
    )


def _downlink(problem: Problem, design: Design, coupling: Coupling, name: str) -> OneWay:
    beams, power_mw = design.downlink_beams, design.downlink_power_mw
    sinr_db, status = _outcome(problem, design, coupling.downlink.sinr(power_mw))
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
        name,
        design.steps,
        status,
        binding,
    )


def _outcome(problem: Problem, design: Design, sinr: Real) -> tuple[Real, Status]:
    sinr_db = decibels(sinr).reshape(problem.target_db.shape)
    if (sinr_db - problem.target_db).min() >= -MET_WITHIN_DB:
        return sinr_db, "met"
    return sinr_db, "diverged" if design.diverged else "missed"
