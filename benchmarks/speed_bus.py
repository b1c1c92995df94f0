"""Weights to six nodes, against bare pyzmq moving the same bytes."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import zmq

from benchmarks.timing import Figure, best_times
from testbed.bench.load import load_bench
from testbed.dsp.chain import Weights
from testbed.dsp.waveform import Waveforms
from testbed.node.launch import open_nodes

# By node: the frames of each request, then of its reply, in turn.
Script = dict[str, list[list[bytes]]]


def measure() -> list[Figure]:
    """The same weights are pushed again and again, so that the radios have nothing to do.

    Both sides use threads and ZeroMQ's in-process transport, its fastest, so the network hides
    none of the bus's own cost. A push is two exchanges, prepare and commit, and so is the baseline.
    """
    bench, rng = load_bench("lab"), np.random.default_rng(0)
    weights = {}
    for index, spec in enumerate(bench.all_radios):
        quiet = Weights((30.0 + index,) * spec.channels, (-30.0,) * spec.channels)
        beams = 0.03 * (rng.normal(size=(spec.channels, 2, 2)) @ [1, 1j])
        sending = replace(quiet, waveforms=Waveforms((1, 2), 8192), precoders=beams)
        weights[spec.name] = sending if spec in bench.stations else replace(quiet, combiners=beams)
    script: Script = {name: [] for name in weights}
    with open_nodes(bench, tap=lambda name, _, frames: script[name].append(frames)) as nodes:
        nodes.configure(bench.plan)
        nodes.push(weights)
        script = {name: frames[-4:] for name, frames in script.items()}
        recorded = {name: list(frames) for name, frames in script.items()}
    with _one_core(), open_nodes(bench) as nodes, _bare(recorded) as exchange:
        nodes.configure(bench.plan)
        work_s, bare_s = best_times(lambda: nodes.push(weights), exchange, repeats=1500)
    work = "weights to 6 nodes, all acknowledged"
    return [Figure(work, "bare pyzmq and the same bytes", work_s, bare_s, at_most=3)]


@contextmanager
def _one_core() -> Iterator[None]:
    """For both sides, whose threads inherit it. Each is at its fastest on one core.

    Spread over several, they queue for the interpreter's lock, as nodes in processes never do.
    The ratio of best times would then depend on which side the scheduler happened to spread.
    """
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


@contextmanager
def _bare(script: Script) -> Iterator[Callable[[], None]]:
    context, clients, threads = zmq.Context(), {}, []
    for name, frames in script.items():
        server, clients[name] = context.socket(zmq.ROUTER), context.socket(zmq.DEALER)
        server.bind(f"inproc://{name}")
        clients[name].connect(f"inproc://{name}")
        threads.append(threading.Thread(target=_answer, args=(server, frames[1::2])))
        threads[-1].start()

    def exchange() -> None:
        for turn in (0, 2):
            for name, client in clients.items():
                client.send_multipart(script[name][turn])
            for client in clients.values():
                client.recv_multipart()

    try:
        yield exchange
    finally:
        for client in clients.values():
            client.close(0)
        context.term()
        for thread in threads:
            thread.join()


def _answer(server: zmq.Socket, replies: list[list[bytes]]) -> None:
    try:
        while True:
            for reply in replies:
                server.send_multipart([server.recv_multipart()[0], *reply])
    except zmq.ContextTerminated:
        server.close(0)


if __name__ == "__main__":
    print(*measure(), sep="\n")
