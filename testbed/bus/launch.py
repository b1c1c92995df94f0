"""Starts or reaches every node of a bench, and stops them again."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import zmq

from testbed.bench.schema import Bench
from testbed.bus.controller import Nodes
from testbed.bus.events import Publisher
from testbed.bus.links import Links, Tap
from testbed.bus.supervisor import Supervisor
from testbed.bus.threads import OpenRadio, simulated_radios, start_thread

_SIMULATED_PATIENCE = 10


@contextmanager
def open_nodes(
    bench: Bench, *, tap: Tap | None = None, open_radio: OpenRadio | None = None
) -> Iterator[Nodes]:
    with ExitStack() as stack:
        threads: list[threading.Thread] = []
        stack.callback(lambda: [thread.join() for thread in threads])
        context = zmq.Context()
        stack.callback(context.term)
        events = Publisher(context, bench, "tcp://127.0.0.1:*")
        stack.callback(events.close, "complete")
        addresses = {}
        open_radio = open_radio or simulated_radios(bench)
        for spec in bench.all_radios:
            addresses[spec.name], thread = start_thread(context, bench, spec, open_radio)
            threads.append(thread)
        deadline_s = bench.bus.deadline_s * _SIMULATED_PATIENCE * len(addresses)
        links = Links(context, addresses, deadline_s, tap)
        supervisor = Supervisor(links, events, {}, deadline_s, simulated=True)
        stack.callback(supervisor.close)
        yield Nodes(bench, supervisor, events)
