"""The least-power design under the ceilings, by Newton's method or by the paper's iteration."""

from testbed.errors import ConvergenceError
from testbed.model.arrays import Complex, Real
from testbed.solver.antennas import least_peak_power, under_antenna_ceilings
from testbed.solver.mmse import best_beams
from testbed.solver.model import Coupling
from testbed.solver.newton import Optimum, least_power
from testbed.solver.power import exact_powers
from testbed.solver.problem import Design, Problem

_MAX_STEPS = 100_000
_TOLERANCE = 1e-7


def optimal(problem: Problem) -> Design | None:
    """Return the least-power design, or None if the targets are proved infeasible."""
    return _with_downlink(problem, least_power(problem.network, problem.target))


def q_icomp(problem: Problem) -> Design | None:
    """Return the optimal design by the paper's iteration, λ ← 1 / (α (1 + 1/γ) hᴴ K⁻¹ h)."""
    network, target = problem.network, problem.target
    # On infeasible targets the iteration only grows for ever, so ask for the proof first.
    if least_power(network, target) is None:
        return None
    power_mw = target / network.best_signal
    for step in range(1, _MAX_STEPS + 1):
        beams = best_beams(network, power_mw)
        coupling = Coupling.of(network, beams)
        sinr = coupling.sinr(power_mw)
        if abs(sinr / target - 1).max() < _TOLERANCE:
            exact = exact_powers(coupling, target)
            if exact is not None:
                return _with_downlink(problem, Optimum(beams, coupling, exact, step))
        # The paper's update, since α λ hᴴ K⁻¹ h = SINR / (1 + SINR).
        power_mw = power_mw * (1 + 1 / sinr) / (1 + 1 / target)
    raise ConvergenceError(
        f"q-icomp did not settle in {_MAX_STEPS} steps, although the targets can be met: it slows "
        "down at high targets and near the limit. The method optimal gives the same answer."
    )


def _with_downlink(problem: Problem, uplink: Optimum | None) -> Design | None:
    """Complete an uplink optimum by duality, and hold both directions to their ceilings."""
    # The optimum is the least power of every user at once, so no user can trade with another.
    if uplink is None or (problem.limits_users and problem.user_load(uplink.power_mw).max() > 1):
        return None
    power_mw = exact_powers(uplink.coupling.downlink, problem.target)
    if power_mw is None:
        raise ConvergenceError("the targets lie within rounding of the limit: lower them 0.01 dB.")
    downlink: tuple[Complex, Real, int] | None = uplink.beams, power_mw, 0
    if problem.objective == "peak":
        downlink = least_peak_power(problem, uplink)
    elif problem.limits_antennas and problem.antenna_load(uplink.beams, power_mw).max() > 1:
        downlink = under_antenna_ceilings(problem, uplink)
    if downlink is None:
        return None
    beams, power_mw, steps = downlink
    steps += uplink.steps
    return Design(uplink.beams, uplink.power_mw, beams, power_mw, steps, coupling=uplink.coupling)
