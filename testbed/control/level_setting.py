"""Level setting: choosing the pilots' powers and the receive gains, which then stay fixed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from testbed.analysis.estimators import Responses
from testbed.analysis.retakes import TRIES
from testbed.control.acquire import longest_period, pilot_not_found
from testbed.control.gain_control import RECEIVED_DBFS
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

_PILOT_SYMBOLS = 1024
_AMBIENT_S = 3e-3  # an ambient capture outlasts a Wi-Fi frame
_LEAST_AMBIENT_SYMBOLS = 8192
# The ambient level may reach the first at 4 MS/s. Noise grows with the rate, up to the second.
_AMBIENT_DBFS = (-25.0, -18.0)
_BLIND_STEP_DB = 15.0  # the change of a pilot that clips or is not found, whose level is unknown
_MAX_STEPS = 24
_MISSES_AT_CEILING = 3
# Above this SNR, the radios' own distortion hides how strong a pilot is.
_READABLE_SNR_DB = 30.0
# Only the level matters here, and a pilot that is not found is sent louder.
_ACCEPTED_FAULTS = {Fault.LOST: 1, Fault.GAP: TRIES[Fault.GAP]}


def set_ambient_levels(rig: Rig) -> None:
    """Lower the gain of any receiver that is too loud with every radio muted."""
    names, plan = list(rig.gains), rig.setup.plan
    period = max(_LEAST_AMBIENT_SYMBOLS, 1 << int(_AMBIENT_S * plan.symbol_rate_hz).bit_length())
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
    """Set the senders' pilots well above the target SINR, and the receivers' gains to suit.

    The senders transmit at once, and the gains suit the sum of their pilots. A sender whose power
    has settled is left out of the later steps.
    """
    setter = _LevelSetter(rig, senders, receivers, target_db)
    for _ in range(_MAX_STEPS):
        setter.step()
        if not setter.unsettled:
            return
    raise RadioError(
        f'the levels of radio "{setter.unsettled[0]}" did not settle in {_MAX_STEPS} tries. Look '
        "for dropped samples, a loose cable or a strong interferer, and try another carrier."
    )


@dataclass
class _PilotState:
    least_dbm: float
    most_dbm: float
    raised: bool = False  # whether level setting has raised its power
    misses: int = 0  # how often its pilot has gone undetected at the ceiling
    # By receiver and antenna: the level that 1 mW gives at a receive gain of 0 dB.
    path_gain: dict[str, Real] = field(default_factory=dict)


class _LevelSetter:
    def __init__(
        self, rig: Rig, senders: Sequence[str], receivers: Sequence[str], target_db: float
    ) -> None:
        self.unsettled = list(senders)
        self._rig, self._gains, self._receivers = rig, rig.gains, receivers
        self._wanted_snr_db = max(20, target_db + 10)
        self._least_snr_db = min(max(8, target_db + 3), 27)
        self._less_power_helps = True  # if not, the next overload lowers a receive gain
        self._senders = {}
        for name in senders:
            least_dbm, most_dbm = rig.gains[name].pilot_range_dbm
            if (pinned_dbm := rig.gains[name].pinned_pilot_dbm) is not None:
                least_dbm = most_dbm = float(np.clip(pinned_dbm, least_dbm, most_dbm))
            self._senders[name] = _PilotState(least_dbm, most_dbm)
            self._change_power(name, 0)  # this brings the power into its range
            self._senders[name].raised = False

    def step(self) -> None:
        """Send the unsettled pilots once, and adjust their powers and the receive gains."""
        rig, names = self._rig, self.unsettled
        # Less power cures clipping for free, whereas less receive gain raises the noise figure.
        can_fall = {name for name in names if self._can_fall(name) and self._less_power_helps}
        accept = {**_ACCEPTED_FAULTS, Fault.CLIPPED: 1} if can_fall else _ACCEPTED_FAULTS
        # Stored steps know level setting by this name.
        pilots = pilot_measurement(rig, "ranging", names, self._receivers, _PILOT_SYMBOLS)
        taken, links = measure_links(rig, replace(pilots, accept=accept))
        overloads = [taken.estimates[receiver] for receiver in taken.clipped]
        too_loud = {name for fits in overloads for name in _dominant_senders(fits) or names}
        falling = too_loud & can_fall
        self._less_power_helps = bool(falling or not can_fall or not overloads)
        snr_db, unreadable = {}, set()
        for name in names:
            found, own = links[name].responses, rig.setup.partners(name)
            for receiver in found.keys() - taken.clipped:
                scale = from_db(-self._gains[name].pilot_dbm - self._gains[receiver].rx_gain_db)
                self._senders[name].path_gain[receiver] = found[receiver].signal * scale
            if name in falling:
                self._change_power(name, -_BLIND_STEP_DB)
            elif not set(taken.clipped).isdisjoint([*own, *found]):
                continue
            elif missing := [receiver for receiver in own if receiver not in found]:
                self._raise_undetected(name, missing[0])
            else:
                snr_db[name] = float(db(min(found[receiver].snr for receiver in own)))
                total_snr = min(sum(r.snr for r in taken.estimates[each].values()) for each in own)
                if db(total_snr) >= _READABLE_SNR_DB:
                    unreadable.add(name)
        # A pilot that was too strong to read is measured again once some power has fallen.
        again = unreadable if min(self._set_powers(snr_db), default=0) <= -3 else set()
        self.unsettled = [name for name in names if name not in snr_db or name in again]
        for receiver in self._receivers:
            total = sum(self._received_levels(receiver).values(), np.zeros(1))
            self._gains.reduce_rx_gain(receiver, db(total.max()) - RECEIVED_DBFS - 0.5)

    def _can_fall(self, name: str) -> bool:
        sender = self._senders[name]
        return not sender.raised and self._gains[name].pilot_dbm > sender.least_dbm

    def _raise_undetected(self, name: str, receiver: str) -> None:
        sender = self._senders[name]
        sender.misses += self._gains[name].pilot_dbm >= sender.most_dbm
        if sender.misses == _MISSES_AT_CEILING:
            raise pilot_not_found(self._rig, name, receiver, sender.most_dbm)
        self._change_power(name, _BLIND_STEP_DB)

    def _set_powers(self, snr_db: Mapping[str, float]) -> list[float]:
        """Move pilots of these SNRs towards the wanted SNR, and return the changes in dB.

        A pilot stops short where it would force a receive gain down, since that raises the noise
        figure. That cost is paid only to reach the least useful SNR.
        """
        change_db = {name: self._wanted_snr_db - each for name, each in snr_db.items()}
        # With added noise, a receive gain can fall by as many dB at no cost.
        limit = from_db(RECEIVED_DBFS + self._rig.setup.experiment.added_noise_db)
        cut_db = dict.fromkeys(snr_db, 0.0)
        for receiver in self._receivers:
            levels = self._received_levels(receiver)
            loudest = sum(levels.values(), np.zeros(1)).argmax()
            room = limit - sum(each[loudest] for n, each in levels.items() if n not in snr_db)
            wanted = {n: levels[n][loudest] * from_db(change_db[n]) for n in snr_db if n in levels}
            cap = _common_cap(list(wanted.values()), max(room, limit / len(self._senders)))
            for name, level in wanted.items():
                cut_db[name] = max(cut_db[name], db(level) - db(cap))
        return [
            self._change_power(name, max(change_db[name] - cut_db[name], self._least_snr_db - each))
            for name, each in snr_db.items()
        ]

    def _received_levels(self, receiver: str) -> dict[str, Real]:
        """Return the power of each sender's pilots at a receiver's antennas, at present gains."""
        gain_db = self._gains[receiver].rx_gain_db
        return {
            name: sender.path_gain[receiver] * from_db(self._gains[name].pilot_dbm + gain_db)
            for name, sender in self._senders.items()
            if receiver in sender.path_gain
        }

    def _change_power(self, name: str, by_db: float) -> float:
        """Change a sender's pilot power within its range, and return the actual change in dB."""
        sender, before_dbm = self._senders[name], self._gains[name].pilot_dbm
        power_dbm = float(np.clip(before_dbm + by_db, sender.least_dbm, sender.most_dbm))
        self._gains.set_pilot(name, power_dbm)
        sender.raised |= power_dbm > before_dbm
        return power_dbm - before_dbm


def _dominant_senders(fits: Responses) -> list[str]:
    """Return the senders that each give over a tenth of a receiver's pilot power."""
    total = sum(response.signal.sum() for response in fits.values())
    return [name for name, response in fits.items() if response.signal.sum() > total / 10]


def _common_cap(levels: Sequence[float], room: float) -> float:
    """Return the cap that makes these levels add up to `room`, or infinity if they fit already."""
    for index, level in enumerate(sorted(levels)):
        if level > (share := room / (len(levels) - index)):
            return share
        room -= level
    return np.inf
