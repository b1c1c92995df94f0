"""Starting or reaching every node of a bench, and stopping them again."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial

import zmq

from testbed import _interrupts
from testbed.bench.schema import Bench
from testbed.bench.units import units
from testbed.bus.endpoints import events_endpoint, node_address
from testbed.bus.events import Publisher
from testbed.bus.links import Address, Links, Tap
from testbed.bus.nodes import Nodes
from testbed.bus.runtime import Running, announce
from testbed.bus.sockets import Context, node_socket
from testbed.bus.supervisor import Rescue, Supervisor
from testbed.errors import Error, InputError
from testbed.node.node import Node
from testbed.node.radios import OpenRadio, is_remote, local_uris, member_openers, simulated_radios
from testbed.node.server import Server
from testbed.radio.protocol import Radio

MAX_RADIOS = 128  # Each is a thread or a process, and a simulated radio renders all the others.
# Simulated radios share the processor, and one capture can take many seconds of it.
_DEADLINES_PER_SIMULATED_RADIO = 10


@contextmanager
def open_nodes(
    bench: Bench, *, tap: Tap | None = None, open_radio: OpenRadio | None = None
) -> Iterator[Nodes]:
    """Yield a bench's nodes. Every radio is muted and released on every exit.

    `tap` sees each message to or from a node. `open_radio` supplies radios of your own, which then
    run in threads, as simulated ones do.
    """
    with _interrupts.HeldExitStack() as stack:
        with _interrupts.deferred():
            nodes = _start_nodes(stack, bench, tap, open_radio)
        yield nodes


def _start_nodes(
    stack: ExitStack, bench: Bench, tap: Tap | None, open_radio: OpenRadio | None
) -> Nodes:
    """Start or reach the nodes and lease them. Unwinding `stack` undoes all of that."""
    if (count := len(bench.all_radios)) > MAX_RADIOS:
        raise InputError(
            f"the bench has {count:,} radios, and at most {MAX_RADIOS} are run at once. Use fewer, "
            "or do without radios: `testbed solve`, or `testbed sweep --solver-only`."
        )
    in_process = bench.radios == "simulated" or open_radio is not None
    remote = [s for s in bench.all_radios if is_remote(bench, s)]
    # The addresses are checked first, so that a mistake in the bench file starts nothing.
    addresses = {} if in_process else {spec.name: node_address(bench, spec) for spec in remote}
    publish_at = events_endpoint(bench)
    deadline_s = bench.bus.deadline_s
    rescues: dict[str, Rescue] = {}
    by_uri: dict[str, Address] = {}
    announced = stack.enter_context(ExitStack())  # The announcement outlasts the last event.
    threads = stack.enter_context(ExitStack())  # They are joined after the context has ended.
    context = zmq.Context()
    context.set(zmq.MAX_SOCKETS, 1023 + 3 * len(bench.all_radios))
    stack.callback(context.term)
    events = stack.enter_context(Publisher(context, bench, str(publish_at)))
    running = Running(
        run=events.run,
        bench=bench.name,
        radios=tuple(spec.name for spec in bench.all_radios),
        pid=os.getpid(),
        started_s=time.time(),
        events=events.endpoint,
        nodes={},
    )
    # This comes before the nodes start, so that a monitor also learns why they failed to.
    announce_nodes = announced.enter_context(announce(running))
    if in_process:
        open_radio = open_radio or simulated_radios(bench)
        for unit in units(bench):
            for name, opener in member_openers(unit, partial(open_radio, unit.whole)).items():
                addresses[name], thread = _start_thread(context, bench, name, opener)
                threads.callback(thread.join)
        deadline_s *= _DEADLINES_PER_SIMULATED_RADIO * len(addresses)
    else:
        from testbed.node.processes import local_nodes

        uris = stack.enter_context(local_uris(bench))
        for node in stack.enter_context(local_nodes(bench, uris)):
            addresses |= node.addresses
            by_uri[node.uri] = addresses[node.name]
            rescues |= dict.fromkeys(node.addresses, node.rescue)
        announce_nodes(by_uri)
    in_order = {spec.name: addresses[spec.name] for spec in bench.all_radios}
    links = stack.enter_context(closing(Links(context, in_order, deadline_s, tap, rescues)))
    supervisor = Supervisor(links, events, rescues, deadline_s, simulated=in_process)
    return Nodes(bench, stack.enter_context(supervisor), events)


def _start_thread(
    context: Context, bench: Bench, name: str, open_radio: Callable[[], Radio]
) -> tuple[Address, threading.Thread]:
    """Serve a radio in a thread that ends with the context. Its lease never lapses."""
    spec = bench.radio(name)
    socket = node_socket(context, None)
    socket.rcvtimeo = -1
    endpoint = f"inproc://node-{bench.all_radios.index(spec)}"
    socket.bind(endpoint)
    server = Server(Node(bench, spec, open_radio), socket, None)

    def serve() -> None:
        with suppress(Error):  # A radio that cannot be muted was already reported on its release.
            server.serve()

    thread = threading.Thread(target=serve, name=f"node-{spec.name}", daemon=True)
    thread.start()
    return Address(endpoint), thread
