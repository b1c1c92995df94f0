"""The downlink under per-antenna ceilings or with the least peak, solved exactly through its dual.

Pricing antenna n's power at q_n gives the same problem as an uplink with noise q_n on that antenna.
Its least total φ(q) is concave and homogeneous, and its gradient is the antennas' powers a. With
ceilings P:

    least total power  = max over μ ≥ 0 of φ(1 + μ) − μ·P
    least peak of a/P  = max over q ≥ 0 of φ(q) / q·P

Every q therefore gives a bound, and beams that meet the targets. An interior-point method on the
prices closes the gap between the two. It starts from `free`, the uplink optimum with no ceilings.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from testbed.errors import ConvergenceError, InputError
from testbed.model.arrays import Complex, Real
from testbed.solver.model import BandCoupling, antenna_power, padded, squared, unit_norm
from testbed.solver.newton import Optimum, least_power
from testbed.solver.power import exact_powers
from testbed.solver.problem import Problem

# The curvature is a matrix of all antennas by all antennas, made from one term for each antenna
# of a station, each pair of users and each subcarrier.
MAX_ANTENNAS = 4096
MAX_TERMS = 1 << 25
_MAX_STEPS = 200
_POWER_GAP = 1e-6
_ROUNDING = 3e-7
_PEAK_GAP = 2e-4


@dataclass(frozen=True, eq=False)
class _Point:
    """The least-cost beams and downlink powers at one set of prices q."""

    price: Real  # (all antennas,), station by station and without padding
    uplink: Optimum
    power_mw: Real
    antenna_mw: Real  # (all antennas,)
    cost: float  # φ at this price


def under_antenna_ceilings(problem: Problem, free: Optimum) -> tuple[Complex, Real, int] | None:
    """Return the beams, powers and steps of the least total power, or None if infeasible."""
    ceiling_mw = _finite_ceilings(problem, free)
    for step, point in enumerate(_ascend(problem, free, ceiling_mw, least_peak=False), 1):
        if point.cost > np.vdot(point.price, ceiling_mw):
            return None
        total_mw = point.antenna_mw.sum()
        gap_mw = np.vdot(point.price - 1, ceiling_mw - point.antenna_mw)
        peak = (point.antenna_mw / ceiling_mw).max()
        if peak <= 1 + _ROUNDING and gap_mw <= _POWER_GAP * total_mw:
            return point.uplink.beams, point.power_mw / max(1, peak * (1 + 1e-12)), step
    raise _out_of_steps()


def least_peak_power(problem: Problem, free: Optimum) -> tuple[Complex, Real, int] | None:
    """Return the beams, powers and steps of the least peak antenna power, or None if infeasible.

    The least peak is the lowest cap t for which the ceilings min(t, P) can be met. The best prices
    for one cap prove that a higher one is necessary, until the cap is the answer (Dinkelbach's
    method).
    """
    ceiling_mw = problem.max_antenna_power_mw[problem.network.topology.antenna_mask]
    cap_mw, steps = min(ceiling_mw.min(), _total_mw(problem, free) / ceiling_mw.size), 0
    while steps < 5 * _MAX_STEPS:
        capped_mw = np.minimum(ceiling_mw, cap_mw)
        for point in _ascend(problem, free, capped_mw, least_peak=True):
            steps += 1
            cap_mw = max(cap_mw, _least_cap(point, ceiling_mw))
            if cap_mw == np.inf:
                return None
            if (point.antenna_mw / np.minimum(ceiling_mw, cap_mw)).max() <= 1 + _ROUNDING:
                over = max(1, (point.antenna_mw / ceiling_mw).max() * (1 + 1e-12))
                return point.uplink.beams, point.power_mw / over, steps
            # Once this cap is shown too low, and its prices can show little more, take the next.
            bound = point.cost / np.vdot(point.price, capped_mw)
            gap = (point.antenna_mw / capped_mw).max() / bound - 1
            settled = gap < max(0.1 * (bound - 1), _ROUNDING / 2)
            if settled and np.ptp(np.minimum(ceiling_mw, cap_mw) / capped_mw):
                break
        else:
            break
    raise _out_of_steps()


def _least_cap(point: _Point, ceiling_mw: Real) -> float:
    """Return the least t with q·min(t, P) ≥ φ(q): a lower bound on the peak. inf is infeasible."""
    order = np.argsort(ceiling_mw)
    price, ceiling_mw = point.price[order], ceiling_mw[order]
    if point.cost > np.vdot(price, ceiling_mw):
        return np.inf
    # For each n, the n lowest ceilings are in force and the other antennas are capped at t.
    spent = np.append(0, np.cumsum(price * ceiling_mw)[:-1])
    return float(((point.cost - spent) / np.cumsum(price[::-1])[::-1]).max())


def least_peak_load(problem: Problem, free: Optimum, rough: bool = False) -> Real:
    """Return each antenna's share of its ceiling, for the beams that make the largest share least.

    `rough` allows an excess of 2 % of the value in dB, which is enough to steer a search.
    """
    ceiling_mw = _finite_ceilings(problem, free)
    allowed = 0.02 if rough else 0.0
    for point in _ascend(problem, free, ceiling_mw, least_peak=True):
        load = point.antenna_mw / ceiling_mw
        bound = point.cost / np.vdot(point.price, ceiling_mw)
        if load.max() <= bound * (1 + max(_PEAK_GAP, allowed * abs(np.log(bound)))):
            return padded(problem.network.topology.antenna_mask, load)
    raise _out_of_steps()


def _finite_ceilings(problem: Problem, free: Optimum) -> Real:
    """Return the ceilings, (all antennas,), with inf replaced by 90 dB above any other power."""
    ceiling_mw = problem.max_antenna_power_mw[problem.network.topology.antenna_mask]
    limited = np.isfinite(ceiling_mw)
    return np.where(
        limited, ceiling_mw, 1e9 * max(_total_mw(problem, free), ceiling_mw[limited].max())
    )


def _total_mw(problem: Problem, uplink: Optimum) -> float:
    return float(problem.network.mean(uplink.power_mw).sum())


def _point_at(problem: Problem, price: Real, near: Optimum) -> _Point:
    network, mask = problem.network, problem.network.topology.antenna_mask
    uplink = least_power(network, problem.target, padded(mask, price, 1), near.beams)
    power_mw = None if uplink is None else exact_powers(uplink.coupling.downlink, problem.target)
    if uplink is None or power_mw is None:
        raise _out_of_steps()
    antenna_mw = antenna_power(network, uplink.beams, power_mw)[mask]
    return _Point(price, uplink, power_mw, antenna_mw, _total_mw(problem, uplink))


def _ascend(
    problem: Problem, free: Optimum, ceiling_mw: Real, least_peak: bool
) -> Iterator[_Point]:
    """Yield the point at each primal-dual Newton step on value(y) − Σy + barrier·Σ log y.

    The prices are μ = unit·y, so y is proportional to μP. The value is φ(1 + μ) over the total
    power without ceilings or, for the least peak, log φ(μ).
    """
    _check_size(problem)
    size, free_mw = ceiling_mw.size, _total_mw(problem, free)
    unit = (1.0 if least_peak else free_mw) / ceiling_mw
    base = 0.0 if least_peak else 1.0

    def evaluate(y: Real, near: Optimum) -> tuple[_Point, float]:
        point = _point_at(problem, base + unit * y, near)
        return point, np.log(point.cost) if least_peak else point.cost / free_mw

    barrier = 1 / size if least_peak else 0.1 / size
    y, slack = np.full(size, barrier), np.ones(size)
    point, value = evaluate(y, free)
    for _ in range(_MAX_STEPS):
        yield point
        scale = point.cost if least_peak else free_mw
        load = unit * point.antenna_mw / scale
        if abs(y * (1 - load) - barrier).mean() <= 0.5 * barrier:
            barrier = max(barrier / 10, 0.1 * _POWER_GAP / size)
        # Everything is scaled by y, so that the step is a relative change of each price.
        span = unit * y
        system = _curvature(problem, point)
        system *= np.outer(span, span / scale)
        if least_peak:
            system += np.outer(y * load, y * load)
        system.flat[:: size + 1] += y * slack
        gradient = y * (load - 1) + barrier
        change = _solve_positive(system, gradient)
        slack_change = barrier / y - slack - slack * change
        length = _longest_step(change)
        for _ in range(30):
            moved = y * (1 + length * change)
            trial, trial_value = evaluate(moved, point.uplink)
            gain = trial_value - value - (moved - y).sum() + barrier * np.log(moved / y).sum()
            if gain >= 0.01 * length * (gradient @ change) - 1e-11 * (1 + abs(value)):
                break
            length /= 2
        y, point, value = moved, trial, trial_value
        slack = slack + _longest_step(slack_change / slack) * slack_change
        slack = np.clip(slack, barrier / y / 1e4, barrier / y * 1e4)


def _check_size(problem: Problem) -> None:
    cells, antennas, users, *band = problem.network.H.shape
    terms = math.prod(band) * antennas * max(users * problem.target_db.size, cells * antennas)
    if cells * antennas > MAX_ANTENNAS:
        fault = f"{cells * antennas:,} antennas in all, and the limit is {MAX_ANTENNAS:,}"
    elif terms > MAX_TERMS:
        what = "all users²" if users * problem.target_db.size > cells * antennas else "all antennas"
        what += " × subcarriers" if band else ""
        fault = f"{terms:,} for a station's antennas × {what}, and the limit is {MAX_TERMS:,}"
    else:
        return
    task, cure = "under antenna ceilings", "Leave the ceilings out"
    if problem.objective == "peak":
        task, cure = "for the least peak", "Use the objective total"
    raise InputError(
        f"the network is too large to solve {task}: it has {fault}. {cure}, "
        "use a baseline such as zf, or choose a part with --slice."
    )


def _curvature(problem: Problem, point: _Point) -> Real:
    """Return −∇²φ(q), (all antennas, all antennas).

    A change dq moves the uplink powers by dλ = J dq, and station i's covariance by dK. With
    v_k = sqrt(p_k) f_k and Π_k the part of K⁻¹ that leaves h_k alone,
    −d²φ = 2 Σ_k (dK v_k)ᴴ Π_k (dK v_k), where dK v_k = diag(v_k) dq + E_k dλ.

    In wideband, each subcarrier has its own J and E, with the distortion held fixed. A change of
    the distortion acts as a further dq, which is accounted for at the end.
    """
    network, uplink, topology = problem.network, point.uplink, problem.network.topology
    H, beams, power_mw, coupling = network.effective, uplink.beams, uplink.power_mw, uplink.coupling
    count, mask = topology.users, topology.antenna_mask

    # K⁻¹ = Rᴴ R. Working with R keeps the result positive however strong the interference is.
    whiten = 1 / np.sqrt(padded(mask, point.price, 1) + network.distortion @ power_mw.ravel())
    left, values, _ = np.linalg.svd(whiten[..., None] * H * np.sqrt(power_mw)[..., None, None, :])
    damping = np.ones(H.shape[:-1])
    damping[..., : values.shape[-1]] = 1 / np.sqrt(1 + values**2)
    root = damping[..., None] * left.conj().mT * whiten[:, None, :]

    own = unit_norm(root @ network.own).mT  # (…, cells, users, antennas)
    v = beams.mT * network.by_cell(np.sqrt(point.power_mw))[..., None]
    heard = (v @ H.conj()) * (1 - network.selector.mT)
    by_power = (root @ H)[..., None, :, :] * heard[..., None, :]
    if not network.band:
        by_power += root[:, None] @ (v[..., None] * network.distortion[:, None])
    by_power -= own[..., None] * (own.conj()[..., None, :] @ by_power)
    along = (own.conj() @ root) * v

    direct = ((root.conj().mT @ root) * (v.conj().mT @ v) - along.conj().mT @ along).real
    through = root.conj().mT[..., None, :, :] @ by_power
    mixed = (v.conj()[..., None] * through).real.sum(axis=-3)[..., mask, :]
    flat = by_power.reshape(*network.band, -1, count)
    among_users = (flat.conj().mT @ flat).real

    collected = (squared(beams) @ network.selector.real.mT)[..., mask, :].mT
    blocks = coupling.block_response(problem.target / coupling.signal, power_mw)
    response = blocks @ collected

    size = len(point.price)
    half = (2 * mixed.mT + among_users @ response).reshape(-1, size).T @ response.reshape(-1, size)
    curvature: Real = (half + half.T) / math.prod(network.band)
    direct, first = network.mean(direct), 0
    for cell, length in enumerate(topology.antennas_per_cell):
        rows = slice(first, first := first + length)
        curvature[rows, rows] += 2 * direct[cell, :length, :length]
    if isinstance(coupling, BandCoupling):
        # Prices span many decades, so the loop is closed on relative changes of the diagonal.
        scale = whiten[mask][:, None] ** 2 / whiten[mask] ** 2
        loop = coupling.loop_gain(blocks)[np.ix_(mask.ravel(), mask.ravel())]
        closed = np.linalg.inv(np.eye(size) - loop * scale) / scale
        curvature = closed.T @ curvature @ closed
    return curvature


def _longest_step(change: Real) -> float:
    """Return the longest step, up to 1, that keeps 1 + step·change at 0.01 or more."""
    return 0.99 / max(0.99, float(-change.min()))


def _solve_positive(system: Real, right: Real) -> Real:
    """Solve by Cholesky's factorisation, with a ridge if rounding left the system indefinite."""
    for ridge in (0, *np.geomspace(1e-12, 1e6, 10)):
        system.flat[:: len(right) + 1] += ridge * abs(system.diagonal())
        try:
            factor = cho_factor(system.T, check_finite=False)
        except np.linalg.LinAlgError:
            continue
        return np.asarray(cho_solve(factor, right, check_finite=False))
    raise _out_of_steps()


def _out_of_steps() -> ConvergenceError:
    return ConvergenceError(
        "the solver did not settle on the antennas' powers, which proves nothing about the "
        "targets. They may lie within rounding of the limit: move them by 0.01 dB."
    )
