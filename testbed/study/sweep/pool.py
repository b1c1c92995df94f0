"""Worker processes on this host. Each has its own pipes, so a death costs only its own task."""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from testbed.errors import InputError

ATTEMPTS = 3
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
Task = TypeVar("Task")
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Lost:
    """In place of the answer to a task that no worker survived."""

    message: str = (
        f"its worker died {ATTEMPTS} times, perhaps for lack of memory. Try fewer workers."
    )


def worker_count(asked: int | None) -> int:
    """By default, one for each core that this process may use."""
    if asked is not None and asked < 1:
        raise InputError(f"--workers {asked}: give 1 or more.")
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return asked or usable or 1


def on_local_workers(
    function: Callable[[Task], Answer], tasks: Sequence[Task], workers: int
) -> Generator[tuple[int, Answer | Lost], None, None]:
    """Yields each task's index and answer as it completes. Closing it ends the workers."""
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
        request = pickle.dumps((function, task))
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
        self._closed = True
        self._end()

    def _running(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise EOFError("the pool is closed")
            # In a group of its own, so that Ctrl-C reaches the command alone.
            self._process = self._process or subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**os.environ, **_ONE_THREAD, "PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
            return self._process

    def _end(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process is not None:
            process.kill()
            with suppress(OSError), process:
                pass
