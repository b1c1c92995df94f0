"""A pool of worker processes on this host, each of which runs this module.

Each has its own pipes, so a death costs only its own task, and each ends with its parent even in
the middle of a task. The executors of `concurrent.futures` and loky do neither. Pebble's workers
also outlive their parent, and import the user's script again.
"""

import itertools
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import cloudpickle

from testbed._processes import kill, start_module
from testbed.errors import InputError

ATTEMPTS = 3
_REPORT_EVERY_S = 1.0
Task = TypeVar("Task")
Answer = TypeVar("Answer")
Progress = Callable[[str], None]


@dataclass(frozen=True)
class Lost:
    """The answer to a task that no worker survived."""

    message: str = (
        f"its worker died {ATTEMPTS} times, perhaps for lack of memory. Try fewer workers."
    )


def worker_count(asked: int | None) -> int:
    """Return how many workers to start: by default, one for each core that this process may use."""
    if asked is not None and asked < 1:
        raise InputError(f"--workers {asked}: give 1 or more.")
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return asked or usable or 1


def ticker(say: Progress, total: int, things: str) -> Callable[[], None]:
    """Return a function to call as each thing is done. It reports at most once a second."""
    start_s = last_s = time.monotonic()
    counter = itertools.count(1)

    def tick() -> None:
        nonlocal last_s
        done, now_s = next(counter), time.monotonic()
        if done == total or now_s - last_s >= _REPORT_EVERY_S:
            last_s, left_s = now_s, (now_s - start_s) * (total / done - 1)
            left = f"{left_s:.0f} s" if left_s < 120 else f"{left_s / 60:.0f} min"
            # An early estimate would mostly measure how long the workers took to start.
            estimate = f", about {left} left" if min(total / 20, 50) <= done < total else ""
            say(f"{done} of {total} {things} done{estimate}")

    return tick


def on_local_workers(
    function: Callable[[Task], Answer], tasks: Sequence[Task], workers: int
) -> Generator[tuple[int, Answer | Lost], None, None]:
    """Yield each task's index and answer as it completes. Closing it ends the workers."""
    waiting: queue.SimpleQueue[int] = queue.SimpleQueue()
    done: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
    for index in range(len(tasks)):
        waiting.put(index)

    def serve(worker: _Worker) -> None:
        try:
            while True:
                index = waiting.get_nowait()
                done.put((index, worker.ask(function, tasks[index])))
        except queue.Empty:
            pass
        except Exception as error:
            done.put((-1, error))

    pool = [_Worker() for _ in range(min(workers, len(tasks)))]
    threads = [threading.Thread(target=serve, args=(worker,), daemon=True) for worker in pool]
    try:
        for thread in threads:
            thread.start()
        for _ in tasks:
            index, answer = done.get()
            if isinstance(answer, Exception):
                raise answer
            yield index, answer
    finally:
        for worker in pool:
            worker.close()


class _Worker:
    """A process that is started when it is needed, and again after it dies."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._closed = False
        self._lock = threading.Lock()

    def ask(self, function: Callable[[Any], Any], task: object) -> Any:
        """Return `function(task)`, the exception that it raised, or `Lost`."""
        try:
            # Unlike pickle, this sends a function of the user's script or notebook by value.
            request = cloudpickle.dumps((function, task))
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"your function cannot be sent to a worker process: {error}. Move it into a "
                "module, or let it hold no open file, lock or connection."
            ) from None
        for _ in range(ATTEMPTS):
            process = self._running()
            assert process.stdin and process.stdout
            try:
                pickle.dump(request, process.stdin)
                process.stdin.flush()
                return pickle.load(process.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                self._end()
        return Lost()

    def close(self) -> None:
        """Kill the process, and start no other."""
        self._closed = True
        self._end()

    def _running(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise EOFError("the pool is closed")
            self._process = self._process or start_module(__name__, isolated=False)
            return self._process

    def _end(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process is not None:
            kill(process)


def _work() -> None:
    """In a worker, answer requests until the parent has gone."""
    # A researcher's solver may print or read, so it is kept off the pipes.
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                requests.put(pickle.load(incoming))
        os._exit(0)  # the parent is gone

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            function, task = pickle.loads(requests.get())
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
    _work()
