"""Power control for fixed beams. `target` is the linear SINR γ, (…, all users)."""

import math
from collections.abc import Callable

import numpy as np

from testbed.errors import ConvergenceError
from testbed.model.arrays import Real
from testbed.model.network import Topology
from testbed.solver.model import Coupling, beyond_precision

_TOLERANCE_DB = 0.002
_RADIUS_TOLERANCE = 1e-10
_RADIUS_STEPS = 200


def exact_powers(coupling: Coupling, target: Real, noise: Real | None = None) -> Real | None:
    """Solve λ = (γ / s) (M λ + noise) for the powers in mW. Return None if no λ is positive.

    These powers meet every target with equality. `noise` is what each beam collects, 1 by default.
    """
    alone = target / coupling.signal
    return _positive_solution(coupling, alone, alone if noise is None else alone * noise)


def _positive_solution(coupling: Coupling, gain: Real, constant: Real) -> Real | None:
    """Solve x = gain · M x + constant. Return None unless x > 0, which means ρ(gain · M) < 1."""
    # Powers span many decades. Solving for their ratio to a guess keeps the small ones exact.
    guess = constant + gain * coupling.interference(constant)
    for _ in range(4):
        ratio = coupling.balance(gain, constant, guess)
        if ratio is None or not math.isfinite(sum(values := ratio.ravel().tolist())):
            return None
        least, most = min(values), max(values)
        if least > 0 and most < 1e4 * least:
            return guess * ratio
        largest = max(most, -least)
        if largest < 1e4 * abs(ratio).min():
            return None
        guess = guess * np.maximum(abs(ratio), 1e-16 * largest)
    return guess if least > 0 else None


def spectral_radius(
    coupling: Coupling, target: Real, near_mw: Real | None = None, enough: float = 0.0
) -> float:
    """Return the spectral radius ρ of diag(γ/s) M. The beams reach targets γ/x exactly if x > ρ.

    In wideband, ρ is approached from above, starting at the powers `near_mw`, and the search stops
    early once ρ is under `enough`.
    """
    gain = target / coupling.signal
    if gain.ndim == 1:
        return float(abs(np.linalg.eigvals(gain[:, None] * coupling.leakage)).max())
    # Noda's inverse iteration. Any positive x has min(Ax / x) ≤ ρ ≤ max(Ax / x).
    power_mw = gain if near_mw is None else near_mw
    growth = gain * coupling.interference(power_mw) / power_mw
    low, high = max(float(growth.min()), 1e-100), float(growth.max())
    for step in range(1, _RADIUS_STEPS):
        if high < enough or high * (1 - 2 * _RADIUS_TOLERANCE) <= low:
            return high
        # Far from the answer the iteration can be slow, so every third step bisects.
        trial = high * (1 - _RADIUS_TOLERANCE) if step % 3 else math.sqrt(low * high)
        if (moved := _positive_solution(coupling, gain / trial, power_mw)) is None:
            low = trial
        else:
            growth = trial * (1 - power_mw / moved)
            low, high = max(low, float(growth.min())), float(growth.max())
            power_mw = np.maximum(moved / moved.max(), 1e-100)
    raise beyond_precision()


def toward_perron(coupling: Coupling, target: Real, radius: float, power_mw: Real) -> Real:
    """Take a step of inverse iteration toward the Perron vector of diag(γ/s) M, with a peak of 1.

    Unlike an eigenvector, it stays positive when some cells do not hear the others.
    """
    gain = target / coupling.signal
    for margin in (1e-7, 1e-5, 1e-3, 1e-1, 1):
        moved = _positive_solution(coupling, gain / (radius * (1 + margin)), power_mw)
        if moved is not None:
            return np.asarray(np.maximum(moved / moved.max(), 1e-100))
    raise beyond_precision()


def under_ceilings(topology: Topology, power_mw: Real, load: Real) -> Real:
    """Return downlink powers with each station turned down until no antenna's load is over 1.

    `load` is each antenna's power over its ceiling, (cells, antennas).
    """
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
    """Return the target at which the line through two points (1/target, 1/load) has a load of 1.

    For a single user that line is exact. NaN means that it crosses at no positive target.
    """
    (x0, y0), (x1, y1) = history[0], history[-1]
    crossing = x1 + (1 - y1) * (x1 - x0) / (y1 - y0) if y1 != y0 else 0
    return -10 * math.log10(crossing) if crossing > 0 else math.nan
