"""Synchronising as `experiment.synchronise` does, but with the users finding the beacons."""

import numpy as np

from testbed.bus import station_messages as s
from testbed.dsp.acquisition import CAPTURE_PERIOD, beacon_waveform
from testbed.dsp.arrays import from_db
from testbed.dsp.chain import transmit_residue
from testbed.experiment.distributed.asking import examine
from testbed.experiment.offsets import LinkOffset
from testbed.experiment.rig import Rig, Transmission
from testbed.experiment.synchronise import correct_offsets, pilot_not_found
from testbed.experiment.topology import partners

_BELOW_CEILING_DB = (50, 35, 20, 5, 0, 0, 0)
_REACH_PPM = 100.0
_MAX_REACH = 0.42


def synchronise_locally(rig: Rig) -> None:
    """The first time, this also finds a power for each cell's ranging to start from."""
    links = [link for station in rig.bench.stations for link in _hail(rig, station.name)]
    correct_offsets(rig, links)


def _hail(rig: Rig, station: str) -> list[LinkOffset]:
    """Ever louder, until its own users and one of another cell's have heard it."""
    level, own = rig.levels[station], partners(rig.bench, station)
    held, most_dbm = (level.pilot_dbm, level.tx_gain_db), level.pilot_range_dbm[1]
    heard: dict[str, LinkOffset] = {}
    for attempt, below_db in enumerate(_BELOW_CEILING_DB):
        level.set_pilot(most_dbm - below_db)
        heard |= _listen(rig, station, attempt)
        if not all(name in heard for name in own):
            continue
        if not np.isfinite(held[0]):
            held = level.pilot_dbm, level.tx_gain_db
            for name in own:
                rig.levels[name].set_pilot(level.pilot_dbm)
        if len(heard) > len(own) or len(rig.bench.cells) == 1 or not below_db:
            level.pilot_dbm, level.tx_gain_db = held
            return list(heard.values())
    raise pilot_not_found(station, next(name for name in own if name not in heard), most_dbm)


def _listen(rig: Rig, station: str, attempt: int) -> dict[str, LinkOffset]:
    level, plan = rig.levels[station], rig.bench.plan
    seed, beam_seed = rig.seeds(f"beacon/{station}", 2)
    beacon = beacon_waveform(seed)
    turns = np.random.default_rng([beam_seed, attempt]).uniform(size=(level.radio.channels, 1))
    sent = Transmission(beacon, np.sqrt(from_db(level.pilot_dbm)) * np.exp(2j * np.pi * turns))
    reach = min(_REACH_PPM * 1e-6 * plan.centre_hz / plan.symbol_rate_hz, _MAX_REACH)
    fields = {user.name: {"seed": seed, "reach": reach} for user in rig.bench.users}
    replies = examine(rig, rig.weights({station: sent}), s.Hail, CAPTURE_PERIOD, fields, s.Hailed)
    residue = transmit_residue(plan, level.offset_ppm, beacon.period)
    # A link's SNR would be a cross-cell gain, so all links are trusted alike.
    return {
        name: LinkOffset(station, name, reply.offset - residue, 1.0)
        for name, reply in replies.items()
        if reply.offset is not None
    }
