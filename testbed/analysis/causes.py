"""Why a user missed its target: the likeliest cause, from what the round saw.

Each cause begins with a fixed phrase and a colon, for scripts to match.
"""

from dataclasses import dataclass

import numpy as np

from testbed.analysis.prediction import Prediction
from testbed.analysis.sinr import Reading
from testbed.bench.schema import Bench
from testbed.model.arrays import db, from_db
from testbed.model.network import Beams, Noise
from testbed.model.results import TOLERANCE_DB
from testbed.records.steps import Step

# A search is sure of a signal whose SINR, added up over the capture, reaches this.
_FINDABLE = 80.0
_BY_CHANCE = 3.0  # standard errors
# Each radio's own error vector is about 40 dB under its signal.
_OWN_DISTORTION_DB = -33.0
_GIVEN_WEIGHTS = "weights: they do not reach the target with this channel and these converters"
_NOT_FLAT = "channel not flat: echoes limit a narrowband beam; lower the symbol rate or the target"


@dataclass(frozen=True, eq=False)
class Miss:
    """The evidence on one user that is under its target."""

    bench: Bench
    step: Step
    noise: Noise
    beams: Beams
    user: int
    reading: Reading

    def cause(self, prediction: Prediction | None) -> str:
        """Return the likeliest cause. The distributed method has no prediction to go by."""
        reading = self.reading
        if reading.clipped:
            return f'clipping: radio "{reading.listener}" was overloaded, so nothing was measured'
        if reading.burst:
            return f'interferer: radio "{reading.listener}" heard bursts from outside the bench'
        if self._under_the_floor():
            return f'attenuator floor: radio "{reading.sender}" cannot go this low; add attenuation'
        return self._against(prediction) if prediction else self._after_learning()

    def _against(self, prediction: Prediction) -> str:
        sinr, listener = self.reading.sinr, self.reading.listener
        predicted_db = float(prediction.sinr_db[self.user])
        short_db = self.beams.target_db[self.user] - predicted_db
        # A signal that was not found is at most as strong as the weakest that would have been.
        measured_db = sinr.value_db if sinr else db(_FINDABLE / self.step.period)
        if short_db > max(TOLERANCE_DB / 2, predicted_db - measured_db):
            return self._foreseen(prediction, short_db)
        if cause := self._too_few_symbols(predicted_db):
            return cause
        if listener in self.noise.bursts + self.noise.steady:
            return f'interferer: radio "{listener}" hears a signal from outside the bench'
        if self.beams.direction == "downlink" and self.bench.experiment.downlink == "uncalibrated":
            return "reciprocity: the stations' chains are not calibrated"
        if sinr and db(from_db(-sinr.value_db) - from_db(-predicted_db)) < _OWN_DISTORTION_DB:
            return (
                "radio distortion: the radios' phase noise and compression limit a target this high"
            )
        if prediction.split(self.user).dispersion > 0.3:
            return _NOT_FLAT
        return "drift: the channel, a radio or the noise has changed since the sounding"

    def _foreseen(self, prediction: Prediction, short_db: float) -> str:
        """The cause of a miss that the prediction already showed."""
        beams, split = self.beams, prediction.split(self.user)
        if beams.status == "given":
            return _GIVEN_WEIGHTS
        if beams.status == "diverged":
            return "method: its beams do not reach the targets at any power"
        if -db(1 - split.dispersion) > short_db:
            return _NOT_FLAT
        if beams.binding:
            return f"power ceiling: {', '.join(beams.binding[:4])} can send no more"
        if beams.status == "infeasible":
            return "out of reach: the channel has changed, and no weights meet the target on it now"
        if self.bench.experiment.ignore_quantization and split.quantization > 0:
            return "quantisation: the solver was told to ignore it"
        if beams.status == "missed":
            return "method: its weights fall short of the target"
        if split.quantization < split.interference / 10:
            return "out of reach: the target is too near the most that interference allows"
        return "quantisation: the target is too near the most that these converters allow"

    def _after_learning(self) -> str:
        beams = self.beams
        if beams.status == "given":
            return _GIVEN_WEIGHTS
        if beams.binding:
            full = ", ".join(beams.binding[:4])
            return f"power ceiling: {full} can send no more, and perhaps no power would do"
        if self.bench.experiment.ignore_quantization:
            return "quantisation: the steps were told to ignore it"
        if beams.status == "missed":
            return "method: its steps ended short of the target; lower it, or take more steps"
        return (
            self._too_few_symbols(float(beams.target_db[self.user]))
            or "drift: something has changed since the last step, or there were too few pilots"
        )

    def _too_few_symbols(self, expected_db: float) -> str | None:
        sinr, symbols = self.reading.sinr, self.step.period
        if sinr is None:
            if symbols * from_db(expected_db) < _FINDABLE:
                return f"too few symbols: {symbols} are not enough to find a signal this weak"
        elif sinr.value_db + _BY_CHANCE * sinr.error_db > expected_db:
            return f"too few symbols: with {symbols}, the miss is within the measurement's scatter"
        return None

    def _under_the_floor(self) -> bool:
        sender = self.reading.sender
        weights = self.step.weights[sender]
        assert weights.precoders is not None
        drive_dbfs = db((np.abs(weights.precoders) ** 2).sum(axis=1).max())
        at_floor = max(weights.tx_gain_db) <= self.bench.radio(sender).profile.min_tx_gain_db
        return bool(at_floor and drive_dbfs < self.bench.plan_of(sender).quietest_dbfs)
