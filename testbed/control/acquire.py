"""The one way to take a measurement.

A `Measurement` says who sends what, who receives, and how each capture is analysed. `acquire` takes
it, and is the only code that deals with faulty captures, bursts, overload, lost synchronisation and
recording.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

from testbed.analysis.estimators import Estimator
from testbed.analysis.retakes import TRIES, Observation, observe_on_arrival, until_clean
from testbed.bench.schema import Setup
from testbed.control.node_analysis import observe_at_nodes
from testbed.control.rig import Rig, Transmission
from testbed.dsp.chain import Weights
from testbed.dsp.converters import Converter
from testbed.errors import RadioError
from testbed.model.arrays import Complex
from testbed.model.network import link_name
from testbed.model.results import Fault
from testbed.records.steps import Step

T = TypeVar("T")
# A function that returns each receiver's estimator, given the weights that the nodes hold.
Estimators = Callable[[Mapping[str, Weights]], Mapping[str, Estimator[T]]]

# If the gains are held, the only cure for clipping is to wait, so it gets more tries.
_CLIPS_AT_HELD_GAINS = 24
_MOST_EXCLUDED_SHARE = 0.75  # a capture is taken again if bursts cover more of it than this
# If bursts keep covering too much, the last capture is this many times longer, up to these sizes.
_LENGTHENING = 8
_MOST_SAMPLES, _MOST_SYMBOLS_ON_ALL_ANTENNAS = 2**19, 2**23
_FAULT_ADVICE = {
    Fault.CLIPPED: "clipped. Try another carrier, or look for a strong transmitter nearby.",
    Fault.GAP: "had samples missing. Lower the sample rate or the number of symbols, or put fewer "
    "radios on one USB host.",
}


class PilotNotFound(RadioError):
    """The radios work, but a receiver cannot detect a sender's pilot."""


def pilot_not_found(rig: Rig, sender: str, receiver: str, power_dbm: float) -> PilotNotFound:
    """Return the error for an undetected link within a cell."""
    cure = rig.background.advice([receiver]) or (
        "Check the cables or antennas and each radio's reference clock, bring the radios closer, "
        "or raise rf.max_power_dbm."
    )
    link = link_name(sender, receiver)
    return PilotNotFound(f"link {link}: the pilot was not found at {power_dbm:.0f} dBm. {cure}")


@dataclass(frozen=True, eq=False)
class Measurement(Generic[T]):
    """One set of transmissions, and what each receiver is to estimate from its capture."""

    purpose: str  # the name of the recorded step
    period: int  # the length of a capture, in symbols
    sending: Mapping[str, Transmission]
    estimators: Estimators[T]
    converters: Mapping[str, Converter] = field(default_factory=dict)  # the b-bit ones, by radio
    combiners: Mapping[str, Complex] = field(default_factory=dict)
    # The faults that the caller deals with itself, each with the number of captures to try first.
    accept: Mapping[Fault, int] = field(default_factory=dict)
    resynchronise: Callable[[Rig], None] | None = None  # called once if a signal is lost
    hold_gains: bool = False  # whether an overload is an error, instead of lowering a gain
    record_samples: bool = True  # whether the record keeps the samples, if the bench keeps any
    needs_words: bool = False  # whether the caller needs the full-resolution captures
    needs_streams: bool = False  # whether the caller needs streams from nodes that would keep them
    steady_level: bool = True  # whether the signal keeps its level, so that any rise is a burst


@dataclass(frozen=True, eq=False)
class Acquisition(Generic[T]):
    """A measurement that was taken. Each mapping is by receiver."""

    step: Step
    estimates: Mapping[str, T]
    level_dbfs: Mapping[str, float]  # the level at the loudest antenna
    # These receivers' estimates are void. Their gains have fallen, unless clipping was accepted.
    clipped: tuple[str, ...]
    resynchronised: bool  # whether the radios' offsets moved, so that earlier CFOs are out of date

    @property
    def unclipped_dbfs(self) -> dict[str, float]:
        """The levels of the receivers that did not clip."""
        return {name: level for name, level in self.level_dbfs.items() if name not in self.clipped}


def acquire(rig: Rig, measurement: Measurement[T]) -> Acquisition[T]:
    """Take a measurement, and record it. The radios go on transmitting until they are muted.

    A receiver whose capture has a fault captures again, and every discarded capture is recorded
    and counted. If a fault outlasts its tries and is not accepted, the cure depends on the fault.
    Bursts get one longer capture, clipping lowers the receiver's gain, and the rest are errors.
    """
    attempt = _attempt_between_bursts(rig, measurement)
    resynchronise = measurement.resynchronise if attempt.has(Fault.LOST) else None
    if resynchronise:
        attempt.discard(attempt.observations, Fault.LOST)
        with suppress(PilotNotFound):  # the second attempt shows which link is missing
            resynchronise(rig)
        attempt = _attempt_between_bursts(rig, measurement)
    observations = attempt.observations
    step = attempt.record(measurement.purpose, observations)
    for name, each in observations.items():
        rig.background.count(name, step.period, each.excluded_share)
        if each.floor and each.fault is not Fault.CLIPPED and not measurement.sending:
            rig.background.note_floor(name, rig.gains[name].rx_gain_db, each.floor)
        if each.fault and each.fault not in (Fault.BURST, *measurement.accept):
            rig.retakes[name][each.fault] += 1
            if each.fault is Fault.CLIPPED and not measurement.hold_gains:
                rig.gains.back_off([name])
            else:
                raise attempt.error(name, each.fault)
    return Acquisition(
        step,
        {name: each.estimate for name, each in observations.items()},
        {name: each.loudest_dbfs for name, each in observations.items()},
        tuple(name for name, each in observations.items() if each.fault is Fault.CLIPPED),
        resynchronised=resynchronise is not None,
    )


def _attempt_between_bursts(rig: Rig, measurement: Measurement[T]) -> "_Attempt[T]":
    """Attempt a measurement. If bursts cover too much, keep whatever a longer attempt gives."""
    attempt = _Attempt(rig, measurement)
    if not attempt.has(Fault.BURST) or Fault.BURST in measurement.accept or rig.nodes_retake:
        return attempt
    attempt.discard(attempt.observations, Fault.BURST)
    return _Attempt(rig, _lengthened(rig, measurement), last_resort=True)


def longest_period(setup: Setup) -> int:
    """Return the most symbols to which a capture is lengthened to find the gaps between bursts."""
    antennas = max(radio.channels for radio in setup.all_radios)
    most = min(_MOST_SAMPLES // setup.plan.oversampling, _MOST_SYMBOLS_ON_ALL_ANTENNAS // antennas)
    return min(1 << (most.bit_length() - 1), setup.most_symbols())


def _lengthened(rig: Rig, measurement: Measurement[T]) -> Measurement[T]:
    """Return the measurement with longer waveforms. Beacons and given samples keep their length."""
    sending, period = measurement.sending, measurement.period
    if any(
        sent.waveforms.period != period or sent.samples is not None for sent in sending.values()
    ):
        return measurement
    period = max(period, min(_LENGTHENING * period, longest_period(rig.setup)))
    longer = {
        name: replace(sent, waveforms=replace(sent.waveforms, period=period))
        for name, sent in sending.items()
    }
    return replace(measurement, period=period, sending=longer)


class _Attempt(Generic[T]):
    """Pushes a measurement's weights, and holds each receiver's last observation under them.

    As a `last_resort`, bursts are judged against a capture's own quiet parts and not against the
    known floor, because a signal that never pauses is part of the noise.
    """

    def __init__(self, rig: Rig, measurement: Measurement[T], *, last_resort: bool = False) -> None:
        self._rig, self._measurement, self._last_resort = rig, measurement, last_resort
        self._keep_samples = measurement.record_samples and rig.records_samples
        self._weights = {name: self._weights_of(name) for name in rig.gains}
        self._estimators = measurement.estimators(self._weights)
        self._tries = dict(TRIES)
        if measurement.hold_gains:
            self._tries[Fault.CLIPPED] = _CLIPS_AT_HELD_GAINS
        self._tries |= measurement.accept
        if last_resort:
            self._tries[Fault.BURST] = 1
        tries = {} if rig.nodes_retake else self._tries
        rig.nodes.push(self._weights)
        self.observations = until_clean(list(self._estimators), self._observe, tries, self.discard)

    def has(self, fault: Fault) -> bool:
        return any(each.fault is fault for each in self.observations.values())

    def _weights_of(self, name: str) -> Weights:
        """Return a radio's weights at its present gains. A radio that does not send is muted."""
        rig, measurement, background = self._rig, self._measurement, self._rig.background
        level, sent = rig.gains[name], measurement.sending.get(name)
        known_floor = None if self._last_resort else background.known_floor(name, level.rx_gain_db)
        (noise_seed,) = rig.seeds(f"noise/{name}/{rig.cycle}/{rig.nodes.number}", 1)
        return Weights(
            rx_gain_db=(level.rx_gain_db,) * level.radio.channels,
            tx_gain_db=(level.tx_gain_db,) * level.radio.channels,
            offset_ppm=rig.offsets_ppm[name],
            converter=measurement.converters.get(name, Converter()),
            waveforms=sent.waveforms if sent else None,
            precoders=(sent.precoders.T * level.amplitude).T if sent else None,
            samples=sent.samples if sent else None,
            steady=measurement.steady_level,
            combiners=measurement.combiners.get(name),
            known_floor=known_floor,
            added_noise=background.added_noise(name, level.rx_gain_db, noise_seed),
        )

    def _observe(self, receivers: Sequence[str]) -> Mapping[str, Observation[T]]:
        rig, period = self._rig, self._measurement.period
        estimators = {name: self._estimators[name] for name in receivers}
        if rig.analyse_at_nodes and not self._measurement.needs_streams:
            observations = observe_at_nodes(rig, estimators, period, words=self._keep_samples)
        else:
            words = self._keep_samples or self._measurement.needs_words
            observations = observe_on_arrival(
                estimators,
                lambda start: rig.nodes.capture(receivers, period, words=words, arrived=start),
            )
        for name, each in observations.items():
            if each.capture and each.capture.retakes and not rig.nodes_retake:
                rig.retakes[name][Fault.GAP] += each.capture.retakes  # the driver's own retakes
            if each.floor and each.fault is not Fault.CLIPPED:
                rig.background.note_quieter(name, rig.gains[name].rx_gain_db, each.floor)
            if each.excluded_share > _MOST_EXCLUDED_SHARE and not self._last_resort:
                # So many bursts would explain any other fault too.
                observations[name] = replace(each, fault=Fault.BURST)
        return observations

    def discard(self, faulty: Mapping[str, Observation[T]], why: Fault | None = None) -> None:
        """Count and record discarded captures. Those with no fault of their own count as `why`."""
        for name, observation in faulty.items():
            if fault := observation.fault or why:
                self._rig.retakes[name][fault] += 1
        self.record(f"{self._measurement.purpose}-discarded", faulty)

    def record(self, purpose: str, observations: Mapping[str, Observation[T]]) -> Step:
        captures = {name: each.capture for name, each in observations.items() if each.capture}
        rig, period = self._rig, self._measurement.period
        number, settings = next(rig.step_numbers), dict(rig.nodes.settings)
        step = Step(number, purpose, period, self._weights, settings, captures)
        rig.record(step, with_samples=self._keep_samples)
        return step

    def error(self, receiver: str, fault: Fault) -> RadioError:
        sending, own = self._measurement.sending, self._rig.setup.partners(receiver)
        senders = [name for name in own if name in sending] or list(sending)
        if fault is Fault.LOST:
            pilot_dbm = self._rig.gains[senders[0]].pilot_dbm
            return pilot_not_found(self._rig, senders[0], receiver, pilot_dbm)
        where = f"link {link_name(senders[0], receiver)}" if senders else f'radio "{receiver}"'
        return RadioError(f"{where}: {self._tries[fault]} captures {_FAULT_ADVICE[fault]}")
