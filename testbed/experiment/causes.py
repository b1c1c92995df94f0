"""Why a user missed its target: the likeliest cause, from what the round saw."""

import numpy as np

from testbed.bench.schema import Bench
from testbed.dsp.arrays import db
from testbed.experiment.levels import QUIETEST_DBFS
from testbed.experiment.planning import Beams
from testbed.experiment.prediction import Prediction
from testbed.experiment.reading import Reading
from testbed.records.steps import Step

TOLERANCE_DB = 0.5


def is_met(reading: Reading, target_db: float) -> bool:
    return reading.sinr is not None and bool(reading.sinr.value_db >= target_db - TOLERANCE_DB)


def likely_cause(
    bench: Bench, step: Step, beams: Beams, prediction: Prediction, user: int, reading: Reading
) -> str:
    """Each begins with a fixed phrase and a colon, for scripts to match."""
    if reading.clipped:
        return f'clipping: radio "{reading.listener}" was overloaded, so nothing was measured'
    if reading.sinr and reading.sinr.burst:
        return f'interferer: radio "{reading.listener}" heard bursts from outside the bench'
    if _under_the_floor(bench, step, reading.sender):
        return f'attenuator floor: radio "{reading.sender}" cannot go this low; add attenuation'
    shortfall_db = beams.target_db[user] - prediction.sinr_db[user]
    if shortfall_db > TOLERANCE_DB / 2:
        return _foreseen(bench, beams, prediction, user, shortfall_db)
    if beams.direction == "downlink" and bench.experiment.downlink == "uncalibrated":
        return "reciprocity: the stations' chains are not calibrated"
    if prediction.split(user)["dispersion"] > 0.3:
        return _NOT_FLAT
    return "drift: the channel, a radio or the noise has changed since the sounding"


_NOT_FLAT = "channel not flat: echoes limit a narrowband beam; lower the symbol rate or the target"


def _foreseen(
    bench: Bench, beams: Beams, prediction: Prediction, user: int, short_db: float
) -> str:
    if beams.status == "given":
        return "weights: they do not reach the target with this channel and these converters"
    if beams.status == "diverged":
        return "method: its beams do not reach the targets at any power"
    echoes_cost_db = -db(1 - prediction.split(user)["dispersion"])
    if echoes_cost_db > short_db:
        return _NOT_FLAT
    if beams.binding:
        return f"power ceiling: {', '.join(beams.binding[:4])} can send no more"
    if bench.experiment.ignore_quantization:
        return "quantisation: the solver was told to ignore it"
    if beams.status == "missed":
        return "method: its weights fall short of the target"
    return "quantisation: the target is too near the most that these converters allow"


def _under_the_floor(bench: Bench, step: Step, sender: str) -> bool:
    weights = step.weights[sender]
    if weights.precoders is None:
        return False
    drive_dbfs = db((np.abs(weights.precoders) ** 2).sum(axis=1).max())
    floor_db = bench.radio(sender).profile.min_tx_gain_db
    return bool(max(weights.tx_gain_db) <= floor_db and drive_dbfs < QUIETEST_DBFS)
