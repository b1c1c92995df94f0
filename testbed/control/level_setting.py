"""Ranging: the pilots' powers and the receive gains, which then hold until the next ranging."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from testbed.analysis.estimators import Responses
from testbed.analysis.retakes import TRIES
from testbed.control.acquire import longest_period, pilot_not_found
from testbed.control.gain_control import RANGED_DBFS
from testbed.control.measurement import (
    measure_links,
    measure_noise,
    noise_measurement,
    pilot_measurement,
)
from testbed.control.rig import Rig
from testbed.errors import RadioError
from testbed.model.arrays import Real, db, from_db
from testbed.model.results import Fault

_PERIOD = 1024
_AMBIENT_S = 3e-3  # longer than a Wi-Fi frame
_AMBIENT_PERIOD = 8192
_AMBIENT_DBFS = (-25.0, -18.0)  # at 4 MS/s, and at most, since noise grows with the rate
_BLIND_STEP_DB = 15.0
_MAX_STEPS = 24
_MISSES_AT_CEILING = 3
# Beyond this the radios' own distortion hides how strong a pilot is.
_READABLE_SNR_DB = 30.0
# Only the level matters here, and a pilot that is not found is sent louder.
_ACCEPT = {Fault.LOST: 1, Fault.GAP: TRIES[Fault.GAP]}


def set_ambient_levels(rig: Rig) -> None:
    """Lower the gain of any receiver that is too loud with every radio muted."""
    names, plan = list(rig.gains), rig.setup.plan
    period = max(_AMBIENT_PERIOD, 1 << int(_AMBIENT_S * plan.symbol_rate_hz).bit_length())
    period = min(period, longest_period(rig.setup))
    most_dbfs = float(np.clip(_AMBIENT_DBFS[0] + db(plan.sample_rate_hz / 4e6), *_AMBIENT_DBFS))
    for step in range(_MAX_STEPS):
        ambient = replace(noise_measurement("ambient", names, period), accept={Fault.CLIPPED: 1})
        excess_db = {n: v - most_dbfs for n, v in measure_noise(rig, ambient).level_dbfs.items()}
        names = [name for name in names if excess_db[name] > 0]
        if step:  # one loud capture may be a burst
            names = [n for n in names if rig.gains.reduce_rx_gain(n, excess_db[n], temporary=True)]
        if not names:
            return


def start_adding_noise(rig: Rig) -> None:
    """Measure every receiver's floor, and raise it by the bench's `added_noise_db` from now on."""
    rig.nodes.require(3, "--added-noise-db")
    measurement = noise_measurement("floor", list(rig.gains), longest_period(rig.setup))
    floors = measure_noise(rig, replace(measurement, accept={Fault.BURST: 1}))
    for name, floor in floors.estimates.items():
        gain_db = floors.step.weights[name].rx_gain_db[0]
        rig.background.raise_floor(name, gain_db, floor.power, rig.setup.experiment.added_noise_db)


def set_pilot_levels(
    rig: Rig, senders: Sequence[str], receivers: Sequence[str], target_db: float
) -> None:
    """Set some radios' pilots some way over the target SINR, and their receivers' gains to suit.

    They send at once, and the gains suit their sum. One whose power is settled falls silent.
    """
    ranging = _Ranging(rig, senders, receivers, target_db)
    for _ in range(_MAX_STEPS):
        ranging.step()
        if not ranging.unsettled:
            return
    raise RadioError(
        f'the levels of radio "{ranging.unsettled[0]}" did not settle in {_MAX_STEPS} tries. Look '
        "for dropped samples, a loose cable or a strong interferer, and try another carrier."
    )


@dataclass
class _Sender:
    least_dbm: float
    most_dbm: float
    raised: bool = False
    misses: int = 0  # at the ceiling
    # By receiver and antenna: the level that 1 mW gives at a receive gain of 0 dB.
    path_gain: dict[str, Real] = field(default_factory=dict)


class _Ranging:
    def __init__(
        self, rig: Rig, senders: Sequence[str], receivers: Sequence[str], target_db: float
    ) -> None:
        self.unsettled = list(senders)
        self._rig, self._gains, self._receivers = rig, rig.gains, receivers
        self._wanted_db, self._least_db = max(20, target_db + 10), min(max(8, target_db + 3), 27)
        self._falling_helps = True  # or else the next overload lowers a receive gain
        self._senders = {}
        for name in senders:
            least_dbm, most_dbm = rig.gains[name].pilot_range_dbm
            if (pinned_dbm := rig.gains[name].pinned_pilot_dbm) is not None:
                least_dbm = most_dbm = float(np.clip(pinned_dbm, least_dbm, most_dbm))
            self._senders[name] = _Sender(least_dbm, most_dbm)
            self._move(name, 0)
            self._senders[name].raised = False

    def step(self) -> None:
        """Send the unsettled pilots once, and move their powers."""
        rig, names = self._rig, self.unsettled
        # Against clipping, less power costs nothing, where less receive gain costs noise.
        can_fall = {name for name in names if self._can_fall(name) and self._falling_helps}
        accept = {**_ACCEPT, Fault.CLIPPED: 1} if can_fall else _ACCEPT
        pilots = pilot_measurement(rig, "ranging", names, self._receivers, _PERIOD)
        taken, links = measure_links(rig, replace(pilots, accept=accept))
        overloaded = [taken.estimates[receiver] for receiver in taken.clipped]
        falling = {name for heard in overloaded for name in _loudest(heard) or names} & can_fall
        self._falling_helps = bool(falling or not can_fall or not overloaded)
        snr_db, loud = {}, set()
        for name in names:
            found, own = links[name].responses, rig.setup.partners(name)
            for receiver in found.keys() - taken.clipped:
                scale = from_db(-self._gains[name].pilot_dbm - self._gains[receiver].rx_gain_db)
                self._senders[name].path_gain[receiver] = found[receiver].signal * scale
            if name in falling:
                self._move(name, -_BLIND_STEP_DB)
            elif not set(taken.clipped).isdisjoint([*own, *found]):
                continue
            elif missing := [receiver for receiver in own if receiver not in found]:
                self._miss(name, missing[0])
            else:
                snr_db[name] = float(db(min(found[receiver].snr for receiver in own)))
                in_all = min(sum(r.snr for r in taken.estimates[each].values()) for each in own)
                loud |= {name} if db(in_all) >= _READABLE_SNR_DB else set()
        fell = min(self._set_powers(snr_db), default=0) <= -3
        self.unsettled = [name for name in names if name not in snr_db or (fell and name in loud)]
        for receiver in self._receivers:
            total = sum(self._levels(receiver).values(), np.zeros(1))
            self._gains.reduce_rx_gain(receiver, db(total.max()) - RANGED_DBFS - 0.5)

    def _can_fall(self, name: str) -> bool:
        sender = self._senders[name]
        return not sender.raised and self._gains[name].pilot_dbm > sender.least_dbm

    def _miss(self, name: str, receiver: str) -> None:
        sender = self._senders[name]
        sender.misses += self._gains[name].pilot_dbm >= sender.most_dbm
        if sender.misses == _MISSES_AT_CEILING:
            raise pilot_not_found(self._rig, name, receiver, sender.most_dbm)
        self._move(name, _BLIND_STEP_DB)

    def _set_powers(self, snr_db: Mapping[str, float]) -> list[float]:
        """Lower receive gain costs noise, so that is paid only to reach the least useful SNR."""
        change_db = {name: self._wanted_db - each for name, each in snr_db.items()}
        # Added noise hides what as much less receive gain costs.
        limit = from_db(RANGED_DBFS + self._rig.setup.experiment.added_noise_db)
        cut_db = dict.fromkeys(snr_db, 0.0)
        for receiver in self._receivers:
            levels = self._levels(receiver)
            loudest = sum(levels.values(), np.zeros(1)).argmax()
            room = limit - sum(each[loudest] for n, each in levels.items() if n not in snr_db)
            wanted = {n: levels[n][loudest] * from_db(change_db[n]) for n in snr_db if n in levels}
            share = _equal_share(list(wanted.values()), max(room, limit / len(self._senders)))
            for name, level in wanted.items():
                cut_db[name] = max(cut_db[name], db(level) - db(share))
        return [
            self._move(name, max(change_db[name] - cut_db[name], self._least_db - each))
            for name, each in snr_db.items()
        ]

    def _levels(self, receiver: str) -> dict[str, Real]:
        """What each sender's pilots give at a receiver's antennas, as the gains are now."""
        gain_db = self._gains[receiver].rx_gain_db
        return {
            name: sender.path_gain[receiver] * from_db(self._gains[name].pilot_dbm + gain_db)
            for name, sender in self._senders.items()
            if receiver in sender.path_gain
        }

    def _move(self, name: str, by_db: float) -> float:
        """Move a sender's pilots within its range, and return by how much."""
        sender, before_dbm = self._senders[name], self._gains[name].pilot_dbm
        power_dbm = float(np.clip(before_dbm + by_db, sender.least_dbm, sender.most_dbm))
        self._gains.set_pilot(name, power_dbm)
        sender.raised |= power_dbm > before_dbm
        return power_dbm - before_dbm


def _loudest(heard: Responses) -> list[str]:
    """The senders that make up a good part of what a receiver hears."""
    total = sum(response.signal.sum() for response in heard.values())
    return [name for name, response in heard.items() if response.signal.sum() > total / 10]


def _equal_share(levels: Sequence[float], room: float) -> float:
    """The cap under which these levels add up to `room`, or infinity if they fit as they are."""
    for index, level in enumerate(sorted(levels)):
        if level > (share := room / (len(levels) - index)):
            return share
        room -= level
    return np.inf
