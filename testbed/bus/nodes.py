"""The controller's side of the bus: all of a bench's nodes, driven as one."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn, TypeVar

import numpy as np
from pydantic import ValidationError

from testbed import _interrupts
from testbed._text import listed_names
from testbed.bench.schema import Bench
from testbed.bus import messages as m
from testbed.bus.analysis_messages import Analyse, Analysed
from testbed.bus.events import Publisher
from testbed.bus.links import sender
from testbed.bus.supervisor import Supervisor
from testbed.bus.wire import Reply, Request, first_problem
from testbed.dsp.chain import MARGIN, SignalPlan, Weights
from testbed.errors import BusError, InputError
from testbed.model.devices import FilterGain, RadioInfo, RadioKind, RadioSettings, least_real
from testbed.model.events import CaptureEvent, CaptureLevels, Event, WeightsEvent
from testbed.records.steps import NodeCapture

R = TypeVar("R", bound=Reply)

_SLOWEST_BYTES_PER_S = 4e6  # a transfer rate well below that of a Pluto's USB
_ANALYSIS_CAPTURES = 8  # the most captures that a node may take for one request


class Nodes:
    """A bench's nodes, from `open_nodes`. Any failure mutes them all, and names its node."""

    def __init__(self, bench: Bench, supervisor: Supervisor, events: Publisher) -> None:
        self.info: dict[str, RadioInfo] = {}
        self.settings: dict[str, RadioSettings] = {}
        self.filters: dict[str, FilterGain | None] = {}  # None where a node states no filter
        self._specs = {spec.name: spec for spec in bench.all_radios}
        self._supervisor, self._events = supervisor, events
        self._plan, self._expected_kind = bench.plan, bench.radios
        self.number = 0  # the number of the latest weights
        self.captured_s = 0.0  # when the latest captures began, from an arbitrary moment
        self.revisions: dict[str, int] = {}  # each node's revision of the bus protocol
        self._failures_at_push = 0
        self._weights: Mapping[str, Weights] | None = None
        self._acquire(self._specs)

    @property
    def revision(self) -> int:
        """The lowest revision of any node."""
        return min(self.revisions.values())

    @property
    def radio_kind(self) -> RadioKind:
        """Whether the radios are real, emulated or simulated, whatever the bench expects."""
        return least_real(info.radio_kind(self._expected_kind) for info in self.info.values())

    def require(self, revision: int, what: str, workaround: str = "") -> None:
        """Raise InputError if any node is older than the bus revision that `what` needs."""
        if old := [name for name, own in self.revisions.items() if own < revision]:
            raise InputError(
                f"the testbed on the host of {listed_names('node', old)} is too old for {what}. "
                f"Upgrade it there, and restart the node. {workaround}".rstrip()
            )

    def ask(self, requests: Mapping[str, Request], reply: type[R]) -> dict[str, R]:
        """Send each node its request, all at once, and return the replies by name."""
        return self._supervisor.ask(requests, reply)

    def configure(self, plan: SignalPlan) -> None:
        """Mute and tune every radio, and reconnect lost nodes. This voids earlier soundings."""
        if plan.band.guarded:
            self.require(3, "wideband beams" if plan.band.wideband else "this bandwidth")
        self._tune(m.Configure, plan, subcarriers=plan.band.subcarriers, compact=plan.band.compact)

    def tune(self, plan: SignalPlan) -> None:
        """Mute every radio and tune it to any band, only to `scan`. Nothing can then be sent."""
        self._tune(m.Tune, plan)

    def scan(self, rx_gain_db: Mapping[str, float], samples: int) -> dict[str, m.Scanned]:
        """Capture at each of these nodes, with its own gain, at the frequency that `tune` set."""
        requests = {n: m.Scan(rx_gain_db=gain, samples=samples) for n, gain in rx_gain_db.items()}
        extra_s = self._capture_allowance_s(requests, samples // self._plan.oversampling)
        replies = self._supervisor.ask(requests, m.Scanned, extra_s)
        for name, reply in replies.items():
            shape = (min(self._specs[name].channels, m.SCANNED_ANTENNAS), samples, 2)
            if (reply.words.shape, reply.words.dtype.str) != (shape, "<i2"):
                self._fail(f'node "{name}" sent a capture that is misshapen. Restart it.')
        return replies

    def _tune(self, kind: type[m.Configure | m.Tune], plan: SignalPlan, **band: Any) -> None:
        self._weights = None
        self._acquire(self._supervisor.reconnect())
        request = kind(
            carrier_hz=float(plan.carrier_hz),
            symbol_rate_hz=float(plan.symbol_rate_hz),
            oversampling=int(plan.oversampling),
            **band,
        )
        replies = self.ask(dict.fromkeys(self._specs, request), m.Done)
        self.filters = {name: reply.filter for name, reply in replies.items()}
        self._plan = plan
        self._events.muted(self._specs)

    def push(self, weights: Mapping[str, Weights]) -> int:
        """Put new weights in force on every node, or on none, and return their number."""
        with _interrupts.deferred():  # No signal comes between a commit and its bookkeeping.
            return self._push(weights)

    def _push(self, weights: Mapping[str, Weights]) -> int:
        if weights.keys() != self._specs.keys():
            odd = ", ".join(sorted(weights.keys() ^ self._specs.keys()))
            self._fail(f"weights must be for exactly the bench's nodes: {odd}.")
        self._weights = None
        self.number += 1
        number, requests = self.number, {}
        for name in self._specs:
            try:
                requests[name] = m.Prepare.of(number, weights[name])
            except ValidationError as error:
                self._fail(f'node "{name}": its weights are malformed: {first_problem(error)}.')
        self._check_number(self.ask(requests, m.Prepared))
        replies = self.ask(dict.fromkeys(self._specs, m.Commit(number=number)), m.InForce)
        self._check_number(replies)
        self.settings = {name: reply.settings for name, reply in replies.items()}
        self._weights, self._failures_at_push = dict(weights), self._supervisor.failures
        states = {n: "muted" if w.precoders is None else "transmitting" for n, w in weights.items()}
        self.publish(WeightsEvent(number=number, states=states))
        return number

    def capture(
        self,
        names: Iterable[str],
        period: int,
        *,
        words: bool,
        arrived: Callable[[Mapping[str, NodeCapture]], object] = lambda _: None,
    ) -> dict[str, NodeCapture]:
        """Capture one period at each named node, all at once, under the weights in force.

        Work on the captures may start in `arrived`, but they only count once this returns.
        """
        names = list(names)
        if unknown := set(names) - self._specs.keys():
            raise InputError(f"the bench has no radio named {', '.join(sorted(unknown))}.")
        self._in_force()
        try:
            request = m.Listen(
                number=self.number, period=int(period), words=bool(words), retake=False
            )
        except ValidationError as error:
            raise InputError(f"a capture's {first_problem(error)}.") from None
        extra_s = self._capture_allowance_s(names, period)
        self.captured_s = time.monotonic()
        replies = self._supervisor.ask(dict.fromkeys(names, request), m.Captured, extra_s)
        return self._accept(replies, period, words=request.words, arrived=arrived)

    def analyse(
        self, requests: Mapping[str, Analyse]
    ) -> dict[str, tuple[Analysed, NodeCapture | None]]:
        """Have nodes capture and analyse. Return each one's result, and any capture it sent."""
        self._in_force()
        asked = next(iter(requests.values()))
        extra_s = self._capture_allowance_s(requests, _ANALYSIS_CAPTURES * asked.period)
        self.captured_s = time.monotonic()
        replies = self._supervisor.ask(requests, Analysed, extra_s)
        sent = {name: reply.capture for name, reply in replies.items() if reply.capture}
        captures = self._accept(sent, asked.period, words=True)
        return {name: (reply, captures.get(name)) for name, reply in replies.items()}

    def _accept(
        self,
        replies: Mapping[str, m.Captured],
        period: int,
        *,
        words: bool,
        arrived: Callable[[Mapping[str, NodeCapture]], object] = lambda _: None,
    ) -> dict[str, NodeCapture]:
        self._check_number(replies)
        for name, reply in replies.items():
            self._check_capture(name, reply, period, words=words)
        captures = {name: reply.capture() for name, reply in replies.items()}
        arrived(captures)
        self._confirm_transmitters()
        levels = {
            name: CaptureLevels(level_dbfs=c.level_dbfs, clipped=c.clipped, retakes=c.retakes)
            for name, c in captures.items()
        }
        if levels:
            self.publish(CaptureEvent(number=self.number, nodes=levels))
        return captures

    def _confirm_transmitters(self) -> None:
        """Check that every transmitter still holds its weights after a capture.

        A transmitter that fell silent meanwhile would make the other nodes' results wrong.
        """
        sending = [name for name, each in self._in_force().items() if each.precoders is not None]
        confirmed = self.ask(dict.fromkeys(sending, m.Confirm(number=self.number)), m.InForce)
        self._check_number(confirmed)
        for name, held in confirmed.items():
            if held.settings != self.settings[name]:
                self._fail(f'node "{name}": another program changed its radio. Stop that program.')
            self.captured_s = held.captured_s or self.captured_s

    def mute(self) -> None:
        """Silence every radio and drop its weights. The tuning and the phases stay."""
        with _interrupts.held():
            self._weights = None
            self.ask(dict.fromkeys(self._specs, m.Mute(sender=sender())), m.Done)
            self._events.muted(self._specs)

    def publish(self, event: Event) -> None:
        """Send an event to any monitors, without waiting for them."""
        self._events.publish(event)

    def _fail(self, why: str) -> NoReturn:
        self._supervisor.fail(BusError(why))

    def _in_force(self) -> Mapping[str, Weights]:
        self._supervisor.raise_if_lost()
        if self._weights is None or self._supervisor.failures != self._failures_at_push:
            raise BusError("no weights are in force, so nothing can be measured. Push some first.")
        return self._weights

    def _capture_allowance_s(self, names: Iterable[str], period: int) -> float:
        """Return the time to allow for three tries of a capture, and its transfer when slow."""
        samples = self._plan.capture_samples(period)
        channels = max((self._specs[name].channels for name in names), default=0)
        return samples * (3 / self._plan.sample_rate_hz + 4 * channels / _SLOWEST_BYTES_PER_S)

    def _acquire(self, names: Iterable[str]) -> None:
        requests = {name: m.Acquire(sender=sender(), name=name) for name in names}
        for name, reply in self.ask(requests, m.Acquired).items():
            wanted = self._specs[name].channels
            if reply.info.channels != wanted:
                self._fail(
                    f'node "{name}" serves {reply.info.channels} channels, but this bench '
                    f"needs {wanted}. Give both hosts the same bench file."
                )
            self.info[name] = reply.info
            self._events.identify(reply.info)
            self.revisions[name] = reply.revision

    def _check_number(self, replies: Mapping[str, m.Prepared | m.InForce | m.Captured]) -> None:
        for name, reply in replies.items():
            if reply.number != self.number:
                self._fail(
                    f'node "{name}" holds weights {reply.number}, not {self.number}. Restart it.'
                )

    def _check_capture(self, name: str, reply: m.Captured, period: int, *, words: bool) -> None:
        channels, held = self._specs[name].channels, self._in_force()[name]
        streams = channels if held.combiners is None else held.combiners.shape[1]
        shape = (channels, self._plan.capture_samples(period), 2)
        sent = reply.words
        if (
            reply.streams.shape != (streams, period + MARGIN)
            or reply.streams.dtype.kind != "c"
            or not np.isfinite(reply.streams).all()
            or len(reply.level_dbfs) != channels
            or (words and (sent is None or (sent.shape, sent.dtype.str) != (shape, "<i2")))
        ):
            self._fail(f'node "{name}" sent a capture that is misshapen or not finite. Restart it.')
