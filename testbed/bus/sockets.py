"""The options of the bus's sockets, and sending and receiving whole messages on them."""

from collections.abc import Sequence
from dataclasses import dataclass

import zmq
import zmq.backend

from testbed.bus.wire import MAX_REPLY_BYTES, MAX_REQUEST_BYTES, is_oversized

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]

TICK_S = 0.1
# A node drops a connection that has been silent for this long, and with it the lease.
LEASE_S = 1.0
_PING_MS = 200
_PROMPT_REPLY_MS = 5
# A ping queues behind whatever the kernel has buffered, which takes long on a slow network.
_BUFFER_BYTES = 2**18
# With a full receive queue libzmq stops answering pings, and can then abort. So that queue has no
# limit, and both ends read from it all the time.
_NO_LIMIT = 0
# These are plain integers, since pyzmq's flag objects cost more than sending a small frame does.
_MORE, _NOW = int(zmq.SNDMORE), int(zmq.DONTWAIT)
_HAS_MORE = int(zmq.RCVMORE)
# pyzmq's wrapper round this method is slow too, and only adds options for draft sockets.
_send = zmq.backend.Socket.send


@dataclass(frozen=True)
class ClientKeys:
    """A client's CURVE keys, as Z85 text."""

    node_public: str
    secret: str


def node_socket(context: Context, secret: str | None) -> Socket:
    """Return a node's ROUTER socket, unbound. With a secret it is a CURVE server."""
    socket = context.socket(zmq.ROUTER)
    socket.linger, socket.rcvtimeo = 0, round(TICK_S * 1e3)
    socket.router_mandatory = 1
    socket.maxmsgsize = MAX_REQUEST_BYTES
    socket.sndhwm, socket.rcvhwm = 256, _NO_LIMIT
    socket.sndbuf = _BUFFER_BYTES
    socket.heartbeat_ivl, socket.heartbeat_timeout = _PING_MS, round(LEASE_S * 1e3)
    if secret is not None:
        socket.curve_server, socket.curve_secretkey = 1, secret.encode()
        socket.zap_domain = b"testbed"
    return socket


def client_socket(context: Context, keys: ClientKeys | None, deadline_s: float) -> Socket:
    """Return a DEALER socket, unconnected, that drops a node which is frozen for `deadline_s`."""
    socket = context.socket(zmq.DEALER)
    socket.linger, socket.rcvtimeo = 0, _PROMPT_REPLY_MS
    socket.maxmsgsize = MAX_REPLY_BYTES
    socket.rcvhwm = _NO_LIMIT
    socket.heartbeat_ivl = _PING_MS
    socket.heartbeat_timeout = round(min(max(deadline_s - _PING_MS / 1e3, LEASE_S), 3600) * 1e3)
    if keys is not None:
        socket.curve_serverkey = keys.node_public.encode()
        socket.curve_secretkey = keys.secret.encode()
        socket.curve_publickey = zmq.curve_public(keys.secret.encode())
    return socket


def send(socket: Socket, frames: Sequence[bytes]) -> None:
    """Send one message without waiting, or raise zmq.Again."""
    for frame in frames[:-1]:
        _send(socket, frame, _MORE | _NOW)
    _send(socket, frames[-1], _NOW)


def receive(socket: Socket, *, wait: bool, routed: bool = False) -> list[bytes] | None:
    """Return one message, or None. `wait` lasts as long as the socket's RCVTIMEO.

    `routed` is for a node's ROUTER socket, whose first frame is the peer's name and never the last.
    An oversized request is cut short, and keeps just enough frames for `decode` to refuse it.
    """
    # The frames are copied, since freeing a zmq.Frame releases the GIL and wakes other threads.
    try:
        frames = [socket.recv(0 if wait else _NOW)]
    except zmq.Again:
        return None
    if routed:
        frames.append(socket.recv())
    while socket.get(_HAS_MORE):
        if routed and len(frames) > 2 and is_oversized(frames[1:]):
            socket.recv(copy=False)
        else:
            frames.append(socket.recv())
    return frames
