"""Turning each receiver's SINR estimates into one reading for each user."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from testbed.analysis.cfo import LinkCfo
from testbed.analysis.estimators import KnownSignal, SinrEstimator, StreamSinr, StreamSinrs
from testbed.bench.schema import Setup
from testbed.dsp.chain import Weights
from testbed.dsp.residual import ResidualShares
from testbed.dsp.sinr import SignalFit, Sinr
from testbed.model.arrays import Complex, Real, from_db
from testbed.model.network import Direction
from testbed.records.steps import NodeCapture, Step


@dataclass(frozen=True)
class Reading:
    """What was measured on one user's own link."""

    sender: str
    receiver: str
    clipped: bool
    sinr: Sinr | None = None  # None if the capture clipped, or the signal was not found
    cfo: LinkCfo | None = None
    off: bool = False  # whether the user was given no power

    @property
    def burst(self) -> bool:
        """Whether the SINR includes outside bursts, because too little was left without them."""
        return self.sinr is not None and self.sinr.burst


def sinr_estimators(
    setup: Setup, direction: Direction, weights: Mapping[str, Weights]
) -> dict[str, SinrEstimator]:
    """Return each receiver's estimator for a step in which every user has a data stream."""
    estimators = {}
    for cell in setup.cells:
        station, users = cell.station.name, [user.name for user in cell.users]
        if direction == "uplink":
            sources = tuple(KnownSignal.of(setup.plan, user, weights[user]) for user in users)
            estimators[station] = SinrEstimator(sources)
        else:
            for stream, user in enumerate(users):
                source = KnownSignal.of(setup.plan, station, weights[station], stream)
                estimators[user] = SinrEstimator((source,))
    return estimators


def read_users(
    setup: Setup,
    direction: Direction,
    step: Step,
    estimates: Mapping[str, StreamSinrs],
    clipped: Collection[str],
) -> list[Reading]:
    """Return one reading for each user, in the bench's order. A clipped capture gives no SINR."""
    readings = []
    for receiver, estimator in sinr_estimators(setup, direction, step.weights).items():
        for source, found in zip(estimator.sources, estimates[receiver], strict=True):
            sender = source.name
            if found is None or receiver in clipped:
                readings.append(Reading(sender, receiver, receiver in clipped, off=source.off))
            else:
                snr = step.period * float(from_db(found.sinr.value_db))
                cfo = LinkCfo(sender, receiver, found.cfo, snr)
                readings.append(Reading(sender, receiver, False, found.sinr, cfo))
    return readings


def source_and_stream(
    setup: Setup, step: Step, direction: Direction, sender: str, receiver: str
) -> tuple[KnownSignal, Complex, NodeCapture]:
    """Return what a user's own link carried in a step, the stream that arrived, and its capture."""
    index = setup.partners(receiver).index(sender)
    source = sinr_estimators(setup, direction, step.weights)[receiver].sources[index]
    capture = step.captures[receiver]
    return source, capture.streams[index], capture


def residual_shares(
    setup: Setup, step: Step, direction: Direction, reading: Reading
) -> ResidualShares | None:
    """Split a reading's impairment by source. Return None without the samples or the signal."""
    if reading.receiver not in step.captures:
        return None
    source, stream, capture = source_and_stream(
        setup, step, direction, reading.sender, reading.receiver
    )
    known = source.spectrum(step.period)
    if (arrival := source.find(stream, capture.clear, known)) is None:
        return None
    return ResidualShares.of(SignalFit(arrival, known, arrival.clear, source.band))


def measured_db(readings: Sequence[Reading | StreamSinr | None]) -> Real:
    """Return each user's SINR in dB, with NaN where there is none."""
    return np.array([each.sinr.value_db if each and each.sinr else np.nan for each in readings])
