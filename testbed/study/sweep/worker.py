"""A worker of the local pool: answers its parent's tasks, and ends when its parent does."""

import os
import pickle
import queue
import sys
import threading
from contextlib import suppress
from typing import BinaryIO


def _listen(pipe: BinaryIO, requests: queue.SimpleQueue[bytes]) -> None:
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            requests.put(pickle.load(pipe))
    os._exit(0)


def _main() -> None:
    # A researcher's solver may print or read: keep it off the pipes.
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(incoming, requests), daemon=True).start()
    while True:
        function, task = pickle.loads(requests.get())
        try:
            answer = function(task)
        except Exception as error:
            answer = error
        sys.stdout.flush()
        try:
            pickle.dump(answer, outgoing)
            outgoing.flush()
        except BrokenPipeError:
            os._exit(0)


if __name__ == "__main__":
    _main()
