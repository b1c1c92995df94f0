"""The controller's side of the bus: all of a bench's nodes, driven as one."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

import numpy as np
from pydantic import ValidationError

from testbed.bench.schema import Bench
from testbed.bus import messages as m
from testbed.bus.events import Publisher
from testbed.bus.links import sender
from testbed.bus.supervisor import Supervisor
from testbed.bus.wire import Reply, Request, first_problem
from testbed.dsp.chain import MARGIN, SignalPlan, Weights
from testbed.errors import BusError, InputError
from testbed.model.devices import RadioInfo, RadioSettings
from testbed.model.events import Event
from testbed.records.steps import Capture

R = TypeVar("R", bound=Reply)

# Three tries of a capture, over a link well below a Pluto's USB.
_SLOWEST_BYTES_PER_S = 4e6


class Nodes:
    """Made by `open_nodes`. Every failure mutes all nodes, and raises an error that names one."""

    def __init__(self, bench: Bench, supervisor: Supervisor, events: Publisher) -> None:
        self.info: dict[str, RadioInfo] = {}
        self.settings: dict[str, RadioSettings] = {}
        self._specs = {spec.name: spec for spec in bench.all_radios}
        self._supervisor, self._events = supervisor, events
        self._plan = bench.plan
        self._number = self._failures = 0
        self._weights: Mapping[str, Weights] | None = None
        self._acquire(self._specs)

    def ask(self, requests: Mapping[str, Request], reply: type[R]) -> dict[str, R]:
        """Sends each node its request, all at once, and returns the replies by name."""
        return self._supervisor.ask(requests, reply)

    def configure(self, plan: SignalPlan) -> None:
        """Tunes and mutes every radio, and takes back nodes that were lost. Sound anew after it."""
        self._weights = None
        self._acquire(self._supervisor.reconnect())
        request = m.Configure(
            carrier_hz=float(plan.carrier_hz),
            symbol_rate_hz=float(plan.symbol_rate_hz),
            oversampling=int(plan.oversampling),
        )
        self.ask(dict.fromkeys(self._specs, request), m.Done)
        self._plan = plan
        self._events.muted(self._specs)

    def push(self, weights: Mapping[str, Weights]) -> int:
        """Puts new weights in force on every node, or on none. Returns their number."""
        if weights.keys() != self._specs.keys():
            odd = ", ".join(sorted(weights.keys() ^ self._specs.keys()))
            self._supervisor.fail(
                BusError(f"weights must be for exactly the bench's nodes: {odd}.")
            )
        self._weights = None
        self._number += 1
        number, requests = self._number, {}
        for name in self._specs:
            try:
                requests[name] = m.Prepare.of(number, weights[name])
            except ValidationError as error:
                text = f'node "{name}": its weights are malformed: {first_problem(error)}.'
                self._supervisor.fail(BusError(text))
        self._check_number(self.ask(requests, m.Prepared))
        replies = self.ask(dict.fromkeys(self._specs, m.Commit(number=number)), m.InForce)
        self._check_number(replies)
        self.settings = {name: reply.settings for name, reply in replies.items()}
        self._weights, self._failures = dict(weights), self._supervisor.failures
        self._events.pushed(number, {name: w.precoders is not None for name, w in weights.items()})
        return number

    def capture(
        self, names: Iterable[str], period: int, *, words: bool, retake: bool = True
    ) -> dict[str, Capture]:
        """One period from each named node, all at once, under the weights in force."""
        names, weights = list(names), self._in_force()
        if unknown := set(names) - self._specs.keys():
            raise InputError(f"the bench has no radio named {', '.join(sorted(unknown))}.")
        try:
            request = m.Listen(
                number=self._number, period=int(period), words=bool(words), retake=bool(retake)
            )
        except ValidationError as error:
            raise InputError(f"a capture's {first_problem(error)}.") from None
        extra_s = self._capture_s(names, period)
        replies = self._supervisor.ask(dict.fromkeys(names, request), m.Captured, extra_s)
        self._check_number(replies)
        for name, reply in replies.items():
            self._check_capture(name, reply, weights[name], request)
        self.confirm()
        captures = {
            name: Capture(
                r.number,
                r.settings,
                r.streams,
                r.words,
                r.level_dbfs,
                r.clipped,
                r.retakes,
                r.time_s,
            )
            for name, r in replies.items()
        }
        self._events.captured(self._number, captures)
        return captures

    def examine(
        self, requests: Mapping[str, Request], reply: type[R], symbols: int
    ) -> dict[str, R]:
        """As `ask`, for nodes that capture up to this many symbols and keep the samples."""
        self._in_force()
        replies = self._supervisor.ask(requests, reply, self._capture_s(requests, symbols))
        self.confirm()
        return replies

    def confirm(self) -> None:
        """Checks that every transmitter still holds its weights. It follows every capture.

        One that fell silent meanwhile would make all captures look better or worse than they are.
        """
        sending = [name for name, each in self._in_force().items() if each.precoders is not None]
        confirmed = self.ask(dict.fromkeys(sending, m.Confirm(number=self._number)), m.InForce)
        self._check_number(confirmed)
        for name, held in confirmed.items():
            if held.settings != self.settings[name]:
                text = f'node "{name}": another program changed its radio. Stop that program.'
                self._supervisor.fail(BusError(text))

    def mute(self) -> None:
        """No weights are in force afterwards. The tuning and the phases stay."""
        self._weights = None
        self.ask(dict.fromkeys(self._specs, m.Mute(sender=sender())), m.Done)
        self._events.muted(self._specs)

    def publish(self, event: Event) -> None:
        """An event for monitors. It never waits for one."""
        self._events.publish(event)

    def _in_force(self) -> Mapping[str, Weights]:
        self._supervisor.raise_if_lost()
        if self._weights is None or self._supervisor.failures != self._failures:
            raise BusError("no weights are in force, so nothing can be measured. Push some first.")
        return self._weights

    def _capture_s(self, names: Iterable[str], period: int) -> float:
        samples = self._plan.capture_samples(period)
        channels = max((self._specs[name].channels for name in names), default=0)
        return samples * (3 / self._plan.sample_rate_hz + 4 * channels / _SLOWEST_BYTES_PER_S)

    def _acquire(self, names: Iterable[str]) -> None:
        requests = {name: m.Acquire(sender=sender(), name=name) for name in names}
        for name, reply in self.ask(requests, m.Acquired).items():
            wanted = self._specs[name].channels
            if reply.info.channels != wanted:
                self._supervisor.fail(
                    BusError(
                        f'node "{name}" serves {reply.info.channels} channels, but this bench '
                        f"needs {wanted}. Give both hosts the same bench file."
                    )
                )
            self.info[name] = reply.info

    def _check_number(self, replies: Mapping[str, m.Prepared | m.InForce | m.Captured]) -> None:
        for name, reply in replies.items():
            if reply.number != self._number:
                text = (
                    f'node "{name}" holds weights {reply.number}, not {self._number}. Restart it.'
                )
                self._supervisor.fail(BusError(text))

    def _check_capture(self, name: str, reply: m.Captured, held: Weights, asked: m.Listen) -> None:
        channels = self._specs[name].channels
        streams = channels if held.combiners is None else held.combiners.shape[1]
        shape = (channels, self._plan.capture_samples(asked.period), 2)
        words = reply.words
        if (
            reply.streams.shape != (streams, asked.period + MARGIN)
            or reply.streams.dtype.kind != "c"
            or not np.isfinite(reply.streams).all()
            or len(reply.level_dbfs) != channels
            or (asked.words and (words is None or (words.shape, words.dtype.str) != (shape, "<i2")))
        ):
            text = f'node "{name}" sent a capture that is misshapen or not finite. Restart it.'
            self._supervisor.fail(BusError(text))
