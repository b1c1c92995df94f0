"""The closed loop: what to add to each target so that the measured SINR lands on it.

Per user, a scalar Kalman filter follows the difference between measurement and prediction. Its
gain falls as rounds agree, so it averages the measurements' noise and does not chase it.
"""

from collections.abc import Sequence

import numpy as np

from testbed.analysis.sinr import Reading
from testbed.model.arrays import Real

_PRIOR_DB = 0.05  # how wrong a fresh prediction usually is
_WANDER_DB = 0.01  # per round
_SURPRISE = 4.0  # standard deviations
_MOVED_DB = 0.25
_DRIFTED_DB = 0.3


class OuterLoop:
    """Corrects one direction's targets, and tells when its sounding no longer holds."""

    def __init__(self, users: int) -> None:
        self._bias_db = np.zeros(users)
        self._variance = np.full(users, _PRIOR_DB**2)
        self._first_bias_db = np.full(users, np.nan)
        self._rounds, self._fresh = 0, True  # on this sounding; whether it has learnt anything
        self.surprise_db = 0.0  # how far a user's SINR has jumped or crept, if that is too far
        self.lost = False  # a user's signal

    @property
    def correction_db(self) -> Real:
        """What to add to each user's target."""
        return 0.0 - self._bias_db

    def sounded(self, *, keep_correction: bool) -> None:
        """Go on with a new sounding.

        If the last was used only once, the error of a young sounding is known, and may be kept.
        """
        self._fresh = not (keep_correction and self._rounds == 1)
        if self._fresh:
            self._bias_db[:] = 0
        self._variance[:], self._first_bias_db[:] = _PRIOR_DB**2, np.nan
        self._rounds, self.surprise_db = 0, 0.0

    def update(self, readings: Sequence[Reading], predicted_db: Real) -> None:
        """Learn from a round's readings. One with a burst in it teaches nothing."""
        self._rounds += 1
        for user, reading in enumerate(readings):
            if reading.sinr is None:
                self.lost |= not reading.off
            elif not reading.burst:
                surplus_db = reading.sinr.value_db - predicted_db[user]
                self._learn(user, float(surplus_db), reading.sinr.error_db**2)

    def _learn(self, user: int, surplus_db: float, noise: float) -> None:
        first = np.isnan(self._first_bias_db[user])
        innovation_db = surplus_db - self._bias_db[user]
        variance = self._variance[user] + _WANDER_DB**2
        if abs(innovation_db) > max(_SURPRISE * np.sqrt(variance + noise), _MOVED_DB):
            # Right after a sounding the model is at fault, and later the channel.
            if not (first and self._fresh):
                self.surprise_db = max(self.surprise_db, abs(innovation_db))
            variance = innovation_db**2
        gain = variance / (variance + noise)
        self._bias_db[user] += gain * innovation_db
        self._variance[user] = (1 - gain) * variance
        if first:
            self._first_bias_db[user] = self._bias_db[user]
        if (crept_db := abs(self._bias_db[user] - self._first_bias_db[user])) > _DRIFTED_DB:
            self.surprise_db = max(self.surprise_db, crept_db)
