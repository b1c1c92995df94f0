"""The largest common target, and why a higher one fails."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from testbed.errors import InfeasibleError, InputError
from testbed.solver.antennas import least_peak_load
from testbed.solver.model import Real
from testbed.solver.newton import MAX_TARGET_DB, Optimum, least_power, limit_db
from testbed.solver.power import largest_fitting_db
from testbed.solver.problem import Problem

_NAMED = 6


def largest_target_db(problem: Problem) -> float:
    """The largest common target that works under the ceilings, rounded down to 0.01 dB."""
    best_db = limit_db(problem.network) - 0.001
    for limited, load in (
        (problem.limits_users, _user_load),
        (problem.limits_antennas, _antenna_load),
    ):
        if limited:
            best_db = largest_fitting_db(partial(load, problem), min(best_db, MAX_TARGET_DB))
    return round_down(best_db) if best_db < math.inf else best_db


def _user_load(problem: Problem, target_db: float) -> float:
    uplink = least_power(problem.network, problem.at(target_db).target)
    return math.inf if uplink is None else float(problem.user_load(uplink.power_mw).max())


def _antenna_load(problem: Problem, target_db: float) -> float:
    problem = problem.at(target_db)
    uplink = least_power(problem.network, problem.target)
    return math.inf if uplink is None else float(least_peak_load(problem, uplink, rough=True).max())


def round_down(target_db: float) -> float:
    """To 0.01 dB, and never onto the limit itself."""
    return math.floor(100 * target_db - 0.1) / 100


def bounded_largest_target_db(problem: Problem) -> float:
    target_db = largest_target_db(problem)
    if target_db == math.inf:
        raise InputError(
            "target_db max has no answer: these stations can cancel all interference, and no "
            "ceiling stops the power. Give a power ceiling, a bit depth or a target."
        )
    return target_db


def infeasible(problem: Problem) -> InfeasibleError:
    """Says why the targets fail, and what would work."""
    target_db = largest_target_db(problem)
    low, high = problem.target_db.min(), problem.target_db.max()
    asked = f"a target of {low:g} dB" if low == high else f"targets of {low:g} to {high:g} dB"
    free = least_power(problem.network, problem.target)
    if free is not None:
        binding = _over_ceilings(problem, free)
        cause, cure = f"under the power ceilings of {listed(binding)}", "raise those ceilings"
    else:
        binding = _ceilings_at(problem, target_db + 0.02)
        cause, cure = (
            "at any power, as interference grows with it",
            "use more antennas or fewer users",
        )
        if problem.beta.any():
            cause = "at any power, as interference and quantisation noise grow with it"
            cure = "use more bits, more antennas or fewer users"
        if binding:
            cause += f"; before that, the power ceilings of {listed(binding)} bind"
    return InfeasibleError(
        f"{asked} cannot be met {cause}. The largest common target that works is "
        f"{target_db:.2f} dB: ask for that or less, or {cure}.",
        target_db,
        binding,
    )


def offering(error: InfeasibleError, target_db: float) -> InfeasibleError:
    """The same refusal, for a caller who knows better than the model which target works."""
    message = str(error).replace(f"is {error.max_target_db:.2f} dB:", f"is {target_db:.2f} dB:")
    return InfeasibleError(message, target_db, error.binding)


def _ceilings_at(problem: Problem, target_db: float) -> tuple[str, ...]:
    if not (problem.limits_users or problem.limits_antennas):
        return ()
    problem = problem.at(target_db)
    free = least_power(problem.network, problem.target)
    return () if free is None else _over_ceilings(problem, free)


def _over_ceilings(problem: Problem, free: Optimum) -> tuple[str, ...]:
    """The users that need more than their ceilings, and the antennas that no beams can relieve."""
    binding = problem.binding_users(problem.user_load(free.power_mw))
    load: Real = least_peak_load(problem, free) if problem.limits_antennas else np.zeros((1, 1))
    return binding + problem.binding_antennas(load / max(load.max(), 1))


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
