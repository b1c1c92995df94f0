"""Gain ranging: receive gains as high as they can be, and pilots loud enough but no louder."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from testbed.analysis.channel import hear, snr
from testbed.bench.topology import listeners, partners
from testbed.control.gain_control import RANGED_DBFS
from testbed.control.rig import Rig
from testbed.control.sync import pilot_not_found
from testbed.errors import RadioError
from testbed.model.arrays import db
from testbed.model.topology import Direction

PERIOD = 1024
_AMBIENT_DBFS = -25.0
BLIND_STEP_DB = 15.0
_CLIPPED_STEP_DB = 8.0
MAX_TRIES = 24
# Beyond this the radios' own distortion hides how strong a pilot is.
READABLE_SNR_DB = 30.0


def _captured_dbfs(rig: Rig, names: Sequence[str]) -> dict[str, float]:
    captures = rig.step("ambient", rig.weights({}), names, PERIOD, retake=False).captures
    return {name: max(capture.level_dbfs) for name, capture in captures.items()}


def range_ambient(
    rig: Rig, loudest_dbfs: Callable[[Rig, Sequence[str]], dict[str, float]] = _captured_dbfs
) -> None:
    """Lowers the gain of any receiver that is too loud with every radio muted."""
    names = list(rig.levels)
    for attempt in range(MAX_TRIES):
        excess = {name: level - _AMBIENT_DBFS for name, level in loudest_dbfs(rig, names).items()}
        names = [name for name in names if excess[name] > 0]
        # One loud capture may be a passing burst.
        names = [n for n in names if not attempt or rig.levels[n].lower_rx_gain(excess[n])]
        if not names:
            return


def ranging_period(antennas: int) -> int:
    return max(PERIOD, 1 << (16 * antennas - 1).bit_length())


def range_sender(
    rig: Rig, direction: Direction, sender: str, target_db: float, fixed_dbm: float | None = None
) -> None:
    """Sets one radio's pilot power, unless it is given as `fixed_dbm`, and its listeners' gains."""
    bench, level = rig.bench, rig.levels[sender]
    names, own = [r.name for r in listeners(bench, direction)], partners(bench, sender)
    floor_dbm, most_dbm = level.pilot_range_dbm
    if fixed_dbm is not None:
        floor_dbm = most_dbm = float(np.clip(fixed_dbm, floor_dbm, most_dbm))
    period = ranging_period(level.radio.channels)
    level.set_pilot(float(np.clip(level.pilot_dbm, floor_dbm, most_dbm)))
    raised, misses = False, 0
    for _ in range(MAX_TRIES):
        weights = rig.weights({sender: rig.pilots(sender, period, quantized=False)})
        step = rig.step("ranging", weights, names, period)
        if clipped := [name for name, capture in step.captures.items() if capture.clipped]:
            if not raised and level.pilot_dbm > floor_dbm:
                level.set_pilot(max(level.pilot_dbm - BLIND_STEP_DB, floor_dbm))
            else:
                relieve(rig, clipped)
            continue
        responses = hear(bench, step, sender, level.full_scale_dbm).responses
        loudness = {name: float(db(found.signal.max())) for name, found in responses.items()}
        if missing := [name for name in own if name not in responses]:
            misses += level.pilot_dbm >= most_dbm
            if misses == 3:
                raise pilot_not_found(sender, missing[0], most_dbm)
            change_db, settled = BLIND_STEP_DB, False
        elif not all(responses[name].steady for name in own):
            continue
        else:
            snr_db = float(db(min(snr(responses[name]) for name in own)))
            change_db = _best_change_db(snr_db, target_db, RANGED_DBFS - max(loudness.values()))
            settled = snr_db < READABLE_SNR_DB or change_db > -3 or level.pilot_dbm <= floor_dbm
        before_dbm = level.pilot_dbm
        level.set_pilot(float(np.clip(before_dbm + change_db, floor_dbm, most_dbm)))
        raised |= level.pilot_dbm > before_dbm
        for name, level_dbfs in loudness.items():
            rig.levels[name].lower_rx_gain(
                level_dbfs + level.pilot_dbm - before_dbm - RANGED_DBFS - 0.5
            )
        if settled:
            return
    raise unsettled(sender)


def unsettled(sender: str) -> RadioError:
    return RadioError(
        f'the levels of radio "{sender}" did not settle in {MAX_TRIES} tries. Look for dropped '
        "samples, a loose cable or a strong interferer, and try another carrier."
    )


def _best_change_db(snr_db: float, target_db: float, headroom_db: float) -> float:
    """Lower receive gain costs noise, so that is paid only to reach the least useful SNR."""
    wanted_db, least_db = max(20, target_db + 10), max(8, target_db + 3)
    return max(min(wanted_db - snr_db, headroom_db), min(least_db, 27) - snr_db)


def relieve(rig: Rig, clipped: Iterable[str]) -> None:
    """Lowers the gain of receivers that clipped."""
    for name in clipped:
        if not rig.levels[name].lower_rx_gain(_CLIPPED_STEP_DB):
            raise RadioError(
                f'radio "{name}" clips whatever its gain. Add attenuation, move the radios apart, '
                "or look for a strong transmitter nearby."
            )
