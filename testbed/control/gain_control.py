"""How one radio's gains are set, and how milliwatts become samples under them."""

import math
from dataclasses import dataclass

import numpy as np

from testbed.bench.schema import BACK_OFF_DB, Bench, RadioSpec
from testbed.model.arrays import Real, from_db
from testbed.radio.boards import TX_GAIN_STEP_DB

# A transmitter's samples: where pilots sit, and the range that data may use around them.
PILOT_DBFS = -15.0
QUIETEST_DBFS = -58.0
# A receiver's samples: where ranging puts the loudest signal, and the most that may arrive.
RANGED_DBFS = -15.0
LOUDEST_DBFS = -BACK_OFF_DB
# A short quantised pilot's power is not exactly its nominal one.
_PILOT_MARGIN_DB = 0.5
LEAST_PILOT_DBFS = -45.0


@dataclass
class Levels:
    """Gains are held from sounding to measurement, because phase moves with them.

    So the attenuator is set for the pilots, and the samples' scale sets every other power.
    Powers are per antenna, in dBm at the port.
    """

    bench: Bench
    radio: RadioSpec
    rx_gain_db: float
    pilot_dbm: float
    tx_gain_db: float
    tx_offset_db: Real  # per antenna: calibrated dBm less nominal dBm
    max_drive_dbfs: float = LOUDEST_DBFS
    offset_ppm: float = 0.0

    @classmethod
    def initial(cls, bench: Bench, radio: RadioSpec) -> "Levels":
        board = radio.profile
        most_gain_db = board.rx_gain_range_db(bench.rf.carrier_hz)[1]
        return cls(
            bench, radio, most_gain_db, -math.inf, board.min_tx_gain_db, np.zeros(radio.channels)
        )

    @property
    def full_scale_dbm(self) -> Real:
        """Per antenna, with no attenuation."""
        return self.radio.profile.tx_full_scale_dbm(self.bench.rf.carrier_hz) + self.tx_offset_db

    @property
    def ceiling_dbm(self) -> float:
        """The bench's ceiling holds for the calibrated power, and for the nominal one too."""
        allowed = self.bench.ceiling_dbm(self.radio) + min(self.tx_offset_db.min(), 0)
        return float(min(allowed, self.full_scale_dbm.min() + self.max_drive_dbfs))

    @property
    def pilot_range_dbm(self) -> tuple[float, float]:
        least = self.full_scale_dbm.min() + self.radio.profile.min_tx_gain_db + LEAST_PILOT_DBFS
        most = self.ceiling_dbm - _PILOT_MARGIN_DB
        return float(min(least, most)), most

    @property
    def at_attenuator_floor(self) -> bool:
        return self.tx_gain_db <= self.radio.profile.min_tx_gain_db

    def amplitude(self) -> Real:
        """Per antenna, the share of full scale that sends 1 mW."""
        return np.asarray(from_db(-(self.full_scale_dbm + self.tx_gain_db) / 2))

    def drive_dbfs(self, power_dbm: Real) -> float:
        """The level of the samples on the antenna that is driven hardest."""
        return float((power_dbm - self.full_scale_dbm).max() - self.tx_gain_db)

    def set_pilot(self, power_dbm: float) -> None:
        self.pilot_dbm = float(np.clip(power_dbm, *self.pilot_range_dbm))
        drive_dbfs = min(PILOT_DBFS, self.max_drive_dbfs - 3)
        steps = math.ceil(
            (self.pilot_dbm - self.full_scale_dbm.min() - drive_dbfs) / TX_GAIN_STEP_DB
        )
        self.tx_gain_db = min(max(steps * TX_GAIN_STEP_DB, self.radio.profile.min_tx_gain_db), 0.0)

    def lower_rx_gain(self, by_db: float) -> bool:
        """Returns whether the gain moved. Gains only ever fall, so that ranging ends."""
        least_db = self.radio.profile.rx_gain_range_db(self.bench.rf.carrier_hz)[0]
        before, self.rx_gain_db = (
            self.rx_gain_db,
            max(self.rx_gain_db - max(math.ceil(by_db), 0), least_db),
        )
        return self.rx_gain_db != before
