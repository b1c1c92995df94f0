"""The three measurements that everything else is built on: noise, pilots and data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from testbed.analysis.channel import LinkEstimates, estimate_channel, pilot_estimators
from testbed.analysis.estimators import NoiseEstimator, Responses
from testbed.analysis.link import Link
from testbed.analysis.retakes import TRIES
from testbed.analysis.sinr import Reading, read_users, sinr_estimators
from testbed.compat.shapes import outer_shape
from testbed.control.acquire import Acquisition, Estimators, Measurement, acquire, longest_period
from testbed.control.gain_control import LEAST_DATA_SYMBOLS
from testbed.control.rig import Rig, Transmission
from testbed.control.sync import correct_offsets, synchronise
from testbed.dsp.converters import Converter
from testbed.dsp.waveform import Waveforms
from testbed.model.arrays import Complex, from_db
from testbed.model.band import SignalBand
from testbed.model.network import Noise, NoiseFloor
from testbed.model.results import Fault
from testbed.records.steps import Step

T = TypeVar("T")

_STANDARD_ERROR_DB = 0.045  # the precision that an SINR measurement aims for
_SYMBOLS_PER_SUBCARRIER = 256
_MOST_DATA_SYMBOLS = 131072
# The pilot symbols that each basis coefficient needs, counting one sender's or all senders'
# antennas. Wideband needs more, since its polynomials vary fastest at the band's edges.
_SYMBOLS_EACH, _SYMBOLS_IN_ALL, _WIDEBAND_SYMBOLS_IN_ALL = 5, 3, 10
_MOST_SHARED_SYMBOLS = 16384  # pilots are lengthened up to this, so that more can be sent at once


def noise_measurement(
    purpose: str, receivers: Sequence[str], period: int, band: SignalBand | None = None
) -> Measurement[NoiseFloor]:
    """Return a measurement with every radio muted, ahead of the b-bit ADCs.

    Given a `band`, the noise is also measured on each of its subcarriers.
    """
    estimator = NoiseEstimator(band or SignalBand())
    return Measurement(purpose, period, {}, lambda _: dict.fromkeys(receivers, estimator))


def measure_noise(rig: Rig, measurement: Measurement[NoiseFloor]) -> Acquisition[NoiseFloor]:
    """Take a noise measurement, and remember which receivers hear a steady signal in it."""
    taken = acquire(rig, measurement)
    rig.background.note_noise(taken.estimates)
    return taken


def pilot_groups(rig: Rig, senders: Sequence[str]) -> list[list[str]]:
    """Split the senders into the fewest groups whose pilots, sent at once, are not too long."""
    longest = max(rig.setup.experiment.pilot_symbols, _MOST_SHARED_SYMBOLS)
    longest = min(longest, longest_period(rig.setup))
    return rig.in_turns(senders, math.ceil(_least_pilot_symbols(rig, senders) / longest))


def _least_pilot_symbols(rig: Rig, senders: Sequence[str]) -> int:
    band, antennas = rig.setup.plan.band, [rig.gains[name].radio.channels for name in senders]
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
    converters: Mapping[str, Converter] | None = None,
    noise: Noise | None = None,
) -> Measurement[Responses]:
    """Return a measurement in which every antenna of the `senders` sends its own pilot at once.

    `label` picks the waveforms. A period that is too short for so many antennas is lengthened.
    """
    band, sending, converters = rig.setup.plan.band, {}, converters or {}
    period = max(period, 1 << _least_pilot_symbols(rig, senders).bit_length())
    for name in senders:
        level, count = rig.gains[name], rig.gains[name].radio.channels
        bussgang_gain = 1 - converters.get(name, Converter()).beta
        precoders = np.eye(count, dtype=complex) * np.sqrt(from_db(level.pilot_dbm) / bussgang_gain)
        waveforms = Waveforms(rig.seeds(f"{label}/{name}", count), period, band.occupancy)
        sending[name] = Transmission(waveforms, precoders)
    estimators = partial(pilot_estimators, rig.setup, receivers, noise)
    return Measurement(purpose, period, sending, estimators, converters)


def measure_links(
    rig: Rig, pilots: Measurement[Responses]
) -> tuple[Acquisition[Responses], dict[str, LinkEstimates]]:
    """Take a pilot measurement, and scale each sender's links to the power that it sent."""
    taken = acquire(rig, pilots)
    full_scale_dbm = {name: rig.gains[name].full_scale_dbm for name in pilots.sending}
    links = estimate_channel(taken.step, full_scale_dbm, taken.estimates, rig.nodes.captured_s)
    return taken, links


def data_symbols(link: Link) -> int:
    """Return the length of an SINR measurement in symbols, which is longer for low targets.

    The variance of ln SINR is (1 + 2 / SINR) / symbols.
    """
    setup, least_sinr = link.setup, from_db(link.beams.target_db.min())
    needed = (1 + 2 / least_sinr) * (10 / math.log(10) / _STANDARD_ERROR_DB) ** 2
    needed = max(needed, _SYMBOLS_PER_SUBCARRIER * setup.experiment.subcarriers)
    wanted = int(np.clip(2 ** math.ceil(math.log2(needed)), LEAST_DATA_SYMBOLS, _MOST_DATA_SYMBOLS))
    return link.trial.conditions.symbols or min(wanted, setup.most_symbols())


def data_measurement(
    rig: Rig,
    purpose: str,
    link: Link,
    label: str,
    period: int,
    estimators: Estimators[T],
    samples: Complex | None = None,
) -> Measurement[T]:
    """Return a measurement in which every user's stream goes over a link.

    `label` picks the waveforms, so that no two measurements share their chance correlations. If
    `samples` of (users, period) are given, they are sent instead of the waveforms.
    """
    seeds, occupancy = rig.seeds(label, len(rig.setup.users)), rig.setup.plan.band.occupancy
    sending = {
        name: Transmission(
            Waveforms(seeds[users], period, occupancy),
            outer_shape(weights),
            None if samples is None else samples[users],
        )
        for name, (users, weights) in link.precoders().items()
    }
    return Measurement(
        purpose,
        period,
        sending,
        estimators,
        converters=link.converters,
        combiners={name: outer_shape(weights) for name, weights in link.combiners().items()},
        # Trying until a weak signal is found would favour the captures that flatter it.
        accept={Fault.LOST: 1},
        resynchronise=synchronise,
        needs_streams=samples is not None,
    )


def measure_sinr(
    rig: Rig, link: Link, label: str, samples: Complex | None, purpose: str
) -> tuple[Step, list[Reading]]:
    """Take a `data_measurement`, and read every user's SINR.

    An overload is left to the caller, who may have more to measure under these gains.
    """
    setup, direction = rig.setup, link.direction
    period = data_symbols(link) if samples is None else samples.shape[1]
    estimators = partial(sinr_estimators, setup, direction)
    data = data_measurement(rig, purpose, link, label, period, estimators, samples)
    measurement = replace(
        data,
        accept={**data.accept, Fault.CLIPPED: TRIES[Fault.CLIPPED]},
        record_samples=(rig.cycle - 1) % setup.recording.every == 0,
        needs_words=True,  # for the spectra
    )
    taken = acquire(rig, measurement)
    readings = read_users(setup, direction, taken.step, taken.estimates, taken.clipped)
    correct_offsets(rig, [reading.cfo for reading in readings])
    rig.gains.note_measurement(taken.unclipped_dbfs)
    return taken.step, readings
