"""A node's request handlers. They drive its radio, from one thread at a time, and use no socket."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from testbed.bench.schema import Bench, RadioSpec
from testbed.bus import messages as m
from testbed.bus.wire import Reply, Request
from testbed.dsp.chain import SignalPlan, Weights, receive, transmit_words
from testbed.errors import Error, InputError, RadioError
from testbed.model.arrays import Words
from testbed.model.band import SignalBand
from testbed.model.devices import FilterGain
from testbed.node.limits import Limits
from testbed.node.local_analysis import LocalAnalysis
from testbed.radio.protocol import Radio, calibrate_if_able, captured_s_of, filter_of, retakes_of
from testbed.records.steps import NodeCapture


class _Checked(NamedTuple):
    number: int
    weights: Weights
    words: Words | None


class Node:
    """One radio, with a handler for each request. A handler refuses by raising InputError."""

    def __init__(self, bench: Bench, spec: RadioSpec, open_radio: Callable[[], Radio]) -> None:
        self.name = spec.name
        self.radio_lost = False
        self.handlers: dict[type[Request], Callable[[Any], Reply]] = {
            m.Acquire: self._acquire,
            m.Release: self._release,
            m.Mute: self._mute,
            m.Configure: self._configure,
            m.CalibrateQuadrature: self._calibrate_quadrature,
            m.Prepare: self._prepare,
            m.Commit: self._commit,
            m.Confirm: self._confirm,
            m.Tune: self._tune,
            m.Scan: self._scan,
            **LocalAnalysis(bench, spec, self._capture).handlers,
        }
        self._limits, self._open_radio = Limits(bench, spec), open_radio
        self._may_burst = bench.rf.allow_calibration_burst
        self._radio: Radio | None = None
        self._plan: SignalPlan | None = None
        self._filter = FilterGain()
        self._staged: _Checked | None = None
        self._active: _Checked | None = None
        self._newest_number = 0
        self._word_bits = spec.profile.word_bits

    @property
    def number(self) -> int | None:
        """The number of the weights in force, if any are."""
        active = self._active
        return None if active is None else active.number

    @property
    def state(self) -> m.NodeState:
        """What the radio is doing."""
        active = self._active
        if self._plan is None:
            return "no radio" if self.radio_lost else "unconfigured"
        return "muted" if active is None or active.words is None else "transmitting"

    def open(self) -> Radio:
        """Return the radio, opening it if need be. It starts muted."""
        if self._radio is None:
            self.radio_lost = True
            self._radio = self._open_radio()
            self.radio_lost = False
        return self._radio

    def close(self) -> None:
        """Mute and let go of the radio. Its phases count as lost."""
        radio, self._radio = self._radio, None
        self._plan = self._staged = self._active = None
        if radio is not None:
            self.radio_lost = True
            try:
                radio.mute()
            finally:
                radio.close()
            self.radio_lost = False

    def abandon(self) -> None:
        """Close the radio after a failure, when nothing that it was told can be trusted."""
        with suppress(Error):
            self.close()

    def _acquire(self, request: m.Acquire) -> Reply:
        if self._radio is not None and self._plan is None:
            self._silence()  # finds out whether the radio restarted while nobody used it
        return m.Acquired(info=self.open().info, revision=m.REVISION)

    def _release(self, request: m.Release) -> Reply:
        self._newest_number = 0
        self.open()  # A radio that was lost may still be transmitting, so this has to reach it.
        self.close()
        return m.Done()

    def _mute(self, request: m.Mute) -> Reply:
        self._silence()
        return m.Done()

    def _silence(self) -> None:
        self._staged = self._active = None
        try:
            if self._radio is not None:
                self._radio.mute()
        except RadioError:
            self.abandon()
        self.open()

    def _configure(self, request: m.Configure) -> Reply:
        plan = self._requested_plan(request, SignalBand(request.subcarriers, request.compact))
        self._limits.check_plan(plan)
        self._retune(plan)
        self._plan = plan
        return m.Done(filter=self._filter)

    def _tune(self, request: m.Tune) -> Reply:
        """Tune to any band. That is safe, since the node stays unconfigured and refuses weights."""
        self._retune(self._requested_plan(request, SignalBand()))
        return m.Done(filter=self._filter)

    def _requested_plan(self, request: m.Configure | m.Tune, band: SignalBand) -> SignalPlan:
        return SignalPlan(
            request.carrier_hz, request.symbol_rate_hz, request.oversampling, self._word_bits, band
        )

    def _retune(self, plan: SignalPlan) -> None:
        self._plan = self._staged = self._active = None
        radio = self.open()
        radio.configure(plan.carrier_hz, plan.sample_rate_hz, plan.bandwidth_hz)
        self._filter = filter_of(radio, plan)

    def _scan(self, request: m.Scan) -> Reply:
        if self._plan is not None:  # A new gain would move the phases that the weights rely on.
            raise InputError("it is configured for a run. Send `tune` first.")
        radio = self.open()
        self._limits.check_scan(request.samples)
        radio.set_rx_gain([request.rx_gain_db] * radio.info.channels)
        words = radio.capture(request.samples)[: m.SCANNED_ANTENNAS]
        return m.Scanned(words=words, retakes=retakes_of(radio))

    def _calibrate_quadrature(self, request: m.CalibrateQuadrature) -> Reply:
        if not self._may_burst:
            raise InputError(
                "this calibration sends a burst past its ceiling. To allow that, set "
                "rf.allow_calibration_burst = true in the node's own bench file, and restart it."
            )
        radio, _ = self._configured()
        self._staged = self._active = None
        calibrate_if_able(radio)
        return m.Done()

    def _prepare(self, request: m.Prepare) -> Reply:
        self._staged = None
        _, plan = self._configured()
        number, weights = request.number, request.weights()
        if number <= self._newest_number:
            raise InputError(f"weights {number} are stale: it has seen {self._newest_number}.")
        self._limits.check_weights(plan, weights)
        words = None
        # Precoders of all zeros count as a mute, since an open attenuator would let the LO leak.
        if weights.precoders is not None and weights.precoders.any():
            active = self._active
            if active and active.words is not None and _same_signal(active.weights, weights):
                words = active.words
            else:
                words = transmit_words(plan, weights)
            if not (active and _same_output(active, words, weights)):
                self._limits.check_power(plan, words, weights.tx_gain_db, self._filter)
        self._newest_number = number
        self._staged = _Checked(number, weights, words)
        return m.Prepared(number=number)

    def _commit(self, request: m.Commit) -> Reply:
        radio, _ = self._configured()
        new, old = self._staged, self._active
        if new is None or new.number != request.number:
            if old is None or old.number != request.number:
                raise InputError(f"weights {request.number} are stale, or were never prepared.")
            return m.InForce(number=old.number, settings=radio.settings)
        try:
            if old is None or old.weights.rx_gain_db != new.weights.rx_gain_db:
                radio.set_rx_gain(new.weights.rx_gain_db)
            if new.words is None:
                if old is not None and old.words is not None:
                    radio.mute()
            elif old is None or not _same_output(old, new.words, new.weights):
                radio.transmit(new.words, new.weights.tx_gain_db)
        except InputError:
            self._staged = self._active = None  # The weights are only half applied.
            radio.mute()
            raise
        self._staged, self._active = None, new
        return m.InForce(number=new.number, settings=radio.settings)

    def _capture(self, number: int, period: int) -> NodeCapture:
        radio, plan = self._configured()
        weights = self._in_force(number)
        streams = 1 if weights.combiners is None else weights.combiners.shape[1]
        self._limits.check_size(plan, period, streams)
        time_s = time.time()
        words = radio.capture(plan.capture_samples(period))
        return NodeCapture(
            weights_number=number,
            settings=radio.settings,
            words=words,
            retakes=retakes_of(radio),
            time_s=time_s,
            **vars(receive(plan, weights, words, period)),
        )

    def _confirm(self, request: m.Confirm) -> Reply:
        radio, _ = self._configured()
        # This changes nothing, but fails if the radio has gone or restarted.
        radio.set_rx_gain(self._in_force(request.number).rx_gain_db)
        captured_s = captured_s_of(radio)
        return m.InForce(number=request.number, settings=radio.settings, captured_s=captured_s)

    def _configured(self) -> tuple[Radio, SignalPlan]:
        if self._radio is None or self._plan is None:
            raise InputError(
                "it is not configured: it is new or restarted, or its radio reconnected, so its "
                "phases have changed. Configure it and sound again, as `--resume` does."
            )
        return self._radio, self._plan

    def _in_force(self, number: int) -> Weights:
        if self._active is None or self._active.number != number:
            raise InputError(f"weights {number} are not in force. Push weights again.")
        return self._active.weights


def _same_signal(old: Weights, new: Weights) -> bool:
    assert old.precoders is not None and new.precoders is not None
    return (
        old.precoders.tobytes() == new.precoders.tobytes()
        and (old.waveforms, old.converter) == (new.waveforms, new.converter)
        and old.offset_ppm == new.offset_ppm
        and old.samples is None
        and new.samples is None
    )


def _same_output(old: _Checked, words: Words, weights: Weights) -> bool:
    return old.words is words and old.weights.tx_gain_db == weights.tx_gain_db
