"""Why a user missed its target, as far as the round's own samples show. Otherwise it is unknown.

Each cause begins with a fixed phrase and a colon, for scripts to match.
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

# A search is sure of a signal whose SINR, added up over the capture, reaches this.
_FINDABLE = 80.0
_BY_CHANCE = 3.0  # standard errors
# Each radio's own error vector is about 40 dB under its signal.
_OWN_DISTORTION_DB = -33.0
_OWN_SPILL = 3e-3  # of the bench's signal, into the floor beside its band
_RISEN = 1.2  # a floor, over the sounding's
_DOMINANT_TONE = 0.85  # of the noise
_MOVED_DB = 0.15  # a signal off its sounding by this, beyond chance
_LEAST_SHARE = 0.05  # of a residual, well over the estimates' scatter

_GIVEN_WEIGHTS = "weights: they do not reach the target with this channel and these converters"
_NOT_FLAT = (
    "channel not flat: echoes limit the beams; give --subcarriers 64 or more, or less bandwidth"
)
_WANDER = "frequency wander: a carrier moves faster than its phase can be followed"
_UNKNOWN = "unknown: nothing in this round's captures explains it"


@dataclass(frozen=True, eq=False)
class Evidence:
    """What one direction's measurement shows, over all its users. It is worked out on demand."""

    link: Link
    step: Step
    readings: Sequence[Reading]

    def cause(self, user: int) -> str:
        """Return why a user is under its target."""
        return _Miss(self, user).cause()

    @cached_property
    def moved_db(self) -> float:
        """The most that a user's signal differs from its sounding beyond doubt, or 0."""
        channel = self.link.channel
        own_links = replace(channel, coefficients=np.nan_to_num(channel.coefficients))
        expected = self.link.predicted_on(own_links).signal.mean(axis=1)
        if channel.direction == "downlink":  # only a station's combiners divide by the noise
            expected = expected * np.concatenate(list(channel.noise.power.values()))
        changes_db = [0.0]
        for signal, reading in zip(expected, self.readings, strict=True):
            if (sinr := reading.sinr) and sinr.signal and not reading.burst:
                change_db = db(sinr.signal) - db(signal)
                if abs(change_db) > _MOVED_DB + _BY_CHANCE * sinr.error_db:
                    changes_db.append(change_db)
        return float(max(changes_db, key=abs))

    @cached_property
    def residuals(self) -> list[ResidualShares | None]:
        """What each user's impairment is made of."""
        setup, direction = self.link.setup, self.link.direction
        return [residual_shares(setup, self.step, direction, each) for each in self.readings]

    @property
    def wandering(self) -> bool:
        """Whether a carrier outruns the phase track, which spoils a sounding too."""
        return any(
            each and each.wander > max(_LEAST_SHARE / 2, each.phase_noise)
            for each in self.residuals
        )


class _Miss:
    """One user that is under its target."""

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
        if self._under_the_floor():
            return f'attenuator floor: radio "{reading.sender}" cannot go this low; add attenuation'
        if self.prediction is None:
            return self._after_learning()
        short_db = self.beams.target_db[self.user] - self._expected_db
        if short_db > max(TOLERANCE_DB / 2, self._unforeseen_db):
            return self._foreseen(self.prediction, short_db)
        return self._too_few_symbols() or self._on_the_air() or _UNKNOWN

    @cached_property
    def _expected_db(self) -> float:
        expected_db = self.prediction.sinr_db if self.prediction else self.beams.target_db
        return float(expected_db[self.user])

    @property
    def _unforeseen_db(self) -> float:
        # A signal that was not found is at most as strong as the weakest that would have been.
        sinr = self.reading.sinr
        return self._expected_db - (sinr.value_db if sinr else db(_FINDABLE / self.step.period))

    def _foreseen(self, prediction: Prediction, short_db: float) -> str:
        """The cause of a miss that the prediction already showed."""
        beams, split = self.beams, prediction.split(self.user)
        correction_db = np.broadcast_to(beams.correction_db, beams.target_db.shape)[self.user]
        if beams.status == "given":
            return _GIVEN_WEIGHTS
        if beams.status == "diverged":
            return "method: its beams do not reach the targets at any power"
        if correction_db < -short_db / 2:
            return self._changed() or (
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

    def _after_learning(self) -> str:
        beams = self.beams
        if beams.status == "given":
            return _GIVEN_WEIGHTS
        if beams.binding:
            full = ", ".join(beams.binding[:4])
            return f"power ceiling: {full} can send no more, and perhaps no power would do"
        if self.trial.ignore_quantization:
            return "quantisation: the steps were told to ignore it"
        if cause := self._too_few_symbols() or self._on_the_air():
            return cause
        if beams.status == "missed":
            return "method: its steps ended short of the target; lower it, or take more steps"
        return _UNKNOWN

    def _on_the_air(self) -> str | None:
        """The cause of a miss that only the measurement showed."""
        sinr = self.reading.sinr
        if self._floor_has_risen():
            return self._interferer("more noise than when the channel was sounded")
        # Only a station has b-bit ADCs, and the model of them under a tone is approximate.
        coarse = self.step.weights[self.reading.receiver].converter.bits is not None
        if coarse and self.noise.tone_share(self.reading.receiver) > _DOMINANT_TONE:
            return self._interferer("a steady tone that takes up its converters' range")
        if cause := self._in_the_residual():
            return cause
        if self.beams.direction == "downlink" and self.setup.experiment.downlink == "uncalibrated":
            return "reciprocity: the stations' chains are not calibrated"
        if cause := self._changed():
            return cause
        if sinr and db(from_db(-sinr.value_db) - from_db(-self._expected_db)) < _OWN_DISTORTION_DB:
            return "radio distortion: the radios' own errors limit a target this high"
        if self.prediction and self._explains(self.prediction.split(self.user).dispersion):
            return _NOT_FLAT
        return None

    def _in_the_residual(self) -> str | None:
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
        """Whether this share of the impairment is a good part of what was not foreseen."""
        return bool(share > max(_LEAST_SHARE, (1 - from_db(-self._unforeseen_db)) / 3))

    def _changed(self) -> str | None:
        if self.evidence.wandering:
            return _WANDER
        if not (moved_db := self.evidence.moved_db):
            return None
        cause = f"drift: a user's signal is {moved_db:+.1f} dB from what its sounding gives"
        derived = self.beams.direction == "downlink" and self.setup.experiment.downlink != "sounded"
        return cause + ", unless the chains' ratios are wrong" * derived

    def _interferer(self, what: str) -> str:
        return f'interferer: radio "{self.reading.receiver}" hears {what}'

    def _floor_has_risen(self) -> bool:
        receiver = self.reading.receiver
        capture, before = self.step.captures.get(receiver), self.noise.out_of_band.get(receiver)
        if capture is None or capture.floor is None or before is None:
            return False
        added = self.step.weights[receiver].added_noise
        allowed = _OWN_SPILL * from_db(max(capture.level_dbfs)) + (
            min(added.power) if added else 0
        ) * (_RISEN - 1)
        return bool(capture.floor > _RISEN * before + allowed)

    def _too_few_symbols(self) -> str | None:
        sinr, symbols = self.reading.sinr, self.step.period
        if sinr is None:
            if symbols * from_db(self._expected_db) < _FINDABLE:
                return f"too few symbols: {symbols} are not enough to find a signal this weak"
        elif self._unforeseen_db < _BY_CHANCE * sinr.error_db:
            return f"too few symbols: with {symbols}, the miss is within the measurement's scatter"
        return None

    def _under_the_floor(self) -> bool:
        sender = self.reading.sender
        weights = self.step.weights[sender]
        assert weights.precoders is not None
        drive_dbfs = db((np.abs(weights.precoders) ** 2).sum(axis=1).max())
        at_floor = max(weights.tx_gain_db) <= self.setup.radio(sender).profile.min_tx_gain_db
        return bool(at_floor and drive_dbfs < self.setup.plan_of(sender).quietest_dbfs)
