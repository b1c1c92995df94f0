"""A node's server: who holds the lease, which requests reach the radio, and the threads for them.

The lease is the holder's connection. ZeroMQ's own heartbeats watch it, outside Python, so a
controller that is computing keeps it, and one that is dead, frozen or cut off does not.

The thread that reads a request also carries it out, which saves two thread switches. While that
thread is busy with the radio, a watchdog polls the socket, so a mute never waits for a capture.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import zmq

from testbed.bus import messages as m
from testbed.bus.sockets import TICK_S, Socket, receive, send
from testbed.bus.wire import Reply, Request, WireError, decode, encode
from testbed.errors import Error, InputError
from testbed.node.node import Node

_MAX_WAITING = 64
_HEARTBEAT_S = 0.15
_RETRY_RADIO_S = 1.0
_log = logging.getLogger("testbed.node")


@dataclass
class _Lease:
    peer: bytes
    holder: str
    last_id: int = -1
    last_reply: list[bytes] | None = None


class Job(NamedTuple):
    """A request that waits for the radio."""

    request: Request
    peer: bytes | None = None  # the client that waits for the reply, if any does
    id: int = 0
    lease: _Lease | None = None  # the lease that the job needs, if it needs one


class LeaseManager:
    """A node's socket, lease and job queue, for one thread at a time.

    `on_mute` is called when the radio has to fall silent.
    """

    def __init__(
        self, node: Node, socket: Socket, on_mute: Callable[[], None], *, heartbeats: bool
    ) -> None:
        self.jobs: deque[Job] = deque()
        self.busy_since: float | None = None
        self._node, self._socket, self._on_mute = node, socket, on_mute
        self._lease: _Lease | None = None
        self._heartbeat_at = 0.0 if heartbeats else float("inf")

    @property
    def leased(self) -> bool:
        """Whether a controller holds the lease."""
        return self._lease is not None

    def poll(self, *, wait: bool) -> bool:
        """Check the lease, and take in one request. Return whether a request was waiting."""
        if time.monotonic() >= self._heartbeat_at:
            self._heartbeat_at = time.monotonic() + _HEARTBEAT_S
            self._heartbeat()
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
        """Return whether a job needs no lease, or its lease still stands."""
        return job.lease is None or job.lease is self._lease

    def answer(self, job: Job, reply: Reply | None) -> None:
        """Send a job's reply. If its lease ended meanwhile, the result is void: send a refusal."""
        if job.peer is None:
            return
        if reply is None or not self.allows(job):
            reply = self._no_lease()
        frames = [job.peer, *encode(reply, job.id)]
        if job.lease is not None and job.lease.last_id == job.id:
            job.lease.last_reply = frames
        self._send(frames)

    def confirm_muted(self) -> None:
        """Answer the waiting mutes and releases, once a forced mute has silenced the radio."""
        for job in self.jobs:
            if job.lease is None:
                self.answer(job, m.Done())

    def _admit(self, peer: bytes, id: int, request: Request) -> Reply | None:
        """Return an immediate reply, or queue a job."""
        if isinstance(request, m.Status):
            return self._state()
        if isinstance(request, m.Mute):
            if self._lease is not None and self._lease.peer != peer:
                self._end_lease(f"it was muted by {request.sender}.")
            self._prioritise(Job(request, peer, id))
            return None
        if len(self.jobs) >= _MAX_WAITING:
            return m.Refused(cause="request", text="too many requests are waiting.")
        if isinstance(request, m.Acquire) and (refusal := self._grant(peer, request)) is not None:
            return refusal
        lease = self._lease
        if lease is None or lease.peer != peer:
            return self._no_lease()
        if id < lease.last_id:
            return m.Refused(cause="request", text=f"request {id} is stale.")
        if id > lease.last_id:
            lease.last_id, lease.last_reply = id, None
            if isinstance(request, m.Release):
                _log.info("released by %s", lease.holder)
                self._lease = None
                self._prioritise(Job(request, peer, id))
            else:
                self.jobs.append(Job(request, peer, id, lease))
        elif lease.last_reply is not None:
            self._send(lease.last_reply)
        return None

    def _grant(self, peer: bytes, request: m.Acquire) -> Reply | None:
        if request.name != self._node.name:
            text = f'this is node "{self._node.name}". Check the endpoints in the bench file.'
            return m.Refused(cause="request", text=text)
        if self._lease is not None and self._lease.peer != peer:
            self._heartbeat()  # the holder may have gone a moment ago
        if self._lease is None:
            self._lease = _Lease(peer, request.sender)
            _log.info("leased to %s", request.sender)
        return None

    def _prioritise(self, job: Job) -> None:
        """Queue a mute, and drop the waiting work that could switch the transmitter back on."""
        waiting, self.jobs = self.jobs, deque()
        for other in waiting:
            if other.lease is not None:
                self.answer(other, m.Refused(cause="request", text="a mute came first."))
            elif other.peer is None or len(self.jobs) < _MAX_WAITING:
                self.jobs.append(other)
        self.jobs.append(job)
        self._on_mute()

    def _heartbeat(self) -> None:
        """Send the holder our state: only by sending does a ROUTER socket learn that it left."""
        lease = self._lease
        if lease is not None and not self._send([lease.peer, *encode(self._state(), 0)]):
            self._end_lease(f"its controller, {lease.holder}, has gone or is silent.")

    def _end_lease(self, why: str) -> None:
        assert self._lease is not None
        _log.info("muting: %s", why)
        self._send([self._lease.peer, *encode(m.Refused(cause="lease", text=why), 0)])
        self._lease = None
        self._prioritise(Job(m.Release()))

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
        """Send frames, and return False if the peer has gone. A full queue drops the message."""
        try:
            send(self._socket, frames)
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EHOSTUNREACH, zmq.EAGAIN):
                raise
            return error.errno == zmq.EAGAIN
        return True


class Server:
    """A node's request loop and its watchdog.

    `mute_directly` mutes the radio over a connection of its own, whatever the node is doing. A node
    in its controller's process has no such function and no watchdog, since the two die together.
    """

    def __init__(
        self, node: Node, socket: Socket, mute_directly: Callable[[], None] | None
    ) -> None:
        self._node, self._socket, self._mute_directly = node, socket, mute_directly
        self._leases = LeaseManager(node, socket, self._force_mute, heartbeats=bool(mute_directly))
        self._socket_lock = threading.Lock()  # guards the lease manager too
        self._forcing_mute = threading.Lock()
        self._was_forced = False
        self._muted_during: float | None = None  # the start of the job that a forced mute overtook
        self._retry_at = 0.0
        self._stopping = False

    @property
    def idle(self) -> bool:
        """Whether no controller holds the lease."""
        return not self._leases.leased

    def stop(self) -> None:
        """Make `serve` return. Safe from any thread, and from a signal handler."""
        self._stopping = True

    def serve(self, probe: Callable[[], object] | None = None) -> None:
        """Serve until `stop`, or until the context ends. The radio is muted on every exit.

        A lost radio is tried every second and muted when it is back, since some transmit as soon as
        they power up. Between leases, `probe` is called as often, and raises if the radio is away.
        """
        leases, finished = self._leases, threading.Event()
        watchdog = threading.Thread(target=self._watchdog, args=(finished,), daemon=True)
        if self._mute_directly is not None:
            watchdog.start()
        try:
            while not self._stopping:
                with self._socket_lock:
                    leases.poll(wait=True)
                    due = not leases.jobs and time.monotonic() >= self._retry_at
                    if due and self._node.radio_lost:
                        leases.jobs.append(Job(m.Release()))
                    job = leases.jobs.popleft() if leases.jobs else None
                    due_probe = probe if due and self.idle else None
                    leases.busy_since = time.monotonic() if job or due_probe else None
                if job is not None:
                    self._work(job)
                elif due_probe is not None:
                    self._probe_radio(due_probe)
        except zmq.ContextTerminated:
            pass
        finally:
            finished.set()
            with self._socket_lock:
                self._socket.close()
            self._node.close()

    def _work(self, job: Job) -> None:
        radio_failed = False
        reply: Reply | None = None
        if job.lease is not None:
            # A forced mute that is still on its way would silence what this job switches on.
            with self._forcing_mute:
                if self._was_forced:
                    self._was_forced = False
                    self._node.abandon()
        try:
            if self._leases.allows(job):
                reply = self._node.handlers.get(type(job.request), _unknown)(job.request)
        except InputError as error:
            reply = m.Refused(cause="request", text=str(error))
        except Exception as error:  # Whatever went wrong, the node has to mute and go on serving.
            radio_failed = True
            text = str(error) if isinstance(error, Error) else f"failed: {error!r}"
            reply = m.Refused(cause="radio", text=text)
            _log.log(logging.INFO if job.peer else logging.DEBUG, "%s", text)
        with self._socket_lock:
            self._leases.answer(job, reply)
            if not radio_failed:
                self._leases.busy_since = None
        if radio_failed:
            self._node.abandon()
            self._leases.busy_since = None
        if job.peer is None:
            self._retry_at = time.monotonic() + _RETRY_RADIO_S

    def _probe_radio(self, probe: Callable[[], object]) -> None:
        try:
            probe()
        except Error as error:
            _log.debug("%s", error)
            self._node.abandon()
            self._node.radio_lost = True
        self._leases.busy_since = None
        self._retry_at = time.monotonic() + _RETRY_RADIO_S

    def _watchdog(self, finished: threading.Event) -> None:
        leases = self._leases
        while not finished.wait(TICK_S):
            if leases.busy_since is None or not self._socket_lock.acquire(blocking=False):
                continue
            try:
                if finished.is_set():
                    return
                if self._stopping:
                    self._force_mute()
                if self._muted_during is not None and self._muted_during == leases.busy_since:
                    self._muted_during = None
                    leases.confirm_muted()
                for _ in range(_MAX_WAITING):
                    if not leases.poll(wait=False):
                        break
            finally:
                self._socket_lock.release()

    def _force_mute(self) -> None:
        """Mute the radio directly if its job goes on. The node mutes again when that job ends."""
        mute_directly, since = self._mute_directly, self._leases.busy_since
        if mute_directly is None or since is None or not self._forcing_mute.acquire(blocking=False):
            return

        def mute() -> None:
            try:
                time.sleep(TICK_S)
                if self._leases.busy_since == since:
                    self._was_forced = True
                    with suppress(Error):
                        mute_directly()
                        self._muted_during = since
            finally:
                self._forcing_mute.release()

        threading.Thread(target=mute, daemon=True).start()


def _unknown(request: Request) -> Reply:
    raise InputError(f'this node does not do "{request.kind}".')
