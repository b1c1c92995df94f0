"""Bringing free-running radios onto one carrier and clock.

Each station sends a beacon, from a whisper upwards, until its own users and one of another
cell's hear it. The offsets on those links tie every radio to the first station.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from testbed.analysis.cfo import LinkOffset, offset_changes_ppm
from testbed.bench.topology import link_name, partners
from testbed.control.rig import Rig, Transmission
from testbed.dsp.acquisition import CAPTURE_PERIOD, Beacon, beacon_waveform, find_beacon
from testbed.dsp.chain import Weights, residual_cfo
from testbed.dsp.waveform import Waveforms
from testbed.errors import RadioError
from testbed.model.arrays import from_db

_FIRST_BELOW_CEILING_DB = 50.0
_RAISE_DB = 15.0
_TRIES_AT_CEILING = 3
# Two crystals 50 ppm apart, with as much again to spare where the receiver's filter allows.
_REACH_PPM = 100.0
_MAX_REACH = 0.42
_MAX_OFFSET = 0.48
# Sends the weights, and returns what each user that heard the beacon within reach found.
Finder = Callable[[Rig, Mapping[str, Weights], Waveforms, float], dict[str, Beacon]]


class PilotNotFound(RadioError):
    """The radios work, but one does not hear another."""


def _find_in_captures(
    rig: Rig, weights: Mapping[str, Weights], beacon: Waveforms, reach: float
) -> dict[str, Beacon]:
    users = [user.name for user in rig.bench.users]
    # Clipping does not move a carrier.
    captures = rig.step("beacon", weights, users, CAPTURE_PERIOD, retake=False).captures
    found = {name: find_beacon(c.streams[0], beacon, reach) for name, c in captures.items()}
    return {name: beacon for name, beacon in found.items() if beacon}


def synchronise(rig: Rig, find: Finder = _find_in_captures) -> None:
    """Measures every radio's offset. The first time, this also finds a power to start from."""
    links = [link for station in rig.bench.stations for link in _hail(rig, station.name, find)]
    correct_offsets(rig, links)


def correct_offsets(rig: Rig, links: Sequence[LinkOffset]) -> None:
    """Moves the offsets that the nodes correct by, so that these links would show none."""
    if not links:
        return
    plan = rig.bench.plan
    for name, change_ppm in offset_changes_ppm(plan, list(rig.levels), links).items():
        level = rig.levels[name]
        level.offset_ppm += change_ppm
        if abs(plan.if_offset(level.offset_ppm) - 1) > _MAX_OFFSET:
            raise RadioError(
                f'radio "{name}" is {level.offset_ppm:+.0f} ppm from the first station, too far '
                "to correct at this symbol rate. Check its reference clock and xo_correction."
            )


def _hail(rig: Rig, station: str, find: Finder) -> list[LinkOffset]:
    bench, level = rig.bench, rig.levels[station]
    own = partners(bench, station)
    held = level.pilot_dbm, level.tx_gain_db
    first = not np.isfinite(level.pilot_dbm)
    most_dbm = level.pilot_range_dbm[1]
    power_dbm = most_dbm - _FIRST_BELOW_CEILING_DB if first else level.pilot_dbm
    heard: dict[str, LinkOffset] = {}
    try:
        for attempt in range(_TRIES_AT_CEILING + int((most_dbm - power_dbm) / _RAISE_DB) + 1):
            level.set_pilot(power_dbm + attempt * _RAISE_DB)
            enough_before = all(name in heard for name in own)
            heard |= _listen(rig, station, attempt, find)
            if not all(name in heard for name in own):
                continue
            if first and not enough_before:
                held = level.pilot_dbm, level.tx_gain_db
            if len(heard) > len(own) or len(bench.cells) == 1 or level.pilot_dbm >= most_dbm:
                break
    finally:
        # A sounding made under this attenuation may outlive a failure here.
        level.pilot_dbm, level.tx_gain_db = held
    for name in own:
        if name not in heard:
            raise pilot_not_found(station, name, most_dbm)
    if first:
        for name in own:
            rig.levels[name].set_pilot(level.pilot_dbm)
    return list(heard.values())


def _listen(rig: Rig, station: str, attempt: int, find: Finder) -> dict[str, LinkOffset]:
    level, plan = rig.levels[station], rig.bench.plan
    seed, beam_seed = rig.seeds(f"beacon/{station}", 2)
    beacon = beacon_waveform(seed)
    # Another beam each time, in case a user sits in this one's null.
    turns = np.random.default_rng([beam_seed, attempt]).uniform(size=(level.radio.channels, 1))
    sent = Transmission(beacon, np.sqrt(from_db(level.pilot_dbm)) * np.exp(2j * np.pi * turns))
    reach = min(_REACH_PPM * 1e-6 * plan.centre_hz / plan.symbol_rate_hz, _MAX_REACH)
    residue = residual_cfo(plan, level.offset_ppm, beacon.period)
    return {
        name: LinkOffset(station, name, found.cfo - residue, found.snr)
        for name, found in find(rig, rig.weights({station: sent}), beacon, reach).items()
    }


def pilot_not_found(sender: str, listener: str, power_dbm: float) -> PilotNotFound:
    return PilotNotFound(
        f"link {link_name(sender, listener)}: the pilot was not found at {power_dbm:.0f} dBm. "
        "Check the cables or antennas and each radio's reference clock, bring the radios closer, "
        "or raise rf.max_power_dbm."
    )
