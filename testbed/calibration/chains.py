"""Gain and phase against the receive gain, and against the transmit attenuator."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from testbed.calibration.findings import Finding, listed, rms_check
from testbed.calibration.ladder import LONGEST, Curve, Point, climb, uncertainty_db
from testbed.calibration.plans import Plan
from testbed.calibration.probing import Link, best_link, borrowed_gains
from testbed.calibration.tables import interpolate
from testbed.control.gain_control import PILOT_DBFS
from testbed.control.rig import Rig
from testbed.model.arrays import Real
from testbed.radio.boards import TX_GAIN_STEP_DB

_CHECKED_GAINS = 8


def measure_receivers(rig: Rig, plan: Plan) -> Iterator[Finding]:
    for name in rig.levels:
        rig.say(f'Sweeping the receive gain of "{name}"')
        with borrowed_gains(rig):
            link = best_link(rig, name, sending=False)
            low, high = link.gain_range_db[0], _highest_gain_db(link, plan)
            gains_db = np.arange(high, max(low, high - plan["span_db"]) - 0.5, -1).tolist()
            curve = _receive(link, "receive", gains_db, plan)
            rig.say(f'Checking the receive gain of "{name}"')
            reached = np.linspace(high, curve.setting_db[0], _CHECKED_GAINS).round()
            again = _receive(link, "receive-check", np.unique(reached)[::-1].tolist(), plan)
        yield _finding(name, curve, again, plan)


def measure_transmitters(rig: Rig, plan: Plan) -> Iterator[Finding]:
    step_db = round(plan["step_db"] / TX_GAIN_STEP_DB / 2) * TX_GAIN_STEP_DB * 2
    for name, level in rig.levels.items():
        rig.say(f'Sweeping the attenuator of "{name}"')
        with borrowed_gains(rig):
            link = best_link(rig, name, sending=True)
            level.set_pilot(link.loudest_dbm)
            floor_db = level.radio.profile.min_tx_gain_db
            gains_db = [*np.arange(level.tx_gain_db, floor_db, -step_db).tolist(), floor_db]
            curve = _transmit(link, "transmit", gains_db, plan)
            rig.say(f'Checking the attenuator of "{name}"')
            between_db = (curve.setting_db[:0:-2] - step_db / 2).clip(floor_db).tolist()
            again = _transmit(link, "transmit-check", [gains_db[0], *between_db], plan)
        yield _finding(name, curve, again, plan)


def _listen(
    link: Link, purpose: str, plan: Plan, gain_db: float, power_dbm: float, longer: int
) -> Point:
    link.rig.levels[link.listener].rx_gain_db = gain_db
    link.rig.levels[link.sender].set_pilot(power_dbm)
    return link.take(purpose, link.period(plan.symbols, longer))


def _highest_gain_db(link: Link, plan: Plan) -> float:
    """In a wide band or a noisy room, full gain leaves too little range above the noise."""
    gain_db = link.gain_range_db[1]
    power_dbm = link.power_for_dbm(gain_db)
    found_db = uncertainty_db(_listen(link, "survey", plan, gain_db, power_dbm, LONGEST))
    short_db = 20 * math.log10(2 * found_db / plan["most_uncertainty_db"])
    return gain_db - math.ceil(min(max(short_db, 0.0), link.loudest_dbm - power_dbm))


def _receive(link: Link, purpose: str, gains_db: Sequence[float], plan: Plan) -> Curve:
    take = partial(_listen, link, purpose, plan)
    return climb(gains_db, link.power_for_dbm, take, plan["most_uncertainty_db"])


def _transmit(link: Link, purpose: str, gains_db: Sequence[float], plan: Plan) -> Curve:
    level = link.rig.levels[link.sender]
    # The samples stay the same throughout, so that only the attenuator is measured.
    unattenuated_dbm = level.full_scale_dbm.min() + PILOT_DBFS - TX_GAIN_STEP_DB

    def take(gain_db: float, rx_gain_db: float, longer: int) -> Point:
        link.rig.levels[link.listener].rx_gain_db = rx_gain_db
        level.tx_gain_db, level.pilot_dbm = gain_db, unattenuated_dbm + gain_db
        response, error = link.take(purpose, link.period(plan.symbols, longer))
        return response.T, error.T

    def rx_gain_for(gain_db: float) -> float:
        return link.gain_for_db(unattenuated_dbm + gain_db)

    return climb(gains_db, rx_gain_for, take, plan["most_uncertainty_db"])


def _finding(name: str, curve: Curve, again: Curve, plan: Plan) -> Finding:
    checks, check, results = [], {"setting_db": listed(again.setting_db)}, []
    for what, unit, key, uncertainty in (
        ("gain", "dB", "gain_db", curve.gain_uncertainty_db),
        ("phase", "°", "phase_deg", curve.phase_uncertainty_deg),
    ):
        table = getattr(curve, key)
        errors = getattr(again, key) - interpolate(again.setting_db, curve.setting_db, table)
        # Only changes matter, so neither sweep's first capture is taken as exact.
        common = errors.mean(axis=0)
        check[key] = listed(getattr(again, key) - common)
        first = int(what == "phase")  # the first antenna's phase is the reference
        if table.shape[1] > first:
            errors = (errors - common)[:, first:]
            count, limit = len(errors), plan[f"limit_{key.split('_')[1]}"]
            unbiased = errors * np.sqrt(count / (count - 1)) if count > 1 else []
            checks.append(rms_check(f"{what} in a second sweep", unbiased, limit, unit))
            results.append(f"{what} by {_swing(table, uncertainty)}{' ' * (unit != '°')}{unit}")
    low, high = curve.setting_db[[0, -1]]
    summary = f"from {low:g} to {high:g} dB, varies in {' and in '.join(results)}"
    if low == high:
        summary = "too weak to sweep: bring the radios closer, or raise rf.max_power_dbm"
    return Finding(name, summary, tuple(checks), {**curve.values(), "check": check})


def _swing(table: Real, uncertainty: Real) -> str:
    """Of the antenna that varies most."""
    antenna = np.ptp(table, axis=0).argmax()
    column, error = table[:, antenna], uncertainty[:, antenna]
    return f"{np.ptp(column):.2f} ± {np.hypot(error[column.argmax()], error[column.argmin()]):.2f}"
