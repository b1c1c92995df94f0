"""Distributed Q-iCoMP on the air: a station's update from each capture, and the series of steps.

The caller supplies the function that sends each step. In a run it transmits, and in a replay it
reads the recorded captures.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from testbed.analysis.estimators import (
    Estimator,
    KnownSignal,
    SinrEstimator,
    StreamSinrs,
    find_stream,
)
from testbed.analysis.link import Link
from testbed.analysis.sinr import Reading, measured_db, sinr_estimators
from testbed.bench.schema import Setup
from testbed.bench.trial import ResolvedTrial
from testbed.dsp.arrival import Arrival
from testbed.dsp.bursts import clear_of_bursts, is_enough
from testbed.dsp.chain import MARGIN, Weights
from testbed.dsp.resample import resample
from testbed.errors import InputError
from testbed.model.arrays import Complex, Mask, Real, from_db, phasor
from testbed.model.network import Beams, ChannelState
from testbed.model.results import TOLERANCE_DB, Fault
from testbed.solver.distributed import (
    Station,
    default_steps,
    own_cell_precoders,
    reciprocal_precoders,
)
from testbed.solver.model import unit_norm
from testbed.solver.power import under_ceilings

_MAX_CFO_BINS = 4
_NOT_FOUND_DB = 3.0  # a user that cannot find its signal asks for this much more power
_LARGEST_STEP_DB = 10.0
_JUDGED_STEPS = 5  # the median SINR of this many last steps decides whether a target is met
_AT_CEILING = 0.995  # a power counts as at its ceiling from this share of it


@dataclass(frozen=True, eq=False)
class LearningUpdate:
    """The result of one learning step at one station."""

    sinrs: StreamSinrs  # of its own users, through the combiners from before the step
    power_mw: Real  # the powers at which its own users send in the next step
    combiners: Complex | None  # (antennas, own users) for unit noise, after the last step


@dataclass(eq=False)
class StationLearner:
    """One station's state throughout the uplink's learning steps."""

    channel: Complex  # (antennas, own users) in SNR per mW
    noise_power: Real  # per antenna, as a fraction of full scale
    beta: float
    target: Real  # linear, per own user
    max_power_mw: Real
    pilots: int  # the number of received vectors that one step uses
    steps: int

    def __post_init__(self) -> None:
        self.station = Station(self.channel, self.beta, self.target, self.max_power_mw, self.steps)
        self._before = self.station  # the state before the latest step, so that it can be retaken

    def learn(
        self, index: int, sources: tuple[KnownSignal, ...], streams: Complex, clear: Mask
    ) -> LearningUpdate:
        """Take step `index`, counted from 0. Taking the latest step again replaces its result."""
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
            arrival, sinr = find_stream(stream, clear, source, _MAX_CFO_BINS)
            sinrs.append(sinr)
            # A signal that is too weak to find is also too weak to matter, so it is not cancelled.
            if arrival:
                signals.append(_as_received(source, arrival, len(stream)))
        residual = _cancel(signals, received, clear)
        picked = np.linspace(0, residual.shape[1], self.pilots, endpoint=False).astype(int)
        station.update(np.asarray(residual[:, picked], complex))
        combiners = station.combiners if station.step == self.steps else None
        return LearningUpdate(tuple(sinrs), station.power_mw, combiners)


@dataclass(frozen=True, eq=False)
class LearningStep(Estimator[LearningUpdate]):
    """The estimator that takes a learner through step `index`, in which `sources` send."""

    learner: StationLearner
    index: int
    sources: tuple[KnownSignal, ...]

    def estimate(self, streams: Complex, clear: Mask) -> LearningUpdate:
        """Update the station from the streams of its antennas."""
        return self.learner.learn(self.index, self.sources, streams, clear)

    def fault(self, estimate: LearningUpdate) -> Fault | None:
        """Return the fault that a measurement of SINR would find in the same capture."""
        return SinrEstimator(self.sources).fault(estimate.sinrs)

    def excluded_share(self, estimate: LearningUpdate) -> float:
        """Return the share of the capture that the step's SINRs leave out."""
        return SinrEstimator(self.sources).excluded_share(estimate.sinrs)


def learning_steps(
    setup: Setup, learners: Mapping[str, StationLearner], index: int, weights: Mapping[str, Weights]
) -> dict[str, LearningStep]:
    """Return each station's estimator for step `index`, in which every user sends."""
    estimators = sinr_estimators(setup, "uplink", weights).items()
    return {name: LearningStep(learners[name], index, each.sources) for name, each in estimators}


def _as_received(source: KnownSignal, arrival: Arrival, count: int) -> Complex:
    """Return `count` samples of a source's waveform, with its delay, CFO and clock on arrival."""
    known = source.spectrum(count - MARGIN)
    step = 1 + source.clock_ppm * 1e-6
    start = (len(known) - count * step) / 2
    samples = resample(known, start - arrival.delay, step, count)
    return samples * phasor((source.known_cfo + arrival.cfo) * (start + step * np.arange(count)))


def _cancel(signals: list[Complex], received: Complex, clear: Mask) -> Complex:
    """Subtract known signals from (antennas, symbols), and return the columns outside bursts.

    A burst that was left in would look like another cell's user. Free-running radios keep no phase
    from one capture to the next, so each signal's gain is fitted to this capture.
    """
    waveforms = np.array(signals, complex).reshape(len(signals), len(clear))

    def residual(used: Mask) -> Complex:
        gains = np.linalg.lstsq(waveforms[:, used].T, received[:, used].T)[0].T
        return np.asarray(received - gains @ waveforms)

    first_residual = residual(clear)
    steady = clear_of_bursts(first_residual, clear)
    if is_enough(steady) and not np.array_equal(steady, clear):
        return residual(steady)[:, steady]
    return first_residual[:, clear]


# These send the beams of the step with a given index, and return what the receivers found.
SendUplink = Callable[[Beams, int], Mapping[str, LearningUpdate]]
SendDownlink = Callable[[Beams, int], Sequence[Reading]]


@dataclass(frozen=True, eq=False)
class PowerControl:
    """One direction of the distributed method, on a sounding of each cell's own links."""

    setup: Setup
    trial: ResolvedTrial
    channel: ChannelState
    target_db: Real  # by user
    ceiling_dbm: Sequence[float]  # by transmitter: the most power on one antenna

    def link(self, beams: Beams) -> Link:
        """Return the link that sends these beams."""
        return Link(self.setup, self.trial, self.channel, beams)

    def station_learners(self) -> dict[str, StationLearner]:
        """Return each station's learner for the uplink, which knows only its own cell."""
        topology = self.setup.topology
        return {
            station.name: StationLearner(
                channel=self._own_links(self.channel, cell),
                noise_power=self.channel.noise.power[station.name],
                beta=float(self._assumed_betas[cell]),
                target=from_db(self.target_db[topology.users_of(cell)]),
                max_power_mw=from_db(self.ceiling_dbm)[topology.users_of(cell)],
                pilots=self.setup.distributed.pilots,
                steps=self._uplink_steps,
            )
            for cell, station in enumerate(self.setup.stations)
        }

    def learn_uplink(self, first_power_mw: Real, send: SendUplink) -> Beams:
        """Let the stations learn their own users' powers and combiners."""
        topology, history_db = self.setup.topology, []
        beams = self._beams(first_power_mw, topology.from_blocks([]))
        for index in range(self._uplink_steps):
            updates = send(beams, index).values()
            power_mw = np.concatenate([update.power_mw for update in updates])
            beams = self._beams(power_mw, topology.from_blocks([]))
            history_db.append(measured_db([sinr for update in updates for sinr in update.sinrs]))
        combiners = topology.from_blocks([np.asarray(update.combiners) for update in updates])
        return self._with_status(self._beams(power_mw, combiners), history_db)

    def learn_downlink(self, uplink: Link, send: SendDownlink) -> Beams:
        """Let each beam's power follow its own user's SINR, by Foschini–Miljanic power control."""
        topology, history_db = self.setup.topology, []
        cells, steps = range(topology.cells), self.setup.distributed.downlink_steps
        own = topology.from_blocks([self._own_links(self.channel, cell) for cell in cells])
        unit = topology.from_blocks([self._precoders(cell, uplink) for cell in cells])
        noise_limited_mw = from_db(self.target_db) / np.abs((unit.conj() * own).sum(axis=0)) ** 2
        beams = self._under_ceilings(self._beams(noise_limited_mw, unit), noise_limited_mw)
        for index in range(steps):
            readings = send(beams, index)
            history_db.append(measured_db(readings))
            # The step size falls in the last quarter, which averages the readings' noise.
            step_size = 1 / (1 + max(index - 0.75 * steps, 0) / 2)
            beams = self.corrected(beams, readings, step_size)
        return self._with_status(beams, history_db)

    def corrected(self, beams: Beams, readings: Sequence[Reading], share: float) -> Beams:
        """Move each user's power by `share` of its own distance from its target, in dB."""
        short_db = np.nan_to_num(self.target_db - measured_db(readings), nan=_NOT_FOUND_DB)
        # A burst from outside the bench is no reason to send more power.
        short_db[[reading.burst for reading in readings]] = 0
        change = from_db(share * np.clip(short_db, -_LARGEST_STEP_DB, _LARGEST_STEP_DB))
        return self._under_ceilings(replace(beams, learning=()), beams.power_mw * change)

    @property
    def _uplink_steps(self) -> int:
        return self.setup.distributed.steps or default_steps(self.setup.distributed.pilots)

    @property
    def _assumed_betas(self) -> Real:
        """Each station's β during the steps, which is 0 if the trial ignores quantisation."""
        betas = self.trial.betas(self.channel.direction)
        return np.zeros_like(betas) if self.trial.ignore_quantization else betas

    def _beams(self, power_mw: Real, vectors: Complex) -> Beams:
        """Return beams on the one subcarrier that this method has."""
        return Beams(self.channel.direction, power_mw[:, None], vectors[..., None], self.target_db)

    def _own_links(self, channel: ChannelState, cell: int) -> Complex:
        """Return the channel between a station and its own users, (antennas, own users)."""
        return self.setup.topology.block(channel.H[cell, ..., 0], cell)

    def _precoders(self, cell: int, uplink: Link) -> Complex:
        """Return a station's unit-norm precoders, from its downlink or from its combiners."""
        topology, downlink = self.setup.topology, self._own_links(self.channel, cell)
        combiners = topology.block(uplink.beams.vectors[..., 0], cell)
        if self.setup.experiment.downlink == "sounded":
            target = from_db(self.target_db[topology.users_of(cell)])
            return own_cell_precoders(downlink, float(self._assumed_betas[cell]), target)
        if self.setup.experiment.downlink == "reciprocal":
            return reciprocal_precoders(combiners, self._own_links(uplink.channel, cell), downlink)
        return combiners

    def _under_ceilings(self, beams: Beams, power_mw: Real) -> Beams:
        """Return the same beams at these powers, or as near to them as the ceilings allow."""
        topology, ceiling_mw = self.setup.topology, from_db(self.ceiling_dbm)
        vectors = beams.vectors
        if beams.direction == "uplink":
            power_mw = np.minimum(power_mw, ceiling_mw)
        else:
            unit = unit_norm(vectors[..., 0])
            antenna_mw = topology.by_cell(np.abs(unit) ** 2 * power_mw).sum(axis=2)
            power_mw = under_ceilings(topology, power_mw, antenna_mw / ceiling_mw[:, None])
            bussgang_gain = 1 - self.trial.betas("downlink")[topology.serving_cell]
            vectors = (unit * np.sqrt(power_mw / bussgang_gain))[..., None]
        limited = replace(beams, subcarrier_power_mw=power_mw[:, None], vectors=vectors)
        return self._with_binding(limited)

    def _with_binding(self, beams: Beams) -> Beams:
        """Return the beams with the names of the users or antennas that are at their ceilings."""
        text = 'user "{}"' if beams.direction == "uplink" else 'station "{}" antenna {}'
        sent = zip(self.link(beams).radiated_mw().items(), self.ceiling_dbm, strict=True)
        binding = tuple(
            text.format(name, antenna)
            for (name, power_mw), ceiling_dbm in sent
            for antenna in np.flatnonzero(power_mw >= _AT_CEILING * from_db(ceiling_dbm))
        )
        return replace(beams, binding=binding)

    def _with_status(self, beams: Beams, history_db: Sequence[Real]) -> Beams:
        """Return the beams marked as met or missed, by the SINRs of the last few steps."""
        last_db = np.median(history_db[-_JUDGED_STEPS:], axis=0)
        met = (last_db >= self.target_db - TOLERANCE_DB).all()
        beams = replace(beams, status="met" if met else "missed", steps=len(history_db))
        return self._with_binding(beams)
