"""The largest common target, and why a higher one fails."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from testbed._text import listed_words
from testbed.errors import InfeasibleError, InputError
from testbed.model.arrays import Real, db
from testbed.solver.antennas import least_peak_load
from testbed.solver.newton import MAX_TARGET_DB, MIN_TARGET_DB, least_power, limit_db
from testbed.solver.power import largest_fitting_db
from testbed.solver.problem import Design, Problem

MET_WITHIN_DB = 0.001
_MAX_DESCENTS = 8
_MOST_NAMED = 6


def _common_limit_db(problem: Problem) -> float:
    """Return the largest common target under the ceilings, or inf if nothing limits it."""
    best_db = limit_db(problem.network) - 0.001
    for limited, of_users in ((problem.limits_users, True), (problem.limits_antennas, False)):
        if limited:
            load = partial(_peak_load, problem, of_users=of_users)
            best_db = largest_fitting_db(load, min(best_db, MAX_TARGET_DB))
    return _round_down(best_db) if best_db < math.inf else best_db


def _peak_load(problem: Problem, target_db: float, *, of_users: bool) -> float:
    """Return the least possible peak of power over ceiling, among the users or the antennas."""
    problem = problem.at(target_db)
    if (uplink := least_power(problem.network, problem.target)) is None:
        return math.inf
    if of_users:
        return float(problem.user_load(uplink.power_mw).max())
    return float(least_peak_load(problem, uplink, rough=True).max())


def _round_down(target_db: float) -> float:
    """Round a limit down to 0.01 dB, and never onto the limit itself."""
    return math.floor(100 * target_db - 0.1) / 100


def largest_target_db(problem: Problem) -> float:
    """Return the largest common target under the ceilings, to 0.01 dB; raise if there is none."""
    target_db = _common_limit_db(problem)
    if target_db == math.inf:
        raise InputError(
            "target_db max has no answer: these stations can cancel all interference, and no "
            "ceiling stops the power. Give a power ceiling, a bit depth or a target."
        )
    return target_db


def largest_reached(
    method: Callable[[Problem], Design | None], problem: Problem, limit_db: float
) -> tuple[float, Design]:
    """Return the largest common target that a method meets, to 0.01 dB, and its design.

    A baseline's is under the network's `limit_db`. If the method meets no target at all, this
    returns its last attempt.
    """

    def attempt(target_db: float) -> tuple[Design, float]:
        design = method(problem.at(target_db))
        if design is None:
            raise infeasible(problem.at(target_db))
        up, down = design.couplings(problem.network)
        worst = np.minimum(up.sinr(design.uplink_power_mw), down.sinr(design.downlink_power_mw))
        return design, float(db(worst).min()) + MET_WITHIN_DB

    low_db = high_db = limit_db
    best, reached_db = attempt(low_db)
    for _ in range(_MAX_DESCENTS):
        if not MIN_TARGET_DB < reached_db < low_db:
            break
        low_db, high_db = _round_down(reached_db), low_db
        best, reached_db = attempt(low_db)
    if reached_db < low_db:
        return low_db, best
    # Beams made for too high a target understate the method, so look upward again.
    trial_db = round(low_db + 0.01, 2)
    while low_db < trial_db < high_db:
        design, reached_db = attempt(trial_db)
        if reached_db >= trial_db:
            low_db, best = trial_db, design
        else:
            high_db = trial_db
        trial_db = round((low_db + high_db) / 2, 2)
    return low_db, best


def infeasible(problem: Problem) -> InfeasibleError:
    """Return the error that says why the targets fail, and what would work."""
    target_db = _common_limit_db(problem)
    asked_db = problem.flat_target_db
    low, high = asked_db.min(), asked_db.max()
    asked = f"a target of {low:g} dB" if low == high else f"targets of {low:g} to {high:g} dB"
    if (binding := _over_ceilings(problem)) is not None:
        cause = f"under the power ceilings of {listed_words(binding, _MOST_NAMED)}"
        cure = "raise those ceilings"
    else:
        binding = ()
        if problem.limits_users or problem.limits_antennas:
            binding = _over_ceilings(problem.at(target_db + 0.02)) or ()
        cause = "at any power, as interference grows with it"
        cure = "use more antennas or fewer users"
        if problem.beta.any():
            cause = "at any power, as interference and quantisation noise grow with it"
            cure = "use more bits, more antennas or fewer users"
        if binding:
            cause += (
                f"; before that, the power ceilings of {listed_words(binding, _MOST_NAMED)} bind"
            )
    return InfeasibleError(
        f"{asked} cannot be met {cause}. The largest common target that works is "
        f"{target_db:.2f} dB: ask for that or less, or {cure}.",
        target_db,
        binding,
    )


def offering(error: InfeasibleError, target_db: float) -> InfeasibleError:
    """Return the same error with another largest target, for a caller who knows a better one."""
    message = str(error).replace(f"is {error.max_target_db:.2f} dB:", f"is {target_db:.2f} dB:")
    return InfeasibleError(message, target_db, error.binding)


def _over_ceilings(problem: Problem) -> tuple[str, ...] | None:
    """Name the users and antennas that no beams keep under their ceilings.

    Return None if the targets cannot be met at any power.
    """
    if (free := least_power(problem.network, problem.target)) is None:
        return None
    binding = problem.binding_users(problem.user_load(free.power_mw))
    load: Real = least_peak_load(problem, free) if problem.limits_antennas else np.zeros((1, 1))
    return binding + problem.binding_antennas(load / max(load.max(), 1))
