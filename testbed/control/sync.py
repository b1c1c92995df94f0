"""Bringing free-running radios onto one carrier and clock.

All stations send their beacons at once, starting 50 dB below the ceiling. A station that its own
users have not detected tries again 15 dB louder, and in ever smaller groups in case one beacon
hides another. Then all beacons rise in the same way until detected links join every cell to the
others. The CFOs on those links give every radio's offset from the first station.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import count

import numpy as np

from testbed._text import listed_names
from testbed.analysis.cfo import LinkCfo, connected_groups, max_beacon_cfo, offset_changes_ppm
from testbed.analysis.estimators import BeaconDetector
from testbed.control.acquire import Measurement, acquire, pilot_not_found
from testbed.control.rig import Rig, Transmission
from testbed.dsp.beacon import BEACON_PERIOD, CAPTURE_PERIOD, beacon_waveform
from testbed.dsp.chain import residual_cfo
from testbed.errors import RadioError
from testbed.model.arrays import from_db
from testbed.model.results import Fault

_RAISE_DB = 15.0
_TRIES_AT_CEILING = 3


def synchronise(rig: Rig) -> None:
    """Measure every radio's offset. The first time, this also finds a pilot power to start from."""
    stations, beacons = rig.setup.transmitters("downlink"), _Beacons(rig)
    beacons.find_users()
    for name, power_dbm in beacons.power_dbm.items():
        if np.isinf(rig.gains[name].pilot_dbm):
            for radio in (name, *rig.setup.partners(name)):
                rig.gains.set_pilot(radio, power_dbm)
    beacons.join_cells()
    rig.islands = connected_groups(stations, beacons.links)[1:]
    correct_offsets(rig, beacons.links)


def island_notes(rig: Rig) -> Iterator[str]:
    """Yield a note on any cells that could not be brought onto the first station's carrier."""
    if apart := [station for island in rig.islands for station in island]:
        yield (
            f"no beacon, even at the power ceiling, ties {listed_names('station', apart)} to "
            f'station "{rig.setup.stations[0].name}". Those cells stay on carriers of their own, '
            "and what they send to the others is not sounded."
        )


def correct_offsets(rig: Rig, cfos: Iterable[LinkCfo | None]) -> None:
    """Update the offsets that the nodes correct for, so that these links would show no CFO."""
    if not (links := [link for link in cfos if link]):
        return
    plan, offsets_ppm = rig.setup.plan, rig.offsets_ppm
    for name, change_ppm in offset_changes_ppm(plan, list(offsets_ppm), links).items():
        offsets_ppm[name] += change_ppm
        if abs(plan.if_offset(offsets_ppm[name]) - plan.if_ratio) > plan.max_correction:
            raise RadioError(
                f'radio "{name}" is {offsets_ppm[name]:+.0f} ppm from the first station, too far '
                "to correct at this symbol rate. Check its reference clock and xo_correction."
            )


class _Beacons:
    """The stations' beacons in one synchronisation, and the links on which they were detected."""

    def __init__(self, rig: Rig) -> None:
        self._rig, self._stations = rig, rig.setup.transmitters("downlink")
        self._most_dbm = {name: rig.gains[name].pilot_range_dbm[1] for name in self._stations}
        self.power_dbm = {name: rig.gains[name].pilot_dbm for name in self._stations}
        for name in self._stations:
            if np.isinf(self.power_dbm[name]):  # it has no pilot power yet
                self.power_dbm[name] = rig.gains[name].first_pilot_dbm
        self._detected: dict[tuple[str, str], LinkCfo] = {}
        self._send_count = 0

    @property
    def links(self) -> list[LinkCfo]:
        return list(self._detected.values())

    def find_users(self) -> None:
        """Raise each station's beacon until all its own users have detected it."""
        stations, misses = self._stations, Counter[str]()
        for attempt in count():
            for group in self._rig.in_turns(stations, 2 ** max(attempt - 1, 0)):
                self._send(group)
                if len(group) == 1 and self._at_ceiling(group[0]):
                    misses[group[0]] += 1
            if not (stations := tuple(name for name in stations if self._missing_users(name))):
                return
            for name in stations:
                if misses[name] == _TRIES_AT_CEILING:
                    user = self._missing_users(name)[0]
                    raise pilot_not_found(self._rig, name, user, self._most_dbm[name])
                self._raise(name)

    def join_cells(self) -> None:
        """Raise all beacons until links join every cell, or each has been alone at its ceiling."""
        for attempt in count():
            for name in self._stations:
                self._raise(name)
            groups = self._rig.in_turns(self._stations, 2**attempt)
            for group in groups:
                if len(connected_groups(self._stations, self.links)) == 1:
                    return
                self._send(group)
            if len(groups) == len(self._stations) and all(map(self._at_ceiling, self._stations)):
                return

    def _missing_users(self, station: str) -> list[str]:
        users = self._rig.setup.partners(station)
        return [user for user in users if (station, user) not in self._detected]

    def _at_ceiling(self, station: str) -> bool:
        return self.power_dbm[station] >= self._most_dbm[station]

    def _raise(self, station: str) -> None:
        self.power_dbm[station] = min(self.power_dbm[station] + _RAISE_DB, self._most_dbm[station])

    def _send(self, stations: Sequence[str]) -> None:
        rig, plan, sending = self._rig, self._rig.setup.plan, {}
        with rig.gains.borrowed():  # a sounding may rest on the present attenuation
            for name in stations:
                rig.gains.set_pilot(name, self.power_dbm[name])
                level, (seed, beam_seed) = rig.gains[name], rig.seeds(f"beacon/{name}", 2)
                # The beam changes each time, in case a user sits in its null.
                rng = np.random.default_rng([beam_seed, self._send_count])
                cycles = rng.uniform(size=(level.radio.channels, 1))
                beam = np.sqrt(from_db(level.pilot_dbm)) * np.exp(2j * np.pi * cycles)
                sending[name] = Transmission(beacon_waveform(seed), beam)
            seeds = tuple(sent.waveforms.seeds[0] for sent in sending.values())
            detector = BeaconDetector(seeds, max_beacon_cfo(plan))
            measurement = Measurement(
                "beacon",
                CAPTURE_PERIOD,
                sending,
                lambda _: dict.fromkeys(rig.setup.receivers("downlink"), detector),
                accept={Fault.CLIPPED: 1},  # clipping does not move a carrier
            )
            estimates = acquire(rig, measurement).estimates
        self._send_count += 1
        for user, beacons in estimates.items():
            for name, found in zip(stations, beacons, strict=True):
                if found:
                    cfo = found.cfo - residual_cfo(plan, rig.offsets_ppm[name], BEACON_PERIOD)
                    self._detected[name, user] = LinkCfo(name, user, cfo, found.snr)
