"""A handler for ZeroMQ's authentication protocol, ZAP (RFC 27), which admits clients to a node.

pyzmq's own handler needs an event loop that a plain Python on Windows does not give it.
"""

import logging
import threading
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass

import zmq
from zmq.utils import z85

from testbed.bus.sockets import Context, Socket

_ZAP_ENDPOINT = "inproc://zeromq.zap.01"
_log = logging.getLogger("testbed.node")


@dataclass(frozen=True)
class CurveAuthenticator:
    """A node's secret key, and the client keys that it admits, read anew for each connection."""

    secret: str
    allowed: Callable[[], Collection[str]]

    def guard(self, context: Context) -> None:
        """Check every connection to the context's CURVE sockets, until the context ends."""
        socket = context.socket(zmq.REP)
        socket.linger = 0
        socket.bind(_ZAP_ENDPOINT)
        threading.Thread(target=self._serve, args=(socket,), name="zap", daemon=True).start()

    def _serve(self, socket: Socket) -> None:
        with socket, suppress(zmq.ContextTerminated):
            while True:
                version, request, _, _, _, mechanism, *keys = socket.recv_multipart()
                admitted = mechanism == b"CURVE" and self._admits(z85.encode(keys[0]).decode())
                status = b"200" if admitted else b"400"
                socket.send_multipart([version, request, status, b"", b"", b""])

    def _admits(self, key: str) -> bool:
        with suppress(OSError):  # a list that cannot be read admits nobody
            if key in self.allowed():
                return True
        _log.info("refused a key that is not in the allowed list: %s", key)
        return False
