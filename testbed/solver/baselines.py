"""The baselines: simpler beams than the optimum, with the best power control for those beams.

When a baseline cannot reach the targets, they are all lowered by the same number of dB until its
powers are finite and under the ceilings. The design for those lower targets is its result.
"""

import math
from collections.abc import Callable

import numpy as np

from testbed.model.arrays import Complex, Real
from testbed.solver.mmse import mmse_beams
from testbed.solver.model import ROUNDING_BETA, Coupling, Network, squared, unit_norm
from testbed.solver.power import exact_powers, largest_fitting_db, spectral_radius, toward_perron
from testbed.solver.problem import Design, Problem

# With no ceiling, a method that diverges stops this far under its limit.
_SHORT_OF_LIMIT_DB = 0.01
_MAX_STEPS = 300


def mrt(problem: Problem) -> Design:
    """Match each beam to its user's channel: f = h / ‖h‖."""
    return with_power_control(problem, unit_norm(problem.network.own))


def zero_forcing(problem: Problem) -> Design:
    """Null every other user at each station, by the pseudo-inverse of its channel.

    A station with too few antennas nulls its own users, and then the strongest of the others.
    """
    network, topology = problem.network, problem.network.topology
    beams = np.zeros_like(network.own)
    for cell, antennas in enumerate(topology.antennas_per_cell):
        H, users = network.effective[..., cell, :antennas, :], topology.users_per_cell[cell]
        strength = squared(H).sum(axis=-2, keepdims=True)
        strength[..., topology.users_of(cell)] = np.inf
        chosen = np.argsort(-strength, kind="stable")[..., : max(antennas, users)]
        inverse = np.linalg.pinv(unit_norm(np.take_along_axis(H, chosen, -1)))
        beams[..., cell, :antennas, :users] = inverse[..., :users, :].conj().mT
    return with_power_control(problem, unit_norm(beams))


def q_percell(problem: Problem) -> Design:
    """Design each station's beams from its own users' channels and the others' received power."""
    network, target = problem.network, problem.target
    power_mw: Real = target / network.best_signal
    steps = 0
    while steps < _MAX_STEPS:
        steps += 1
        beams = _percell_beams(network, power_mw, noise=1.0)
        exact = exact_powers(Coupling.of(network, beams), target)
        if exact is None:
            beams, more = _percell_without_noise(network, target, power_mw)
            steps += more
            exact = exact_powers(Coupling.of(network, beams), target)
            if exact is None:
                break
        elif abs(exact / power_mw - 1).max() < 1e-7:
            break
        # These beams are not the best ones, so full steps can cycle.
        power_mw = exact if steps < 12 else np.sqrt(exact * power_mw)
    return with_power_control(problem, beams, steps)


def _percell_beams(network: Network, power_mw: Real, noise: float) -> Complex:
    """Return MMSE beams that treat other cells' users as noise, uncorrelated between antennas."""
    all_mw = power_mw[..., None, :]
    own_mw = network.selector.real.sum(axis=2) * all_mw
    others = (squared(network.effective) @ (all_mw - own_mw)[..., None])[..., 0]
    return mmse_beams(network, own_mw, noise + others + network.distortion @ power_mw.ravel())


def _percell_without_noise(network: Network, target: Real, power_mw: Real) -> tuple[Complex, int]:
    """Follow the beams as the powers grow without bound, until they suffice or stop improving."""
    network = network.with_beta(np.maximum(network.beta, ROUNDING_BETA))
    radii = [math.inf, math.inf]
    for _ in range(40):
        beams = _percell_beams(network, power_mw, noise=0.0)
        coupling = Coupling.of(network, beams)
        radii.append(spectral_radius(coupling, target, power_mw, enough=1))
        if radii[-1] < 1 or max(radii[-3:]) - min(radii[-3:]) < 1e-3 * (radii[-1] - 1):
            break
        moved = toward_perron(coupling, target, radii[-1], power_mw)
        power_mw = moved if len(radii) < 10 else np.sqrt(moved * power_mw)
    return beams, len(radii) - 2


def with_power_control(problem: Problem, beams: Complex, steps: int = 1) -> Design:
    """Return the design with the least powers for these unit-norm beams, in each direction."""
    coupling, target = Coupling.of(problem.network, beams), problem.target
    upper_db = 0.0
    diverged = exact_powers(coupling, target) is None
    if diverged:
        upper_db = -10 * math.log10(spectral_radius(coupling, target)) - _SHORT_OF_LIMIT_DB
    uplink_mw = _fitting_powers(coupling, target, upper_db, problem.user_load)
    downlink_mw = _fitting_powers(
        coupling.downlink, target, upper_db, lambda power_mw: problem.antenna_load(beams, power_mw)
    )
    return Design(beams, uplink_mw, beams, downlink_mw, steps, diverged, coupling)


def _fitting_powers(
    coupling: Coupling, target: Real, upper_db: float, load: Callable[[Real], Real]
) -> Real:
    """Return the powers for the targets shifted by up to `upper_db`, as far as the load allows."""
    tried: dict[float, Real] = {}

    def load_at(shift_db: float) -> float:
        power_mw = exact_powers(coupling, target * 10 ** (shift_db / 10))
        if power_mw is None:
            return math.inf
        tried[shift_db] = power_mw
        return float(load(power_mw).max())

    return tried[largest_fitting_db(load_at, upper_db)]
