"""Nodes as threads of this process. Their addresses lead nowhere from outside it."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from testbed.bench.schema import Bench, RadioSpec
from testbed.bus.link import Address
from testbed.bus.sockets import Context, node_socket
from testbed.errors import Error
from testbed.node.node import Node
from testbed.node.server import Server
from testbed.radio.protocol import Radio

OpenRadio = Callable[[RadioSpec], Radio]


def simulated_radios(bench: Bench) -> OpenRadio:
    from testbed.sim.air import Air
    from testbed.sim.radio import SimulatedRadio

    air = Air(bench)
    return lambda spec: SimulatedRadio(air, spec.name)


def start_thread(
    context: Context, bench: Bench, spec: RadioSpec, open_radio: OpenRadio
) -> tuple[Address, threading.Thread]:
    """The thread ends with the context. It dies with its controller, so its lease never lapses."""
    socket = node_socket(context, None)
    socket.rcvtimeo = -1
    endpoint = f"inproc://node-{bench.all_radios.index(spec)}"
    socket.bind(endpoint)
    server = Server(Node(bench, spec, partial(open_radio, spec)), socket, None)

    def serve() -> None:
        with suppress(Error):  # a radio that cannot be muted was reported when it was released
            server.serve()

    thread = threading.Thread(target=serve, name=f"node-{spec.name}", daemon=True)
    thread.start()
    return Address(endpoint), thread
