"""The process of a node that a run starts for itself.

Its orders, keys included, are one line on standard input, and it stops when that input ends.
It answers with one line: its endpoint, or why it has none.
"""

import json
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from testbed.bench.load import build_bench
from testbed.bus.endpoints import Endpoint
from testbed.bus.runtime import claim_radio
from testbed.errors import Error
from testbed.node.node import Node
from testbed.node.service import Door, driver_for, listening, stop_on_signals

_LAST_WAIT_S = 15.0


def main() -> None:
    line = sys.stdin.buffer.readline()
    if not line:
        return
    orders = json.loads(line)
    bench = build_bench(orders["bench"], "the controller's bench", check=False)
    spec, uri = bench.radio(orders["name"]), orders["uri"]
    door = Door(orders["secret"], lambda: [orders["allowed"]])
    try:
        open_radio, silence = driver_for(bench, spec, uri)
        node = Node(bench, spec, open_radio)
        with (
            claim_radio(spec.name, uri, orders["holder"]),
            listening(node, silence, Endpoint(), door) as (server, endpoint),
        ):
            stop_on_signals(server.stop)
            for gone in (_input_ends, lambda: _parent_ends(orders["parent"])):
                threading.Thread(target=_stop_after, args=(gone, server.stop), daemon=True).start()
            node.open()
            _say(endpoint=endpoint)
            server.serve()
    except Error as error:
        _say(error=str(error), kind=type(error).__name__)


def _say(**fields: str) -> None:
    with suppress(BrokenPipeError):
        os.write(sys.stdout.fileno(), f"{json.dumps(fields)}\n".encode())


def _input_ends() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass


def _parent_ends(pid: int) -> None:
    """A process that the controller forked may be keeping the input open."""
    while os.name != "posix" or os.getppid() == pid:
        time.sleep(0.5)


def _stop_after(gone: Callable[[], None], stop: Callable[[], None]) -> None:
    gone()
    stop()
    time.sleep(_LAST_WAIT_S)
    os._exit(1)  # the radio is stuck, and nobody is left to end this process


if __name__ == "__main__":
    main()
