"""A client's connections to nodes: requests to all at once, each with a deadline."""

import time
from collections.abc import Callable, Iterator, Mapping

import zmq

from testbed.bus import messages as m
from testbed.bus.link import Address, Link
from testbed.bus.sockets import TICK_S, Context, Socket, receive, send
from testbed.bus.wire import MAX_REQUEST_BYTES, Message, Reply, Request, WireError, decode, encode
from testbed.errors import BusError, Error, RadioError

# Sees every message: the node's name, "sent" or "received", and the frames.
Tap = Callable[[str, str, list[bytes]], None]
Answer = tuple[str, Reply | Error]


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
        self._links: dict[str, Link] = {}
        self._owners: dict[Socket, str] = {}
        self._poller = zmq.Poller()
        self._id = 0
        self._last: tuple[list[bytes], tuple[Message, int]] | None = None
        try:
            for name in addresses:
                self.connect(name)
        except BaseException:
            self.close()
            raise

    def connect(self, name: str) -> None:
        self._links[name] = Link(self._context, name, self._addresses[name], self._deadline_s)
        for socket in self._links[name].sockets:
            self._owners[socket] = name
            self._poller.register(socket, zmq.POLLIN)
        self.lost.pop(name, None)
        self.dismissed.discard(name)

    def close(self) -> None:
        for name in list(self._links):
            self._disconnect(name)

    def ask(self, requests: Mapping[str, Request], deadline_s: float) -> Iterator[Answer]:
        """Each node's reply or failure as it comes, and the failure of any other node too."""
        self._id += 1
        waiting, end = set(requests), time.monotonic() + deadline_s
        # All are encoded before any is sent, so that the nodes start together.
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
                if (answer := self._understand(name, reply, self._id)) is not None:
                    waiting.remove(name)
                    yield name, answer
        while waiting:
            # One more look after the deadline: this process may be the one that was held up.
            late = time.monotonic() > end
            for name, answer in self._read(0 if late else TICK_S, self._id):
                if name in waiting or isinstance(answer, Error):
                    waiting.discard(name)
                    yield name, answer
            if late:
                silent = {n: self._links[n].timeout(requests[n].kind, deadline_s) for n in waiting}
                yield from [(n, self._lose(n, silent[n])) for n in requests if n in silent]
                return

    def news(self) -> list[Error]:
        """Why links broke since the last look. Late replies are dropped."""
        return [answer for _, answer in self._read(0, None) if isinstance(answer, Error)]

    def _read(self, wait_s: float, wanted: int | None) -> list[Answer]:
        found: list[Answer] = []
        for socket, _ in self._poller.poll(round(wait_s * 1e3)):
            if (name := self._owners.get(socket)) is None:
                continue
            link = self._links[name]
            while name not in self.lost and (frames := receive(link.socket, wait=False)):
                if (answer := self._understand(name, frames, wanted)) is not None:
                    found.append((name, answer))
            if socket is link.monitor and name not in self.lost and (error := link.breakage()):
                found.append((name, self._lose(name, error)))
        return found

    def _encode(self, requests: Mapping[str, Request]) -> list[tuple[str, list[bytes]]]:
        """A request that goes to one node after another is encoded once."""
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
            return self._lose(name, link.breakage() or link.error("takes no requests. Restart it."))
        return None

    def _understand(
        self, name: str, frames: list[bytes], wanted: int | None
    ) -> Reply | Error | None:
        if self._tap is not None:
            self._tap(name, "received", frames)
        link = self._links[name]
        try:
            reply, answers = self._decode(frames)
        except WireError as error:
            return self._lose(name, link.error(f"sent what cannot be read: {error}"))
        if answers == wanted and type(reply) is not m.Refused and isinstance(reply, Reply):
            return reply
        if answers == 0 and isinstance(reply, m.State):
            link.note(reply)
        if answers not in (0, wanted) or not isinstance(reply, m.Refused):
            return None
        if reply.cause == "lease":
            self.dismissed.add(name)
        if reply.cause == "lease" or not answers:
            return self._lose(name, link.error(f"is not available: {reply.text}"))
        if reply.cause == "radio":
            return RadioError(f'node "{name}": {reply.text}')
        return BusError(f'node "{name}" refused: {reply.text}')

    def _decode(self, frames: list[bytes]) -> tuple[Message, int]:
        """Nodes that agree send the very same bytes. A reply with arrays is never shared."""
        if len(frames) > 2:
            return decode(frames)
        if self._last is None or self._last[0] != frames:
            self._last = frames, decode(frames)
        return self._last[1]

    def _lose(self, name: str, error: Error) -> Error:
        self._disconnect(name)
        self.lost[name] = error
        return error

    def _disconnect(self, name: str) -> None:
        link = self._links.pop(name)
        for socket in link.sockets:
            self._poller.unregister(socket)
            del self._owners[socket]
        link.close()
