"""The least-power design under the ceilings."""

from testbed.errors import ConvergenceError
from testbed.solver.antennas import under_antenna_ceilings
from testbed.solver.newton import Optimum, least_power
from testbed.solver.power import exact_powers
from testbed.solver.problem import Problem
from testbed.solver.solution import Design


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
