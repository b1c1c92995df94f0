"""The least uplink powers without ceilings, or a proof that there are none."""

import math
from dataclasses import dataclass

import numpy as np

from testbed.errors import ConvergenceError
from testbed.model.arrays import Complex, Real
from testbed.solver.mmse import best_beams
from testbed.solver.model import ROUNDING_BETA, Coupling, Network, squared
from testbed.solver.power import exact_powers, spectral_radius, toward_perron

_MAX_STEPS = 200
# A step's change is the error of the step before; the powers' own error is about its square.
_TOLERANCE = 1e-6
MIN_TARGET_DB, MAX_TARGET_DB = -250.0, 100.0


@dataclass(frozen=True, eq=False)
class Optimum:
    """The least uplink powers, with their unit-norm beams and the steps that found them."""

    beams: Complex
    coupling: Coupling
    power_mw: Real
    steps: int


def least_power(
    network: Network, target: Real, noise: Real | None = None, start: Complex | None = None
) -> Optimum | None:
    """Return the least uplink powers, or None if the targets are proved infeasible.

    Newton's method alternates the best beams for the powers and the exact powers for the beams.
    `noise` is (cells, antennas), 1 by default; `start` is beams from a problem nearby.
    """
    power_mw: Real = target / network.best_signal
    steps, settled = 0, False
    beams = best_beams(network, power_mw) if start is None else start
    while steps < _MAX_STEPS:
        steps += 1
        coupling = Coupling.of(network, beams)
        collected = None
        if noise is not None:
            collected = network.flat((noise[:, None, :] @ squared(beams))[..., 0, :])
        exact = exact_powers(coupling, target, collected)
        if exact is None:
            radius, beams, more = _least_radius(network, target, power_mw, until_feasible=True)
            if radius >= 1 - 1e-9:
                return None
            steps, settled = steps + more, False
            continue
        # From the first feasible beams on, every power only falls.
        if settled and min((exact / power_mw).ravel().tolist()) > 1 - _TOLERANCE:
            return Optimum(beams, coupling, exact, steps)
        power_mw, settled = exact, True
        beams = best_beams(network, power_mw, 1.0 if noise is None else noise)
    raise _out_of_steps()


def limit_db(network: Network) -> float:
    """Return the supremum of common targets, from below and to 0.001 dB; inf if there is none."""
    ones = np.ones_like(network.best_signal)
    radius = _least_radius(network, ones, 1 / network.best_signal, until_feasible=False)[0]
    return -10 * math.log10(radius) if radius > 10 ** (-MAX_TARGET_DB / 10) else math.inf


def _least_radius(
    network: Network, target: Real, power_mw: Real, until_feasible: bool
) -> tuple[float, Complex, int]:
    """Lower the spectral radius of diag(γ/s) M over the beams; the targets need it under 1.

    Stops once it is, or once it provably never will be; or else at its least value.
    """
    network = network.with_beta(np.maximum(network.beta, ROUNDING_BETA))
    enough = 1 - 1e-9 if until_feasible else 10 ** (-MAX_TARGET_DB / 10)
    previous = math.inf
    for step in range(1, _MAX_STEPS):
        beams = best_beams(network, power_mw, noise=0.0)
        coupling = Coupling.of(network, beams)
        radius = spectral_radius(coupling, target, power_mw, enough)
        if radius < enough:
            return radius, beams, step
        bound = 1 - 1e-7 if until_feasible else radius * (1 - 2e-4)
        # A mere 1e-7 short of proof is left to the iteration for as long as that still gains.
        gaining = until_feasible and radius < min(previous * (1 - 1e-12), 1 + 1e-6)
        if not gaining and _never_under(network, target / bound, power_mw, coupling):
            return radius, beams, step
        power_mw, previous = toward_perron(coupling, target, radius, power_mw), radius
    raise _out_of_steps()


def _never_under(network: Network, target: Real, power_mw: Real, coupling: Coupling) -> bool:
    """The proof of infeasibility: some users who, with no noise, the others silent and their best
    beams, all fail to exceed their targets."""
    while True:
        needed = target * coupling.interference(power_mw)
        failing = (power_mw > 0) & (needed >= power_mw * coupling.signal)
        if not failing.any() or np.array_equal(failing, power_mw > 0):
            return bool(failing.any())
        power_mw = power_mw * failing
        coupling = Coupling.of(network, best_beams(network, power_mw, noise=0.0))


def _out_of_steps() -> ConvergenceError:
    return ConvergenceError(
        f"the solver did not settle in {_MAX_STEPS} steps, which proves nothing about the targets. "
        "They may lie within rounding of the limit: move them by 0.01 dB."
    )
