"""Every antenna's noise floor against its receive gain, with all radios muted."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from testbed.analysis.retakes import TRIES
from testbed.calibration.links import resolved_dbfs
from testbed.calibration.procedure import Finding, ProcedurePlan, rms_check, rounded
from testbed.control.acquire import acquire
from testbed.control.measurement import noise_measurement
from testbed.control.rig import Rig
from testbed.model.arrays import Real, db
from testbed.model.calibration import NoiseFloors, NoiseValues, interpolate
from testbed.model.results import Fault
from testbed.records.tables import grouped


def measure_noise_floors(rig: Rig, plan: ProcedurePlan) -> Iterator[Finding]:
    """Sweep the receive gains, all radios with the same range together, and check between steps."""
    by_range = grouped(rig.gains, lambda name: rig.gains[name].rx_gain_range_db)
    for (low, high), names in sorted(by_range.items()):
        yield from _measure(rig, plan, names, low, high)


def _measure(
    rig: Rig, plan: ProcedurePlan, names: Sequence[str], low: float, high: float
) -> Iterator[Finding]:
    gains_db = np.unique(np.append(np.arange(high, low, -round(plan["step_db"])), low))
    between_db = np.ceil((gains_db[1:] + gains_db[:-1]) / 2)[::-3][::-1]
    floors = _sweep(rig, "noise", names, gains_db, plan.symbols)
    rig.say("Checking the noise floors")
    again = _sweep(rig, "noise-check", names, between_db, plan.symbols)
    uncertainty_db = 10 / math.log(10) / math.sqrt(plan.symbols)
    for name, floor_dbfs in floors.items():
        least_dbfs = resolved_dbfs(rig.setup.plan_of(name)) - db(rig.setup.plan.oversampling)
        unresolved = np.flatnonzero(floor_dbfs[:-1].min(axis=1) < least_dbfs)
        kept = np.s_[unresolved.max(initial=-1) + 1 :]
        checked = between_db >= gains_db[kept][0]
        errors = (again[name] - interpolate(between_db, gains_db, floor_dbfs))[checked]
        yield Finding(
            name,
            f"{floor_dbfs[-1].mean():.2f} ± {uncertainty_db:.2f} dBFS at {high:g} dB of gain",
            (rms_check("floor at other gains", errors, plan["limit_db"], "dB"),),
            NoiseValues(
                setting_db=rounded(gains_db[kept]),
                noise_dbfs=rounded(floor_dbfs[kept]),
                uncertainty_db=rounded(uncertainty_db),
                check=NoiseFloors(
                    setting_db=rounded(between_db[checked]),
                    noise_dbfs=rounded(again[name][checked]),
                ),
            ),
        )


def _sweep(
    rig: Rig, purpose: str, names: Sequence[str], gains_db: Real, period: int
) -> dict[str, Real]:
    """Measure each radio's noise in the signal's band, (gains, antennas) in dBFS."""
    accept = {Fault.CLIPPED: TRIES[Fault.CLIPPED]}
    measurement = replace(noise_measurement(purpose, names, period), accept=accept)
    rows = []
    for gain_db in gains_db:
        for name in names:
            rig.gains.set_rx_gain(name, gain_db)
        rows.append(acquire(rig, measurement).estimates)
    return {name: db(np.array([row[name].power for row in rows])) for name in names}
