"""Following a link's response while one of its two radios steps through a setting.

No one signal suits 70 dB of range. So the other radio holds still for a rung at a time, and the
last setting of a rung is measured again as the first of the next. Every capture has a phase of
its own, which leaves only the phases between antennas to be seen.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.calibration.findings import DB_PER_NEPER, listed, rms
from testbed.model.arrays import Complex, Real

# (antennas under test, the other radio's antennas), and the standard errors.
Point = tuple[Complex, Real]
_RUNG_DB = 18.0
LONGEST = 8
_AIM = 4.0  # how far under the most uncertainty a capture is meant to stay


@dataclass(frozen=True, eq=False)
class Curve:
    """(settings, antennas), relative to the highest setting, and in phase to the first antenna."""

    setting_db: Real  # ascending
    gain_db: Real
    phase_deg: Real
    error: Real  # nepers or radians, of one antenna by itself

    @property
    def gain_uncertainty_db(self) -> Real:
        return np.asarray(self.error * DB_PER_NEPER)

    @property
    def phase_uncertainty_deg(self) -> Real:
        others = np.arange(self.error.shape[1]) > 0
        return np.asarray(np.degrees(np.hypot(self.error, self.error[:, :1])) * others)

    def values(self) -> dict[str, Any]:
        keys = "setting_db", "gain_db", "phase_deg", "gain_uncertainty_db", "phase_uncertainty_deg"
        return {key: listed(getattr(self, key)) for key in keys}


def compare(point: Point, anchor: Point) -> tuple[Complex, Real]:
    """Per antenna, the point over the anchor, and the variance of its logarithm's real part."""
    ratio = np.vecdot(anchor[0], point[0]) / np.vecdot(anchor[0], anchor[0])
    return ratio, variance(point) + variance(anchor)


def variance(point: Point) -> Real:
    response, error = point
    return np.asarray((error**2).mean(axis=1) / (2 * np.vecdot(response, response).real))


def uncertainty_db(point: Point) -> float:
    return float(rms(np.sqrt(variance(point))) * DB_PER_NEPER)


def climb(
    settings_db: Sequence[float],
    other_for: Callable[[float], float],
    take: Callable[[float, float, int], Point],
    most_uncertainty_db: float,
) -> Curve:
    """Goes down `settings_db` until the signal is too weak.

    `other_for` gives the other radio's setting that suits one of these, and `take` measures at
    both, for some multiple of the usual time.
    """
    top_db, other = settings_db[0], other_for(settings_db[0])
    anchor, longer = take(top_db, other, LONGEST), LONGEST
    point = anchor
    rows = [(top_db, np.ones(len(anchor[0]), complex), np.zeros(len(anchor[0])))]
    base = rows[0]
    for setting_db in settings_db[1:]:
        last_db = rows[-1][0]
        # Runs work at high gain and low power, where the signal is weakest, so time goes there.
        wanted = longer * (uncertainty_db(point) * _AIM / most_uncertainty_db) ** 2
        longer = 2 ** math.ceil(math.log2(min(max(wanted, 1), LONGEST)))
        if top_db - setting_db > _RUNG_DB and other_for(last_db) > other + 3:
            top_db, other, base = last_db, other_for(last_db), rows[-1]
            anchor = take(top_db, other, LONGEST)
        point = take(setting_db, other, longer)
        if uncertainty_db(point) > most_uncertainty_db:
            break
        ratio, spread = compare(point, anchor)
        rows.append((setting_db, base[1] * ratio, base[2] + spread))
    reached, response, spread = map(np.array, zip(*rows, strict=True))
    phase = np.unwrap(np.angle(response * response[:, :1].conj()), axis=0)
    gain_db = np.log(np.abs(response)) * DB_PER_NEPER
    return Curve(reached[::-1], gain_db[::-1], np.degrees(phase)[::-1], np.sqrt(spread)[::-1])
