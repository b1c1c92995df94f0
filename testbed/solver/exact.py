"""The least-power design under the ceilings, and the largest common target that has one."""

import math
from functools import partial

import numpy as np

from testbed.errors import ConvergenceError, InfeasibleError, InputError
from testbed.solver.antennas import least_peak_load, under_antenna_ceilings
from testbed.solver.model import Real
from testbed.solver.newton import MAX_TARGET_DB, Optimum, least_power, limit_db
from testbed.solver.power import exact_powers, largest_fitting_db
from testbed.solver.problem import Problem
from testbed.solver.solution import Design

_NAMED = 6


def optimal(problem: Problem) -> Design | None:
    """None means that the targets are proved infeasible."""
    return with_downlink(problem, least_power(problem.network, problem.target))


def with_downlink(problem: Problem, uplink: Optimum | None) -> Design | None:
    """Complete an uplink optimum by duality, and hold both directions to their ceilings."""
    # The optimum is the least power of every user at once, so no user can trade with another.
    if uplink is None or (problem.limits_users and problem.user_load(uplink.power_mw).max() > 1):
        return None
    beams, power_mw, steps = uplink.beams, exact_powers(uplink.coupling.downlink, problem.target), 0
    if power_mw is None:
        raise ConvergenceError("the targets lie within rounding of the limit: lower them 0.01 dB.")
    if problem.limits_antennas and problem.antenna_load(beams, power_mw).max() > 1:
        point = under_antenna_ceilings(problem, uplink)
        if point is None:
            return None
        beams, power_mw, steps = point
    return Design(uplink.beams, uplink.power_mw, beams, power_mw, uplink.steps + steps)


def _user_load(problem: Problem, target_db: float) -> Real:
    problem = problem.at(target_db)
    uplink = least_power(problem.network, problem.target)
    return np.array([np.inf]) if uplink is None else problem.user_load(uplink.power_mw)


def _antenna_load(problem: Problem, target_db: float) -> Real:
    problem = problem.at(target_db)
    uplink = least_power(problem.network, problem.target)
    return np.array([np.inf]) if uplink is None else least_peak_load(problem, uplink)


def largest_target(problem: Problem) -> tuple[float, tuple[str, ...]]:
    """The largest common target that works, rounded down to 0.01 dB, and the ceilings that set it."""
    best_db = min(limit_db(problem.network) - 0.001, MAX_TARGET_DB)
    binding: tuple[str, ...] = ()
    for limited, load, named in (
        (problem.limits_users, _user_load, problem.binding_users),
        (problem.limits_antennas, _antenna_load, problem.binding_antennas),
    ):
        if limited:
            found_db, shares = largest_fitting_db(partial(load, problem), best_db)
            if found_db < best_db:
                best_db, binding = found_db, named(shares / shares.max())
    if best_db == MAX_TARGET_DB and not (problem.limits_users or problem.limits_antennas):
        return math.inf, ()
    return round_down(best_db), binding


def round_down(target_db: float) -> float:
    return math.floor(100 * target_db - 0.1) / 100


def bounded_largest_target_db(problem: Problem) -> float:
    target_db = largest_target(problem)[0]
    if target_db == math.inf:
        raise InputError(
            "target_db max has no answer: these stations can cancel all interference, and no "
            "ceiling stops the power. Give a power ceiling, a bit depth or a target."
        )
    return target_db


def infeasible(problem: Problem) -> InfeasibleError:
    """Says why the targets fail, and what would work."""
    target_db, binding = largest_target(problem)
    low, high = problem.target_db.min(), problem.target_db.max()
    asked = f"a target of {low:g} dB" if low == high else f"targets of {low:g} to {high:g} dB"
    if binding:
        listed = ", ".join(binding[:_NAMED])
        listed += f" and {len(binding) - _NAMED} more" * (len(binding) > _NAMED)
        cause = f" under the power ceilings, which bind at {listed}"
        cure = "raise those ceilings"
    else:
        cause = " at any power: interference" + " and quantisation" * bool(problem.beta.any())
        cause += " grow" + "s" * (not problem.beta.any()) + " with it"
        cure = "use more bits, more antennas or fewer users"
    return InfeasibleError(
        f"{asked} cannot be met{cause}. The largest common target that works is "
        f"{target_db:.2f} dB: ask for that or less, or {cure}.",
        target_db,
        binding,
    )
