"""Gain ranging: receive gains as high as they can be, and pilots loud enough but no louder."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from testbed.control.acquire import acquire, pilot_not_found
from testbed.control.gain_control import RANGED_DBFS
from testbed.control.measurement import measure_links, noise_measurement, pilot_measurement
from testbed.control.rig import Rig
from testbed.errors import RadioError
from testbed.model.arrays import db
from testbed.model.results import Fault

_PERIOD = 1024
_AMBIENT_DBFS = -25.0
_BLIND_STEP_DB = 15.0
_MAX_STEPS = 24
_MISSES_AT_CEILING = 3
# Beyond this the radios' own distortion hides how strong a pilot is.
_READABLE_SNR_DB = 30.0
# Only the level matters here, and a pilot that is not found is sent louder.
_ACCEPT = {Fault.LOST: 1, Fault.GAP: 8, Fault.BURST: 8}


def range_ambient(rig: Rig) -> None:
    """Lower the gain of any receiver that is too loud with every radio muted."""
    names = list(rig.gains)
    for step in range(_MAX_STEPS):
        ambient = replace(noise_measurement("ambient", names, _PERIOD), accept={Fault.CLIPPED: 1})
        excess_db = {n: v - _AMBIENT_DBFS for n, v in acquire(rig, ambient).level_dbfs.items()}
        names = [name for name in names if excess_db[name] > 0]
        if step:  # one loud capture may be a burst
            names = [n for n in names if rig.gains.reduce_rx_gain(n, excess_db[n], passing=True)]
        if not names:
            return


def range_pilots(rig: Rig, sender: str, listeners: Sequence[str], target_db: float) -> None:
    """Set a radio's pilots some way over the target SINR, and its listeners' gains to suit."""
    gains, own = rig.gains, rig.bench.partners(sender)
    least_dbm, most_dbm = gains[sender].pilot_range_dbm
    if (pinned_dbm := gains[sender].pinned_pilot_dbm) is not None:
        least_dbm = most_dbm = float(np.clip(pinned_dbm, least_dbm, most_dbm))
    power_dbm = float(np.clip(gains[sender].pilot_dbm, least_dbm, most_dbm))
    gains.set_pilot(sender, power_dbm)
    raised, misses = False, 0
    for _ in range(_MAX_STEPS):
        # Against clipping, less power costs nothing, where less receive gain costs noise.
        can_fall = not raised and power_dbm > least_dbm
        pilots = pilot_measurement(rig, "ranging", sender, listeners, _PERIOD)
        accept = {**_ACCEPT, Fault.CLIPPED: 3} if can_fall else _ACCEPT
        taken, links = measure_links(rig, replace(pilots, accept=accept))
        found = {} if taken.clipped else links.responses
        level_dbfs = {name: float(db(response.signal.max())) for name, response in found.items()}
        if taken.clipped:
            change_db, settled = -_BLIND_STEP_DB * can_fall, False
        elif missing := [name for name in own if name not in found]:
            misses += power_dbm >= most_dbm
            if misses == _MISSES_AT_CEILING:
                raise pilot_not_found(sender, missing[0], most_dbm)
            change_db, settled = _BLIND_STEP_DB, False
        else:
            snr_db = float(db(min(found[name].snr for name in own)))
            change_db = _best_change_db(snr_db, target_db, RANGED_DBFS - max(level_dbfs.values()))
            settled = snr_db < _READABLE_SNR_DB or change_db > -3 or power_dbm <= least_dbm
        before_dbm = power_dbm
        power_dbm = float(np.clip(power_dbm + change_db, least_dbm, most_dbm))
        gains.set_pilot(sender, power_dbm)
        raised |= power_dbm > before_dbm
        for name, level in level_dbfs.items():
            gains.reduce_rx_gain(name, level + power_dbm - before_dbm - RANGED_DBFS - 0.5)
        if settled:
            return
    raise RadioError(
        f'the levels of radio "{sender}" did not settle in {_MAX_STEPS} tries. Look for dropped '
        "samples, a loose cable or a strong interferer, and try another carrier."
    )


def _best_change_db(snr_db: float, target_db: float, headroom_db: float) -> float:
    """Lower receive gain costs noise, so that is paid only to reach the least useful SNR."""
    wanted_db, least_db = max(20, target_db + 10), max(8, target_db + 3)
    return max(min(wanted_db - snr_db, headroom_db), min(least_db, 27) - snr_db)
