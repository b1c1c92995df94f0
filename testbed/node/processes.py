"""One process for each board on the controller's own host, under keys made for this run.

The keys reach a child with its settings, on its standard input. It replies with its endpoints or
its error, and stops when more input arrives or the input ends.
"""

import os
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import zmq

from testbed import _processes
from testbed.bench.load import dump_bench, parse_bench
from testbed.bench.schema import Bench, RadioSpec
from testbed.bench.units import unit_of, units
from testbed.bus.endpoints import Endpoint
from testbed.bus.links import Address, sender
from testbed.bus.runtime import claim_radio
from testbed.bus.sockets import ClientKeys
from testbed.bus.supervisor import ParallelCalls
from testbed.errors import BusError, Error
from testbed.node.authenticator import CurveAuthenticator
from testbed.node.radios import radio_config
from testbed.node.service import BoardService, bind_driver
from testbed.node.signals import stop_on_signals
from testbed.radio.registry import driver_for

# Python and its libraries load slowly when many processes start on a small host.
_START_S = 60.0
_STOP_S = 3.0  # how long the children have to mute and exit before they are killed
_DYING_S = 0.5  # how long a killed child may take to go
_STUCK_S = 15.0  # how long a stopping child waits for its radio before it exits anyway


class LocalNode:
    """A node's process, as its controller sees it."""

    def __init__(self, bench: Bench, spec: RadioSpec, uri: str) -> None:
        self.name, self.uri = spec.name, uri
        # Every radio on the board asks for the rescue, and a `usb:` address takes one connection.
        self._rescuing = threading.Lock()
        self._mute_directly = partial(driver_for(spec.profile).mute, radio_config(bench, spec, uri))
        node_public, node_secret = zmq.curve_keypair()
        public, secret = zmq.curve_keypair()
        self._keys = ClientKeys(node_public.decode(), secret.decode())
        self._settings = {
            "bench": dump_bench(bench),
            "name": spec.name,
            "uri": uri,
            "secret": node_secret.decode(),
            "allowed": public.decode(),
            "holder": f"the run of {sender()}",
        }
        self._reply: dict[str, Any] = {}
        self.process = _processes.start_module(__name__, spec.name)  # the name is there for `ps`

    def handshake(self) -> None:
        """Send the child its settings, and wait for its reply."""
        self._reply = _processes.send_settings(self.process, **self._settings)

    @property
    def addresses(self) -> dict[str, Address]:
        """The address of each of the child's radios. If the child failed, this raises its error."""
        _processes.raise_if_failed(self._reply)
        if "endpoints" not in self._reply:
            raise BusError(
                f'node "{self.name}" died or hung while it opened its radio at {self.uri}. '
                "Run `testbed mute`, then `testbed doctor`."
            )
        return {name: Address(at, self._keys) for name, at in self._reply["endpoints"].items()}

    def ask_to_stop(self) -> None:
        """Ask the child to mute and exit. `terminate` would kill it outright on Windows."""
        assert self.process.stdin is not None
        with suppress(OSError), self.process.stdin:
            self.process.stdin.write(b"\n")  # a fork of this process may keep the pipe open

    def rescue(self) -> None:
        """Kill the process, so that it cannot wake up and transmit, then mute its radio."""
        self.process.kill()
        # A `usb:` address stays taken until the process has really gone.
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(_DYING_S)
        with self._rescuing:
            self._mute_directly()


@contextmanager
def local_nodes(bench: Bench, uris: Mapping[str, str]) -> Iterator[list[LocalNode]]:
    """Start a node process for each board in `uris`, and stop them all on exit."""
    nodes: list[LocalNode] = []
    try:
        handshakes = ParallelCalls()
        for unit in units(bench):
            if unit.name in uris:
                nodes.append(LocalNode(bench, unit.whole, uris[unit.name]))
                handshakes.start(unit.name, nodes[-1].handshake)
        handshakes.finish(_START_S + bench.bus.deadline_s + len(nodes))
        yield nodes
    finally:
        _stop(nodes)


def _stop(nodes: list[LocalNode]) -> None:
    for node in nodes:
        node.ask_to_stop()
    end = time.monotonic() + _STOP_S
    try:
        for node in nodes:
            with suppress(subprocess.TimeoutExpired):
                node.process.wait(max(end - time.monotonic(), 0))
    finally:
        for node in nodes:
            _processes.kill(node.process)


def _run_child() -> None:
    settings = _processes.read_settings()
    bench = parse_bench(settings["bench"], "the controller's bench", check=False)
    unit, uri = unit_of(bench, settings["name"]), settings["uri"]
    auth = CurveAuthenticator(settings["secret"], lambda: [settings["allowed"]])
    try:
        with ExitStack() as stack:
            stack.enter_context(claim_radio(unit.name, uri, settings["holder"]))
            access = bind_driver(bench, unit.whole, uri)
            anywhere = dict.fromkeys((member.name for member in unit.members), Endpoint())
            service = BoardService(stack, bench, unit, access, anywhere, auth)
            stop_on_signals(service.stop)
            for node in service.nodes:
                node.open()
            stop_later = partial(_stop_when_dismissed, settings["parent"], service.stop)
            threading.Thread(target=stop_later, daemon=True).start()
            _processes.send_reply(endpoints=service.endpoints)
            service.serve()
    except Error as error:
        _processes.send_failure(error)


def _stop_when_dismissed(parent_pid: int, stop: Callable[[], None]) -> None:
    _processes.wait_until_dismissed(parent_pid)
    stop()
    time.sleep(_STUCK_S)
    os._exit(1)  # the radio is stuck, and nobody is left to end this process


if __name__ == "__main__":
    _run_child()
