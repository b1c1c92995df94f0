"""Why a user missed its target: the likeliest cause, from what the round saw."""

import numpy as np

from testbed.analysis.channel import Noise
from testbed.analysis.planning import Beams
from testbed.analysis.prediction import Prediction
from testbed.analysis.sinr import Reading
from testbed.bench.schema import Bench
from testbed.control.gain_control import QUIETEST_DBFS
from testbed.model.arrays import db, from_db
from testbed.records.steps import Step

TOLERANCE_DB = 0.5
GIVEN_WEIGHTS = "weights: they do not reach the target with this channel and these converters"
# A search is sure of a signal whose SINR, added up over the capture, reaches this.
_FINDABLE = 80.0
_BY_CHANCE = 3.0  # standard errors
# Each radio's own error vector is about 40 dB under its signal.
_OWN_DISTORTION_DB = -33.0


def is_met(reading: Reading, target_db: float) -> bool:
    return reading.sinr is not None and bool(reading.sinr.value_db >= target_db - TOLERANCE_DB)


def likely_cause(
    bench: Bench,
    step: Step,
    noise: Noise,
    beams: Beams,
    prediction: Prediction,
    user: int,
    reading: Reading,
) -> str:
    """Each begins with a fixed phrase and a colon, for scripts to match."""
    if cause := spoilt_capture(reading):
        return cause
    if _under_the_floor(bench, step, reading.sender):
        return f'attenuator floor: radio "{reading.sender}" cannot go this low; add attenuation'
    predicted_db = float(prediction.sinr_db[user])
    shortfall_db = beams.target_db[user] - predicted_db
    # A signal that was not found is at most as strong as the weakest that would have been.
    measured_db = reading.sinr.value_db if reading.sinr else db(_FINDABLE / step.period)
    if shortfall_db > max(TOLERANCE_DB / 2, predicted_db - measured_db):
        return _foreseen(bench, beams, prediction, user, shortfall_db)
    if cause := too_few_symbols(reading, predicted_db, step.period):
        return cause
    if reading.listener in noise.bursts + noise.steady:
        return f'interferer: radio "{reading.listener}" hears a signal from outside the bench'
    if beams.direction == "downlink" and bench.experiment.downlink == "uncalibrated":
        return "reciprocity: the stations' chains are not calibrated"
    unforeseen = reading.sinr and from_db(-reading.sinr.value_db) - from_db(-predicted_db)
    if unforeseen is not None and db(unforeseen) < _OWN_DISTORTION_DB:
        return "radio distortion: the radios' phase noise and compression limit a target this high"
    if prediction.split(user)["dispersion"] > 0.3:
        return _NOT_FLAT
    return "drift: the channel, a radio or the noise has changed since the sounding"


def spoilt_capture(reading: Reading) -> str | None:
    """The cause, if the capture itself shows one."""
    if reading.clipped:
        return f'clipping: radio "{reading.listener}" was overloaded, so nothing was measured'
    if reading.sinr and reading.sinr.burst:
        return f'interferer: radio "{reading.listener}" heard bursts from outside the bench'
    return None


def too_few_symbols(reading: Reading, expected_db: float, symbols: int) -> str | None:
    """The cause, if the miss lies with the measurement and not with the link."""
    if (sinr := reading.sinr) is None:
        if symbols * from_db(expected_db) < _FINDABLE:
            return f"too few symbols: {symbols} are not enough to find a signal this weak"
    elif sinr.value_db + _BY_CHANCE * sinr.error_db > expected_db:
        return f"too few symbols: with {symbols}, the miss is within the measurement's scatter"
    return None


_NOT_FLAT = "channel not flat: echoes limit a narrowband beam; lower the symbol rate or the target"


def _foreseen(
    bench: Bench, beams: Beams, prediction: Prediction, user: int, short_db: float
) -> str:
    if beams.status == "given":
        return GIVEN_WEIGHTS
    if beams.status == "diverged":
        return "method: its beams do not reach the targets at any power"
    echoes_cost_db = -db(1 - prediction.split(user)["dispersion"])
    if echoes_cost_db > short_db:
        return _NOT_FLAT
    if beams.binding:
        return f"power ceiling: {', '.join(beams.binding[:4])} can send no more"
    if beams.status == "infeasible":
        return "out of reach: the channel has changed, and no weights meet the target on it now"
    if bench.experiment.ignore_quantization and prediction.quantization[user] > 0:
        return "quantisation: the solver was told to ignore it"
    if beams.status == "missed":
        return "method: its weights fall short of the target"
    if prediction.quantization[user] < prediction.interference[user] / 10:
        return "out of reach: the target is too near the most that interference allows"
    return "quantisation: the target is too near the most that these converters allow"


def _under_the_floor(bench: Bench, step: Step, sender: str) -> bool:
    weights = step.weights[sender]
    if weights.precoders is None:
        return False
    drive_dbfs = db((np.abs(weights.precoders) ** 2).sum(axis=1).max())
    floor_db = bench.radio(sender).profile.min_tx_gain_db
    return bool(max(weights.tx_gain_db) <= floor_db and drive_dbfs < QUIETEST_DBFS)
