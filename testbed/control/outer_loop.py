"""The closed loop: what to add to each target so that the measured SINR lands on it.

For each user, a scalar Kalman filter follows the bias: the measured SINR less the predicted one.
Its gain falls as rounds agree, so it averages the measurements' noise and does not chase it.
"""

from collections.abc import Sequence

import numpy as np

from testbed.analysis.sinr import Reading
from testbed.model.arrays import Real

_PRIOR_DB = 0.05  # the usual error of a prediction on a fresh sounding
_WANDER_DB = 0.01  # how far the bias may move in a round
_JUMP_DEVIATIONS, _JUMP_DB = 4.0, 0.25  # an innovation over both is a jump
_CREPT_DB = 0.3


class OuterLoop:
    """Corrects one trial's targets in one direction, and tells when its sounding is out of date."""

    def __init__(self, users: int, *, fresh_sounding: bool = True) -> None:
        self._bias_db = np.zeros(users)
        self._variance = np.full(users, _PRIOR_DB**2)
        self._first_bias_db = np.full(users, np.nan)
        self._rounds = 0  # on this sounding
        # On a fresh sounding, a first large error is the model's. Any other is the channel's.
        self._blames_model = fresh_sounding

    @property
    def correction_db(self) -> Real:
        """What to add to each user's target."""
        return 0.0 - self._bias_db

    def sounded(self, *, keep_correction: bool) -> None:
        """Go on with a new sounding.

        If the last sounding served one round, the bias is that of a young sounding, and may stay.
        """
        self._blames_model = not (keep_correction and self._rounds == 1)
        if self._blames_model:
            self._bias_db[:] = 0
        self._variance[:], self._first_bias_db[:] = _PRIOR_DB**2, np.nan
        self._rounds = 0

    def update(self, readings: Sequence[Reading], predicted_db: Real) -> float:
        """Learn from a round's readings, except those with a burst in them.

        Returns the most that a user's SINR has jumped or crept, in dB, or 0 if none has.
        """
        self._rounds += 1
        innovations_db = [
            self._learn(user, reading.sinr.value_db - predicted_db[user], reading.sinr.error_db**2)
            for user, reading in enumerate(readings)
            if reading.sinr and not reading.burst
        ]
        return max(innovations_db, default=0.0)

    def _learn(self, user: int, bias_db: float, noise: float) -> float:
        """Update one user's filter, and return how far its SINR has jumped or crept, or 0."""
        first, jumped_db = np.isnan(self._first_bias_db[user]), 0.0
        innovation_db = bias_db - self._bias_db[user]
        variance = self._variance[user] + _WANDER_DB**2
        if abs(innovation_db) > max(_JUMP_DEVIATIONS * np.sqrt(variance + noise), _JUMP_DB):
            jumped_db = 0.0 if first and self._blames_model else abs(innovation_db)
            variance = innovation_db**2
        gain = variance / (variance + noise)
        self._bias_db[user] += gain * innovation_db
        self._variance[user] = (1 - gain) * variance
        if first:
            self._first_bias_db[user] = self._bias_db[user]
        crept_db = abs(self._bias_db[user] - self._first_bias_db[user])
        return float(max(jumped_db, crept_db if crept_db > _CREPT_DB else 0.0))
