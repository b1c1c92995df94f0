"""The three measurements that everything else is built on: noise, pilots and data."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from testbed.analysis.channel import LinkEstimates, estimate_channel, pilot_estimators
from testbed.analysis.estimators import NoiseEstimator, Responses
from testbed.analysis.retakes import TRIES
from testbed.analysis.sinr import Reading, read_users, sinr_estimators, station_combiners
from testbed.bench.schema import Bench
from testbed.control.acquire import Acquisition, Estimators, Measurement, acquire, longest_period
from testbed.control.gain_control import LEAST_DATA_SYMBOLS
from testbed.control.rig import Rig, Transmission
from testbed.control.sync import correct_offsets, synchronise
from testbed.dsp.waveform import Waveforms
from testbed.model.arrays import Complex, Real, from_db
from testbed.model.band import SignalBand
from testbed.model.network import Beams, Noise, NoiseFloor
from testbed.model.results import Fault
from testbed.records.steps import Step

T = TypeVar("T")

_STANDARD_ERROR_DB = 0.045
_SYMBOLS_PER_SUBCARRIER = 256
# Of pilots, for each unknown of one sender and of all. Wideband unknowns crowd at the band's edges.
_SYMBOLS_EACH, _SYMBOLS_IN_ALL, _WIDEBAND_SYMBOLS_IN_ALL = 5, 3, 10
_MOST_SHARED_SYMBOLS = 16384  # to which pilots are lengthened for the sake of company
_SYMBOLS = (LEAST_DATA_SYMBOLS, 131072)


def noise_measurement(
    purpose: str, receivers: Sequence[str], period: int, band: SignalBand | None = None
) -> Measurement[NoiseFloor]:
    """Return a measurement with every radio muted, ahead of the b-bit ADCs.

    Given a `band`, the noise is also measured on each of its subcarriers.
    """
    estimator = NoiseEstimator(band or SignalBand())
    return Measurement(purpose, period, {}, lambda _: dict.fromkeys(receivers, estimator))


def measure_noise(rig: Rig, measurement: Measurement[NoiseFloor]) -> Acquisition[NoiseFloor]:
    """Take a noise measurement, and remember who hears a steady signal in it."""
    taken = acquire(rig, measurement)
    rig.background.note_noise(taken.estimates)
    return taken


def pilot_groups(rig: Rig, senders: Sequence[str]) -> list[list[str]]:
    """Return as few groups of senders as pilots of a fair length can tell apart."""
    most = min(
        max(rig.bench.experiment.pilot_symbols, _MOST_SHARED_SYMBOLS), longest_period(rig.bench)
    )
    return rig.in_turns(senders, math.ceil(_least_symbols(rig, senders) / most))


def _least_symbols(rig: Rig, senders: Sequence[str]) -> int:
    band, antennas = rig.bench.plan.band, [rig.gains[name].radio.channels for name in senders]
    in_all = _WIDEBAND_SYMBOLS_IN_ALL if band.wideband else _SYMBOLS_IN_ALL
    return band.terms * max(_SYMBOLS_EACH * max(antennas), in_all * sum(antennas))


def pilot_measurement(
    rig: Rig,
    purpose: str,
    senders: Sequence[str],
    receivers: Sequence[str],
    period: int,
    *,
    label: str = "pilot",
    quantized: Collection[str] = (),
    noise: Noise | None = None,
) -> Measurement[Responses]:
    """Return a measurement of some radios' pilots at once: an independent waveform on each antenna.

    `label` picks the waveforms. A period too short for that many antennas is lengthened.
    """
    band, sending = rig.bench.plan.band, {}
    period = max(period, 1 << _least_symbols(rig, senders).bit_length())
    for name in senders:
        level, count = rig.gains[name], rig.gains[name].radio.channels
        bussgang_gain = 1 - rig.bench.converter(level.radio).beta * (name in quantized)
        precoders = np.eye(count, dtype=complex) * np.sqrt(from_db(level.pilot_dbm) / bussgang_gain)
        waveforms = Waveforms(rig.seeds(f"{label}/{name}", count), period, band.occupancy)
        sending[name] = Transmission(waveforms, precoders)
    estimators = partial(pilot_estimators, rig.bench, receivers, noise)
    return Measurement(purpose, period, sending, estimators, quantized)


def measure_links(
    rig: Rig, pilots: Measurement[Responses]
) -> tuple[Acquisition[Responses], dict[str, LinkEstimates]]:
    """Take a pilot measurement, and scale each sender's links to the power that it sent."""
    taken = acquire(rig, pilots)
    full_scale_dbm = {name: rig.gains[name].full_scale_dbm for name in pilots.sending}
    return taken, estimate_channel(
        taken.step, full_scale_dbm, taken.estimates, rig.nodes.captured_s
    )


def data_symbols(bench: Bench, target_db: Real) -> int:
    """Return the length of an SINR measurement, which low targets need more of.

    The variance of log SINR is (1 + 2 / SINR) / symbols.
    """
    needed = (1 + 2 / from_db(target_db.min())) * (10 / math.log(10) / _STANDARD_ERROR_DB) ** 2
    needed = max(needed, _SYMBOLS_PER_SUBCARRIER * bench.experiment.subcarriers)
    wanted = int(np.clip(2 ** math.ceil(math.log2(needed)), *_SYMBOLS))
    return bench.experiment.symbols or min(wanted, bench.most_symbols())


def data_measurement(
    rig: Rig,
    purpose: str,
    beams: Beams,
    label: str,
    period: int,
    estimators: Estimators[T],
    samples: Complex | None = None,
) -> Measurement[T]:
    """Return a measurement in which every user has a stream of data, through the b-bit converters.

    `label` picks the waveforms, so that no two measurements share their chance correlations.
    `samples`, (users, period), are sent in their place.
    """
    bench, topology, occupancy = rig.bench, rig.bench.topology, rig.bench.plan.band.occupancy
    seeds = rig.seeds(label, topology.users)

    def sending(users: slice, precoders: Complex) -> Transmission:
        own = None if samples is None else samples[users]
        return Transmission(Waveforms(seeds[users], period, occupancy), precoders, own)

    if beams.direction == "uplink":
        amplitudes = np.sqrt(beams.density_mw).astype(complex)[:, None, None]
        sent = [sending(slice(k, k + 1), each) for k, each in enumerate(amplitudes)]
    else:
        blocks = (topology.block(beams.vectors, cell).conj() for cell in range(topology.cells))
        sent = [sending(topology.users_of(cell), block) for cell, block in enumerate(blocks)]
    return Measurement(
        purpose,
        period,
        dict(zip(bench.transmitters(beams.direction), sent, strict=True)),
        estimators,
        quantized=bench.receivers("uplink"),
        # To try until a weak signal is found would favour the captures that flatter it.
        accept={Fault.LOST: 1},
        resynchronise=synchronise,
        central=samples is not None,
    )


def measure_sinr(
    rig: Rig,
    beams: Beams,
    noise: Noise,
    label: str,
    samples: Complex | None = None,
    *,
    purpose: str,
    sounds: bool = False,
) -> tuple[Step, list[Reading]]:
    """Send one direction's beams, and read every user's SINR.

    If it `sounds` the channel too, its samples are kept as pilots are. An overload is left to the
    caller, who may have more to measure under these gains. The rest is as for `data_measurement`.
    """
    bench, direction = rig.bench, beams.direction
    period = data_symbols(bench, beams.target_db) if samples is None else samples.shape[1]
    estimators = partial(sinr_estimators, bench, direction)
    data = data_measurement(rig, purpose, beams, label, period, estimators, samples)
    measurement = replace(
        data,
        accept={**data.accept, Fault.CLIPPED: TRIES[Fault.CLIPPED]},
        combiners=station_combiners(bench, beams.vectors, noise) if direction == "uplink" else {},
        keep=sounds or (rig.round - 1) % bench.recording.every == 0,
        words=True,  # for the spectra
    )
    taken = acquire(rig, measurement)
    readings = read_users(bench, direction, taken.step, taken.estimates, taken.clipped)
    correct_offsets(rig, [reading.cfo for reading in readings])
    rig.gains.note_measurement(taken.unclipped_dbfs)
    return taken.step, readings
