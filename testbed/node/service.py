"""A node that has a process to itself, whether a run started it or `testbed node` did."""

import logging
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

import zmq

from testbed.bench.schema import Bench, RadioSpec
from testbed.bench.units import Unit, unit_of
from testbed.bus.endpoints import Endpoint, node_endpoint, parse_endpoint, require_keys
from testbed.bus.keys import allowed_keys, node_secret
from testbed.bus.runtime import claim_radio
from testbed.bus.sockets import node_socket
from testbed.errors import BusError, InputError, RadioError
from testbed.node.authenticator import CurveAuthenticator
from testbed.node.node import Node
from testbed.node.radios import local_uris, member_openers, radio_config, simulated_radios
from testbed.node.server import Server
from testbed.node.signals import stop_on_signals
from testbed.radio.protocol import Radio
from testbed.radio.registry import driver_for

# A function that opens a radio, and a function that mutes it over a separate connection.
_Access = tuple[Callable[[], Radio], Callable[[], None]]
_Probe = Callable[[], object]  # It raises if the radio does not answer, and changes nothing.
_log = logging.getLogger("testbed.node")


@contextmanager
def listening(
    node: Node,
    mute_directly: Callable[[], None],
    endpoint: Endpoint,
    auth: CurveAuthenticator | None,
) -> Iterator[tuple[Server, str]]:
    """Yield a server that is ready to `serve`, and the endpoint that it has bound."""
    with ExitStack() as stack:
        stack.callback(node.abandon)
        context = zmq.Context()
        stack.callback(context.term)
        if auth is not None:
            auth.guard(context)  # This comes before binding, or CURVE would let any key in.
        socket = stack.enter_context(node_socket(context, auth.secret if auth else None))
        socket.ipv6 = "[" in endpoint.host
        try:
            socket.bind(endpoint.for_binding())
        except zmq.ZMQError as error:
            why = zmq.strerror(error.errno or 0)
            raise BusError(
                f'node "{node.name}" cannot listen at {endpoint}: {why}. '
                "Check that it is not already running, and that the address is this host's."
            ) from None
        yield Server(node, socket, mute_directly), socket.getsockopt_string(zmq.LAST_ENDPOINT)


class BoardService:
    """The servers of one board: one for each station or user on it, each at its own endpoint."""

    def __init__(
        self,
        stack: ExitStack,
        bench: Bench,
        unit: Unit,
        access: _Access,
        endpoints: Mapping[str, Endpoint],
        auth: CurveAuthenticator | None,
    ) -> None:
        open_board, mute_directly = access
        self.nodes: list[Node] = []
        self.endpoints: dict[str, str] = {}  # the endpoint that each server has bound
        self._servers: list[Server] = []
        for name, open_radio in member_openers(unit, open_board).items():
            self.nodes.append(node := Node(bench, bench.radio(name), open_radio))
            serving = listening(node, mute_directly, endpoints[name], auth)
            server, self.endpoints[name] = stack.enter_context(serving)
            self._servers.append(server)

    def stop(self) -> None:
        """Make `serve` return. Safe from any thread, and from a signal handler."""
        for server in self._servers:
            server.stop()

    def serve(self, probe: _Probe | None = None) -> None:
        """Serve until `stop`, or until any server ends. The board is muted on every exit.

        While no radio on the board is leased, `probe` finds out whether the board has gone away.
        """
        first, *others = self._servers

        def probe_if_idle() -> None:
            if probe is not None and all(server.idle for server in self._servers):
                probe()

        with ThreadPoolExecutor(len(self._servers)) as threads:
            running = [threads.submit(self._serve, server, None) for server in others]
            self._serve(first, probe_if_idle)  # It runs in this thread, where signals arrive.
        for each in running:
            each.result()

    def _serve(self, server: Server, probe: _Probe | None) -> None:
        try:
            server.serve(probe)
        finally:
            self.stop()


def bind_driver(bench: Bench, spec: RadioSpec, uri: str) -> _Access:
    """Return how to open a real or emulated radio, and how to mute it while it is busy."""
    driver, config = driver_for(spec.profile), radio_config(bench, spec, uri)
    return partial(driver.open_radio, config), partial(driver.mute, replace(config, in_use=True))


def bind_probe(bench: Bench, spec: RadioSpec) -> _Probe | None:
    """Return a check that a radio on the network still answers, which leaves it as it is.

    A radio on USB gets none. Only one program can open it, and a restart changes its address.
    """
    uri = (spec.uri or "").strip()
    if bench.radios != "hardware" or not uri.startswith("ip:"):
        return None
    config = replace(radio_config(bench, spec, uri), filter=None)
    return partial(driver_for(spec.profile).inspect, config, bench.plan.sample_rate_hz)


def serve_node(
    bench: Bench, spec: RadioSpec, listen: str | None, ready: Callable[[str], None]
) -> None:
    """Serve every radio on `spec`'s board until a signal. `ready` is given `spec`'s endpoint."""
    unit = unit_of(bench, spec.name)
    endpoints = {member.name: node_endpoint(member) for member in unit.members}
    if listen is not None:
        endpoints[spec.name] = given = parse_endpoint(listen, "--listen")
        endpoints = {name: replace(each, host=given.host) for name, each in endpoints.items()}
    for name, endpoint in endpoints.items():
        require_keys(bench, endpoint, name)
    auth = None
    if (keys := bench.bus.keys) is not None:
        auth = CurveAuthenticator(node_secret(keys), lambda: set(allowed_keys(keys)))
        if not auth.allowed():
            raise InputError(f"{keys / 'allowed'} holds no key. Copy a controller's key into it.")
    with ExitStack() as stack:
        access = _reach_radio(stack, bench, unit.whole)
        service = BoardService(stack, bench, unit, access, endpoints, auth)
        try:
            service.nodes[0].open()  # checks and mutes the radio
            service.nodes[0].close()
        except RadioError as error:
            _log.warning("%s The node keeps trying.", error)
        stop_on_signals(service.stop)
        ready(service.endpoints[spec.name])
        for name in service.endpoints.keys() - {spec.name}:
            _log.info('"%s" is on the same board, at %s', name, service.endpoints[name])
        service.serve(bind_probe(bench, unit.whole))


def _reach_radio(stack: ExitStack, bench: Bench, spec: RadioSpec) -> _Access:
    if bench.radios == "simulated":
        open_radio = partial(simulated_radios(bench), spec)
        return open_radio, lambda: open_radio().mute()
    if bench.radios == "emulated":
        return bind_driver(bench, spec, stack.enter_context(local_uris(bench))[spec.name])
    if not spec.uri or not spec.uri.strip():
        raise InputError(f'radio "{spec.name}" has no uri. Give its address as this host sees it.')
    stack.enter_context(claim_radio(spec.name, spec.uri))
    return bind_driver(bench, spec, spec.uri)
