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
    """Return the least uplink powers with λ s / (M λ + 1) = γ, or None if provably there are none.

    Newton's method alternates the best beams for the powers and the exact powers for the beams.
    `target` is the linear γ, (…, all users). `noise` is (cells, antennas), and 1 by default.
    `start` holds the beams of a similar problem.
    """
    power_mw: Real = target / network.best_signal
    steps, was_feasible = 0, False
    beams = best_beams(network, power_mw) if start is None else start
    while steps < _MAX_STEPS:
        steps += 1
        coupling = Coupling.of(network, beams)
        beam_noise = None
        if noise is not None:
            beam_noise = network.flat((noise[:, None, :] @ squared(beams))[..., 0, :])
        exact = exact_powers(coupling, target, beam_noise)
        if exact is None:
            radius, beams, taken = _least_radius(network, target, power_mw, until_feasible=True)
            if radius >= 1 - 1e-9:
                return None
            steps, was_feasible = steps + taken, False
            continue
        # From the first feasible beams on, every power only falls.
        if was_feasible and min((exact / power_mw).ravel().tolist()) > 1 - _TOLERANCE:
            return Optimum(beams, coupling, exact, steps)
        power_mw, was_feasible = exact, True
        beams = best_beams(network, power_mw, 1.0 if noise is None else noise)
    raise _out_of_steps()


def limit_db(network: Network) -> float:
    """Return the supremum of common targets, from below and to 0.001 dB, or inf if unbounded."""
    ones = np.ones_like(network.best_signal)
    radius = _least_radius(network, ones, 1 / network.best_signal, until_feasible=False)[0]
    return -10 * math.log10(radius) if radius > 10 ** (-MAX_TARGET_DB / 10) else math.inf


def _least_radius(
    network: Network, target: Real, power_mw: Real, until_feasible: bool
) -> tuple[float, Complex, int]:
    """Lower ρ(diag(γ/s) M) by changing the beams, and return ρ, the beams and the steps taken.

    The targets can be met exactly when ρ < 1. With `until_feasible`, the search stops as soon as
    ρ is under 1 or provably never will be. Otherwise it stops at the least ρ.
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
        # The proof has a margin of 1e-7, so it is not tried while ρ is near 1 and still falling.
        falling = until_feasible and radius < min(previous * (1 - 1e-12), 1 + 1e-6)
        if not falling and _proves_infeasible(network, target / bound, power_mw, coupling):
            return radius, beams, step
        power_mw, previous = toward_perron(coupling, target, radius, power_mw), radius
    raise _out_of_steps()


def _proves_infeasible(network: Network, target: Real, power_mw: Real, coupling: Coupling) -> bool:
    """Return whether some set of users all fail to exceed their targets in the best conditions.

    Those conditions are no noise, the best beams, and silence from every other user.
    """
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
