"""Every antenna's noise floor against its receive gain, with all radios muted."""

import math
from collections.abc import Iterator

import numpy as np

from testbed.analysis.channel import estimate_noise
from testbed.calibration.findings import Finding, listed, rms_check
from testbed.calibration.plans import Plan
from testbed.calibration.probing import RESOLVED_DBFS
from testbed.calibration.tables import interpolate
from testbed.control.rig import Rig
from testbed.model.arrays import Real, db


def measure_noise_floors(rig: Rig, plan: Plan) -> Iterator[Finding]:
    # The range of gains follows from the band, so it is the same on every board.
    low, high = rig.bench.stations[0].profile.rx_gain_range_db(rig.bench.rf.carrier_hz)
    gains_db = np.unique(np.append(np.arange(high, low, -round(plan["step_db"])), low))
    between_db = np.ceil((gains_db[1:] + gains_db[:-1]) / 2)[::-3][::-1]
    floors = _sweep(rig, "noise", gains_db, plan.symbols)
    rig.say("Checking the noise floors")
    again = _sweep(rig, "noise-check", between_db, plan.symbols)
    uncertainty_db = 10 / math.log(10) / math.sqrt(plan.symbols)
    least_dbfs = RESOLVED_DBFS - db(rig.bench.rf.oversampling)
    for name, floor_dbfs in floors.items():
        unresolved = np.flatnonzero(floor_dbfs[:-1].min(axis=1) < least_dbfs)
        kept = np.s_[unresolved.max(initial=-1) + 1 :]
        checked = between_db >= gains_db[kept][0]
        errors = (again[name] - interpolate(between_db, gains_db, floor_dbfs))[checked]
        yield Finding(
            name,
            f"{floor_dbfs[-1].mean():.2f} ± {uncertainty_db:.2f} dBFS at {high:g} dB of gain",
            (rms_check("floor at other gains", errors, plan["limit_db"], "dB"),),
            {
                "setting_db": listed(gains_db[kept]),
                "noise_dbfs": listed(floor_dbfs[kept]),
                "uncertainty_db": listed(uncertainty_db),
                "check": {
                    "setting_db": listed(between_db[checked]),
                    "noise_dbfs": listed(again[name][checked]),
                },
            },
        )


def _sweep(rig: Rig, purpose: str, gains_db: Real, period: int) -> dict[str, Real]:
    """By radio, (gains, antennas) in the signal's band."""
    rows = []
    for gain_db in gains_db:
        for level in rig.levels.values():
            level.rx_gain_db = float(gain_db)
        rows.append(estimate_noise(rig.step(purpose, rig.weights({}), rig.levels, period)).power)
    return {name: db(np.array([row[name] for row in rows])) for name in rig.levels}
