"""The drive level, in dBFS, at which each transmitter starts to compress.

The attenuator and the receiver keep their settings, so only the level of the samples changes.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from testbed.calibration.links import CalibrationLink, LinkResponse, best_link, borrowed_gains
from testbed.calibration.procedure import Finding, ProcedurePlan, rms_check, rounded
from testbed.control.rig import Rig
from testbed.model.arrays import DB_PER_NEPER, Real
from testbed.model.calibration import CompressionValues, GainCurve, interpolate

# The first drive is taken as linear. At the last, the DAC itself clips a Gaussian signal.
_DRIVES_DBFS = (-21.0, -18.0, -15.0, -13.0, -11.5, -10.0, -8.5, -7.0, -5.5, -4.0)


def measure_compression(rig: Rig, plan: ProcedurePlan) -> Iterator[Finding]:
    """Sweep each radio's drive, and check the start of compression with another waveform."""
    for name in rig.gains:
        rig.say(f'Sweeping the drive of "{name}"')
        with borrowed_gains(rig):
            finding = _measure(best_link(rig, name, sending=True), plan)
        yield finding


def _measure(link: CalibrationLink, plan: ProcedurePlan) -> Finding:
    rig, level, loss_db = link.rig, link.rig.gains[link.sender], plan["loss_db"]
    board, full_scale_dbm = level.radio.profile, level.full_scale_dbm.min()
    top_dbm = full_scale_dbm + _DRIVES_DBFS[-1]
    steps = math.floor((link.loudest_dbm - top_dbm) / board.tx_gain_step_db)
    tx_gain_db = min(max(steps * board.tx_gain_step_db, board.min_tx_gain_db), 0.0)
    rig.gains.set_rx_gain(link.receiver, link.rx_gain_db_for(top_dbm + tx_gain_db))

    def take(purpose: str, drive_dbfs: float) -> LinkResponse:
        rig.gains.set_attenuator(link.sender, tx_gain_db, full_scale_dbm + tx_gain_db + drive_dbfs)
        multiple = 4 if drive_dbfs == _DRIVES_DBFS[0] else 1
        return link.measure(purpose, plan.symbols, multiple, distorted=True)

    linear = take("compression", _DRIVES_DBFS[0])
    rows: list[Real] = [np.zeros((2, level.radio.channels))]
    for drive_dbfs in _DRIVES_DBFS[1:]:
        rows.append(_gain_change_db(take("compression", drive_dbfs), linear))
        if rows[-1][0].max() < -2 * loss_db:
            break
    drives = np.array(_DRIVES_DBFS[: len(rows)])
    gain_db, error_db = np.swapaxes(rows, 0, 1)
    starts = [
        _compression_start(drives, *pair, loss_db)
        for pair in zip(gain_db.T, error_db.T, strict=True)
    ]
    # The antenna that compresses first counts, among those whose noise cannot pass for compression.
    clear = error_db[-1] <= max(loss_db / 5, error_db[-1].min())
    start_dbfs, uncertainty_db = min(itertools.compress(starts, clear))

    rig.say(f'Checking the compression of "{link.sender}"')
    linear = take("compression-check", _DRIVES_DBFS[0])
    again_db, noise_db = _gain_change_db(take("compression-check", start_dbfs), linear)
    errors = again_db - interpolate(start_dbfs, drives, gain_db)
    # An antenna in a deep fade is noisy, and so gets little weight.
    weight = 1 / (noise_db**2 + (plan["limit_db"] / 4) ** 2)
    summary = f"{loss_db:g} dB lost at {start_dbfs:.1f} ± {uncertainty_db:.1f} dBFS"
    if start_dbfs == drives[-1]:
        spread_db = error_db[-1, clear].max()
        summary = f"less than {loss_db:g} ± {spread_db:.2f} dB lost up to {start_dbfs:g} dBFS"
    return Finding(
        link.sender,
        summary,
        (rms_check("loss of another waveform there", errors, plan["limit_db"], "dB", weight),),
        CompressionValues(
            start_dbfs=rounded(start_dbfs),
            uncertainty_db=rounded(uncertainty_db),
            setting_db=rounded(drives),
            gain_db=rounded(gain_db),
            gain_uncertainty_db=rounded(error_db),
            check=GainCurve(setting_db=rounded([start_dbfs]), gain_db=rounded([again_db])),
        ),
    )


def _gain_change_db(point: LinkResponse, linear: LinkResponse) -> Real:
    """Return the change of gain and its standard error, (2, antennas) in dB."""
    ratio, variance = point.over(linear)
    return np.asarray(np.array([np.log(np.abs(ratio)), np.sqrt(variance)]) * DB_PER_NEPER)


def _compression_start(
    drives: Real, gain_db: Real, error_db: Real, loss_db: float
) -> tuple[float, float]:
    """Return the drive at which the gain has fallen by `loss_db`, and its uncertainty.

    The last crossing counts, so that noise at a low drive is not mistaken for compression.
    """
    last = int(np.flatnonzero(gain_db > -loss_db)[-1])
    if last == len(drives) - 1:
        return float(drives[-1]), 0.0
    slope = (gain_db[last] - gain_db[last + 1]) / (drives[last + 1] - drives[last])
    start = drives[last] + (gain_db[last] + loss_db) / slope
    # Linear interpolation of the bent curve adds an error of about 0.2 dB.
    return float(start), float(np.hypot(error_db[last + 1] / slope, 0.2))
