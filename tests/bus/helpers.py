import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
import zmq

from testbed.bench.load import parse_bench
from testbed.bus import messages as m
from testbed.bus.endpoints import Endpoint
from testbed.bus.sockets import client_socket
from testbed.bus.wire import decode, encode
from testbed.dsp.chain import Weights
from testbed.dsp.waveform import Waveforms
from testbed.errors import RadioError
from testbed.node.node import Node
from testbed.node.service import listening
from testbed.sim.air import Air
from testbed.sim.radio import SimulatedRadio

PERIOD = 1024
BENCH = """
name = "{name}"
rf = {{ connection = "radiating", max_power_dbm = {ceiling} }}
bus = {{ {bus} }}
[[cells]]
name = "a"
station = {{ board = "pluto-2r2t", position_m = [0, 0] {a} }}
users = [{{ board = "pluto", position_m = [1, 2] {a1} }}]
"""
CONFIGURE = m.Configure(carrier_hz=2.44e9, symbol_rate_hz=1e6, oversampling=4)


def bench_text(endpoints=None, bus="", ceiling=-10, name="small"):
    places = {n: f', endpoint = "{endpoints[n]}"' if endpoints else "" for n in ("a", "a1")}
    return BENCH.format(name=name, ceiling=ceiling, bus=bus, **places)


def small_bench(*arguments, **options):
    return parse_bench(bench_text(*arguments, **options), "small")


def quiet(channels, rx_gain_db=20.0):
    return Weights((rx_gain_db,) * channels, (-20.0,) * channels)


def sending(channels, amplitude=0.1, **changes):
    beams = np.full((channels, 1), amplitude, complex)
    return replace(
        quiet(channels), **{"waveforms": Waveforms((7,), PERIOD), "precoders": beams} | changes
    )


def uplink(**changes):
    return {"a": quiet(2), "a1": sending(1, **changes)}


def both():
    return {"a": sending(2), "a1": sending(1)}


def eventually(condition, wait_s=20):
    end = time.monotonic() + wait_s
    while not condition():
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.01)


class Radios:
    """Simulated radios that note their calls, and can be made to wait or fail."""

    def __init__(self, bench):
        self.air, self.calls, self.hooks, self.away = Air(bench), [], {}, set()

    def __call__(self, spec):
        self.called(spec.name, "open")
        return _Spy(self, spec.name)

    def called(self, name, method):
        if name in self.away:
            raise RadioError(f'radio "{name}" is unplugged.')
        self.calls.append((name, method))
        self.hooks.get((name, method), lambda: None)()

    def silence(self, name):
        self.called(name, "silence")
        SimulatedRadio(self.air, name).mute()

    def loud(self):
        return {name for name, board in self.air.radios.items() if board.state.spectrum is not None}


class _Spy:
    def __init__(self, radios, name):
        self._radios, self._name, self._radio = radios, name, SimulatedRadio(radios.air, name)

    def __getattr__(self, method):
        if method not in ("info", "settings"):
            self._radios.called(self._name, method)
        return getattr(self._radio, method)


@contextmanager
def served(bench, radios, name, auth=None, endpoint=None):
    """A node as `testbed node` runs it, in a thread. Yields its endpoint."""
    spec = bench.radio(name)
    node = Node(bench, spec, lambda: radios(spec))
    with listening(node, lambda: radios.silence(name), endpoint or Endpoint(), auth) as (
        server,
        bound,
    ):
        thread = threading.Thread(target=server.serve)
        thread.start()
        try:
            yield bound
        finally:
            server.stop()
            thread.join()


class Client:
    """Speaks to one node frame by frame."""

    def __init__(self, endpoint, keys=None):
        self._context = zmq.Context()
        self.socket, self.id = client_socket(self._context, keys, 30), 0
        self.socket.connect(endpoint)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._context.destroy(0)

    def send(self, request, id=None):
        self.id = id or self.id + 1
        with suppress(zmq.Again):  # a node that refuses the key leaves nowhere to queue it
            self.socket.send_multipart(encode(request, self.id), zmq.NOBLOCK)

    def reply(self, wait_s=20):
        """The next that is not a node's regular state, or None."""
        while self.socket.poll(wait_s * 1000):
            message, id = decode(self.socket.recv_multipart())
            if id or not isinstance(message, m.State):
                return message
        return None

    def ask(self, request, id=None):
        self.send(request, id)
        return self.reply()

    def transmit(self, holder="the test"):
        for request in transmit_requests(holder):
            assert not isinstance(reply := self.ask(request), m.Refused), reply


def transmit_requests(holder="the test"):
    acquire = m.Acquire(sender=holder, name="a1")
    return [acquire, CONFIGURE, m.Prepare.of(1, sending(1)), m.Commit(number=1)]
