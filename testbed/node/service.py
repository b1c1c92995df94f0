"""A node that has a process to itself, whether a run started it or `testbed node` did."""

import logging
import signal
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

import zmq
from zmq.auth.thread import ThreadAuthenticator

from testbed.bench.schema import Bench, RadioSpec
from testbed.bus.endpoints import Endpoint, parse_endpoint, require_keys
from testbed.bus.keys import allowed_keys, node_secret
from testbed.bus.runtime import claim_radio
from testbed.bus.sockets import node_socket
from testbed.errors import BusError, InputError, RadioError
from testbed.node.node import Node
from testbed.node.server import Server
from testbed.node.threads import simulated_radios
from testbed.radio.protocol import Radio

_log = logging.getLogger("testbed.node")


@dataclass(frozen=True)
class Door:
    """A node's own key, and who may come in. `allowed` is asked anew for each connection."""

    secret: str
    allowed: Callable[[], Collection[str]]

    def callback(self, domain: str, key: bytes) -> bool:
        known = key.decode() in self.allowed()
        if not known:
            _log.info("refused a key that is not in the allowed list: %s", key.decode())
        return known


@contextmanager
def listening(
    node: Node, silence: Callable[[], None], endpoint: Endpoint, door: Door | None
) -> Iterator[tuple[Server, str]]:
    """A server that is ready to `serve`, and the endpoint that it has bound."""
    with ExitStack() as stack:
        stack.callback(node.abandon)
        context = stack.enter_context(zmq.Context())
        if door is not None:
            # Before binding: without an authenticator, CURVE lets any key in.
            authenticator = ThreadAuthenticator(context)
            authenticator.configure_curve_callback("testbed", door)
            authenticator.start()
            stack.callback(authenticator.stop)
        socket = stack.enter_context(node_socket(context, door.secret if door else None))
        socket.ipv6 = "[" in endpoint.host
        try:
            socket.bind(endpoint.for_binding())
        except zmq.ZMQError as error:
            why = zmq.strerror(error.errno or 0)
            raise BusError(
                f'node "{node.name}" cannot listen at {endpoint}: {why}. '
                "Check that it is not already running, and that the address is this host's."
            ) from None
        yield Server(node, socket, silence), socket.getsockopt_string(zmq.LAST_ENDPOINT)


def stop_on_signals(stop: Callable[[], None]) -> None:
    """An exception could land inside libiio's clean-up, so the node stops between requests."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number is not None and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):
            signal.signal(number, lambda *_: stop())


def driver_for(
    bench: Bench, spec: RadioSpec, uri: str
) -> tuple[Callable[[], Radio], Callable[[], None]]:
    """How to open a real or emulated radio, and how to silence it whoever holds it."""
    from testbed.radio.driver import Ad936xRadio, mute_uri

    open_radio = partial(
        Ad936xRadio,
        name=spec.name,
        uri=uri,
        board=spec.profile,
        channels=spec.channels,
        # An emulated radio has a serial of its own, so that its records pass for no real one's.
        serial=spec.serial if bench.radios == "hardware" else None,
        filter=spec.filter,
    )
    return open_radio, partial(mute_uri, spec.name, uri, spec.profile)


def serve_node(
    bench: Bench, spec: RadioSpec, listen: str | None, ready: Callable[[str], None]
) -> None:
    """Serves one radio until a signal comes. `ready` is told the endpoint."""
    endpoint = Endpoint()
    if listen is not None:
        endpoint = parse_endpoint(listen, "--listen")
    elif spec.endpoint is not None:
        endpoint = parse_endpoint(spec.endpoint, f'radio "{spec.name}": endpoint')
    require_keys(bench, endpoint, spec.name)
    door = None
    if (keys := bench.bus.keys) is not None:
        door = Door(node_secret(keys), lambda: set(allowed_keys(keys)))
        if not door.allowed():
            raise InputError(f"{keys / 'allowed'} holds no key. Copy a controller's key into it.")
    with ExitStack() as stack:
        open_radio, silence = _reach_radio(stack, bench, spec)
        node = Node(bench, spec, open_radio)
        server, bound = stack.enter_context(listening(node, silence, endpoint, door))
        try:
            node.open()  # checks and mutes the radio
            node.close()
        except RadioError as error:
            _log.warning("%s The node keeps trying.", error)
        stop_on_signals(server.stop)
        ready(bound)
        server.serve()


def _reach_radio(
    stack: ExitStack, bench: Bench, spec: RadioSpec
) -> tuple[Callable[[], Radio], Callable[[], None]]:
    if bench.radios == "simulated":
        open_radio = partial(simulated_radios(bench), spec)
        return open_radio, lambda: open_radio().mute()
    if bench.radios == "emulated":
        from testbed.sim.iiod.process import start_emulator

        return driver_for(bench, spec, stack.enter_context(start_emulator(bench)).uris[spec.name])
    if not spec.uri or not spec.uri.strip():
        raise InputError(f'radio "{spec.name}" has no uri. Give its address as this host sees it.')
    stack.enter_context(claim_radio(spec.name, spec.uri))
    return driver_for(bench, spec, spec.uri)
