"""Starts or reaches every node of a bench, and stops them again."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import zmq

from testbed.bench.schema import Bench
from testbed.bus.endpoints import events_endpoint, node_address
from testbed.bus.events import Publisher
from testbed.bus.link import Address
from testbed.bus.links import Links, Tap
from testbed.bus.nodes import Nodes
from testbed.bus.runtime import Running, announce
from testbed.bus.sockets import Context
from testbed.bus.supervisor import Rescue, Supervisor
from testbed.errors import BusError
from testbed.node.threads import OpenRadio, simulated_radios, start_thread

# Simulated radios share the processor, and one capture can take many seconds of it.
_DEADLINES_PER_SIMULATED_RADIO = 10


@contextmanager
def open_nodes(
    bench: Bench, *, tap: Tap | None = None, open_radio: OpenRadio | None = None
) -> Iterator[Nodes]:
    """Every radio is muted and let go of on every exit.

    `tap` sees each message to or from a node. `open_radio` supplies radios of your own, which
    then run in threads, as simulated ones do.
    """
    inside = bench.radios == "simulated" or open_radio is not None
    remote = [s for s in bench.all_radios if s.endpoint and bench.radios == "hardware"]
    # First, so that a mistake in the bench file starts nothing.
    addresses = {} if inside else {spec.name: node_address(bench, spec) for spec in remote}
    publish_at, deadline_s = events_endpoint(bench), bench.bus.deadline_s
    rescues: dict[str, Rescue] = {}
    by_uri: dict[str, Address] = {}
    with ExitStack() as stack:
        announced = stack.enter_context(ExitStack())  # until after the last event
        threads = stack.enter_context(ExitStack())  # joined after the context has ended
        context = zmq.Context()
        context.set(zmq.MAX_SOCKETS, 1023 + 3 * len(bench.all_radios))
        stack.callback(context.term)
        events = stack.enter_context(_publishing(context, bench, str(publish_at)))
        if inside:
            open_radio = open_radio or simulated_radios(bench)
            for spec in bench.all_radios:
                addresses[spec.name], thread = start_thread(context, bench, spec, open_radio)
                threads.callback(thread.join)
            deadline_s *= _DEADLINES_PER_SIMULATED_RADIO * len(addresses)
        else:
            from testbed.node.processes import local_nodes

            for node in stack.enter_context(local_nodes(bench, _local_uris(stack, bench))):
                addresses[node.name] = by_uri[node.uri] = node.address
                rescues[node.name] = node.rescue
        announced.enter_context(announce(_running(bench, events, by_uri)))
        links = Links(
            context, {s.name: addresses[s.name] for s in bench.all_radios}, deadline_s, tap
        )
        stack.callback(links.close)
        supervisor = Supervisor(links, events, rescues, deadline_s, simulated=inside)
        try:
            yield Nodes(bench, supervisor, events)
        except BaseException:
            if doubt := supervisor.close():
                logging.getLogger("testbed").warning("%s", doubt)
            raise
        if doubt := supervisor.close():
            raise BusError(doubt)


def _local_uris(stack: ExitStack, bench: Bench) -> dict[str, str]:
    if bench.radios == "hardware":
        return {spec.name: spec.uri or "" for spec in bench.all_radios if not spec.endpoint}
    from testbed.sim.iiod.process import start_emulator

    return dict(stack.enter_context(start_emulator(bench)).uris)


@contextmanager
def _publishing(context: Context, bench: Bench, endpoint: str) -> Iterator[Publisher]:
    events, status = Publisher(context, bench, endpoint), "failed"
    try:
        yield events
        status = "complete"
    except KeyboardInterrupt:
        status = "interrupted"
        raise
    finally:
        events.close(status)


def _running(bench: Bench, events: Publisher, nodes: dict[str, Address]) -> Running:
    return Running(
        run=events.run,
        bench=bench.name,
        radios=tuple(spec.name for spec in bench.all_radios),
        pid=os.getpid(),
        started_s=time.time(),
        events=events.endpoint,
        nodes=nodes,
    )
