"""A client's connections to nodes: requests to all at once, each with a deadline."""

import builtins
import getpass
import os
import platform
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache

import zmq
from zmq.utils.monitor import parse_monitor_message

from testbed.bus import messages as m
from testbed.bus.sockets import TICK_S, ClientKeys, Context, Socket, client_socket, receive, send
from testbed.bus.wire import MAX_REQUEST_BYTES, Reply, Request, WireError, decode, encode
from testbed.errors import BusError, Error, RadioError

# Sees every message: the node's name, "sent" or "received", and the frames.
Tap = Callable[[str, str, list[bytes]], None]

_FAILED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_WATCHED = (
    _FAILED | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_SUCCEEDED
) | zmq.EVENT_DISCONNECTED


@dataclass(frozen=True)
class Address:
    endpoint: str
    keys: ClientKeys | None = None


@dataclass
class _Link:
    socket: Socket
    monitor: Socket | None
    connected: bool
    state: m.State | None = None
    heard_at: float = 0.0


@cache
def whoami(pid: int) -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = "someone"
    return f"{user}@{platform.node()} (process {pid})"[-200:]


def sender() -> str:
    return whoami(os.getpid())


class Links:
    """For one thread at a time. `lost` says why each broken link broke."""

    def __init__(
        self,
        context: Context,
        addresses: Mapping[str, Address],
        deadline_s: float,
        tap: Tap | None = None,
    ) -> None:
        self.names = tuple(addresses)
        self.lost: dict[str, Error] = {}
        self.dismissed: set[str] = set()  # those of the lost that said so themselves
        self._context, self._addresses = context, addresses
        self._deadline_s, self._tap = deadline_s, tap
        self._links: dict[str, _Link] = {}
        self._owners: dict[Socket, str] = {}
        self._poller = zmq.Poller()
        self._id = 0
        try:
            for name in addresses:
                self.connect(name)
        except BaseException:
            self.close()
            raise

    def connect(self, name: str) -> None:
        address = self._addresses[name]
        socket = client_socket(self._context, address.keys, self._deadline_s)
        inside = address.endpoint.startswith("inproc:")
        self._id += 1
        monitor = None
        if not inside:
            monitor = socket.get_monitor_socket(_WATCHED, f"inproc://link-{id(self)}-{self._id}")
        self._links[name] = _Link(socket, monitor, connected=inside)
        for each in (socket, monitor) if monitor is not None else (socket,):
            self._owners[each] = name
            self._poller.register(each, zmq.POLLIN)
        self.lost.pop(name, None)
        self.dismissed.discard(name)
        socket.ipv6 = "[" in address.endpoint
        socket.connect(address.endpoint)

    def close(self) -> None:
        for name in list(self._links):
            self._disconnect(name)

    def ask(
        self, requests: Mapping[str, Request], deadline_s: float
    ) -> Iterator[tuple[str, Reply | Error]]:
        """Each node's reply or failure as it comes, and the failure of any other node too."""
        self._id += 1
        id, waiting, end = self._id, set(requests), time.monotonic() + deadline_s
        # All are encoded before any is sent, so that the nodes start together.
        distinct = {builtins.id(request): request for request in requests.values()}
        frames = {key: encode(request, id) for key, request in distinct.items()}
        failures = [
            (name, self._send(name, frames[builtins.id(r)])) for name, r in requests.items()
        ]
        for name, failure in failures:
            if failure is not None:
                waiting.remove(name)
                yield name, failure
        # Most replies are prompt, and waiting for each in turn costs less than polling them all.
        for name in requests:
            if name in waiting and name not in self.lost:
                if (reply := receive(self._links[name].socket, wait=True)) is None:
                    break
                if (answer := self._understand(name, reply, id)) is not None:
                    waiting.remove(name)
                    yield name, answer
        while waiting:
            # One more look after the deadline: this process may be the one that was held up.
            late = time.monotonic() > end
            for name, answer in self.read(0 if late else TICK_S, id):
                if name in waiting or isinstance(answer, Error):
                    waiting.discard(name)
                    yield name, answer
            if late and waiting:
                silent = [name for name in requests if name in waiting]
                yield from [(n, self._give_up(n, requests[n], deadline_s)) for n in silent]
                return

    def read(self, wait_s: float, id: int = -1) -> list[tuple[str, Reply | Error]]:
        """Replies to request `id`, and links that broke. Late replies are dropped."""
        found: list[tuple[str, Reply | Error]] = []
        for socket, _ in self._poller.poll(round(wait_s * 1e3)):
            name = self._owners.get(socket)
            if name is None:
                continue
            link = self._links[name]
            while (frames := receive(link.socket, wait=False)) is not None:
                if (answer := self._understand(name, frames, id)) is not None:
                    found.append((name, answer))
                    if wait_s and socket is link.socket:
                        break
                    if name in self.lost:
                        break
            if socket is link.monitor and name not in self.lost and (why := self._event(name)):
                found.append((name, self._lose(name, why)))
        return found

    def _send(self, name: str, frames: list[bytes]) -> Error | None:
        if name in self.lost:
            return self.lost[name]
        if max(map(len, frames)) > MAX_REQUEST_BYTES:
            return BusError(f'node "{name}": an array is over {MAX_REQUEST_BYTES} bytes.')
        if self._tap is not None:
            self._tap(name, "sent", frames)
        try:
            send(self._links[name].socket, frames)
        except zmq.Again:
            return self._lose(name, self._event(name) or "takes no requests. Restart it.")
        return None

    def _understand(self, name: str, frames: list[bytes], id: int) -> Reply | Error | None:
        if self._tap is not None:
            self._tap(name, "received", frames)
        try:
            reply, answers = decode(frames)
        except WireError as error:
            return self._lose(name, f"sent what cannot be read: {error}")
        if answers == id and type(reply) is not m.Refused and isinstance(reply, Reply):
            return reply
        if answers == 0 and isinstance(reply, m.State):
            self._links[name].state, self._links[name].heard_at = reply, time.monotonic()
        if answers not in (0, id) or not isinstance(reply, m.Refused):
            return None
        if reply.cause == "lease":
            self.dismissed.add(name)
        if reply.cause == "lease" or not answers:
            return self._lose(name, f"is not available: {reply.text}")
        if reply.cause == "radio":
            return RadioError(f'node "{name}": {reply.text}')
        return BusError(f'node "{name}" refused: {reply.text}')

    def _event(self, name: str) -> str | None:
        """Why the connection ended, if it has."""
        link, keyed = self._links[name], self._addresses[name].keys is not None
        while link.monitor is not None and (frames := receive(link.monitor, wait=False)):
            event = parse_monitor_message(frames)["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                link.connected = True
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                return (
                    "does not allow this controller's key. Copy this host's file in "
                    "keys/allowed to the same folder on the node's host."
                )
            elif link.connected:
                return "has died, frozen or been cut off. Check it and its host."
            elif keyed:
                return (
                    "broke off the handshake: node.key here is not its key, or it runs without "
                    "keys. Give both hosts the same keys."
                )
            else:
                return (
                    "broke off the handshake: it needs a key, or it is no testbed node. "
                    "Set `keys` under [bus]; `testbed keys` makes them."
                )
        return None

    def _give_up(self, name: str, request: Request, deadline_s: float) -> Error:
        link = self._links[name]
        why = f'did not answer "{request.kind}" within {deadline_s:.3g} s'
        if not link.connected:
            return self._lose(name, f"{why}. Check that `testbed node` runs there, and the port.")
        stuck = link.state is not None and link.state.busy_s > deadline_s / 2
        if stuck and time.monotonic() - link.heard_at < deadline_s / 2:
            why += ": it is alive, but its radio is stuck. Check the radio and its cable"
            return self._lose(name, f"{why}, or raise bus.deadline_s.", RadioError)
        return self._lose(name, f"{why}. Check it and its host, or raise bus.deadline_s.")

    def _lose(self, name: str, why: str, kind: type[Error] = BusError) -> Error:
        """Hanging up also makes a node that is still alive mute."""
        endpoint = self._addresses[name].endpoint
        where = "" if endpoint.startswith("inproc:") else f" at {endpoint}"
        self._disconnect(name)
        self.lost[name] = kind(f'node "{name}"{where} {why}')
        return self.lost[name]

    def _disconnect(self, name: str) -> None:
        link = self._links.pop(name)
        if link.monitor is not None:
            link.socket.disable_monitor()
        for socket in (link.monitor, link.socket):
            if socket is not None:
                self._poller.unregister(socket)
                del self._owners[socket]
                socket.close(0)
