"""A node's threads.

The thread that reads a request also does it, which saves two hand-overs. While that thread is
with the radio, a guard minds the socket, so that a mute never waits for a capture.
"""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import zmq

from testbed.bus import messages as m
from testbed.bus.sockets import TICK_S, Socket
from testbed.bus.wire import Reply, Request
from testbed.errors import Error, InputError
from testbed.node.lease import MAX_WAITING, Desk, Job
from testbed.node.node import Node

_RETRY_RADIO_S = 1.0
_log = logging.getLogger("testbed.node")


class Server:
    """`silence` mutes the radio over a connection of its own, whatever the node is doing.

    A node in its controller's process has none, and needs no guard: they die together.
    """

    def __init__(self, node: Node, socket: Socket, silence: Callable[[], None] | None) -> None:
        self._node, self._socket, self._silence = node, socket, silence
        self._desk = Desk(node, socket, self._cut_in, beats=silence is not None)
        self._turn = threading.Lock()  # at the desk
        self._cutting_in = threading.Lock()
        self._was_cut = False
        self._silenced_during: float | None = None  # the start of the job that was cut
        self._retry_at = 0.0
        self._stopping = False

    def stop(self) -> None:
        """Safe from any thread, and from a signal handler."""
        self._stopping = True

    def serve(self) -> None:
        """Until `stop`, or the end of the socket's context. The radio is muted on every exit."""
        desk, finished = self._desk, threading.Event()
        guard = threading.Thread(target=self._guard, args=(finished,), daemon=True)
        if self._silence is not None:
            guard.start()
        try:
            while not self._stopping:
                with self._turn:
                    desk.tend(wait=True)
                    self._look_for_radio()
                    job = desk.jobs.popleft() if desk.jobs else None
                    desk.busy_since = None if job is None else time.monotonic()
                if job is not None:
                    self._work(job)
        except zmq.ContextTerminated:
            pass
        finally:
            finished.set()
            with self._turn:
                self._socket.close()
            self._node.close()

    def _work(self, job: Job) -> None:
        broken = False
        reply: Reply | None = None
        if job.lease is not None:
            # A cut that is still on its way would silence what this job switches on.
            with self._cutting_in:
                if self._was_cut:
                    self._was_cut = False
                    self._node.abandon()
        try:
            if self._desk.allows(job):
                reply = self._node.handlers.get(type(job.request), _unknown)(job.request)
        except InputError as error:
            reply = m.Refused(cause="request", text=str(error))
        except Exception as error:  # whatever went wrong, the node has to mute and live on
            broken, text = True, str(error) if isinstance(error, Error) else f"failed: {error!r}"
            reply = m.Refused(cause="radio", text=text)
            _log.log(logging.INFO if job.peer else logging.DEBUG, "%s", text)
        with self._turn:
            self._desk.answer(job, reply)
            if not broken:
                self._desk.busy_since = None
        if broken:
            self._node.abandon()
            self._desk.busy_since = None
        if job.peer is None:
            self._retry_at = time.monotonic() + _RETRY_RADIO_S

    def _look_for_radio(self) -> None:
        """A radio that comes back may be transmitting, as some do from power-up."""
        if self._node.radio_lost and not self._desk.jobs and time.monotonic() >= self._retry_at:
            self._desk.jobs += [Job(m.Mute(sender="the node itself")), Job(m.Release())]

    def _guard(self, finished: threading.Event) -> None:
        desk = self._desk
        while not finished.wait(TICK_S):
            if desk.busy_since is None or not self._turn.acquire(blocking=False):
                continue
            try:
                if finished.is_set():
                    return
                if self._stopping:
                    self._cut_in()
                if self._silenced_during is not None and self._silenced_during == desk.busy_since:
                    self._silenced_during = None
                    desk.confirm_silence()
                for _ in range(MAX_WAITING):
                    if not desk.tend(wait=False):
                        break
            finally:
                self._turn.release()

    def _cut_in(self) -> None:
        """Mutes past a radio that stays busy. The node mutes again when its turn comes."""
        silence, since = self._silence, self._desk.busy_since
        if silence is None or since is None or not self._cutting_in.acquire(blocking=False):
            return

        def mute() -> None:
            try:
                time.sleep(TICK_S)
                if self._desk.busy_since == since:
                    self._was_cut = True
                    with suppress(Error):
                        silence()
                        self._silenced_during = since
            finally:
                self._cutting_in.release()

        threading.Thread(target=mute, daemon=True).start()


def _unknown(request: Request) -> Reply:
    raise InputError(f'this node does not do "{request.kind}".')
