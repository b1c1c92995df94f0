"""A client's connections to nodes: requests to all at once, each with a deadline."""

import getpass
import os
import platform
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cache

import zmq
from zmq.utils.monitor import parse_monitor_message

from testbed import _interrupts
from testbed.bus import messages as m
from testbed.bus.sockets import TICK_S, ClientKeys, Context, Socket, client_socket, receive, send
from testbed.bus.wire import MAX_REQUEST_BYTES, Message, Reply, Request, WireError, decode, encode
from testbed.errors import BusError, Error, RadioError

_MONITORED_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_DISCONNECTED
)
# A run's own nodes count as frozen sooner: no network lies between, and libzmq answers the pings.
_OWN_NODE_FROZEN_S = 1.5
# A tap is called for every message, with the node's name, "sent" or "received", and the frames.
Tap = Callable[[str, str, list[bytes]], None]
Answer = tuple[str, Reply | Error]


@dataclass(frozen=True)
class Address:
    """A node's endpoint, and the keys for it if it needs any."""

    endpoint: str
    keys: ClientKeys | None = None


def sender() -> str:
    """Return how this process introduces itself: user, host and process number."""
    return f"{_account()} (process {os.getpid()})"


@cache
def _account() -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = "someone"
    return f"{user}@{platform.node()}"[:150]


class _Link:
    """One connection to a node, and the diagnosis of its failures."""

    def __init__(self, context: Context, name: str, address: Address, frozen_s: float) -> None:
        self.socket = client_socket(context, address.keys, frozen_s)
        self._connected = address.endpoint.startswith("inproc:")
        self._label = f'node "{name}"' + ("" if self._connected else f" at {address.endpoint}")
        self._keyed = address.keys is not None
        self._busy_s = self._heartbeat_at = 0.0
        self.monitor = None
        if not self._connected:
            self.monitor = self.socket.get_monitor_socket(
                _MONITORED_EVENTS, f"inproc://{uuid.uuid4()}"
            )
        self.sockets = [each for each in (self.socket, self.monitor) if each is not None]
        self.socket.ipv6 = "[" in address.endpoint
        try:
            self.socket.connect(address.endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise self.error(f"cannot be reached: {error.strerror}. Check its endpoint.") from None

    def close(self) -> None:
        """Hang up, which also makes a node that is still alive mute."""
        if self.monitor is not None:
            self.socket.disable_monitor()
        for socket in self.sockets:
            socket.close(0)

    def error(self, why: str, kind: type[Error] = BusError) -> Error:
        return kind(f"{self._label} {why}")

    def note_state(self, state: m.State) -> None:
        self._busy_s, self._heartbeat_at = state.busy_s, time.monotonic()

    def disconnection(self) -> Error | None:
        """Return why the connection ended, if it has."""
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
        alive = time.monotonic() - self._heartbeat_at < deadline_s / 2
        if alive and self._busy_s > deadline_s / 2:
            why += ": it is alive, but its radio is stuck. Check the radio and its cable"
            return self.error(f"{why}, or raise bus.deadline_s.", RadioError)
        return self.error(f"{why}. Check it and its host, or raise bus.deadline_s.")


class Links:
    """The connections to several nodes, for one thread at a time. `lost` says why each broke.

    A node is lost once it has been frozen for `deadline_s`, or sooner if it is one of `own`.
    """

    def __init__(
        self,
        context: Context,
        addresses: Mapping[str, Address],
        deadline_s: float,
        tap: Tap | None = None,
        own: Collection[str] = (),
    ) -> None:
        self.names = tuple(addresses)
        self.lost: dict[str, Error] = {}
        self.lease_ended: set[str] = set()  # the lost nodes that reported the end of their lease
        self._context, self._addresses = context, addresses
        self._deadline_s, self._tap, self._own = deadline_s, tap, own
        self._links: dict[str, _Link] = {}
        self._node_of: dict[Socket, str] = {}
        self._poller = zmq.Poller()
        self._id = 0
        self._last_decoded: tuple[list[bytes], tuple[Message, int]] | None = None
        try:
            for name in addresses:
                self.connect(name)
        except BaseException:
            self.close()
            raise

    def connect(self, name: str) -> None:
        """Open a new connection to a node, and forget that it was lost."""
        frozen_s = self._deadline_s
        if name in self._own:
            frozen_s = min(frozen_s, _OWN_NODE_FROZEN_S)
        self._links[name] = _Link(self._context, name, self._addresses[name], frozen_s)
        for socket in self._links[name].sockets:
            self._node_of[socket] = name
            self._poller.register(socket, zmq.POLLIN)
        self.lost.pop(name, None)
        self.lease_ended.discard(name)

    def close(self) -> None:
        """Hang up on every node. Each node whose lease this client held then mutes."""
        for name in list(self._links):
            self._disconnect(name)

    def ask(self, requests: Mapping[str, Request], deadline_s: float) -> Iterator[Answer]:
        """Send the requests, and yield each reply or failure as it comes, from any node."""
        self._id += 1
        waiting, end = set(requests), time.monotonic() + deadline_s
        # Every request is encoded before any is sent, so that the nodes start together.
        encoded = self._encode(requests)
        for name, failure in [(name, self._send(name, frames)) for name, frames in encoded]:
            if failure is not None:
                waiting.remove(name)
                yield name, failure
        # Most replies are prompt, and waiting for each in turn costs less than polling them all.
        for name in requests:
            if name in waiting:
                if (reply := receive(self._links[name].socket, wait=True)) is None:
                    break
                if (answer := self._interpret(name, reply, self._id)) is not None:
                    waiting.remove(name)
                    yield name, answer
        while waiting:
            # Poll once more after the deadline, since it may be this process that was held up.
            late = time.monotonic() > end
            for name, answer in self._read(0 if late else TICK_S, self._id):
                if name in waiting or isinstance(answer, Error):
                    waiting.discard(name)
                    yield name, answer
            if late:
                silent = {n: self._links[n].timeout(requests[n].kind, deadline_s) for n in waiting}
                yield from [(n, self._lose(n, silent[n])) for n in requests if n in silent]
                return
            if waiting:
                _interrupts.checkpoint()  # No message is half sent or half read here.

    def poll_failures(self) -> list[Error]:
        """Return the errors of the links that broke since the last poll. Drop any late replies."""
        return [answer for _, answer in self._read(0, None) if isinstance(answer, Error)]

    def _read(self, wait_s: float, wanted: int | None) -> list[Answer]:
        found: list[Answer] = []
        for socket, _ in self._poller.poll(round(wait_s * 1e3)):
            if (name := self._node_of.get(socket)) is None:
                continue
            link = self._links[name]
            while name not in self.lost and (frames := receive(link.socket, wait=False)):
                if (answer := self._interpret(name, frames, wanted)) is not None:
                    found.append((name, answer))
            if socket is link.monitor and name not in self.lost and (error := link.disconnection()):
                found.append((name, self._lose(name, error)))
        return found

    def _encode(self, requests: Mapping[str, Request]) -> list[tuple[str, list[bytes]]]:
        """Encode the requests. Consecutive nodes that get the same request share its frames."""
        encoded, last = [], None
        for name, request in requests.items():
            if request is not last:
                last, frames = request, encode(request, self._id)
            encoded.append((name, frames))
        return encoded

    def _send(self, name: str, frames: list[bytes]) -> Error | None:
        if name in self.lost:
            return self.lost[name]
        if max(map(len, frames)) > MAX_REQUEST_BYTES:
            return BusError(f'node "{name}": an array is over {MAX_REQUEST_BYTES} bytes.')
        if self._tap is not None:
            self._tap(name, "sent", frames)
        link = self._links[name]
        try:
            send(link.socket, frames)
        except zmq.Again:
            return self._lose(
                name, link.disconnection() or link.error("takes no requests. Restart it.")
            )
        return None

    def _interpret(
        self, name: str, frames: list[bytes], wanted: int | None
    ) -> Reply | Error | None:
        """Return the reply to request `wanted`, or an error, or None for any other message."""
        if self._tap is not None:
            self._tap(name, "received", frames)
        link = self._links[name]
        try:
            reply, id = self._decode(frames)
        except WireError as error:
            return self._lose(name, link.error(f"sent what cannot be read: {error}"))
        if id == wanted and type(reply) is not m.Refused and isinstance(reply, Reply):
            return reply
        unasked = id == 0
        if unasked and isinstance(reply, m.State):
            link.note_state(reply)
        if not (isinstance(reply, m.Refused) and (unasked or id == wanted)):
            return None
        if reply.cause == "lease":
            self.lease_ended.add(name)
        if reply.cause == "lease" or unasked:
            return self._lose(name, link.error(f"is not available: {reply.text}"))
        if reply.cause == "radio":
            return RadioError(f'node "{name}": {reply.text}')
        return BusError(f'node "{name}" refused: {reply.text}')

    def _decode(self, frames: list[bytes]) -> tuple[Message, int]:
        """Decode a reply. A reply with no arrays that repeats the last is not decoded again."""
        if len(frames) > 2:
            return decode(frames)
        if self._last_decoded is None or self._last_decoded[0] != frames:
            self._last_decoded = frames, decode(frames)
        return self._last_decoded[1]

    def _lose(self, name: str, error: Error) -> Error:
        self._disconnect(name)
        self.lost[name] = error
        return error

    def _disconnect(self, name: str) -> None:
        link = self._links.pop(name)
        for socket in link.sockets:
            self._poller.unregister(socket)
            del self._node_of[socket]
        link.close()
