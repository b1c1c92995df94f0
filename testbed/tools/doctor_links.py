"""A low-power check of every link, port by port, so that it finds a single loose cable."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from testbed.bench.schema import Bench, RadioSpec
from testbed.bench.topology import link_name, listeners, partners, senders
from testbed.bus.nodes import Nodes
from testbed.dsp.acquisition import CAPTURE_PERIOD, beacon_waveform, find_beacon
from testbed.dsp.chain import Weights
from testbed.errors import InputError, RadioError
from testbed.model.arrays import Complex, db, from_db, phasor
from testbed.model.topology import DIRECTIONS
from testbed.node.launch import open_nodes

_BEACON = beacon_waveform(0)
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
            names = [radio.name for radio in listeners(bench, direction)]
            for sender in senders(bench, direction):
                say(f'Sending from "{sender.name}"')
                sent_dbm = min(power_dbm, bench.ceiling_dbm(sender))
                heard = _sound(bench, nodes, sender, names, sent_dbm)
                checks += [_judge(bench, sender, *each, sent_dbm) for each in heard.items()]
    return checks


def _sound(
    bench: Bench, nodes: Nodes, sender: RadioSpec, names: list[str], sent_dbm: float
) -> dict[str, _Ports]:
    rx_gain_db = dict.fromkeys((radio.name for radio in bench.all_radios), _FIRST_RX_GAIN_DB)
    heard: dict[str, _Ports] = {name: {} for name in names}
    for port in range(sender.channels):
        while True:
            weights = {r.name: _muted(r, rx_gain_db[r.name]) for r in bench.all_radios}
            weights[sender.name] = _sending(bench, sender, weights[sender.name], port, sent_dbm)
            nodes.push(weights)
            captures = nodes.capture(names, CAPTURE_PERIOD, words=False)
            loud = [n for n in names if captures[n].clipped and rx_gain_db[n] > _RX_GAIN_STEP_DB]
            if not loud:
                break
            rx_gain_db |= {name: rx_gain_db[name] - _RX_GAIN_STEP_DB for name in loud}
        for name, capture in captures.items():
            if capture.clipped:
                raise RadioError(
                    f"link {link_name(sender.name, name)}: the receiver clips at {sent_dbm:g} dBm. "
                    "Add attenuation, or lower --power-dbm."
                )
            for antenna, stream in enumerate(capture.streams):
                # At a gain of G dB, an input of about -G dBm fills the converter.
                heard[name][port, antenna] = _hear(bench, stream, sent_dbm + rx_gain_db[name])
    return heard


def _muted(radio: RadioSpec, rx_gain_db: float) -> Weights:
    return Weights((rx_gain_db,) * radio.channels, (radio.profile.min_tx_gain_db,) * radio.channels)


def _sending(bench: Bench, radio: RadioSpec, muted: Weights, port: int, sent_dbm: float) -> Weights:
    below_full_db = sent_dbm - radio.profile.tx_full_scale_dbm(bench.rf.carrier_hz)
    gain_db = float(np.clip(math.floor(below_full_db - _DRIVE_DBFS), muted.tx_gain_db[0], 0))
    precoders = np.zeros((radio.channels, 1), np.complex64)
    precoders[port] = np.sqrt(from_db(below_full_db - gain_db))
    gains_db = (gain_db,) * radio.channels
    return replace(muted, tx_gain_db=gains_db, waveforms=_BEACON, precoders=precoders)


def _hear(bench: Bench, stream: Complex, lossless_dbfs: float) -> _Heard | None:
    per_ppm = 1e-6 * bench.plan.centre_hz / bench.plan.symbol_rate_hz
    found = find_beacon(stream, _BEACON, min(_REACH_PPM * per_ppm, _MAX_REACH))
    if found is None:
        return None
    centred = stream[:CAPTURE_PERIOD] * phasor(-found.cfo * np.arange(CAPTURE_PERIOD))
    # A row for each of the beacon's lines: the line itself, then the bins of noise after it.
    bins = np.abs(fft.fft(centred, norm="forward")).reshape(_BEACON.period, -1) ** 2
    lines = bins[_BEACON.spectra()[0] != 0].sum(axis=0)
    return _Heard(lossless_dbfs - float(db(lines[0] - np.median(lines))), found.cfo / per_ppm)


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
