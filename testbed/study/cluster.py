"""Running tasks on a Dask cluster that someone else started."""

import functools
import logging
import re
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from importlib import metadata
from typing import Any

from testbed.errors import BusError, InputError
from testbed.study.pool import ATTEMPTS, Answer, Lost, Progress, Task

_VERSION = metadata.version("comp-testbed")
_TASKS_PER_THREAD = 4
_ADDRESS = re.compile(r"(?:(?:tcp|tls|wss?)://)?(?:[\w.-]+|\[[0-9a-fA-F:.]+\]):(\d{1,5})", re.ASCII)


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """Yield a client of the scheduler at `address`. Dask's settings give its timeouts and TLS."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask, which is not installed. Run `pip install "
            "'comp-testbed[cluster]'`, or leave --scheduler out to use this host's cores."
        ) from None
    # Given a malformed address, Dask's client hangs for a minute while it closes.
    if not (match := _ADDRESS.fullmatch(address)) or not 0 < int(match[1]) < 65536:
        raise InputError(
            f"--scheduler {address}: give tcp://HOST:PORT, as the scheduler prints it."
        )
    # Dask logs a traceback for each failure that this module reports in one line.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    dask: Any = distributed
    try:
        secure = address.startswith(("tls:", "wss:"))
        if secure and dask.Security().get_connection_args("client")["ssl_context"] is None:
            raise ValueError("it needs certificates, and distributed.comm.tls names none")
        client = dask.Client(address, set_as_default=False)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"--scheduler {address}: {error}. Check Dask's settings.") from None
    except OSError as error:
        raise BusError(
            f"no Dask scheduler answers at {address} ({error}). Start `dask scheduler` there, "
            "and give the address that it prints."
        ) from None
    with client:
        yield client


def on_cluster(
    function: Callable[[Task], Answer], tasks: Sequence[Task], client: Any, say: Progress
) -> Generator[tuple[int, Answer | Lost], None, None]:
    """Yield each task's index and answer as it completes."""
    import distributed

    dask: Any = distributed
    waiting, deaths = deque(range(len(tasks))), Counter[int]()
    running: dict[Any, int] = {}
    finished = dask.as_completed(loop=client.loop)
    address = client.scheduler.address
    try:
        if not client.nthreads():
            say(f"Waiting for a worker to join {address}")
        while waiting or running:
            # Each task carries its channel, so only a few are sent for each present worker.
            room = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1)
            while waiting and len(running) < room:
                index = waiting.popleft()
                future = client.submit(_call, _VERSION, function, tasks[index], pure=False)
                running[future] = index
                finished.add(future)
            for future in finished.next_batch():
                index = running.pop(future)
                try:
                    answer = future.result()
                except dask.KilledWorker:
                    # Dask blames every task that a dying worker held.
                    deaths[index] += 1
                    if deaths[index] < ATTEMPTS:
                        waiting.append(index)
                        continue
                    answer = Lost()
                yield index, answer
    except (OSError, CancelledError, dask.client.ClosedClientError):
        raise BusError(f"the Dask scheduler at {address} was lost. Start it again.") from None
    except (ImportError, AttributeError, RuntimeError) as error:
        raise BusError(
            f"the cluster at {address} cannot run this testbed ({error}). Install comp-testbed "
            f"{_VERSION} for the scheduler and every worker."
        ) from None


def _call(version: str, function: Callable[[Task], Answer], task: Task) -> Answer:
    if version != _VERSION:
        raise ImportError(f"a worker has version {_VERSION}")
    _use_one_thread()
    return function(task)


@functools.cache
def _use_one_thread() -> None:
    """Limit BLAS to one thread, since more change the order of sums and so the last digits."""
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
