"""From each receiver's SINR estimates to one reading for each user."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from testbed.analysis.cfo import LinkCfo
from testbed.analysis.estimators import KnownSignal, SinrEstimator, StreamSinr, StreamSinrs
from testbed.bench.schema import Bench
from testbed.dsp.arrival import MAX_CFO_BINS
from testbed.dsp.chain import Weights
from testbed.dsp.residual import ResidualShares
from testbed.dsp.sinr import SignalFit, Sinr
from testbed.model.arrays import Complex, Real, from_db
from testbed.model.network import Direction, Noise
from testbed.records.steps import Step


@dataclass(frozen=True)
class Reading:
    """What was measured on one user's own link."""

    sender: str
    receiver: str
    clipped: bool
    sinr: Sinr | None = None  # None if the capture clipped, or the signal was not found
    cfo: LinkCfo | None = None
    off: bool = False  # the user was given no power

    @property
    def burst(self) -> bool:
        """Whether it holds someone else's bursts, as too little would be left without them."""
        return self.sinr is not None and self.sinr.burst


def sinr_estimators(
    bench: Bench, direction: Direction, weights: Mapping[str, Weights]
) -> dict[str, SinrEstimator]:
    """Return each receiver's estimator for a step in which every user has a data stream."""
    estimators = {}
    for cell in bench.cells:
        station, users = cell.station.name, [user.name for user in cell.users]
        if direction == "uplink":
            sources = tuple(KnownSignal.of(bench.plan, user, weights[user]) for user in users)
            estimators[station] = SinrEstimator(sources)
        else:
            for stream, user in enumerate(users):
                source = KnownSignal.of(bench.plan, station, weights[station], stream)
                estimators[user] = SinrEstimator((source,))
    return estimators


def read_users(
    bench: Bench,
    direction: Direction,
    step: Step,
    estimates: Mapping[str, StreamSinrs],
    clipped: Collection[str],
) -> list[Reading]:
    """Return one reading for each user, in the bench's order. A clipped capture gives no SINR."""
    readings = []
    for receiver, estimator in sinr_estimators(bench, direction, step.weights).items():
        for source, found in zip(estimator.sources, estimates[receiver], strict=True):
            sender = source.name
            if found is None or receiver in clipped:
                readings.append(Reading(sender, receiver, receiver in clipped, off=source.off))
            else:
                snr = step.period * float(from_db(found.sinr.value_db))
                cfo = LinkCfo(sender, receiver, found.cfo, snr)
                readings.append(Reading(sender, receiver, False, found.sinr, cfo))
    return readings


def residual_shares(
    bench: Bench, step: Step, direction: Direction, reading: Reading
) -> ResidualShares | None:
    """Take apart the impairment behind a reading. None without its samples, or its signal."""
    if (capture := step.captures.get(reading.receiver)) is None:
        return None
    source, stream = source_of(bench, step, direction, reading)
    known = source.spectrum(step.period)
    arrival = source.find(capture.streams[stream, None], capture.clear, known[None], MAX_CFO_BINS)
    if arrival is None:
        return None
    return ResidualShares.of(SignalFit(arrival, known, arrival.clear, source.band))


def source_of(
    bench: Bench, step: Step, direction: Direction, reading: Reading
) -> tuple[KnownSignal, int]:
    """Return what was sent for a reading in a step, and its stream in the receiver's capture."""
    stream = bench.partners(reading.receiver).index(reading.sender)
    return sinr_estimators(bench, direction, step.weights)[reading.receiver].sources[stream], stream


def measured_db(readings: Sequence[Reading | StreamSinr | None]) -> Real:
    """Return each user's SINR in dB, with NaN where there is none."""
    return np.array([each.sinr.value_db if each and each.sinr else np.nan for each in readings])


def station_combiners(bench: Bench, combiners: Complex, noise: Noise) -> dict[str, Complex]:
    """Turn combiners for unit noise into those that each station applies to its own samples."""
    return {
        station.name: (
            bench.topology.block(combiners, cell).T / np.sqrt(noise.power[station.name])
        ).T
        for cell, station in enumerate(bench.stations)
    }
