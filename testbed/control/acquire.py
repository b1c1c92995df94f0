"""The one way to take a measurement.

A `Measurement` says who sends what, who listens, and how each capture is analysed. `acquire` runs
it, and alone deals with faulty captures, overload, lost synchronisation and recording.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

from testbed.analysis.estimators import Estimator
from testbed.analysis.retakes import TRIES, Observation, observe, until_clean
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
# Gives each listener's estimator, from the weights that the nodes hold.
Estimators = Callable[[Mapping[str, Weights]], Mapping[str, Estimator[T]]]

# Where no gain may move, only waiting helps against clipping.
_CLIPS_AT_HELD_GAINS = 24
_CAUSES = {
    Fault.CLIPPED: "clipped. Try another carrier, or look for a strong transmitter nearby.",
    Fault.GAP: "had samples missing. Lower the sample rate or the number of symbols, or put fewer "
    "radios on one USB host.",
    Fault.BURST: "were broken by someone else's bursts. Try another carrier, or fewer "
    "experiment.pilot_symbols.",
}


class PilotNotFound(RadioError):
    """The radios work, but one does not hear another."""


def pilot_not_found(sender: str, listener: str, power_dbm: float) -> PilotNotFound:
    """Return the error for a link within a cell on which nothing is heard."""
    return PilotNotFound(
        f"link {link_name(sender, listener)}: the pilot was not found at {power_dbm:.0f} dBm. "
        "Check the cables or antennas and each radio's reference clock, bring the radios closer, "
        "or raise rf.max_power_dbm."
    )


@dataclass(frozen=True, eq=False)
class Measurement(Generic[T]):
    """One set of transmissions, and what each listener is to estimate from its capture."""

    purpose: str  # names the recorded step
    period: int  # of a capture, in symbols
    sending: Mapping[str, Transmission]
    estimators: Estimators[T]
    quantized: Collection[str] = ()  # the radios whose b-bit converters are in the path
    combiners: Mapping[str, Complex] = field(default_factory=dict)
    # The faults that the caller deals with itself, and after how many captures it takes each.
    accept: Mapping[Fault, int] = field(default_factory=dict)
    resynchronise: Callable[[Rig], None] | None = None  # called once if a signal is lost
    hold_gains: bool = False  # an overload is an error, and lowers no gain
    keep: bool = True  # whether the record is to have its samples
    words: bool = False  # whether the caller needs the full-resolution captures


@dataclass(frozen=True, eq=False)
class Acquisition(Generic[T]):
    """A measurement that was taken. Each mapping is by listener."""

    step: Step
    estimates: Mapping[str, T]
    level_dbfs: Mapping[str, float]  # of the loudest antenna
    clipped: tuple[str, ...]  # their estimates are void. Unless accepted, their gain has fallen
    resynchronised: bool  # the radios' offsets have moved, so earlier CFOs are out of date

    @property
    def unclipped_dbfs(self) -> dict[str, float]:
        """The levels of the listeners that did not clip."""
        return {name: level for name, level in self.level_dbfs.items() if name not in self.clipped}


def acquire(rig: Rig, measurement: Measurement[T]) -> Acquisition[T]:
    """Take a measurement, and record it. The radios go on transmitting until they are muted.

    A receiver whose capture has a fault captures again, and every discarded capture is recorded
    and counted. If a fault outlasts its tries and is not accepted, clipping lowers that
    receiver's gain, and any other is an error.
    """
    take = _Take(rig, measurement)
    lost = any(seen.fault is Fault.LOST for seen in take.seen.values())
    if resynchronise := measurement.resynchronise if lost else None:
        take.discard(take.seen, Fault.LOST)
        with suppress(PilotNotFound):  # the second take shows which link is missing
            resynchronise(rig)
        take = _Take(rig, measurement)
    step = take.record(measurement.purpose, take.seen)
    for name, seen in take.seen.items():
        if seen.fault and seen.fault not in measurement.accept:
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


class _Take(Generic[T]):
    """A push of a measurement's weights, and each listener's last capture under them."""

    def __init__(self, rig: Rig, measurement: Measurement[T]) -> None:
        self._rig, self._measurement = rig, measurement
        recording = rig.writer is not None and rig.bench.recording.captures == "all"
        self._keep = measurement.keep and recording
        self._weights = {name: self._weights_of(name) for name in rig.gains}
        self._estimators = measurement.estimators(self._weights)
        held = {Fault.CLIPPED: _CLIPS_AT_HELD_GAINS} if measurement.hold_gains else {}
        self._tries = {**TRIES, **held, **measurement.accept}
        # A node of the first release takes its own captures again before it answers.
        tries = {} if rig.analyse_at_nodes and rig.nodes.revision == 1 else self._tries
        rig.nodes.push(self._weights)
        self.seen = until_clean(list(self._estimators), self._observe, tries, self.discard)

    def _weights_of(self, name: str) -> Weights:
        """At the present gains. A radio that does not send is muted."""
        rig, measurement = self._rig, self._measurement
        level, sent = rig.gains[name], measurement.sending.get(name)
        quantized = name in measurement.quantized
        return Weights(
            rx_gain_db=(level.rx_gain_db,) * level.radio.channels,
            tx_gain_db=(level.tx_gain_db,) * level.radio.channels,
            offset_ppm=rig.offsets_ppm[name],
            converter=rig.bench.converter(level.radio) if quantized else Converter(),
            waveforms=sent.waveforms if sent else None,
            precoders=sent.precoders * level.amplitude[:, None] if sent else None,
            combiners=measurement.combiners.get(name),
        )

    def _observe(self, listeners: Sequence[str]) -> Mapping[str, Observation[T]]:
        rig, period = self._rig, self._measurement.period
        estimators = {name: self._estimators[name] for name in listeners}
        if rig.analyse_at_nodes:
            return observe_at_nodes(rig, estimators, period, words=self._keep)
        captures = rig.nodes.capture(listeners, period, words=self._keep or self._measurement.words)
        return {name: observe(estimators[name], capture) for name, capture in captures.items()}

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
            rig.writer.add_step(step if self._keep else replace(step, captures=bare))
        return step

    def error(self, listener: str, fault: Fault) -> RadioError:
        sending, own = self._measurement.sending, self._rig.bench.partners(listener)
        senders = [name for name in own if name in sending] or list(sending)
        if fault is Fault.LOST:
            return pilot_not_found(senders[0], listener, self._rig.gains[senders[0]].pilot_dbm)
        where = f"link {link_name(senders[0], listener)}" if senders else f'radio "{listener}"'
        return RadioError(f"{where}: {self._tries[fault]} captures {_CAUSES[fault]}")
