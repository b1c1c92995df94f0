"""One connection to a node, and what its end means."""

import getpass
import os
import platform
import time
import uuid
from dataclasses import dataclass
from functools import cache

import zmq
from zmq.utils.monitor import parse_monitor_message

from testbed.bus import messages as m
from testbed.bus.sockets import ClientKeys, Context, client_socket, receive
from testbed.errors import BusError, Error, RadioError

_WATCHED = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_DISCONNECTED
)


@dataclass(frozen=True)
class Address:
    endpoint: str
    keys: ClientKeys | None = None


def sender() -> str:
    """How this process introduces itself."""
    return f"{_account()} (process {os.getpid()})"


@cache
def _account() -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = "someone"
    return f"{user}@{platform.node()}"[:150]


class Link:
    def __init__(self, context: Context, name: str, address: Address, deadline_s: float) -> None:
        self.socket = client_socket(context, address.keys, deadline_s)
        self._connected = address.endpoint.startswith("inproc:")
        self._label = f'node "{name}"' + ("" if self._connected else f" at {address.endpoint}")
        self._keyed = address.keys is not None
        self._busy_s = self._heard_at = 0.0
        self.monitor = None
        if not self._connected:
            self.monitor = self.socket.get_monitor_socket(_WATCHED, f"inproc://{uuid.uuid4()}")
        self.sockets = [each for each in (self.socket, self.monitor) if each is not None]
        self.socket.ipv6 = "[" in address.endpoint
        try:
            self.socket.connect(address.endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise self.error(f"cannot be reached: {error.strerror}. Check its endpoint.") from None

    def close(self) -> None:
        """Hanging up also makes a node that is still alive mute."""
        if self.monitor is not None:
            self.socket.disable_monitor()
        for socket in self.sockets:
            socket.close(0)

    def error(self, why: str, kind: type[Error] = BusError) -> Error:
        return kind(f"{self._label} {why}")

    def note(self, state: m.State) -> None:
        self._busy_s, self._heard_at = state.busy_s, time.monotonic()

    def breakage(self) -> Error | None:
        """Why the connection ended, if it has."""
        while self.monitor is not None and (frames := receive(self.monitor, wait=False)):
            event = parse_monitor_message(frames)["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._connected = True
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                return self.error(
                    "does not allow this controller's key. Copy this host's file in "
                    "keys/allowed to the same folder on the node's host."
                )
            elif self._connected:
                return self.error("has died, frozen or been cut off. Check it and its host.")
            elif self._keyed:
                return self.error(
                    "broke off the handshake: node.key here is not its key, or it runs without "
                    "keys. Give both hosts the same keys."
                )
            else:
                return self.error(
                    "broke off the handshake: it needs a key, or it is no testbed node. "
                    "Set `keys` under [bus]; `testbed keys` makes them."
                )
        return None

    def timeout(self, kind: str, deadline_s: float) -> Error:
        why = f'did not answer "{kind}" within {deadline_s:.3g} s'
        if not self._connected:
            return self.error(f"{why}. Check that `testbed node` runs there, and the port.")
        if time.monotonic() - self._heard_at < deadline_s / 2 < self._busy_s:
            why += ": it is alive, but its radio is stuck. Check the radio and its cable"
            return self.error(f"{why}, or raise bus.deadline_s.", RadioError)
        return self.error(f"{why}. Check it and its host, or raise bus.deadline_s.")
