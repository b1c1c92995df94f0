"""Power control for fixed beams. `target` is a linear SINR per user."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgesv

from testbed.errors import ConvergenceError
from testbed.model.arrays import Complex, Real
from testbed.model.network import Topology
from testbed.solver.model import Coupling, antenna_power

_TOLERANCE_DB = 0.002


def exact_powers(coupling: Coupling, target: Real) -> Real | None:
    """Return the mW that meet every target with equality, or None if these beams cannot."""
    alone = target / coupling.signal
    return _positive_solution(alone[:, None] * coupling.leakage, alone)


def _positive_solution(matrix: Real, constant: Real) -> Real | None:
    """x = matrix x + constant. It is positive exactly when the spectral radius is under 1."""
    # Powers span many decades. Solving for their ratio to a guess keeps the small ones exact.
    guess = constant + matrix @ constant
    for _ in range(4):
        system = np.multiply(matrix, guess / guess[:, None], order="C")
        system.ravel()[:: len(guess) + 1] -= 1
        ratio, singular = dgesv(system, -constant / guess)[2:]
        values = ratio.tolist()
        if singular or not math.isfinite(sum(values)):
            return None
        largest = max(map(abs, values))
        if largest < 1e4 * min(map(abs, values)):
            return np.asarray(guess * ratio) if min(values) > 0 else None
        guess = guess * np.maximum(abs(ratio), 1e-16 * largest)
    return guess if min(values) > 0 else None


def spectral_radius(coupling: Coupling, target: Real) -> float:
    """Return ρ of diag(γ/s) M. These beams reach the targets γ/x exactly when x > ρ."""
    matrix = (target / coupling.signal)[:, None] * coupling.leakage
    return float(abs(np.linalg.eigvals(matrix)).max())


def toward_perron(coupling: Coupling, target: Real, radius: float, power_mw: Real) -> Real:
    """Take a step of inverse iteration toward the Perron vector of diag(γ/s) M, with a peak of 1.

    Unlike an eigenvector, it stays positive when some cells do not hear the others.
    """
    matrix = (target / coupling.signal)[:, None] * coupling.leakage
    for margin in (1e-7, 1e-5, 1e-3, 1e-1, 1):
        moved = _positive_solution(matrix / (radius * (1 + margin)), power_mw)
        if moved is not None:
            return np.asarray(np.maximum(moved / moved.max(), 1e-100))
    raise ConvergenceError("the channel's gains span more than double precision can hold.")


def under_ceilings(topology: Topology, beams: Complex, power_mw: Real, ceiling_mw: Real) -> Real:
    """Return downlink powers with each station turned down until no antenna is over its ceiling."""
    load = antenna_power(topology, beams, power_mw) / ceiling_mw
    return np.asarray(power_mw / np.maximum(load.max(axis=1), 1)[topology.serving_cell])


def largest_fitting_db(load: Callable[[float], float], upper_db: float) -> float:
    """Return the largest target up to `upper_db` whose load (peak power over ceiling) is at most 1.

    Power grows at least in proportion to the target, so any load brackets the answer. A load
    may be too high by 5 % of its value in dB. The answer is one of the targets that were tried.
    """
    low_db, high_db, trial_db = -math.inf, upper_db, upper_db
    history: list[tuple[float, float]] = []
    for step in range(100):
        peak = max(load(trial_db), 1e-300)
        if peak <= 1:
            high_db = min(high_db, trial_db - 10.5 * math.log10(peak))
            if high_db - trial_db <= _TOLERANCE_DB:
                return trial_db
            low_db = trial_db
        else:
            high_db = trial_db
            low_db = max(low_db, trial_db - 10 * math.log10(peak) - _TOLERANCE_DB / 4)
        history.append((10 ** (-trial_db / 10), 1 / peak))
        if high_db - low_db <= _TOLERANCE_DB:
            trial_db = low_db
        elif low_db == -math.inf:
            trial_db = high_db - 2.0**step / 100
        else:
            guess_db = _secant_db(history[-2:]) if step % 4 < 3 else math.nan
            if not low_db - _TOLERANCE_DB <= guess_db <= high_db + _TOLERANCE_DB:
                guess_db = (low_db + high_db) / 2
            trial_db = min(max(guess_db, low_db + _TOLERANCE_DB / 2), high_db - _TOLERANCE_DB / 2)
    raise ConvergenceError("the search for the largest target did not settle: give a target.")


def _secant_db(history: list[tuple[float, float]]) -> float:
    """Where the load reaches 1. For one user, 1/load is linear in 1/target."""
    (x0, y0), (x1, y1) = history[0], history[-1]
    crossing = x1 + (1 - y1) * (x1 - x0) / (y1 - y0) if y1 != y0 else 0
    return -10 * math.log10(crossing) if crossing > 0 else math.nan
