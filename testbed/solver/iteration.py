"""Q-iCoMP: the paper's fixed-point iteration."""

from testbed.errors import ConvergenceError
from testbed.solver.beams import best_beams
from testbed.solver.exact import with_downlink
from testbed.solver.model import Coupling
from testbed.solver.newton import Optimum, least_power
from testbed.solver.power import exact_powers
from testbed.solver.problem import Problem
from testbed.solver.solution import Design

_MAX_STEPS = 100_000
_TOLERANCE = 1e-7


def q_icomp(problem: Problem) -> Design | None:
    """λ ← 1 / (α (1 + 1/γ) hᴴ K⁻¹ h), until every SINR is within `_TOLERANCE` of its target."""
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
                return with_downlink(problem, Optimum(beams, coupling, exact, step))
        # The paper's update, since α λ hᴴ K⁻¹ h = SINR / (1 + SINR).
        power_mw = power_mw * (1 + 1 / sinr) / (1 + 1 / target)
    raise ConvergenceError(
        f"q-icomp did not settle in {_MAX_STEPS} steps, although the targets can be met: it slows "
        "down at high targets and near the limit. The method optimal gives the same answer."
    )
