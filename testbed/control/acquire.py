"""The one way to take a measurement.

A `Measurement` says who sends what, who listens, and how each capture is analysed. `acquire` runs
it, and alone deals with faulty captures, bursts, overload, lost synchronisation and recording.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, TypeVar

from testbed.analysis.estimators import Estimator
from testbed.analysis.retakes import TRIES, Observation, observing, until_clean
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
# Gives each receiver's estimator, from the weights that the nodes hold.
Estimators = Callable[[Mapping[str, Weights]], Mapping[str, Estimator[T]]]

# Where no gain may move, only waiting helps against clipping.
_CLIPS_AT_HELD_GAINS = 24
_MOST_EXCLUDED = 0.75  # of a capture, for bursts
# Where bursts keep leaving less: how much longer the last capture is, and at most in all.
_LONGER, _MOST_SAMPLES, _MOST_SYMBOLS_ON_ALL_ANTENNAS = 8, 2**19, 2**23
_CAUSES = {
    Fault.CLIPPED: "clipped. Try another carrier, or look for a strong transmitter nearby.",
    Fault.GAP: "had samples missing. Lower the sample rate or the number of symbols, or put fewer "
    "radios on one USB host.",
}


class PilotNotFound(RadioError):
    """The radios work, but one does not hear another."""


def pilot_not_found(rig: Rig, sender: str, receiver: str, power_dbm: float) -> PilotNotFound:
    """Return the error for a link within a cell on which nothing is heard."""
    cure = rig.background.advice([receiver]) or (
        "Check the cables or antennas and each radio's reference clock, bring the radios closer, "
        "or raise rf.max_power_dbm."
    )
    link = link_name(sender, receiver)
    return PilotNotFound(f"link {link}: the pilot was not found at {power_dbm:.0f} dBm. {cure}")


@dataclass(frozen=True, eq=False)
class Measurement(Generic[T]):
    """One set of transmissions, and what each receiver is to estimate from its capture."""

    purpose: str  # names the recorded step
    period: int  # of a capture, in symbols
    sending: Mapping[str, Transmission]
    estimators: Estimators[T]
    converters: Mapping[str, Converter] = field(default_factory=dict)  # the b-bit ones, by radio
    combiners: Mapping[str, Complex] = field(default_factory=dict)
    # The faults that the caller deals with itself, and after how many captures it takes each.
    accept: Mapping[Fault, int] = field(default_factory=dict)
    resynchronise: Callable[[Rig], None] | None = None  # called once if a signal is lost
    hold_gains: bool = False  # whether an overload is an error, and lowers no gain
    record_samples: bool = True  # whether the record keeps the samples, if the bench keeps any
    needs_words: bool = False  # whether the caller needs the full-resolution captures
    needs_streams: bool = False  # whether it needs the streams, even where nodes analyse their own
    steady_level: bool = True  # whether what is sent keeps its level, so that a rise is a burst


@dataclass(frozen=True, eq=False)
class Acquisition(Generic[T]):
    """A measurement that was taken. Each mapping is by receiver."""

    step: Step
    estimates: Mapping[str, T]
    level_dbfs: Mapping[str, float]  # of the loudest antenna
    clipped: tuple[str, ...]  # their estimates are void. Unless accepted, their gain has fallen
    resynchronised: bool  # the radios' offsets have moved, so earlier CFOs are out of date

    @property
    def unclipped_dbfs(self) -> dict[str, float]:
        """The levels of the receivers that did not clip."""
        return {name: level for name, level in self.level_dbfs.items() if name not in self.clipped}


def acquire(rig: Rig, measurement: Measurement[T]) -> Acquisition[T]:
    """Take a measurement, and record it. The radios go on transmitting until they are muted.

    A receiver whose capture has a fault captures again, and every discarded capture is recorded
    and counted. If a fault outlasts its tries and is not accepted, bursts make for one longer
    capture, clipping lowers that receiver's gain, and any other is an error.
    """
    take = _between_bursts(rig, measurement)
    if resynchronise := measurement.resynchronise if take.has(Fault.LOST) else None:
        take.discard(take.seen, Fault.LOST)
        with suppress(PilotNotFound):  # the second take shows which link is missing
            resynchronise(rig)
        take = _between_bursts(rig, measurement)
    step = take.record(measurement.purpose, take.seen)
    for name, seen in take.seen.items():
        rig.background.count(name, step.period, seen.excluded_share)
        if seen.floor and seen.fault is not Fault.CLIPPED and not measurement.sending:
            rig.background.note_floor(name, rig.gains[name].rx_gain_db, seen.floor)
        if seen.fault and seen.fault not in (Fault.BURST, *measurement.accept):
            rig.retakes[name][seen.fault] += 1
            if seen.fault is Fault.CLIPPED and not measurement.hold_gains:
                rig.gains.back_off([name])
            else:
                raise take.error(name, seen.fault)
    return Acquisition(
        step,
        {name: seen.estimate for name, seen in take.seen.items()},
        {name: seen.loudest_dbfs for name, seen in take.seen.items()},
        tuple(name for name, seen in take.seen.items() if seen.fault is Fault.CLIPPED),
        resynchronise is not None,
    )


def _between_bursts(rig: Rig, measurement: Measurement[T]) -> "_Take[T]":
    """A take in which bursts leave enough, or else a longer one with whatever they leave."""
    take = _Take(rig, measurement)
    if not take.has(Fault.BURST) or Fault.BURST in measurement.accept or rig.nodes_retake:
        return take
    take.discard(take.seen, Fault.BURST)
    return _Take(rig, _lengthened(rig, measurement), last_resort=True)


def longest_period(setup: Setup) -> int:
    """Return the most symbols that a capture is given to find the gaps between bursts."""
    antennas = max(radio.channels for radio in setup.all_radios)
    most = min(_MOST_SAMPLES // setup.plan.oversampling, _MOST_SYMBOLS_ON_ALL_ANTENNAS // antennas)
    return min(1 << most.bit_length() - 1, setup.most_symbols())


def _lengthened(rig: Rig, measurement: Measurement[T]) -> Measurement[T]:
    """The measurement with longer waveforms. Beacons and given samples have a fixed length."""
    sending, period = measurement.sending, measurement.period
    if any(
        sent.waveforms.period != period or sent.samples is not None for sent in sending.values()
    ):
        return measurement
    period = max(period, min(_LONGER * period, longest_period(rig.setup)))
    longer = {
        name: replace(sent, waveforms=replace(sent.waveforms, period=period))
        for name, sent in sending.items()
    }
    return replace(measurement, period=period, sending=longer)


class _Take(Generic[T]):
    """A push of a measurement's weights, and each receiver's last capture under them.

    As the `last_resort`, a capture is judged by its own quiet parts and not by the known floor,
    since what never pauses is part of the noise.
    """

    def __init__(self, rig: Rig, measurement: Measurement[T], *, last_resort: bool = False) -> None:
        self._rig, self._measurement, self._last_resort = rig, measurement, last_resort
        recording = rig.writer is not None and rig.setup.recording.captures == "all"
        self._keep = measurement.record_samples and recording
        self._weights = {name: self._weights_of(name) for name in rig.gains}
        self._estimators = measurement.estimators(self._weights)
        held = {Fault.CLIPPED: _CLIPS_AT_HELD_GAINS} if measurement.hold_gains else {}
        self._tries = {
            **TRIES,
            **held,
            **measurement.accept,
            **({Fault.BURST: 1} if last_resort else {}),
        }
        tries = {} if rig.nodes_retake else self._tries
        rig.nodes.push(self._weights)
        self.seen = until_clean(list(self._estimators), self._observe, tries, self.discard)

    def has(self, fault: Fault) -> bool:
        return any(seen.fault is fault for seen in self.seen.values())

    def _weights_of(self, name: str) -> Weights:
        """At the present gains. A radio that does not send is muted."""
        rig, measurement = self._rig, self._measurement
        level, sent = rig.gains[name], measurement.sending.get(name)
        background = rig.background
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
            known_floor=None
            if self._last_resort
            else background.known_floor(name, level.rx_gain_db),
            added_noise=background.added_noise(name, level.rx_gain_db, noise_seed),
        )

    def _observe(self, receivers: Sequence[str]) -> Mapping[str, Observation[T]]:
        rig, period = self._rig, self._measurement.period
        estimators = {name: self._estimators[name] for name in receivers}
        if rig.analyse_at_nodes and not self._measurement.needs_streams:
            seen = observe_at_nodes(rig, estimators, period, words=self._keep)
        else:
            words = self._keep or self._measurement.needs_words
            with observing(estimators) as observers:
                rig.nodes.capture(receivers, period, words=words, arrived=observers.start)
                seen = observers.results()
        for name, each in seen.items():
            if each.capture and each.capture.retakes and not rig.nodes_retake:
                rig.retakes[name][Fault.GAP] += each.capture.retakes  # by the radio's driver
            if each.floor and each.fault is not Fault.CLIPPED:
                rig.background.note_quieter(name, rig.gains[name].rx_gain_db, each.floor)
            if each.excluded_share > _MOST_EXCLUDED and not self._last_resort:
                seen[name] = replace(each, fault=Fault.BURST)  # which would explain any other
        return seen

    def discard(self, faulty: Mapping[str, Observation[T]], why: Fault | None = None) -> None:
        for name, seen in faulty.items():
            if fault := seen.fault or why:
                self._rig.retakes[name][fault] += 1
        self.record(f"{self._measurement.purpose}-discarded", faulty)

    def record(self, purpose: str, seen: Mapping[str, Observation[T]]) -> Step:
        captures = {name: each.capture for name, each in seen.items() if each.capture}
        rig, period = self._rig, self._measurement.period
        number, settings = next(rig.step_numbers), dict(rig.nodes.settings)
        step = Step(number, purpose, period, self._weights, settings, captures)
        if rig.writer:
            bare = {name: replace(capture, words=None) for name, capture in captures.items()}
            kept = step if self._keep else replace(step, captures=bare)
            rig.meanwhile(partial(rig.writer.add_step, kept))
        return step

    def error(self, receiver: str, fault: Fault) -> RadioError:
        sending, own = self._measurement.sending, self._rig.setup.partners(receiver)
        senders = [name for name in own if name in sending] or list(sending)
        if fault is Fault.LOST:
            return pilot_not_found(
                self._rig, senders[0], receiver, self._rig.gains[senders[0]].pilot_dbm
            )
        where = f"link {link_name(senders[0], receiver)}" if senders else f'radio "{receiver}"'
        return RadioError(f"{where}: {self._tries[fault]} captures {_CAUSES[fault]}")
