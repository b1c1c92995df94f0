"""The largest common target that one method reaches, which for a baseline is not the network's."""

from collections.abc import Callable

import numpy as np

from testbed.solver.limits import infeasible, round_down
from testbed.solver.model import Coupling, decibels
from testbed.solver.newton import MIN_TARGET_DB
from testbed.solver.problem import Problem
from testbed.solver.solution import Design

MET_WITHIN_DB = 0.001
_MAX_DESCENTS = 8


def largest_reached(
    method: Callable[[Problem], Design | None], problem: Problem, limit_db: float
) -> tuple[float, Design]:
    """The target, to 0.01 dB, and its design. A method that meets none gives its last attempt."""

    def attempt(target_db: float) -> tuple[Design, float]:
        design = method(problem.at(target_db))
        if design is None:
            raise infeasible(problem.at(target_db))
        up = Coupling.of(problem.network, design.uplink_beams).sinr(design.uplink_power_mw)
        down = Coupling.of(problem.network, design.downlink_beams).downlink
        worst = np.minimum(up, down.sinr(design.downlink_power_mw))
        return design, float(decibels(worst).min()) + MET_WITHIN_DB

    low_db = high_db = limit_db
    best, reached_db = attempt(low_db)
    for _ in range(_MAX_DESCENTS):
        if not MIN_TARGET_DB < reached_db < low_db:
            break
        low_db, high_db = round_down(reached_db), low_db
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
