"""Whether solved powers fit the gains that were held through the sounding."""

import numpy as np

from testbed.analysis.channel import Sounding
from testbed.analysis.planning import Beams, predict, sender_power_mw
from testbed.bench.topology import listeners, senders
from testbed.control.gain_control import LOUDEST_DBFS, QUIETEST_DBFS, RANGED_DBFS
from testbed.control.rig import Rig
from testbed.model.arrays import Real, db

_PILOT_OVER_DATA_DB = 6.0
_MOST_PILOT_CUT_DB = 20.0


def make_room(rig: Rig, sounding: Sounding, beams: Beams, fixed_dbm: dict[str, float]) -> bool:
    """Moves whatever gain does not fit, and returns whether the sounding is now void.

    A transmitter is moved through `fixed_dbm`, the pilot powers that the next ranging keeps to.
    """
    bench, moved = rig.bench, False
    powers_dbm = db(sender_power_mw(bench, beams))
    for radio, power_dbm in zip(senders(bench, beams.direction), powers_dbm, strict=True):
        level = rig.levels[radio.name]
        drive_dbfs = level.drive_dbfs(power_dbm)
        if drive_dbfs > level.max_drive_dbfs + 1e-6:
            fixed_dbm[radio.name], moved = float(power_dbm.max()) + _PILOT_OVER_DATA_DB, True
        elif (
            drive_dbfs < QUIETEST_DBFS
            and radio.name not in fixed_dbm
            and not level.at_attenuator_floor
        ):
            cut_db = min(QUIETEST_DBFS + 6 - drive_dbfs, _MOST_PILOT_CUT_DB)
            fixed_dbm[radio.name], moved = level.pilot_dbm - cut_db, True
    arriving = _arriving_snr(rig, sounding, beams)
    for radio, snr in zip(listeners(bench, beams.direction), arriving, strict=True):
        level_dbfs = db((sounding.noise.power[radio.name] * (snr + bench.rf.oversampling)).max())
        if level_dbfs > LOUDEST_DBFS:
            moved |= rig.levels[radio.name].lower_rx_gain(level_dbfs - RANGED_DBFS + 3)
    return moved


def _arriving_snr(rig: Rig, sounding: Sounding, beams: Beams) -> Real:
    """(listeners, their antennas): all that arrives, over the noise in the signal's band."""
    if beams.direction == "uplink":
        return np.asarray((np.abs(sounding.terms) ** 2).sum(axis=3) @ beams.power_mw.ravel())
    prediction = predict(rig.bench, sounding, beams)
    return (prediction.signal + prediction.impairment - prediction.noise)[:, None]
