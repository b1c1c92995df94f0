"""Gain ranging from what a cell can tell by itself: its own links, and the total that arrives."""

from collections.abc import Mapping, Sequence

import numpy as np

from testbed.analysis.channel import snr
from testbed.analysis.planning import Beams, sender_power_mw
from testbed.bench.topology import senders
from testbed.bus import analysis_messages as s
from testbed.control.gain_control import (
    LEAST_PILOT_DBFS,
    LOUDEST_DBFS,
    PILOT_DBFS,
    QUIETEST_DBFS,
    RANGED_DBFS,
)
from testbed.control.ranging import (
    BLIND_STEP_DB,
    MAX_TRIES,
    PERIOD,
    READABLE_SNR_DB,
    ranging_period,
    relieve,
    unsettled,
)
from testbed.control.rig import Rig
from testbed.control.strategies.asking import examine
from testbed.control.strategies.own_links import hear_own
from testbed.control.sync import pilot_not_found
from testbed.model.arrays import db

# Powers still move after a gain does, so they are given room.
_ROOM_DB = 15.0


def surveyed_dbfs(rig: Rig, names: Sequence[str]) -> dict[str, float]:
    """Each receiver's loudest antenna with every radio muted, as its own node reads it."""
    fields: dict[str, dict[str, object]] = {name: {} for name in names}
    replies = examine(rig, rig.weights({}), s.Survey, PERIOD, fields, s.Surveyed)
    return {name: reply.loudest_dbfs for name, reply in replies.items()}


def range_pilot(rig: Rig, sender: str, target_db: float) -> None:
    """Sets a radio's pilots some way over the target at its own cell's receivers."""
    level, wanted_db = rig.levels[sender], min(max(20, target_db + 10), READABLE_SNR_DB - 3)
    least_dbm, most_dbm = level.pilot_range_dbm
    period = ranging_period(level.radio.channels)
    level.set_pilot(level.pilot_dbm)
    raised, misses = False, 0
    for _ in range(MAX_TRIES):
        heard, replies = hear_own(rig, sender, period, quantized=False)
        before_dbm = level.pilot_dbm
        if clipped := [name for name, reply in replies.items() if reply.clipped]:
            if raised or before_dbm <= least_dbm:
                relieve(rig, clipped)
            else:
                level.set_pilot(before_dbm - BLIND_STEP_DB)
        elif missing := [name for name in replies if name not in heard.responses]:
            misses += before_dbm >= most_dbm
            if misses == 3:
                raise pilot_not_found(sender, missing[0], most_dbm)
            level.set_pilot(before_dbm + BLIND_STEP_DB)
            raised = True
        else:
            snr_db = float(db(min(map(snr, heard.responses.values()))))
            loudness = {name: float(db(r.signal.max())) for name, r in heard.responses.items()}
            # Lower receive gain costs noise, so that is paid only to reach a useful SNR.
            headroom_db = max(RANGED_DBFS - max(loudness.values()), wanted_db - 10 - snr_db)
            level.set_pilot(before_dbm + min(wanted_db - snr_db, headroom_db))
            change_db = level.pilot_dbm - before_dbm
            for name, level_dbfs in loudness.items():
                rig.levels[name].lower_rx_gain(level_dbfs + change_db - RANGED_DBFS - 0.5)
            if snr_db < READABLE_SNR_DB or change_db > -1:
                return
    raise unsettled(sender)


def move_attenuators(rig: Rig, beams: Beams) -> bool:
    """Makes room for powers that the samples' scale cannot reach. Returns whether any moved."""
    moved, powers_dbm = False, db(sender_power_mw(rig.bench, beams))
    for radio, power_dbm in zip(senders(rig.bench, beams.direction), powers_dbm, strict=True):
        level = rig.levels[radio.name]
        if QUIETEST_DBFS <= level.drive_dbfs(power_dbm) <= level.max_drive_dbfs + 1e-6:
            continue
        pilot_dbm, gain_db = level.pilot_dbm, level.tx_gain_db
        level.set_pilot(float(power_dbm.max()) + _ROOM_DB)
        loudest_dbm = level.pilot_dbm
        least_dbm = loudest_dbm - PILOT_DBFS + LEAST_PILOT_DBFS
        level.pilot_dbm = min(max(pilot_dbm, float(power_dbm.max()), least_dbm), loudest_dbm)
        moved |= level.tx_gain_db != gain_db
    return moved


def lower_loud_receivers(rig: Rig, beams: Beams, replies: Mapping[str, s.Level]) -> bool:
    """Returns whether any gain moved. The pilots are then made as loud as these powers."""
    clipped = [name for name, reply in replies.items() if reply.clipped]
    relieve(rig, clipped)
    lowered = [
        rig.levels[name].lower_rx_gain(reply.loudest_dbfs - RANGED_DBFS + 3)
        for name, reply in replies.items()
        if reply.loudest_dbfs > LOUDEST_DBFS and not reply.clipped
    ]
    if not (clipped or any(lowered)):
        return False
    powers_dbm = db(sender_power_mw(rig.bench, beams).mean(axis=1))
    for radio, power_dbm in zip(senders(rig.bench, beams.direction), powers_dbm, strict=True):
        level = rig.levels[radio.name]
        room_db = level.max_drive_dbfs - 3 - level.drive_dbfs(np.array([level.pilot_dbm]))
        most_dbm = min(level.pilot_dbm + room_db, level.pilot_range_dbm[1])
        level.pilot_dbm = max(level.pilot_dbm, min(float(power_dbm), most_dbm))
    return True
