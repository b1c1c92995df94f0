"""A low-power check of every link, port by port, so that it finds a single loose cable."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.analysis.cfo import cfo_ppm, max_beacon_cfo
from testbed.bench.schema import Bench
from testbed.control.acquire import Measurement, acquire
from testbed.control.rig import Rig, Transmission, open_rig
from testbed.dsp.acquisition import CAPTURE_PERIOD, beacon_waveform, find_beacon
from testbed.dsp.chain import SignalPlan
from testbed.errors import InputError
from testbed.model.arrays import Complex, db, from_db, phasor
from testbed.model.channel import link_name
from testbed.model.topology import DIRECTIONS

_BEACON = beacon_waveform(0)
_FIRST_FULL_SCALE_DBM = -55.0  # the input that fills a converter at its first gain


@dataclass(frozen=True)
class LinkCheck:
    """One link's loss and offset, over the pairs of ports that heard each other."""

    sender: str
    listener: str
    own_cell: bool
    power_dbm: float
    ports: int  # pairs of them
    heard: int
    least_loss_db: float | None
    most_loss_db: float | None
    offset_ppm: float | None  # the sender's crystal against the listener's
    problem: str | None
    retakes: int  # captures that clipped, and were taken again


@dataclass(frozen=True)
class _Received:
    level_dbfs: float
    offset_ppm: float


@dataclass(frozen=True)
class _BeaconMeter:
    """The estimator of a beacon's level and CFO on each antenna."""

    plan: SignalPlan

    def estimate(self, streams: Complex) -> list[_Received | None]:
        return [self._measure(stream) for stream in streams]

    def fault(self, estimate: object) -> None: ...

    def _measure(self, stream: Complex) -> _Received | None:
        if (found := find_beacon(stream, _BEACON, max_beacon_cfo(self.plan))) is None:
            return None
        centred = stream[:CAPTURE_PERIOD] * phasor(-found.cfo * np.arange(CAPTURE_PERIOD))
        # A row for each of the beacon's lines: the line itself, then the bins of noise after it.
        bins = np.abs(fft.fft(centred, norm="forward")).reshape(_BEACON.period, -1) ** 2
        lines = bins[_BEACON.spectra()[0] != 0].sum(axis=0)
        return _Received(float(db(lines[0] - np.median(lines))), cfo_ppm(self.plan, found.cfo))


# By (transmit port, receive port): the loss in dB and the offset in ppm, if it was heard.
_Ports = dict[tuple[int, int], tuple[float, float] | None]


def check_links(bench: Bench, power_dbm: float, say: Callable[[str], None]) -> list[LinkCheck]:
    """Send from one port at a time, at `power_dbm` or at its ceiling, whichever is lower."""
    if not math.isfinite(power_dbm):
        raise InputError(f"--power-dbm {power_dbm}: give a number of dBm, such as -30.")
    checks = []
    with open_rig(bench, None, None) as rig:
        for name, level in rig.gains.items():
            gain_db = round(level.radio.profile.rx_full_scale_dbm - _FIRST_FULL_SCALE_DBM)
            rig.gains.set_rx_gain(name, gain_db)
        for direction in DIRECTIONS:
            for sender in bench.transmitters(direction):
                say(f'Sending from "{sender}"')
                sent_dbm = min(power_dbm, rig.gains[sender].ceiling_dbm)
                with rig.gains.borrowed():
                    heard = _sound(rig, sender, bench.receivers(direction), sent_dbm)
                checks += [_judge(rig, sender, *each, sent_dbm) for each in heard.items()]
                rig.retakes.clear()
    return checks


def _sound(rig: Rig, sender: str, listeners: Sequence[str], sent_dbm: float) -> dict[str, _Ports]:
    heard: dict[str, _Ports] = {name: {} for name in listeners}
    meters = dict.fromkeys(listeners, _BeaconMeter(rig.bench.plan))
    rig.gains.set_pilot(sender, sent_dbm)
    for port, beam in enumerate(np.eye(rig.gains[sender].radio.channels, dtype=complex)):
        sending = {sender: Transmission(_BEACON, beam[:, None] * np.sqrt(from_db(sent_dbm)))}
        beacon = Measurement("link", CAPTURE_PERIOD, sending, lambda _: meters)
        while (taken := acquire(rig, beacon)).clipped:  # each overload lowers a gain
            pass
        for name, antennas in taken.estimates.items():
            level = rig.gains[name]
            lossless_dbfs = sent_dbm + level.rx_gain_db - level.radio.profile.rx_full_scale_dbm
            for antenna, got in enumerate(antennas):
                found = (lossless_dbfs - got.level_dbfs, got.offset_ppm) if got else None
                heard[name][port, antenna] = found
    return heard


def _judge(rig: Rig, sender: str, listener: str, ports: _Ports, sent_dbm: float) -> LinkCheck:
    heard = [each for each in ports.values() if each]
    losses_db = [loss_db for loss_db, _ in heard]
    own, problem = listener in rig.bench.partners(sender), None
    if own and len(heard) < len(ports):
        pairs = [f"TX{tx + 1} → RX{rx + 1}" for (tx, rx), each in ports.items() if not each]
        problem = (
            f"link {link_name(sender, listener)}: nothing was heard on {', '.join(pairs)} at "
            f"{sent_dbm:g} dBm. Check those cables or antennas, or raise --power-dbm."
        )
    return LinkCheck(
        sender=sender,
        listener=listener,
        own_cell=own,
        power_dbm=sent_dbm,
        ports=len(ports),
        heard=len(heard),
        least_loss_db=min(losses_db, default=None),
        most_loss_db=max(losses_db, default=None),
        offset_ppm=float(np.median([ppm for _, ppm in heard])) if heard else None,
        problem=problem,
        retakes=rig.retakes[listener].total(),
    )
