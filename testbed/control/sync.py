"""Bringing free-running radios onto one carrier and clock.

Each station sends a beacon, from 50 dB below its ceiling in 15 dB steps, until its own users and
one of another cell's hear it. If that leaves groups of cells apart, the beacons go on rising until
they join. The CFOs on those links tie every radio to the first station.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from testbed._text import listed_names
from testbed.analysis.cfo import LinkCfo, connected_groups, max_beacon_cfo, offset_changes_ppm
from testbed.analysis.estimators import BeaconDetector
from testbed.control.acquire import Measurement, acquire, pilot_not_found
from testbed.control.rig import Rig, Transmission
from testbed.dsp.arrival import CAPTURE_PERIOD, beacon_waveform
from testbed.dsp.chain import residual_cfo
from testbed.errors import RadioError
from testbed.model.arrays import from_db
from testbed.model.results import Fault

_FIRST_BELOW_CEILING_DB = 50.0
_RAISE_DB = 15.0
_TRIES_AT_CEILING = 3
_MOST_ATTEMPTS = 100  # by one station, to find its users


def synchronise(rig: Rig) -> None:
    """Measure every radio's offset. The first time, this also finds a pilot power to start from."""
    stations = rig.bench.transmitters("downlink")
    links, sent_dbm = [], {}
    for station in stations:
        heard, sent_dbm[station] = _find_users(rig, station)
        links += heard
    for attempt, (station, power_dbm) in enumerate(_louder(rig, sent_dbm), _MOST_ATTEMPTS):
        if len(connected_groups(stations, links)) == 1:
            break
        with rig.gains.borrowed():
            rig.gains.set_pilot(station, power_dbm)
            links += _send_beacon(rig, station, attempt).values()
    rig.islands = connected_groups(stations, links)[1:]
    correct_offsets(rig, links)


def island_notes(rig: Rig) -> Iterator[str]:
    """Say which cells could not be brought onto the first station's carrier."""
    if apart := [station for island in rig.islands for station in island]:
        yield (
            f"no beacon, even at the power ceiling, ties {listed_names('station', apart)} to "
            f'station "{rig.bench.stations[0].name}". Those cells stay on carriers of their own, '
            "and what they send to the others is not sounded."
        )


def _louder(rig: Rig, sent_dbm: Mapping[str, float]) -> Iterator[tuple[str, float]]:
    """Each station in turn, a step louder every time, until all are at their ceilings."""
    while sent_dbm := {
        station: power_dbm + _RAISE_DB
        for station, power_dbm in sent_dbm.items()
        if power_dbm < rig.gains[station].pilot_range_dbm[1]
    }:
        yield from sent_dbm.items()


def correct_offsets(rig: Rig, cfos: Iterable[LinkCfo | None]) -> None:
    """Move the offsets that the nodes correct by, so that these links would show no CFO."""
    if not (links := [link for link in cfos if link]):
        return
    plan, offsets_ppm = rig.bench.plan, rig.offsets_ppm
    for name, change_ppm in offset_changes_ppm(plan, list(offsets_ppm), links).items():
        offsets_ppm[name] += change_ppm
        if abs(plan.if_offset(offsets_ppm[name]) - plan.if_ratio) > plan.max_correction:
            raise RadioError(
                f'radio "{name}" is {offsets_ppm[name]:+.0f} ppm from the first station, too far '
                "to correct at this symbol rate. Check its reference clock and xo_correction."
            )


def _find_users(rig: Rig, station: str) -> tuple[list[LinkCfo], float]:
    """Raise a station's beacon until enough users hear it. Returns their links, and its power."""
    gains, own = rig.gains, rig.bench.partners(station)
    first, most_dbm = np.isinf(gains[station].pilot_dbm), gains[station].pilot_range_dbm[1]
    start_dbm = most_dbm - _FIRST_BELOW_CEILING_DB if first else gains[station].pilot_dbm
    heard: dict[str, LinkCfo] = {}
    enough_dbm = []  # the powers by which all its own users had heard it
    with gains.borrowed():  # a sounding may rest on the present attenuation
        for attempt in range(_TRIES_AT_CEILING + int((most_dbm - start_dbm) / _RAISE_DB) + 1):
            gains.set_pilot(station, start_dbm + attempt * _RAISE_DB)
            heard |= _send_beacon(rig, station, attempt)
            if heard.keys() >= set(own):
                enough_dbm.append(gains[station].pilot_dbm)
                if len(heard) > len(own) or len(rig.bench.cells) == 1 or enough_dbm[-1] >= most_dbm:
                    break
    if missing := [name for name in own if name not in heard]:
        raise pilot_not_found(rig, station, missing[0], most_dbm)
    for name in (station, *own) if first else ():
        gains.set_pilot(name, enough_dbm[0])
    return list(heard.values()), enough_dbm[-1]


def _send_beacon(rig: Rig, station: str, attempt: int) -> dict[str, LinkCfo]:
    level, plan = rig.gains[station], rig.bench.plan
    seed, beam_seed = rig.seeds(f"beacon/{station}", 2)
    beacon, detector = beacon_waveform(seed), BeaconDetector(seed, max_beacon_cfo(plan))
    # Another beam each time, in case a user sits in this one's null.
    turns = np.random.default_rng([beam_seed, attempt]).uniform(size=(level.radio.channels, 1))
    beam = np.sqrt(from_db(level.pilot_dbm)) * np.exp(2j * np.pi * turns)
    measurement = Measurement(
        "beacon",
        CAPTURE_PERIOD,
        {station: Transmission(beacon, beam)},
        lambda _: dict.fromkeys(rig.bench.receivers("downlink"), detector),
        accept={Fault.CLIPPED: 1},  # clipping does not move a carrier
    )
    known_cfo = residual_cfo(plan, rig.offsets_ppm[station], beacon.period)
    return {
        name: LinkCfo(station, name, found.cfo - known_cfo, found.snr)
        for name, found in acquire(rig, measurement).estimates.items()
        if found
    }
