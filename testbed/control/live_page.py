"""Starting the live page beside a run, in a process of its own so that it cannot slow the run."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from testbed._processes import start_module
from testbed.errors import BusError

_STOP_S = 5.0


@contextmanager
def live_page() -> Iterator[str]:
    """Yield the address of a page that follows this process's run."""
    with start_module("testbed.report.live", str(os.getpid())) as page:
        assert page.stdin is not None and page.stdout is not None
        try:
            if not (url := page.stdout.readline().decode().strip()):
                raise BusError(f"the live page did not start. Install again with {sys.executable}.")
            yield url
        finally:
            page.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                page.wait(_STOP_S)
            page.kill()
