"""The emulator in a process of its own, where its work does not hold up the drivers."""

from collections.abc import Iterator
from contextlib import contextmanager

from testbed import _processes
from testbed.bench.load import dump_bench, parse_bench
from testbed.bench.schema import Bench
from testbed.errors import Error, RadioError


@contextmanager
def start_emulator(bench: Bench) -> Iterator[dict[str, str]]:
    """Run an emulator until the block or this process ends, and yield each radio's URI by name."""
    process = _processes.start_module(__name__, isolated=False)
    try:
        reply = _processes.send_settings(process, bench=dump_bench(bench))
        _processes.raise_if_failed(reply)
        if "uris" not in reply:
            raise RadioError("the emulator did not start. See its message above.")
        yield reply["uris"]
    finally:
        _processes.kill(process)


def _run_child() -> None:
    from testbed.sim.iiod.emulator import Emulator
    from testbed.sim.iiod.server import serve

    settings = _processes.read_settings()
    try:
        with serve(Emulator(parse_bench(settings["bench"], "the bench", check=False))) as uris:
            _processes.send_reply(uris=uris)
            _processes.wait_until_dismissed(settings["parent"])
    except Error as error:
        _processes.send_failure(error)


if __name__ == "__main__":
    _run_child()
