"""A low-power check of every link, port by port, so that it finds a single loose cable."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from testbed.bench.schema import Bench, RadioSpec
from testbed.bus.controller import Nodes
from testbed.bus.launch import open_nodes
from testbed.dsp.acquisition import CAPTURE_PERIOD, beacon_waveform, find_beacon
from testbed.dsp.arrays import db, from_db, mean_power
from testbed.dsp.chain import Weights
from testbed.errors import InputError
from testbed.experiment.topology import DIRECTIONS, link_name, listeners, partners, senders
from testbed.records.steps import Capture

_DRIVE_DBFS = -15.0
_FIRST_RX_GAIN_DB, _RX_GAIN_STEP_DB = 55.0, 15.0
_REACH_PPM, _MAX_REACH = 100.0, 0.42


@dataclass(frozen=True)
class LinkCheck:
    """Ports count from 1. The figures are over the pairs of ports that heard each other."""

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


@dataclass(frozen=True)
class _Heard:
    loss_db: float
    offset_ppm: float


_Ports = dict[tuple[int, int], _Heard | None]  # by (transmit port, receive port)


def check_links(bench: Bench, power_dbm: float, say: Callable[[str], None]) -> list[LinkCheck]:
    """One port sends at a time, at `power_dbm` or at its ceiling, whichever is lower."""
    if not math.isfinite(power_dbm):
        raise InputError(f"--power-dbm {power_dbm}: give a number of dBm, such as -30.")
    checks = []
    with open_nodes(bench) as nodes:
        nodes.configure(bench.plan)
        for direction in DIRECTIONS:
            for sender in senders(bench, direction):
                say(f'Sending from "{sender.name}"')
                sent_dbm = min(power_dbm, bench.ceiling_dbm(sender))
                heard = _sound(bench, nodes, sender, listeners(bench, direction), sent_dbm)
                checks += [_judge(bench, sender, *each, sent_dbm) for each in heard.items()]
    return checks


def _sound(
    bench: Bench, nodes: Nodes, sender: RadioSpec, others: tuple[RadioSpec, ...], sent_dbm: float
) -> dict[str, _Ports]:
    plan, beacon = bench.plan, beacon_waveform(bench.experiment.seed)
    per_ppm = 1e-6 * plan.centre_hz / plan.symbol_rate_hz
    full_dbm = sender.profile.tx_full_scale_dbm(plan.carrier_hz)
    tx_gain_db = max(math.floor(sent_dbm - full_dbm - _DRIVE_DBFS), sender.profile.min_tx_gain_db)
    tx_gain_db = min(tx_gain_db, 0.0)
    amplitude = np.sqrt(from_db(sent_dbm - full_dbm - tx_gain_db))
    rx_gain_db = dict.fromkeys((radio.name for radio in bench.all_radios), _FIRST_RX_GAIN_DB)

    def listen(port: int) -> dict[str, Capture]:
        precoders = amplitude * np.eye(sender.channels, dtype=np.complex64)[:, [port]]
        while True:
            nodes.push(
                {
                    radio.name: Weights(
                        (rx_gain_db[radio.name],) * radio.channels,
                        (float(tx_gain_db),) * radio.channels
                        if radio is sender
                        else (radio.profile.min_tx_gain_db,) * radio.channels,
                        waveforms=beacon if radio is sender else None,
                        precoders=precoders if radio is sender else None,
                    )
                    for radio in bench.all_radios
                }
            )
            captures = nodes.capture([r.name for r in others], CAPTURE_PERIOD, words=False)
            loud = [
                n for n, c in captures.items() if c.clipped and rx_gain_db[n] > _RX_GAIN_STEP_DB
            ]
            if not loud:
                return captures
            for name in loud:
                rx_gain_db[name] -= _RX_GAIN_STEP_DB

    heard: dict[str, _Ports] = {radio.name: {} for radio in others}
    for port in range(sender.channels):
        for name, capture in listen(port).items():
            for antenna, stream in enumerate(capture.streams):
                found = find_beacon(stream, beacon, min(_REACH_PPM * per_ppm, _MAX_REACH))
                heard[name][port, antenna] = None
                if found:
                    # At a gain of G dB, an input of about -G dBm fills the converter.
                    share = found.snr / (found.snr + CAPTURE_PERIOD)
                    arrived_dbm = float(db(mean_power(stream) * share)) - rx_gain_db[name]
                    heard[name][port, antenna] = _Heard(
                        sent_dbm - arrived_dbm, found.offset / per_ppm
                    )
    return heard


def _judge(
    bench: Bench, sender: RadioSpec, listener: str, ports: _Ports, sent_dbm: float
) -> LinkCheck:
    heard = [each for each in ports.values() if each]
    losses_db = [each.loss_db for each in heard]
    own, problem = listener in partners(bench, sender.name), None
    if own and len(heard) < len(ports):
        pairs = [f"TX{tx + 1} → RX{rx + 1}" for (tx, rx), each in ports.items() if not each]
        problem = (
            f"link {link_name(sender.name, listener)}: nothing was heard on {', '.join(pairs)} at "
            f"{sent_dbm:g} dBm. Check those cables or antennas, or raise --power-dbm."
        )
    return LinkCheck(
        sender=sender.name,
        listener=listener,
        own_cell=own,
        power_dbm=sent_dbm,
        ports=len(ports),
        heard=len(heard),
        least_loss_db=min(losses_db, default=None),
        most_loss_db=max(losses_db, default=None),
        offset_ppm=float(np.median([each.offset_ppm for each in heard])) if heard else None,
        problem=problem,
    )
