"""A bench of real processes on loopback: the emulator, one `testbed node`, and keys.

Station "a" and user "a2" get their nodes from the run. User "a1" has an endpoint.
"""

import json
import os
import random
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from testbed.bus.keys import make_keys

NAMES = ("a", "a1", "a2")
_QUIETEST_DB = -89.75
_BENCH = """
name = "loopback-{port}"
rf = {{ connection = "radiating", max_power_dbm = -10 }}
experiment = {{ target_db = -3, rounds = 10000, symbols = 8192, pilot_symbols = 4096 }}
recording = {{ captures = "none" }}
bus = {{ keys = "keys", deadline_s = {deadline_s} }}

[[cells]]
name = "a"
station = {{ board = "pluto-2r2t", uri = "{0}", position_m = [0, 0] }}
users = [
  {{ board = "pluto", uri = "{1}", position_m = [1, 2], endpoint = "{port}" }},
  {{ board = "pluto", uri = "{2}", position_m = [2, -1] }},
]
"""


class LoopbackBench(ExitStack):
    def __init__(self, folder: Path, deadline_s: float) -> None:
        super().__init__()
        self.folder, self.deadline_s, self.file = folder, deadline_s, folder / "bench.toml"
        self._port = _free_ports(len(NAMES) + 1)
        self.uris = {name: f"ip:127.0.0.1:{self._port + n}" for n, name in enumerate(NAMES, 1)}
        self.file.write_text(
            _BENCH.format(*self.uris.values(), port=self._port, deadline_s=deadline_s)
        )
        make_keys(folder / "keys")
        self.emulator = self.node = None
        self._contexts = {}
        self.callback(self._contexts.clear)

    def start(self, *arguments: object, log: str) -> subprocess.Popen:
        with (self.folder / f"{log}.log").open("w") as errors:
            command = [sys.executable, "-m", "testbed", *map(str, arguments)]
            process = subprocess.Popen(
                command, cwd=self.folder, stdout=subprocess.PIPE, stderr=errors, text=True
            )
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text()

    def revive(self) -> None:
        """Starts the emulator and the node, unless they are running."""
        if self.emulator is None or self.emulator.poll() is not None:
            self._contexts.clear()
            self.emulator = self.start(
                "emulate", self.file, "--json", "--port", self._port + 1, log="emulator"
            )
            assert "radios" in json.loads(self.emulator.stdout.readline()), self.log("emulator")
        if self.node is None or self.node.poll() is not None:
            self.node = self.start("node", self.file, "a1", "--json", log="node")
            assert "endpoint" in json.loads(self.node.stdout.readline()), self.log("node")

    def loud(self) -> set[str]:
        """The radios with an open attenuator, as a libiio client of our own reads them."""
        import iio

        loud = set()
        for name, uri in self.uris.items():
            if name not in self._contexts:
                self._contexts[name] = iio.Context(uri)
            phy = self._contexts[name].find_device("ad9361-phy")
            for channel in ("voltage0", "voltage1")[: 1 + (name == "a")]:
                gain = phy.find_channel(channel, True).attrs["hardwaregain"].value
                if float(gain.split()[0]) > _QUIETEST_DB:
                    loud.add(name)
        return loud


def local_nodes(pid: int) -> dict[str, int]:
    """The node processes that this controller has started."""
    command = ["ps", "-ww", "-A", "-o", "ppid=", "-o", "pid=", "-o", "args="]
    rows = [line.split() for line in subprocess.check_output(command, text=True).splitlines()]
    return {r[-1]: int(r[1]) for r in rows if int(r[0]) == pid and "testbed.node.processes" in r}


def alive(pid: int) -> bool:
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, check=False)
    return state.stdout.strip()[:1] not in (b"", b"Z")


def thaw(pid: int) -> None:
    with suppress(ProcessLookupError):
        os.kill(pid, signal.SIGCONT)


def _free_ports(count: int) -> int:
    """The first of a row, below those that the system hands out by itself."""
    while True:
        first = random.SystemRandom().randrange(20000, 32000)
        with suppress(OSError), ExitStack() as stack:
            for port in range(first, first + count):
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
            return first
