"""The emulator in a process of its own, where its work does not hold up the drivers."""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from testbed.bench.load import dump_bench, parse_bench
from testbed.bench.schema import Bench
from testbed.errors import Error, InputError, RadioError

_WATCH_S = 0.2


@dataclass(frozen=True)
class RunningEmulator:
    """An emulator that is serving, with each radio's URI by name."""

    uris: dict[str, str]


@contextmanager
def start_emulator(bench: Bench) -> Iterator[RunningEmulator]:
    """Run an emulator until the block or this process ends, clear of the terminal's signals."""
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={"OPENBLAS_NUM_THREADS": "1", **os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
        process_group=0 if os.name == "posix" else None,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    assert process.stdin and process.stdout
    try:
        request = {"bench": dump_bench(bench), "parent": os.getpid()}
        with suppress(BrokenPipeError):
            process.stdin.write(json.dumps(request).encode() + b"\n")
            process.stdin.flush()
        reply = json.loads(process.stdout.readline() or "{}")
        if "uris" not in reply:
            kind = InputError if reply.get("bad_input") else RadioError
            raise kind(reply.get("error", "the emulator did not start. See its message above."))
        yield RunningEmulator(reply["uris"])
    finally:
        process.kill()
        process.wait()
        process.stdout.close()
        with suppress(BrokenPipeError):
            process.stdin.close()


def _main() -> None:
    from testbed.sim.iiod.emulator import Emulator
    from testbed.sim.iiod.server import serve

    if not (line := sys.stdin.readline()).endswith("\n"):
        return
    request = json.loads(line)
    try:
        with serve(Emulator(parse_bench(request["bench"], "the bench", check=False))) as uris:
            print(json.dumps({"uris": uris}), flush=True)
            # The pipe closes when the parent dies, unless a fork of the parent still holds it.
            pipe = threading.Thread(target=os.read, args=(0, 1), daemon=True)
            pipe.start()
            while pipe.is_alive() and (os.name != "posix" or os.getppid() == request["parent"]):
                pipe.join(_WATCH_S)
    except Error as error:
        print(json.dumps({"error": str(error), "bad_input": isinstance(error, InputError)}))


if __name__ == "__main__":
    with suppress(BrokenPipeError):
        _main()
