"""Serving each emulated board on a loopback port of its own."""

import selectors
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from testbed.errors import RadioError
from testbed.sim.iiod.board import EmulatedBoard
from testbed.sim.iiod.emulator import Emulator
from testbed.sim.iiod.session import Session

_HOST = "127.0.0.1"


@contextmanager
def serve(emulator: Emulator, first_port: int = 0) -> Iterator[dict[str, str]]:
    """Yields each radio's URI. The ports count up from `first_port`, or are any that are free."""
    with ExitStack() as stack:
        selector = stack.enter_context(selectors.DefaultSelector())
        uris = {}
        for index, (name, board) in enumerate(emulator.boards.items()):
            listener = stack.enter_context(_listen(first_port and first_port + index))
            selector.register(listener, selectors.EVENT_READ, (listener, board))
            uris[name] = f"ip:{_HOST}:{listener.getsockname()[1]}"
        stop, stopped = map(stack.enter_context, socket.socketpair())
        selector.register(stopped, selectors.EVENT_READ)
        thread = threading.Thread(target=_accept, args=(emulator, selector), daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(stop.close)
        yield uris


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((_HOST, port))
    except (OSError, OverflowError) as error:
        raise RadioError(
            f"the emulator cannot listen on port {port} ({error}). Choose another --port."
        ) from None


def _accept(emulator: Emulator, selector: selectors.BaseSelector) -> None:
    """A client opens one connection for control and one for each buffer, so each gets a thread."""
    connections: set[socket.socket] = set()

    def talk(connection: socket.socket, board: EmulatedBoard) -> None:
        with connection:
            try:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                Session(emulator, board, connection).serve()
            finally:
                connections.discard(connection)

    while all(ready := [key.data for key, _ in selector.select()]):
        for listener, board in ready:
            with suppress(ConnectionError):
                connection, _ = listener.accept()
                connections.add(connection)
                threading.Thread(target=talk, args=(connection, board), daemon=True).start()
    for connection in connections.copy():
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)
