"""Finding why a user missed its SINR target, from the round's own captures.

A cause that the captures do not show is reported as unknown. Each cause begins with a fixed phrase
and a colon, for scripts to match.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from testbed.analysis.link import Link
from testbed.analysis.prediction import Prediction
from testbed.analysis.sinr import Reading, residual_shares
from testbed.dsp.residual import ResidualShares
from testbed.model.arrays import db, from_db
from testbed.model.results import TOLERANCE_DB
from testbed.records.steps import Step

# A search is sure to find a signal whose linear SINR, summed over the capture, reaches this.
_DETECTABLE_SINR = 80.0
_SIGNIFICANT_ERRORS = 3.0  # a difference of fewer standard errors may be chance
# Each radio's own error vector is about 40 dB under its signal.
_OWN_DISTORTION_DB = -33.0
_OWN_SPILL = 3e-3  # the share of the bench's signal that may reach the floor beside its band
_RISEN_FLOOR = 1.2  # a floor has risen once it is this many times the sounding's
_DOMINANT_TONE_SHARE = 0.85  # a tone with more of the noise than this takes up the ADCs' range
_LEAST_DRIFT_DB = 0.15  # a signal has drifted once it is this far from its sounding, beyond chance
_LEAST_SHARE = 0.05  # a smaller share of a residual may be only the estimates' scatter

_GIVEN_WEIGHTS = "weights: they do not reach the target with this channel and these converters"
_NOT_FLAT = (
    "channel not flat: echoes limit the beams; give --subcarriers 64 or more, or less bandwidth"
)
_WANDER = "frequency wander: a carrier moves faster than its phase can be followed"
_UNKNOWN = "unknown: nothing in this round's captures explains it"


@dataclass(frozen=True, eq=False)
class Evidence:
    """What one direction's measurement shows about all its users. Each part is found on demand."""

    link: Link
    step: Step
    readings: Sequence[Reading]

    def cause(self, user: int) -> str:
        """Return why a user, given by its index, is under its target."""
        return _Miss(self, user).cause()

    @cached_property
    def drift_db(self) -> float:
        """The largest significant difference of any user's signal from its sounding, or 0."""
        channel = self.link.channel
        own_links = replace(channel, coefficients=np.nan_to_num(channel.coefficients))
        expected = self.link.predicted_on(own_links).signal.mean(axis=1)
        if channel.direction == "downlink":  # only a station's combiners divide by the noise
            expected = expected * np.concatenate(list(channel.noise.power.values()))
        changes_db = [0.0]
        for signal, reading in zip(expected, self.readings, strict=True):
            if (sinr := reading.sinr) and sinr.signal and not reading.burst:
                change_db = db(sinr.signal) - db(signal)
                if abs(change_db) > _LEAST_DRIFT_DB + _SIGNIFICANT_ERRORS * sinr.error_db:
                    changes_db.append(change_db)
        return float(max(changes_db, key=abs))

    @cached_property
    def residuals(self) -> list[ResidualShares | None]:
        """The sources of each user's impairment, or None without its samples or its signal."""
        setup, direction = self.link.setup, self.link.direction
        return [residual_shares(setup, self.step, direction, each) for each in self.readings]

    @property
    def wandering(self) -> bool:
        """Whether a carrier's phase moves too fast to be tracked, which spoils a sounding too."""
        return any(
            each and each.wander > max(_LEAST_SHARE / 2, each.phase_noise)
            for each in self.residuals
        )


class _Miss:
    """The diagnosis of one user that is under its target."""

    def __init__(self, evidence: Evidence, user: int) -> None:
        self.evidence, self.user, self.reading = evidence, user, evidence.readings[user]
        link, self.step = evidence.link, evidence.step
        self.setup, self.trial, self.beams = link.setup, link.trial, link.beams
        self.noise, self.prediction = link.channel.noise, link.prediction

    def cause(self) -> str:
        """Return the cause that the evidence points to."""
        reading = self.reading
        if reading.clipped:
            return f'clipping: radio "{reading.receiver}" was overloaded, so nothing was measured'
        if reading.burst:
            return self._interferer("bursts that left too little of the capture to measure")
        if self._below_attenuator_range():
            return f'attenuator floor: radio "{reading.sender}" cannot go this low; add attenuation'
        if self.prediction is None:
            return self._distributed_cause()
        short_db = self.beams.target_db[self.user] - self._expected_db
        if short_db > max(TOLERANCE_DB / 2, self._unpredicted_db):
            return self._predicted_cause(self.prediction, short_db)
        return self._too_few_symbols() or self._measured_cause() or _UNKNOWN

    @cached_property
    def _expected_db(self) -> float:
        expected_db = self.prediction.sinr_db if self.prediction else self.beams.target_db
        return float(expected_db[self.user])

    @property
    def _unpredicted_db(self) -> float:
        """The amount by which the measured SINR is under the expected one."""
        # A signal that was not found is at most as strong as the weakest that would have been.
        sinr = self.reading.sinr
        measured_db = sinr.value_db if sinr else db(_DETECTABLE_SINR / self.step.period)
        return self._expected_db - measured_db

    def _predicted_cause(self, prediction: Prediction, short_db: float) -> str:
        """Return the cause of a miss that the prediction already showed, `short_db` in size."""
        beams, split = self.beams, prediction.split(self.user)
        correction_db = np.broadcast_to(beams.correction_db, beams.target_db.shape)[self.user]
        if beams.status == "given":
            return _GIVEN_WEIGHTS
        if beams.status == "diverged":
            return "method: its beams do not reach the targets at any power"
        if correction_db < -short_db / 2:
            return self._drift_cause() or (
                f"correction: the closed loop took {-correction_db:.1f} dB off the target, after "
                "an earlier round measured more than was predicted"
            )
        if -db(1 - split.dispersion) > short_db:
            return _NOT_FLAT
        if beams.binding:
            return f"power ceiling: {', '.join(beams.binding[:4])} can send no more"
        if beams.status == "infeasible":
            return "out of reach: the channel has changed, and no weights meet the target on it now"
        if self.trial.ignore_quantization and split.quantization > 0:
            return "quantisation: the solver was told to ignore it"
        if beams.status == "missed":
            return "method: its weights fall short of the target"
        if not self.trial.trim:
            return "model: the solver's answer was sent untrimmed, and its model promises too much"
        if split.quantization < split.interference / 10:
            return "out of reach: the target is too near the most that interference allows"
        return "quantisation: the target is too near the most that these converters allow"

    def _distributed_cause(self) -> str:
        """Return the cause of a miss under the distributed method, which has no prediction."""
        beams = self.beams
        if beams.status == "given":
            return _GIVEN_WEIGHTS
        if beams.binding:
            at_ceiling = ", ".join(beams.binding[:4])
            return f"power ceiling: {at_ceiling} can send no more, and perhaps no power would do"
        if self.trial.ignore_quantization:
            return "quantisation: the steps were told to ignore it"
        if cause := self._too_few_symbols() or self._measured_cause():
            return cause
        if beams.status == "missed":
            return "method: its steps ended short of the target; lower it, or take more steps"
        return _UNKNOWN

    def _measured_cause(self) -> str | None:
        """Return the cause of a miss that only the measurement showed, if there is a known one."""
        sinr = self.reading.sinr
        if self._floor_has_risen():
            return self._interferer("more noise than when the channel was sounded")
        # Only a station has b-bit ADCs, and the model of them under a tone is approximate.
        quantized = self.step.weights[self.reading.receiver].converter.bits is not None
        if quantized and self.noise.tone_share(self.reading.receiver) > _DOMINANT_TONE_SHARE:
            return self._interferer("a steady tone that takes up its converters' range")
        if cause := self._residual_cause():
            return cause
        if self.beams.direction == "downlink" and self.setup.experiment.downlink == "uncalibrated":
            return "reciprocity: the stations' chains are not calibrated"
        if cause := self._drift_cause():
            return cause
        if sinr and db(from_db(-sinr.value_db) - from_db(-self._expected_db)) < _OWN_DISTORTION_DB:
            return "radio distortion: the radios' own errors limit a target this high"
        if self.prediction and self._explains(self.prediction.split(self.user).dispersion):
            return _NOT_FLAT
        return None

    def _residual_cause(self) -> str | None:
        """Return the largest recognisable source in the residual, if it explains the miss."""
        if not (shares := self.evidence.residuals[self.user]):
            return None
        new_tones = shares.tones - self.noise.tone_share(self.reading.receiver)
        share, cause = max(
            (shares.wander, _WANDER),
            (shares.phase_noise, "phase noise: the radios' carriers jitter; check their clocks"),
            (shares.echoes, _NOT_FLAT),
            (new_tones, self._interferer("a tone that has grown since the channel was sounded")),
        )
        return cause if self._explains(share) else None

    def _explains(self, share: float) -> bool:
        """Return whether this share of the impairment is over a third of the unpredicted part."""
        return bool(share > max(_LEAST_SHARE, (1 - from_db(-self._unpredicted_db)) / 3))

    def _drift_cause(self) -> str | None:
        """Return how the carriers or the channel have moved since the sounding, if they have."""
        if self.evidence.wandering:
            return _WANDER
        if not (drift_db := self.evidence.drift_db):
            return None
        cause = f"drift: a user's signal is {drift_db:+.1f} dB from what its sounding gives"
        if self.beams.direction == "downlink" and self.setup.experiment.downlink != "sounded":
            cause += ", unless the chains' ratios are wrong"
        return cause

    def _interferer(self, what: str) -> str:
        return f'interferer: radio "{self.reading.receiver}" hears {what}'

    def _floor_has_risen(self) -> bool:
        """Return whether the noise beside the signal's band has risen since the sounding."""
        receiver = self.reading.receiver
        capture, before = self.step.captures.get(receiver), self.noise.out_of_band.get(receiver)
        if capture is None or capture.floor is None or before is None:
            return False
        added = self.step.weights[receiver].added_noise
        added_power = min(added.power) if added else 0
        spill = _OWN_SPILL * from_db(max(capture.level_dbfs))
        return bool(capture.floor - before > (_RISEN_FLOOR - 1) * (before + added_power) + spill)

    def _too_few_symbols(self) -> str | None:
        sinr, symbols = self.reading.sinr, self.step.period
        if sinr is None:
            if symbols * from_db(self._expected_db) < _DETECTABLE_SINR:
                return f"too few symbols: {symbols} are not enough to find a signal this weak"
        elif self._unpredicted_db < _SIGNIFICANT_ERRORS * sinr.error_db:
            return f"too few symbols: with {symbols}, the miss is within the measurement's scatter"
        return None

    def _below_attenuator_range(self) -> bool:
        """Return whether the sender's samples are too small to be faithful, at full attenuation."""
        sender = self.reading.sender
        weights = self.step.weights[sender]
        assert weights.precoders is not None
        drive_dbfs = db((np.abs(weights.precoders) ** 2).sum(axis=1).max())
        at_floor = max(weights.tx_gain_db) <= self.setup.radio(sender).profile.min_tx_gain_db
        return bool(at_floor and drive_dbfs < self.setup.plan_of(sender).quietest_dbfs)
