"""A node's socket: who holds the lease, and which requests may reach the radio.

The lease is the holder's connection. ZeroMQ's own heartbeats watch it, outside Python, so a
controller that is computing keeps it, and one that is dead, frozen or cut off does not.
"""

import logging
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import zmq

from testbed.bus import messages as m
from testbed.bus.sockets import Socket, receive, send
from testbed.bus.wire import Reply, Request, WireError, decode, encode
from testbed.node.node import Node

MAX_WAITING = 64
_BEAT_S = 0.15
_log = logging.getLogger("testbed.node")


@dataclass
class _Lease:
    peer: bytes
    holder: str
    last_id: int = -1
    last_reply: list[bytes] | None = None


class Job(NamedTuple):
    request: Request
    peer: bytes | None = None  # who waits for the reply
    id: int = 0
    lease: _Lease | None = None  # which it needs


class Desk:
    """For one thread at a time. `urgent` is called when the radio has to fall silent."""

    def __init__(
        self, node: Node, socket: Socket, urgent: Callable[[], None], *, beats: bool
    ) -> None:
        self.jobs: deque[Job] = deque()
        self.busy_since: float | None = None
        self._node, self._socket, self._urgent = node, socket, urgent
        self._lease: _Lease | None = None
        self._beat_at = 0.0 if beats else float("inf")

    def tend(self, *, wait: bool) -> bool:
        """Checks the lease, and takes in one request if there is any."""
        if time.monotonic() >= self._beat_at:
            self._beat_at = time.monotonic() + _BEAT_S
            self._beat()
        frames = receive(self._socket, wait=wait and not self.jobs, routed=True)
        if frames is None:
            return False
        reply: Reply | None
        try:
            request, id = decode(frames[1:])
            if not isinstance(request, Request):
                raise WireError(f'"{request.kind}" is a reply, not a request.', id)
        except WireError as error:
            reply, id = m.Refused(cause="request", text=str(error)), error.id
        else:
            reply = self._admit(frames[0], id, request)
        if reply is not None:
            self._send([frames[0], *encode(reply, id)])
        return True

    def allows(self, job: Job) -> bool:
        return job.lease is None or job.lease is self._lease

    def answer(self, job: Job, reply: Reply | None) -> None:
        """What was done under a lease that has since ended is not to be trusted, or sent."""
        if job.peer is None:
            return
        if reply is None or not self.allows(job):
            reply = self._no_lease()
        frames = [job.peer, *encode(reply, job.id)]
        if job.lease is not None and job.lease.last_id == job.id:
            job.lease.last_reply = frames
        self._send(frames)

    def confirm_silence(self) -> None:
        """Answers the mutes and releases that wait, since another way has silenced the radio."""
        for job in self.jobs:
            if job.lease is None:
                self.answer(job, m.Done())

    def _admit(self, peer: bytes, id: int, request: Request) -> Reply | None:
        """Answers at once, or leaves a job."""
        kind = type(request)
        if kind is m.Status:
            return self._state()
        if kind is m.Mute:
            self._mute(Job(request, peer, id))
            return None
        if len(self.jobs) >= MAX_WAITING:
            return m.Refused(cause="request", text="too many requests are waiting.")
        if kind is m.Acquire and (refusal := self._grant(peer, request)) is not None:
            return refusal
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
                self._hurry(Job(request, peer, id))
            else:
                self.jobs.append(Job(request, peer, id, lease))
        elif lease.last_reply is not None:
            self._send(lease.last_reply)
        return None

    def _grant(self, peer: bytes, request: Request) -> Reply | None:
        assert isinstance(request, m.Acquire)
        if request.name != self._node.name:
            text = f'this is node "{self._node.name}". Check the endpoints in the bench file.'
            return m.Refused(cause="request", text=text)
        if self._lease is not None and self._lease.peer != peer:
            self._beat()  # the holder may have gone a moment ago
        if self._lease is None:
            self._lease = _Lease(peer, request.sender)
            _log.info("leased to %s", request.sender)
        return None

    def _mute(self, job: Job) -> None:
        assert isinstance(job.request, m.Mute)
        if self._lease is not None and self._lease.peer != job.peer:
            self._end_lease(f"it was muted by {job.request.sender}.")
        self._hurry(job)

    def _hurry(self, job: Job) -> None:
        """Work that was waiting could switch the transmitter back on, so it is dropped."""
        waiting, self.jobs = self.jobs, deque()
        for other in waiting:
            if other.lease is not None:
                self.answer(other, m.Refused(cause="request", text="a mute came first."))
            elif other.peer is None or len(self.jobs) < MAX_WAITING:
                self.jobs.append(other)
        self.jobs.append(job)
        self._urgent()

    def _beat(self) -> None:
        """Sending is the only way that a ROUTER socket learns of a peer that has gone."""
        lease = self._lease
        if lease is not None and not self._send([lease.peer, *encode(self._state(), 0)]):
            self._end_lease(f"its controller, {lease.holder}, has gone or is silent.")

    def _end_lease(self, why: str) -> None:
        assert self._lease is not None
        _log.info("muting: %s", why)
        self._send([self._lease.peer, *encode(m.Refused(cause="lease", text=why), 0)])
        self._lease = None
        self._hurry(Job(m.Release()))

    def _state(self) -> m.State:
        node, since = self._node, self.busy_since
        return m.State(
            name=node.name,
            state=node.state,
            number=node.number,
            holder=None if self._lease is None else self._lease.holder,
            busy_s=0.0 if since is None else time.monotonic() - since,
        )

    def _no_lease(self) -> Reply:
        text = (
            "this controller holds no lease: the node restarted, was muted or lost the "
            "connection. Configure it and sound again, as `--resume` does."
        )
        if self._lease is not None:
            text = f"it is held by {self._lease.holder}. Wait, or end that run with `testbed mute`."
        return m.Refused(cause="lease", text=text)

    def _send(self, frames: list[bytes]) -> bool:
        """False if the peer has gone. One that does not read its replies loses them."""
        try:
            send(self._socket, frames)
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EHOSTUNREACH, zmq.EAGAIN):
                raise
            return error.errno == zmq.EAGAIN
        return True
