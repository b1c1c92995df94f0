"""One process for each radio on the controller's own host, under keys made for this run."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import zmq

from testbed import errors
from testbed.bench.load import bench_tables
from testbed.bench.schema import Bench, RadioSpec
from testbed.bus.link import Address, sender
from testbed.bus.sockets import ClientKeys
from testbed.bus.together import Together
from testbed.errors import BusError
from testbed.node.service import driver_for

# Python and its libraries load slowly when many processes start on a small host.
_START_S = 60.0
_STOP_S = 3.0
_DYING_S = 0.5


class LocalNode:
    def __init__(self, bench: Bench, spec: RadioSpec, uri: str) -> None:
        self.name, self.uri = spec.name, uri
        self._silence = driver_for(bench, spec, uri)[1]
        (node_public, node_secret), (public, secret) = zmq.curve_keypair(), zmq.curve_keypair()
        self._keys = ClientKeys(node_public.decode(), secret.decode())
        self._orders = {
            "bench": bench_tables(bench),
            "name": spec.name,
            "uri": uri,
            "secret": node_secret.decode(),
            "allowed": public.decode(),
            "holder": f"the run of {sender()}",
            "parent": os.getpid(),
        }
        self._answer: dict[str, str] = {}
        self.process = subprocess.Popen(
            # The name is there for `ps`; -P keeps the user's own files from shadowing modules.
            [sys.executable, "-P", "-m", "testbed.node.child", spec.name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": _python_path()},
            # Ctrl-Z freezes a whole process group, and a frozen node cannot mute.
            start_new_session=True,
        )

    def greet(self) -> None:
        assert self.process.stdin is not None and self.process.stdout is not None
        with suppress(ValueError, BrokenPipeError):
            self.process.stdin.write(f"{json.dumps(self._orders)}\n".encode())
            self.process.stdin.flush()
            # A library may have printed something first.
            lines = (line for line in self.process.stdout if line.startswith(b'{"e'))
            self._answer = json.loads(next(lines, b"{}"))

    @property
    def address(self) -> Address:
        if "error" in self._answer:
            raise getattr(errors, self._answer["kind"], BusError)(self._answer["error"])
        if "endpoint" not in self._answer:
            raise BusError(
                f'node "{self.name}" died or hung while it opened its radio at {self.uri}. '
                "Run `testbed mute`, then `testbed doctor`."
            )
        return Address(self._answer["endpoint"], self._keys)

    def rescue(self) -> None:
        """Ends the process first, so that it cannot wake up and transmit."""
        self.process.kill()
        # A `usb:` address stays taken until the process has really gone.
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(_DYING_S)
        self._silence()


@contextmanager
def local_nodes(bench: Bench, uris: Mapping[str, str]) -> Iterator[list[LocalNode]]:
    nodes: list[LocalNode] = []
    try:
        greetings = Together()
        for name, uri in uris.items():
            nodes.append(LocalNode(bench, bench.radio(name), uri))
            greetings.start(name, nodes[-1].greet)
        greetings.finish(_START_S + bench.bus.deadline_s + len(nodes))
        yield nodes
    finally:
        _stop(nodes)


def _stop(nodes: list[LocalNode]) -> None:
    for node in nodes:
        node.process.terminate()
    end = time.monotonic() + _STOP_S
    try:
        for node in nodes:
            with suppress(subprocess.TimeoutExpired):
                node.process.wait(max(end - time.monotonic(), 0))
    finally:
        for node in nodes:
            node.process.kill()
            with suppress(BrokenPipeError), node.process:  # closes the pipes, and waits
                pass


def _python_path() -> str:
    """The child has to import this very package, installed or not."""
    here = str(Path(errors.__file__).parents[1])
    return os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), here]))
