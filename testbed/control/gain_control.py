"""The one place where a radio's gains move.

A chain's phase moves with its gain, so gains are held from a sounding to its measurements. The
attenuator is set for the pilots, and every other power comes from scaling the samples. Powers are
per antenna, at the port.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from testbed.bench.schema import BACK_OFF_DB, RadioSpec, Setup
from testbed.errors import RadioError
from testbed.model.arrays import Real, db, from_db
from testbed.model.devices import FilterGain
from testbed.model.network import Direction, Noise

PILOT_DBFS = -15.0  # the level of a transmitter's samples when it sends pilots
RECEIVED_DBFS = -15.0  # the level at which level setting puts a receiver's loudest antenna
LEAST_DATA_SYMBOLS = 16384  # the shortest SINR measurement, unless the bench sets its length
_LOUDEST_DBFS = -BACK_OFF_DB
_LEAST_PILOT_OVER_LSB_DB = 21.0
# Pilots stay this far under the ceiling, since a short quantised pilot's power is not exact.
_PILOT_MARGIN_DB = 0.5
_FIRST_BELOW_CEILING_DB = 50.0
_PILOT_OVER_DATA_DB = 6.0
_MOST_PILOT_CUT_DB = 20.0
_OVERLOAD_STEP_DB = 8.0
_WORTH_RESTORING_DB = 3.0  # less receive gain than this is not worth a new sounding
_NOTED_COST_DB = 0.5  # a larger loss of sensitivity gets a note


@dataclass(frozen=True, eq=False)
class Levels:
    """One radio's gains, and the scale from milliwatts to its samples."""

    setup: Setup
    radio: RadioSpec
    rx_gain_db: float
    tx_gain_db: float
    tx_offset_db: Real  # per antenna: calibrated dBm less nominal dBm
    filter: FilterGain
    pilot_dbm: float = -math.inf
    pinned_pilot_dbm: float | None = None  # a pilot power that level setting must not change
    compression_dbfs: float = math.inf  # the sample level at which calibration found compression
    derating_db: float = 0.0  # taken off the ceiling, for a port that is louder than nominal
    backoff_db: float = 0.0  # the receive gain that overloads have cost, which may be restored

    @property
    def rx_gain_range_db(self) -> tuple[float, float]:
        """The board's lowest and highest receive gain at the bench's carrier."""
        return self.radio.profile.rx_gain_range_db(self.setup.rf.carrier_hz)

    @property
    def full_scale_dbm(self) -> Real:
        """The power of a full-scale tone with no attenuation, per antenna."""
        board_dbm = self.radio.profile.tx_full_scale_dbm(self.setup.rf.carrier_hz)
        return board_dbm + self.filter.tx_db + self.tx_offset_db

    @property
    def rx_full_scale_dbm(self) -> float:
        """The input power that gives full-scale samples at the present receive gain."""
        return self.radio.profile.rx_full_scale_dbm - self.rx_gain_db - self.filter.rx_db

    @property
    def max_drive_dbfs(self) -> float:
        """The highest level of its transmit samples. A filter's gain takes up DAC headroom."""
        return min(self.compression_dbfs, _LOUDEST_DBFS - max(self.filter.tx_peak_db, 0))

    @property
    def ceiling_dbm(self) -> float:
        """The highest mean power on an antenna. The limit holds in calibrated and nominal dBm."""
        allowed_dbm = self.setup.ceiling_dbm(self.radio) - self.derating_db
        allowed_dbm -= self.filter.tx_peak_db - self.filter.tx_db  # the node counts the peak
        linear_dbm = self.full_scale_dbm.min() + self.max_drive_dbfs
        return float(min(allowed_dbm + min(self.tx_offset_db.min(), 0), linear_dbm))

    def data_ceiling_dbm(self, symbols: int | None) -> float:
        """Return the ceiling for data, lowered by four standard deviations of a period's power."""
        return self.ceiling_dbm - 4 * 10 / math.log(10) / math.sqrt(symbols or LEAST_DATA_SYMBOLS)

    @property
    def pilot_range_dbm(self) -> tuple[float, float]:
        """The least and the most power at which pilots can be sent."""
        least_dbfs = self.setup.plan_of(self.radio.name).lsb_dbfs + _LEAST_PILOT_OVER_LSB_DB
        least = self.full_scale_dbm.min() + self.radio.profile.min_tx_gain_db + least_dbfs
        most = self.ceiling_dbm - _PILOT_MARGIN_DB
        return float(min(least, most)), most

    @property
    def first_pilot_dbm(self) -> float:
        """The power at which a transmitter starts, before its links are known."""
        return self.pilot_range_dbm[1] - _FIRST_BELOW_CEILING_DB

    @property
    def amplitude(self) -> Real:
        """The rms sample amplitude that sends 1 mW, per antenna, as a fraction of full scale."""
        return np.asarray(from_db(-(self.full_scale_dbm + self.tx_gain_db) / 2))

    def drive_dbfs(self, power_mw: Real) -> float:
        """Return the level of the loudest antenna's samples, at these powers."""
        return float((db(power_mw) - self.full_scale_dbm).max() - self.tx_gain_db)

    def adc_dbfs(self, level_dbfs: float) -> float:
        """Return a capture's level at the ADC, ahead of a filter whose loss would hide it."""
        return level_dbfs - min(self.filter.rx_db, 0)


class GainControl(Mapping[str, Levels]):
    """Every radio's levels, by name. Receive gains start at their highest, where noise is least."""

    def __init__(self, setup: Setup, filters: Mapping[str, FilterGain] | None = None) -> None:
        self._setup = setup
        self._levels = {
            radio.name: Levels(
                setup,
                radio,
                rx_gain_db=radio.profile.rx_gain_range_db(setup.rf.carrier_hz)[1],
                tx_gain_db=radio.profile.min_tx_gain_db,
                tx_offset_db=np.zeros(radio.channels),
                filter=filters[radio.name] if filters else FilterGain(),
            )
            for radio in setup.all_radios
        }
        self._ambient_loss_db: dict[str, float] = {}
        # Each receiver's latest levels since its last overload, and how many of them it takes
        # before gain is restored.
        self._quiet_dbfs: dict[str, list[float]] = {name: [] for name in self}
        self._patience = dict.fromkeys(self, 1)
        self._floors_db: dict[str, dict[float, float]] = {name: {} for name in self}  # by gain

    def __getitem__(self, name: str) -> Levels:
        return self._levels[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._levels)

    def __len__(self) -> int:
        return len(self._levels)

    def _update(self, name: str, **changes: Any) -> None:
        self._levels[name] = replace(self[name], **changes)

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Put all gains back as they were when the block ends."""
        held = dict(self._levels)
        try:
            yield
        finally:
            self._levels = held

    def calibrate(
        self, name: str, tx_offset_db: Real, compression_dbfs: float, derating_db: float
    ) -> None:
        """Apply what a radio's calibration records say of its transmitter."""
        self._update(
            name,
            tx_offset_db=tx_offset_db,
            compression_dbfs=compression_dbfs,
            derating_db=derating_db,
        )

    def set_pilot(self, name: str, power_dbm: float) -> None:
        """Set a radio's pilot power, within its range, and the attenuator to suit."""
        level, board = self[name], self[name].radio.profile
        pilot_dbm = float(np.clip(power_dbm, *level.pilot_range_dbm))
        drive_dbfs = min(PILOT_DBFS, level.max_drive_dbfs - 3)
        wanted_db = pilot_dbm - level.full_scale_dbm.min() - drive_dbfs
        gain_db = math.ceil(wanted_db / board.tx_gain_step_db) * board.tx_gain_step_db
        self.set_attenuator(name, gain_db, pilot_dbm)

    def set_attenuator(self, name: str, gain_db: float, pilot_dbm: float) -> None:
        """Set the transmit gain, within its range, and the pilot power independently of it."""
        gain_db = min(max(gain_db, self[name].radio.profile.min_tx_gain_db), 0.0)
        self._update(name, tx_gain_db=gain_db, pilot_dbm=pilot_dbm)

    def set_rx_gain(self, name: str, gain_db: float) -> None:
        """Set the receive gain, within its range."""
        self._update(name, rx_gain_db=float(np.clip(gain_db, *self[name].rx_gain_range_db)))

    def reduce_rx_gain(self, name: str, by_db: float, *, temporary: bool = False) -> bool:
        """Lower the receive gain in whole dB, and return whether it moved.

        A `temporary` loss, for an outside signal that may pass, comes back with `restore`.
        """
        before = self[name]
        self.set_rx_gain(name, before.rx_gain_db - max(math.ceil(by_db), 0))
        lost_db = before.rx_gain_db - self[name].rx_gain_db
        if temporary and lost_db:
            self._update(name, backoff_db=before.backoff_db + lost_db)
            self._quiet_dbfs[name].clear()
        return lost_db > 0

    def note_ambient(self) -> None:
        """Remember what each receiver has given up to signals on the air before any trial."""
        if not self._ambient_loss_db:
            self._ambient_loss_db = {name: level.backoff_db for name, level in self.items()}

    def release(self, direction: Direction) -> None:
        """Put a direction's gains back to where they were before any trial needed others."""
        for name in self._setup.receivers(direction):
            level = self[name]
            loss_db = min(level.backoff_db, self._ambient_loss_db.get(name, 0.0))
            gain_db = level.rx_gain_range_db[1] - loss_db
            self._update(name, rx_gain_db=gain_db, backoff_db=loss_db)
        for name in self._setup.transmitters(direction):
            self._update(name, pinned_pilot_dbm=None)
            # Pilots that start loud would cost the receivers their gain again.
            if self[name].pilot_dbm > (first_dbm := self[name].first_pilot_dbm):
                self.set_pilot(name, first_dbm)

    def back_off(self, overloaded: Iterable[str]) -> None:
        """Lower the gain of receivers that keep clipping."""
        for name in overloaded:
            if not self.reduce_rx_gain(name, _OVERLOAD_STEP_DB, temporary=True):
                raise RadioError(
                    f'radio "{name}" clips whatever its gain. Add attenuation, send less power, '
                    "move the radios apart, or look for a strong transmitter nearby."
                )

    def fit_receivers(self, level_dbfs: Mapping[str, float], *, temporary: bool = False) -> bool:
        """Lower the gains at which these levels would clip, and return whether any moved."""
        moved = False
        for name, level in level_dbfs.items():
            if (adc_dbfs := self[name].adc_dbfs(level)) > _LOUDEST_DBFS:
                moved |= self.reduce_rx_gain(
                    name, adc_dbfs - RECEIVED_DBFS + 3, temporary=temporary
                )
        return moved

    def fit_transmitters(self, power_mw: Mapping[str, Real]) -> bool:
        """Pin new pilot powers on the radios whose samples cannot carry these powers per antenna.

        Returns whether there were any. Their attenuators follow at the next level setting.
        """
        pinned = {}
        for name, sent_mw in power_mw.items():
            if not sent_mw.any():  # it is off
                continue
            level = self[name]
            drive_dbfs = level.drive_dbfs(sent_mw)
            too_quiet_db = level.setup.plan_of(name).quietest_dbfs - drive_dbfs
            can_fall = level.tx_gain_db > level.radio.profile.min_tx_gain_db
            if drive_dbfs > level.max_drive_dbfs + 1e-6:
                pinned[name] = float(db(sent_mw).max()) + _PILOT_OVER_DATA_DB
            elif too_quiet_db > 0 and can_fall and level.pinned_pilot_dbm is None:
                pinned[name] = level.pilot_dbm - min(too_quiet_db + 6, _MOST_PILOT_CUT_DB)
        for name, pilot_dbm in pinned.items():
            self._update(name, pinned_pilot_dbm=pilot_dbm)
        return bool(pinned)

    def headroom_db(self, power_mw: Mapping[str, Real], level_dbfs: Mapping[str, float]) -> float:
        """Return how much louder these transmitters and receivers could be, at these gains."""
        return min(
            *(self[n].max_drive_dbfs - self[n].drive_dbfs(mw) for n, mw in power_mw.items()),
            *(_LOUDEST_DBFS - self[n].adc_dbfs(level) for n, level in level_dbfs.items()),
        )

    def note_measurement(self, level_dbfs: Mapping[str, float]) -> None:
        """Remember how loud each receiver was in a measurement that did not overload it."""
        for name, level in level_dbfs.items():
            if self[name].backoff_db:
                self._quiet_dbfs[name] = [*self._quiet_dbfs[name], level][-self._patience[name] :]

    def restorable_db(self, name: str) -> float:
        """Return how much of the gain lost to overloads the latest measurements leave room for."""
        quiet_dbfs = self._quiet_dbfs[name]
        if len(quiet_dbfs) < self._patience[name]:
            return 0.0
        room_db = min(self[name].backoff_db, math.floor(RECEIVED_DBFS - max(quiet_dbfs)))
        return room_db if room_db >= _WORTH_RESTORING_DB else 0.0

    def restore(self, names: Iterable[str]) -> None:
        """Raise the gain of receivers whose overload has passed, and double their next wait."""
        for name in names:
            if by_db := self.restorable_db(name):
                gain_db, backoff_db = self[name].rx_gain_db, self[name].backoff_db
                self._update(name, rx_gain_db=gain_db + by_db, backoff_db=backoff_db - by_db)
                self._patience[name] *= 2
                self._quiet_dbfs[name].clear()

    def note_noise(self, noise: Noise) -> None:
        """Remember each receiver's noise floor, referred to its antennas, at its present gain."""
        for name, power in noise.power.items():
            gain_db = self[name].rx_gain_db
            self._floors_db[name][gain_db] = float(db(power.mean())) - gain_db

    def notes(self, levels: Mapping[str, Levels]) -> Iterator[str]:
        """Yield a note on each lowered receive gain that has cost sensitivity, or may have."""
        for name, level in levels.items():
            floors_db = self._floors_db[name]
            below_db = level.rx_gain_range_db[1] - level.rx_gain_db
            lowered = f'radio "{name}" runs {below_db:g} dB under its highest receive gain'
            if level.backoff_db:
                lowered += ", after overloads"
            if level.rx_gain_db in floors_db and level.rx_gain_db < max(floors_db):
                cost_db = floors_db[level.rx_gain_db] - floors_db[max(floors_db)]
                if cost_db > _NOTED_COST_DB:
                    yield f"{lowered}. That costs {cost_db:.1f} dB of sensitivity, and so power."
            elif level.backoff_db:
                yield f"{lowered}. That may cost sensitivity, and so power."
