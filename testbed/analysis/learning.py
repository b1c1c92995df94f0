"""A station's part in Distributed Q-iCoMP on the air: one update from each capture."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from testbed.analysis.estimators import Source, StreamSinrs, find_stream
from testbed.analysis.sinr import sinr_estimators
from testbed.bench.schema import Bench
from testbed.dsp.arrival import Arrival
from testbed.dsp.chain import MARGIN, Weights
from testbed.dsp.resample import resample
from testbed.dsp.waveform import Waveforms
from testbed.errors import InputError
from testbed.model.arrays import Complex, Real, phasor
from testbed.model.results import Fault
from testbed.solver.distributed_station import Station

_MAX_CFO_BINS = 4


@dataclass(frozen=True, eq=False)
class LearningUpdate:
    """What a station has after one step."""

    sinrs: StreamSinrs  # its own users', through the combiners that it had before
    power_mw: Real  # for its own users' next step
    combiners: Complex | None  # (antennas, own users) for unit noise, after the last step


@dataclass(eq=False)
class StationLearner:
    """One station, from the start of its steps to their end."""

    channel: Complex  # (antennas, own users) in SNR per mW
    noise_power: Real  # per antenna, as a fraction of full scale
    beta: float
    target: Real  # linear, per own user
    max_power_mw: Real
    pilots: int  # the received vectors that one step uses
    steps: int

    def __post_init__(self) -> None:
        self.station = Station(self.channel, self.beta, self.target, self.max_power_mw, self.steps)
        self._before = self.station  # as it was before its last step

    def learn(self, index: int, sources: tuple[Source, ...], streams: Complex) -> LearningUpdate:
        """Take step `index`, counted from 0. Taking the last one again replaces it."""
        if index == self.station.step - 1:
            self.station = self._before
        if not index == self.station.step < self.steps:
            raise InputError(f'it is not learning, or not at step {index}: send "begin" first.')
        if (len(streams), len(sources)) != self.channel.shape:
            raise InputError(
                "a station learns from its antennas, with one source for each of its users: "
                "push no combiners."
            )
        self._before, station = copy.deepcopy(self.station), self.station
        received = np.asarray(streams / np.sqrt(self.noise_power)[:, None], complex)
        combined = (station.combiners.conj().T @ received).astype(np.complex64)
        sinrs, signals = [], []
        for stream, source in zip(combined, sources, strict=True):
            arrival, sinr = find_stream(stream, source, _MAX_CFO_BINS)
            sinrs.append(sinr)
            # A signal that is too weak to find is also too weak to matter, and stays in.
            signals += [_as_received(source, arrival, len(stream))] if arrival else []
        station.update(np.asarray(_without(signals, received, self.pilots), complex))
        combiners = station.combiners if station.step == self.steps else None
        return LearningUpdate(tuple(sinrs), station.power_mw, combiners)


@dataclass(frozen=True, eq=False)
class LearningStep:
    """The estimator that takes a learner through step `index`, in which `sources` send."""

    learner: StationLearner
    index: int
    sources: tuple[Source, ...]

    def estimate(self, streams: Complex) -> LearningUpdate:
        """Update the station from the streams of its antennas."""
        return self.learner.learn(self.index, self.sources, streams)

    def fault(self, estimate: LearningUpdate) -> Fault | None:
        """Reject a gap, a lost signal, and a burst, which would pass for another cell's user."""
        found = [each.sinr for each in estimate.sinrs if each]
        if any(sinr.gap for sinr in found):
            return Fault.GAP
        if any(sinr.burst for sinr in found):
            return Fault.BURST
        return None if all(estimate.sinrs) else Fault.LOST


def learning_steps(
    bench: Bench, learners: Mapping[str, StationLearner], index: int, weights: Mapping[str, Weights]
) -> dict[str, LearningStep]:
    """Return each station's estimator for step `index`, in which every user sends."""
    estimators = sinr_estimators(bench, "uplink", weights).items()
    return {name: LearningStep(learners[name], index, each.sources) for name, each in estimators}


def _as_received(source: Source, arrival: Arrival, count: int) -> Complex:
    """A source's waveform as it lies in a stream, on the receiver's own carrier and clock."""
    known = Waveforms(source.seeds[:1], count - MARGIN).spectra()[0]
    step = 1 + source.clock_ppm * 1e-6
    start = (len(known) - count * step) / 2
    samples = resample(known, start - arrival.delay, step, count)
    return samples * phasor((source.known_cfo + arrival.cfo) * (start + step * np.arange(count)))


def _without(signals: list[Complex], received: Complex, pilots: int) -> Complex:
    """`pilots` received vectors, evenly spaced, less the signals.

    Free-running radios have no lasting phase, so each signal is fitted to the whole capture.
    """
    picked = np.linspace(0, received.shape[1], pilots, endpoint=False).astype(int)
    if not signals:
        return received[:, picked]
    waveforms = np.array(signals, complex)
    gains = np.linalg.lstsq(waveforms.T, received.T)[0].T
    return np.asarray(received[:, picked] - gains @ waveforms[:, picked])
