"""A node's socket and its lease.

The lease is the holder's connection. ZeroMQ's own heartbeats watch it, outside Python, so a
controller that is computing keeps it and one that is dead, frozen or cut off does not.

The thread that reads a request also does it, which saves two hand-overs. While it is with the
radio, a guard thread minds the socket, so that a mute never waits for a capture.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import zmq

from testbed.bus import messages as m
from testbed.bus.node import Node
from testbed.bus.sockets import TICK_S, Socket, receive, send
from testbed.bus.wire import Reply, Request, WireError, decode, encode
from testbed.errors import Error, InputError

_BEAT_S = 0.15
_RETRY_RADIO_S = 2.0
_MAX_WAITING = 64
_log = logging.getLogger("testbed.node")


@dataclass
class _Lease:
    peer: bytes
    holder: str
    last_id: int = -1
    last_reply: list[bytes] | None = None


@dataclass(frozen=True)
class _Job:
    request: Request
    peer: bytes | None = None  # who waits for the reply
    id: int = 0
    lease: _Lease | None = None  # which it needs


class Server:
    """`silence` mutes the radio over a connection of its own, whatever the node is doing."""

    def __init__(self, node: Node, socket: Socket, silence: Callable[[], None] | None) -> None:
        self._node, self._socket, self._silence = node, socket, silence
        self._turn = threading.Lock()  # at the socket, the lease and the jobs
        self._lease: _Lease | None = None
        self._jobs: deque[_Job] = deque()
        self._outbox: deque[list[bytes]] = deque()
        self._busy_since: float | None = None
        self._cutting_in = threading.Lock()
        self._beat_at = self._retry_at = 0.0
        self._stopping = False

    def stop(self) -> None:
        """Safe from any thread, and from a signal handler."""
        self._stopping = True

    def serve(self) -> None:
        """Until `stop`, or the end of the socket's context. The radio is muted on every exit."""
        finished = threading.Event()
        guard = threading.Thread(target=self._guard, args=(finished,), daemon=True)
        if self._silence is not None:
            guard.start()
        try:
            while not self._stopping:
                with self._turn:
                    self._tend(wait=not self._jobs)
                    job = self._jobs.popleft() if self._jobs else self._chore()
                    self._busy_since = None if job is None else time.monotonic()
                if job is not None:
                    self._work(job)
        except zmq.ContextTerminated:
            pass
        finally:
            finished.set()
            with self._turn:
                self._socket.close()
            self._node.close()

    def _guard(self, finished: threading.Event) -> None:
        while not finished.wait(TICK_S):
            if self._busy_since is not None and self._turn.acquire(blocking=False):
                try:
                    if self._stopping:
                        self._cut_in(None)
                    for _ in range(_MAX_WAITING):
                        if finished.is_set() or not self._tend(wait=False):
                            break
                finally:
                    self._turn.release()

    def _tend(self, *, wait: bool) -> bool:
        """Sends what is due, and takes in one request if there is any."""
        while self._outbox:
            self._send(self._outbox.popleft())
        if self._silence is not None and time.monotonic() >= self._beat_at:
            self._beat()
        frames = receive(self._socket, wait=wait and not self._jobs)
        if frames is None:
            return False
        peer = frames[0]
        try:
            request, id = decode(frames[1:])
            if not isinstance(request, Request):
                raise WireError(f'"{request.kind}" is a reply, not a request.', id)
        except WireError as error:
            self._send([peer, *encode(m.Refused(cause="request", text=str(error)), error.id)])
        else:
            if (reply := self._admit(peer, id, request)) is not None:
                self._send([peer, *encode(reply, id)])
        return True

    def _admit(self, peer: bytes, id: int, request: Request) -> Reply | None:
        """Answers at once, or leaves a job."""
        kind = type(request)
        if kind is m.Status:
            return self._state()
        if len(self._jobs) >= _MAX_WAITING and kind is not m.Mute:
            return m.Refused(cause="request", text="too many requests are waiting.")
        if isinstance(request, m.Mute):
            if self._lease is not None and self._lease.peer != peer:
                self._end_lease(f"it was muted by {request.sender}.")
            job = _Job(request, peer, id)
            waiting = [j for j in self._jobs if j.lease is None][:_MAX_WAITING]
            self._jobs = deque([*waiting, job])
            self._cut_in(job)
            return None
        if isinstance(request, m.Acquire):
            if request.name != self._node.name:
                text = f'this is node "{self._node.name}". Check the endpoints in the bench file.'
                return m.Refused(cause="request", text=text)
            if self._lease is not None and self._lease.peer != peer:
                self._beat()
            if self._lease is None:
                self._lease = _Lease(peer, request.sender)
                _log.info("leased to %s", request.sender)
        lease = self._lease
        if lease is None or lease.peer != peer:
            return self._no_lease()
        if id < lease.last_id:
            return m.Refused(cause="request", text=f"request {id} is stale.")
        if id > lease.last_id:
            lease.last_id, lease.last_reply = id, None
            if kind is m.Release:
                _log.info("released by %s", lease.holder)
                self._lease = None
                self._cut_in(None)
            self._jobs.append(_Job(request, peer, id, self._lease))
        elif lease.last_reply is not None:
            self._send(lease.last_reply)
        return None

    def _work(self, job: _Job) -> None:
        broken, reply = False, None
        try:
            if job.lease is None or job.lease is self._lease:
                reply = self._node.handlers[type(job.request)](job.request)
        except InputError as error:
            reply = m.Refused(cause="request", text=str(error))
        except Exception as error:  # whatever went wrong, the node has to mute and live on
            broken, text = True, str(error) if isinstance(error, Error) else f"failed: {error!r}"
            reply = m.Refused(cause="radio", text=text)
            _log.log(logging.WARNING if job.peer else logging.DEBUG, "%s", text)
        if reply is None or (job.lease is not None and job.lease is not self._lease):
            reply = self._no_lease()
        if job.peer is not None:
            frames = [job.peer, *encode(reply, job.id)]
            with self._turn:
                if job.lease is not None and job.lease.last_id == job.id:
                    job.lease.last_reply = frames
                self._busy_since = self._busy_since if broken else None
                self._send(frames)
        if broken:
            self._node.abandon()

    def _chore(self) -> _Job | None:
        """A radio that comes back may be transmitting, as some do from power-up."""
        if not self._node.radio_lost or time.monotonic() < self._retry_at:
            return None
        self._retry_at = time.monotonic() + _RETRY_RADIO_S
        self._jobs.append(_Job(m.Release()))
        return _Job(m.Mute(sender="the node itself"))

    def _beat(self) -> None:
        self._beat_at = time.monotonic() + _BEAT_S
        if self._lease is not None and not self._send(
            [self._lease.peer, *encode(self._state(), 0)]
        ):
            self._end_lease(f"its controller, {self._lease.holder}, went silent.")
            self._cut_in(None)

    def _end_lease(self, why: str) -> None:
        assert self._lease is not None
        _log.warning("muting: %s", why)
        self._send([self._lease.peer, *encode(m.Refused(cause="lease", text=why), 0)])
        self._lease = None
        self._jobs.appendleft(_Job(m.Release()))

    def _cut_in(self, job: _Job | None) -> None:
        """Mutes past a busy radio. The node mutes again when its turn comes."""
        silence = self._silence
        if silence is None or self._busy_since is None or not self._cutting_in.acquire(False):
            return

        def mute() -> None:
            try:
                with suppress(Error):
                    silence()
                    if job is not None and job.peer is not None:
                        self._outbox.append([job.peer, *encode(m.Done(), job.id)])
            finally:
                self._cutting_in.release()

        threading.Thread(target=mute, daemon=True).start()

    def _state(self) -> m.State:
        node, since = self._node, self._busy_since
        return m.State(
            name=node.name,
            state=node.state,
            number=node.number,
            holder=None if self._lease is None else self._lease.holder,
            busy_s=0.0 if since is None else time.monotonic() - since,
        )

    def _no_lease(self) -> Reply:
        if self._lease is not None:
            text = f"it is held by {self._lease.holder}. Wait for that run, or end it with "
            return m.Refused(cause="lease", text=text + "`testbed mute`.")
        return m.Refused(
            cause="lease",
            text="this controller holds no lease: the node restarted, was muted or lost the "
            "connection. Configure it and sound again, as `--resume` does.",
        )

    def _send(self, frames: list[bytes]) -> bool:
        """False if the peer has gone. One that does not read its replies loses them."""
        try:
            send(self._socket, frames)
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EHOSTUNREACH, zmq.EAGAIN):
                raise
            return error.errno == zmq.EAGAIN
        return True
