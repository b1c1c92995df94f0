"""Gain and phase against the receive gain, and against the transmit attenuator.

No single signal level suits 70 dB of range. So the partner radio keeps its setting over a span of
18 dB at a time, and the last setting of one span is measured again as the first of the next. Every
capture has its own common phase, so only the phases between antennas can be measured.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from testbed.calibration.links import CalibrationLink, LinkResponse, best_link, borrowed_gains
from testbed.calibration.procedure import Finding, ProcedurePlan, rms_check, rounded
from testbed.control.gain_control import PILOT_DBFS
from testbed.control.rig import Rig
from testbed.model.arrays import DB_PER_NEPER, Real, rms
from testbed.model.calibration import ChainValues, Check, GainCurve, interpolate

_CHECKED_GAINS = 8
_SPAN_DB = 18.0
_MOST_MULTIPLE = 8  # the longest capture, as a multiple of the plan's symbols
_UNCERTAINTY_MARGIN = 4.0  # Captures aim at the plan's largest uncertainty divided by this.


@dataclass(frozen=True, eq=False)
class _Curve:
    """A sweep's result, (settings, antennas), relative to the highest setting.

    Phases are also relative to the first antenna.
    """

    setting_db: Real  # ascending
    gain_db: Real
    phase_deg: Real
    error: Real  # one antenna's own standard error, in nepers or radians


def measure_receivers(rig: Rig, plan: ProcedurePlan) -> Iterator[Finding]:
    """Sweep each radio's receive gain, and check the result by measuring some gains again."""
    for name in rig.gains:
        rig.say(f'Sweeping the receive gain of "{name}"')
        with borrowed_gains(rig):
            link = best_link(rig, name, sending=False)
            low, high = rig.gains[name].rx_gain_range_db[0], _highest_gain_db(link, plan)
            gains_db = np.arange(high, max(low, high - plan["span_db"]) - 0.5, -1).tolist()
            curve = _sweep_receiver(link, "receive", gains_db, plan)
            rig.say(f'Checking the receive gain of "{name}"')
            reached = np.linspace(high, curve.setting_db[0], _CHECKED_GAINS).round()
            again = _sweep_receiver(link, "receive-check", np.unique(reached)[::-1].tolist(), plan)
        yield _finding(name, curve, again, plan)


def measure_transmitters(rig: Rig, plan: ProcedurePlan) -> Iterator[Finding]:
    """Sweep each radio's attenuator, and check the result between its steps."""
    for name in rig.gains:
        board = rig.gains[name].radio.profile
        pair_db = 2 * board.tx_gain_step_db  # The check goes half-way between the sweep's steps.
        step_db = max(round(plan["step_db"] / pair_db), 1) * pair_db
        rig.say(f'Sweeping the attenuator of "{name}"')
        with borrowed_gains(rig):
            link, floor_db = best_link(rig, name, sending=True), board.min_tx_gain_db
            rig.gains.set_pilot(name, link.loudest_dbm)
            gains_db = np.arange(rig.gains[name].tx_gain_db, floor_db, -step_db).tolist()
            gains_db.append(floor_db)
            curve = _sweep_transmitter(link, "transmit", gains_db, plan)
            rig.say(f'Checking the attenuator of "{name}"')
            between_db = (curve.setting_db[:0:-2] - step_db / 2).clip(floor_db).tolist()
            again = _sweep_transmitter(link, "transmit-check", [gains_db[0], *between_db], plan)
        yield _finding(name, curve, again, plan)


def _sweep_gain(
    settings_db: Sequence[float],
    partner_setting_for: Callable[[float], float],
    measure: Callable[[float, float, int], LinkResponse],
    most_uncertainty_db: float,
) -> _Curve:
    """Step down through `settings_db` until the signal is too weak to measure.

    `partner_setting_for` gives the partner radio's setting that suits one of the tested radio's.
    `measure` takes both settings, and the capture's length as a multiple of the plan's symbols.
    """
    span_top_db, partner = settings_db[0], partner_setting_for(settings_db[0])
    multiple = _MOST_MULTIPLE
    point = anchor = measure(span_top_db, partner, multiple)
    antennas = len(anchor.response)
    rows = [(span_top_db, np.ones(antennas, complex), np.zeros(antennas))]
    _, anchor_response, anchor_variance = rows[0]
    for setting_db in settings_db[1:]:
        last_db = rows[-1][0]
        # Runs work at high gain and low power, where the signal is weakest and needs more time.
        shortfall = _uncertainty_db(point) * _UNCERTAINTY_MARGIN / most_uncertainty_db
        multiple = 2 ** math.ceil(math.log2(min(max(multiple * shortfall**2, 1), _MOST_MULTIPLE)))
        if span_top_db - setting_db > _SPAN_DB and partner_setting_for(last_db) > partner + 3:
            span_top_db, anchor_response, anchor_variance = rows[-1]
            partner = partner_setting_for(span_top_db)
            anchor = measure(span_top_db, partner, _MOST_MULTIPLE)
        point = measure(setting_db, partner, multiple)
        if _uncertainty_db(point) > most_uncertainty_db:
            break
        ratio, variance = point.over(anchor)
        rows.append((setting_db, anchor_response * ratio, anchor_variance + variance))
    reached, response, variance = map(np.array, zip(*rows, strict=True))
    phase = np.unwrap(np.angle(response * response[:, :1].conj()), axis=0)
    gain_db = np.log(np.abs(response)) * DB_PER_NEPER
    return _Curve(reached[::-1], gain_db[::-1], np.degrees(phase)[::-1], np.sqrt(variance)[::-1])


def _uncertainty_db(point: LinkResponse) -> float:
    return float(rms(np.sqrt(point.variance)) * DB_PER_NEPER)


def _measure_at(
    link: CalibrationLink,
    purpose: str,
    plan: ProcedurePlan,
    gain_db: float,
    power_dbm: float,
    multiple: int,
) -> LinkResponse:
    link.rig.gains.set_rx_gain(link.receiver, gain_db)
    link.rig.gains.set_pilot(link.sender, power_dbm)
    return link.measure(purpose, plan.symbols, multiple)


def _highest_gain_db(link: CalibrationLink, plan: ProcedurePlan) -> float:
    """Return the receive gain at which the sweep starts.

    In a wide band or a noisy room, full gain leaves too little range above the noise.
    """
    gain_db = link.rig.gains[link.receiver].rx_gain_range_db[1]
    power_dbm = link.pilot_dbm_for(gain_db)
    found_db = _uncertainty_db(
        _measure_at(link, "survey", plan, gain_db, power_dbm, _MOST_MULTIPLE)
    )
    short_db = 20 * math.log10(2 * found_db / plan["most_uncertainty_db"])
    return gain_db - math.ceil(min(max(short_db, 0.0), link.loudest_dbm - power_dbm))


def _sweep_receiver(
    link: CalibrationLink, purpose: str, gains_db: Sequence[float], plan: ProcedurePlan
) -> _Curve:
    measure = partial(_measure_at, link, purpose, plan)
    return _sweep_gain(gains_db, link.pilot_dbm_for, measure, plan["most_uncertainty_db"])


def _sweep_transmitter(
    link: CalibrationLink, purpose: str, gains_db: Sequence[float], plan: ProcedurePlan
) -> _Curve:
    gains, level = link.rig.gains, link.rig.gains[link.sender]
    # The samples stay the same throughout, so that only the attenuator is measured.
    drive_dbfs = PILOT_DBFS - level.radio.profile.tx_gain_step_db
    unattenuated_dbm = level.full_scale_dbm.min() + drive_dbfs

    def measure(gain_db: float, rx_gain_db: float, multiple: int) -> LinkResponse:
        gains.set_rx_gain(link.receiver, rx_gain_db)
        gains.set_attenuator(link.sender, gain_db, unattenuated_dbm + gain_db)
        return link.measure(purpose, plan.symbols, multiple)

    def rx_gain_for(gain_db: float) -> float:
        return link.rx_gain_db_for(unattenuated_dbm + gain_db)

    return _sweep_gain(gains_db, rx_gain_for, measure, plan["most_uncertainty_db"])


def _finding(name: str, curve: _Curve, again: _Curve, plan: ProcedurePlan) -> Finding:
    others = np.arange(curve.error.shape[1]) > 0  # The first antenna's phase is the reference.
    gain_error_db = curve.error * DB_PER_NEPER
    phase_error_deg = np.degrees(np.hypot(curve.error, curve.error[:, :1])) * others

    def compare(table: Real, second: Real) -> tuple[Real, Real]:
        """Return the second sweep and its errors, without the mean offset between the sweeps.

        Only changes matter, so neither sweep's first capture is taken as exact.
        """
        errors = second - interpolate(again.setting_db, curve.setting_db, table)
        return second - errors.mean(axis=0), errors - errors.mean(axis=0)

    again_db, errors_db = compare(curve.gain_db, again.gain_db)
    again_deg, errors_deg = compare(curve.phase_deg, again.phase_deg)
    checks = [_check("gain", errors_db, plan["limit_db"], "dB")]
    low, high = curve.setting_db[[0, -1]]
    summary = f"from {low:g} to {high:g} dB, varies in gain by "
    summary += f"{_swing(curve.gain_db, gain_error_db)} dB"
    if others.any():
        checks.append(_check("phase", errors_deg[:, others], plan["limit_deg"], "°"))
        summary += f" and in phase by {_swing(curve.phase_deg, phase_error_deg)}°"
    if low == high:
        summary = "too weak to sweep: bring the radios closer, or raise rf.max_power_dbm"
    values = ChainValues(
        setting_db=rounded(curve.setting_db),
        gain_db=rounded(curve.gain_db),
        phase_deg=rounded(curve.phase_deg),
        gain_uncertainty_db=rounded(gain_error_db),
        phase_uncertainty_deg=rounded(phase_error_deg),
        check=GainCurve(
            setting_db=rounded(again.setting_db),
            gain_db=rounded(again_db),
            phase_deg=rounded(again_deg),
        ),
    )
    return Finding(name, summary, tuple(checks), values)


def _check(what: str, errors: Real, limit: float, unit: str) -> Check:
    count = len(errors)  # Removing their mean used one degree of freedom.
    unbiased = errors * np.sqrt(count / (count - 1)) if count > 1 else []
    return rms_check(f"{what} in a second sweep", unbiased, limit, unit)


def _swing(table: Real, uncertainty: Real) -> str:
    """Describe the range of the antenna that varies most, with its uncertainty."""
    antenna = np.ptp(table, axis=0).argmax()
    column, error = table[:, antenna], uncertainty[:, antenna]
    return f"{np.ptp(column):.2f} ± {np.hypot(error[column.argmax()], error[column.argmin()]):.2f}"
