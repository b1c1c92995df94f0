"""Measuring noise, bursts and tones at the bench's carrier, with every radio muted."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from testbed import _interrupts
from testbed._text import listed_names
from testbed.analysis.carrier import BUSY_OCCUPANCY
from testbed.bench.schema import Bench
from testbed.control.acquire import longest_period
from testbed.control.measurement import measure_noise, noise_measurement
from testbed.control.rig import Rig, open_rig
from testbed.model.arrays import db
from testbed.model.network import NoiseFloor
from testbed.model.results import Fault
from testbed.records.steps import Step

LISTEN_S = 0.105  # Wi-Fi's beacon interval of 102.4 ms, and one beacon
_MAX_SYMBOLS = 2**22  # summed over all of a bench's antennas
_CLIPPED_STEP_DB = 15.0
_CURE = "`testbed survey` finds a quiet carrier."


@dataclass(frozen=True)
class AirCheck:
    """What one radio hears in the signal's band. Levels are nominal, at an antenna port."""

    radio: str
    listened_s: float
    burst_share: float  # the share of the time that bursts cover
    floor_dbm: float  # the level between the bursts, including any steady signal
    steady_signal: bool
    tone_dbm: float | None


def check_air(bench: Bench) -> list[AirCheck]:
    """Tune every radio to the bench's carrier, and listen. Nothing is transmitted."""
    max_symbols = max(_MAX_SYMBOLS // sum(radio.channels for radio in bench.all_radios), 4096)
    period = min(longest_period(bench), 2 ** int(math.log2(max_symbols)))
    captures = min(math.ceil(LISTEN_S * bench.rf.symbol_rate_hz / period), max_symbols // period)
    with _interrupts.deferred(), open_rig(bench, None, None) as rig:
        heard = [listen_muted(rig, period) for _ in range(captures)]
    return [_combine(checks) for checks in zip(*heard, strict=True)]


def air_warnings(checks: Sequence[AirCheck]) -> Iterator[str]:
    """Yield warnings that name the radios which hear a busy carrier or a steady signal."""
    if busy := [check for check in checks if check.burst_share > BUSY_OCCUPANCY]:
        yield (
            f"the carrier is busy: bursts cover up to {100 * max(c.burst_share for c in busy):.0f} "
            f"% of the time at {listed_names('radio', [c.radio for c in busy])}. A run leaves "
            f"them out, and may have to capture again. {_CURE}"
        )
    if steady := [check for check in checks if check.steady_signal]:
        tones_dbm = [check.tone_dbm for check in steady if check.tone_dbm is not None]
        what = f"tone of up to {max(tones_dbm):.0f} dBm" if tones_dbm else "signal"
        yield (
            f"a steady {what} from outside the bench reaches "
            f"{listed_names('radio', [c.radio for c in steady])}. It counts as noise, and so "
            f"costs power. Switch its source off, or move: {_CURE}"
        )


def listen_muted(rig: Rig, period: int) -> list[AirCheck]:
    """Capture at every muted radio, lowering the gain of any that clips between the bursts."""
    # Faulty captures are accepted, since capturing again until the bursts pause would hide them.
    accept = {Fault.BURST: 1, Fault.CLIPPED: 1}
    measurement = replace(noise_measurement("air", list(rig.gains), period), accept=accept)
    while True:
        taken = measure_noise(rig, measurement)
        lowered = [rig.gains.reduce_rx_gain(name, _CLIPPED_STEP_DB) for name in taken.clipped]
        if not any(lowered):
            return [_check(rig, name, floor, taken.step) for name, floor in taken.estimates.items()]


def _check(rig: Rig, name: str, floor: NoiseFloor, step: Step) -> AirCheck:
    floor_dbm = float(db(floor.power.mean())) + rig.gains[name].rx_full_scale_dbm
    has_tone = replace(floor, common_source=False).steady_signal
    return AirCheck(
        radio=name,
        listened_s=step.period / rig.setup.rf.symbol_rate_hz,
        burst_share=max(floor.excluded_share, step.captures[name].excluded_share),
        floor_dbm=floor_dbm,
        steady_signal=floor.steady_signal,
        tone_dbm=floor_dbm + float(db(floor.tone_share)) if has_tone else None,
    )


def _combine(checks: Sequence[AirCheck]) -> AirCheck:
    """Combine one radio's checks, with the levels of the quietest: it is least likely a burst."""
    return replace(
        min(checks, key=lambda check: check.floor_dbm),
        listened_s=sum(check.listened_s for check in checks),
        burst_share=float(np.mean([check.burst_share for check in checks])),
    )
