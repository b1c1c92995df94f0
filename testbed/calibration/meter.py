"""Absolute power: a tone on one port at two levels, and what a power meter read of each."""

import math
import re
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from testbed import _interrupts
from testbed._text import abridged
from testbed.bench.schema import Bench
from testbed.calibration.procedure import Finding, ProcedurePlan, rms_check, rounded
from testbed.control.acquire import Measurement, acquire
from testbed.control.gain_control import GainControl, Levels
from testbed.control.rig import Rig, Transmission
from testbed.dsp.waveform import Waveforms
from testbed.errors import InputError
from testbed.model.arrays import from_db
from testbed.model.calibration import PowerValues

Ask = Callable[[str], float]  # shows a prompt, and returns the reading in dBm
_PERIOD = 1024
_TONE = Waveforms((0,), _PERIOD, 1 / _PERIOD)  # Every kind of meter reads a single tone alike.


@dataclass(frozen=True)
class TransmitPort:
    """One transmit port of a radio."""

    radio: str
    number: int  # counted from 1

    def __str__(self) -> str:
        return f"{self.radio}:{self.number}"


def find_port(bench: Bench, text: str) -> TransmitPort:
    """Return the port that NAME:PORT means. For a radio with one port, NAME is enough."""
    ports = [TransmitPort(r.name, n + 1) for r in bench.all_radios for n in range(r.channels)]
    known = {str(port): port for port in ports}
    known |= {r.name: TransmitPort(r.name, 1) for r in bench.all_radios if r.channels == 1}
    if text.strip() not in known:
        raise InputError(
            f'the bench has no transmit port "{text}". Give a radio and a port, counted from 1: '
            f"{abridged(ports, 12)}."
        )
    return known[text.strip()]


def parse_dbm(text: str) -> float:
    """Read dBm as people type it: with a unit, a decimal comma or a typographic minus."""
    with suppress(ValueError):
        value = float(re.sub(r"(?i)\s|dbm$", "", text.strip()).replace("−", "-").replace(",", "."))
        if math.isfinite(value):
            return value
    raise InputError(f'"{text.strip()}" is not a reading. Give a number of dBm, such as -15.3.')


def meter_levels_dbm(
    gains: GainControl, port: TransmitPort, plan: ProcedurePlan
) -> tuple[float, float]:
    """Return the nominal powers of the tone for the reading, and of the tone for its check."""
    least_dbm, most_dbm = gains[port.radio].pilot_range_dbm
    most_dbm -= max(_tone_boost_db(gains[port.radio]), 0)
    first_dbm = min(plan["power_dbm"], math.floor(most_dbm))
    if first_dbm - plan["step_db"] < least_dbm:
        raise InputError(f"the ceiling of {port} is too low for a meter. Raise max_power_dbm.")
    return first_dbm, first_dbm - plan["step_db"]


def _tone_boost_db(level: Levels) -> float:
    """Return the filter's gain over the band, which levels assume, minus its gain at the tone."""
    return level.filter.tx_db - level.filter.tx_centre_db


def send_tones(rig: Rig, port: TransmitPort, plan: ProcedurePlan, ask: Ask | None) -> list[float]:
    """Send each tone until it has been read, or for `hold_s`, and return the readings."""
    readings, seconds = [], plan["hold_s"]
    for power_dbm in meter_levels_dbm(rig.gains, port, plan):
        drive_dbm = power_dbm + _tone_boost_db(rig.gains[port.radio])
        rig.gains.set_pilot(port.radio, drive_dbm)
        precoders = np.zeros((rig.gains[port.radio].radio.channels, 1), complex)
        precoders[port.number - 1] = np.sqrt(from_db(drive_dbm))
        tone = {port.radio: Transmission(_TONE, precoders)}
        acquire(rig, Measurement[None]("meter", _PERIOD, tone, lambda _: {}))
        # Another thread mutes the tone on time, even if a prompt or a blocked terminal waits.
        with ThreadPoolExecutor(1) as thread:
            done = threading.Event()
            muting = thread.submit(_mute_after, rig, seconds, done)
            try:
                rig.say(f"{port} sends a tone of {power_dbm:g} nominal dBm for up to {seconds:g} s")
                if ask:
                    with _interrupts.allowed():
                        readings.append(ask(f"The meter on {port} reads, in dBm"))
                while not ask and not muting.done():
                    _interrupts.checkpoint()
                    time.sleep(0.02)
            finally:
                done.set()
        muting.result()
    return readings


def _mute_after(rig: Rig, seconds: float, done: threading.Event) -> None:
    done.wait(seconds)
    rig.nodes.mute()


def power_finding(
    gains: GainControl, port: TransmitPort, plan: ProcedurePlan, read_dbm: Sequence[float]
) -> Finding:
    """Return a port's offset from nominal, checked by the second reading."""
    nominal_dbm = meter_levels_dbm(gains, port, plan)
    offset_db, again_db = np.subtract(read_dbm, nominal_dbm)
    return Finding(
        port.radio,
        f"port {port.number}: {offset_db:+.2f} ± {plan['uncertainty_db']:.2f} dB from nominal",
        (
            rms_check("reading at a lower level", again_db - offset_db, plan["limit_db"], "dB"),
            rms_check("distance from nominal", offset_db, plan["most_offset_db"], "dB"),
        ),
        PowerValues(
            offset_db=rounded(offset_db),
            uncertainty_db=plan["uncertainty_db"],
            nominal_dbm=list(nominal_dbm),
            read_dbm=list(read_dbm),
            check={"offset_db": rounded(again_db)},
        ),
        port.number,
    )
