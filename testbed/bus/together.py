"""Calls to several radios at once, where one that hangs must not hold up the rest."""

import threading
import time
from collections.abc import Callable

from testbed.errors import Error


class Together:
    def __init__(self) -> None:
        self._threads: list[threading.Thread] = []
        self._problems: dict[str, str] = {}

    def start(self, name: str, call: Callable[[], None]) -> None:
        def run() -> None:
            try:
                call()
                self._problems[name] = ""
            except (Error, OSError) as error:
                self._problems[name] = str(error)

        self._problems[name] = f'radio "{name}" did not answer in time.'
        # Daemons, so that a hung one cannot keep the process alive.
        self._threads.append(threading.Thread(target=run, daemon=True))
        self._threads[-1].start()

    def finish(self, wait_s: float) -> dict[str, str]:
        """What went wrong with each call: empty if nothing did."""
        end = time.monotonic() + wait_s
        for thread in self._threads:
            thread.join(max(end - time.monotonic(), 0))
        return dict(self._problems)
