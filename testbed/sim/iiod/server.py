"""An iiod server for each emulated board, on a loopback port of its own."""

import errno
import io
import selectors
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress

import numpy as np

from testbed.errors import RadioError
from testbed.sim.iiod.attributes import (
    Attribute,
    Attributes,
    IioDevice,
    IioError,
    device_id,
    unsupported,
    within,
)
from testbed.sim.iiod.emulator import EmulatedBoard, Emulator
from testbed.sim.iiod.fpga import WORD_BYTES, Adc, Dac
from testbed.sim.transceiver import ATTRIBUTE_S, BYTES_PER_S

_HOST = "127.0.0.1"
_VERSION = b"0.25.testbed\n"  # the tag has seven characters
_MAX_LINE_BYTES, _MAX_VALUE_BYTES, _MAX_PUSH_BYTES = 4096, 1 << 16, 256 << 20
_BUSY_WAIT_S = 0.05
_SUCCESS = b"0\n"


@contextmanager
def serve(emulator: Emulator, first_port: int = 0) -> Iterator[dict[str, str]]:
    """Yield each radio's URI. The ports count up from `first_port`, or are any that are free."""
    with ExitStack() as stack:
        selector = stack.enter_context(selectors.DefaultSelector())
        uris = {}
        for index, (name, board) in enumerate(emulator.boards.items()):
            listener = stack.enter_context(_listen(first_port + index if first_port else 0))
            selector.register(listener, selectors.EVENT_READ, (listener, board))
            uris[name] = f"ip:{_HOST}:{listener.getsockname()[1]}"
        stop, stopped = map(stack.enter_context, socket.socketpair())
        selector.register(stopped, selectors.EVENT_READ)
        thread = threading.Thread(target=_accept, args=(emulator, selector), daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(stop.close)
        yield {name: uris[board] for name, board in emulator.board_of.items() if board in uris}


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((_HOST, port))
    except (OSError, OverflowError) as error:
        raise RadioError(
            f"the emulator cannot listen on port {port} ({error}). Choose another --port."
        ) from None


def _accept(emulator: Emulator, selector: selectors.BaseSelector) -> None:
    """Serve each connection in a thread. A client opens one for control and one per buffer."""
    connections: set[socket.socket] = set()

    def serve_client(connection: socket.socket, board: EmulatedBoard) -> None:
        with connection:
            try:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                Session(emulator, board, connection).serve()
            finally:
                connections.discard(connection)

    # The stop socket is the only one that is registered with no data.
    while all(ready := [key.data for key, _ in selector.select()]):
        for listener, board in ready:
            with suppress(ConnectionError):
                connection, _ = listener.accept()
                connections.add(connection)
                threading.Thread(target=serve_client, args=(connection, board), daemon=True).start()
    for connection in connections.copy():
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)


class Session:
    """One client's connection, in iiod's text protocol."""

    def __init__(self, emulator: Emulator, board: EmulatedBoard, connection: socket.socket) -> None:
        self._emulator, self._board, self._socket = emulator, board, connection
        self._input: io.BufferedReader = connection.makefile("rb")
        self._began_s = 0.0  # when the current request arrived
        # Each command's handler, and the least and most arguments that it takes.
        self._commands: dict[str, tuple[Callable[..., bytes], int, int]] = {
            "VERSION": (lambda: _VERSION, 0, 0),
            "PRINT": (lambda: _sized(board.xml), 0, 0),
            "TIMEOUT": (self._timeout, 1, 1),
            "SET": (self._set, 3, 3),
            "READ": (self._read, 1, 4),
            "WRITE": (self._write, 2, 5),
            "OPEN": (self._open, 3, 4),
            "CLOSE": (self._close, 1, 1),
            "READBUF": (self._read_buffer, 2, 2),
            "WRITEBUF": (self._write_buffer, 2, 2),
            "GETTRIG": (self._no_trigger, 1, 1),
            "SETTRIG": (self._no_trigger, 1, 2),
        }

    def serve(self) -> None:
        """Answer requests until the client leaves or dies, then close its buffers."""
        try:
            while line := self._input.readline(_MAX_LINE_BYTES):
                words = line.decode("ascii", "replace").split()
                if not line.endswith(b"\n") or (words and words[0].upper() in ("EXIT", "QUIT")):
                    break
                if words:
                    self._began_s = time.perf_counter()
                    answer = self._answer(words)
                    self._pace(ATTRIBUTE_S)
                    self._socket.sendall(answer)
        except (OSError, EOFError):
            pass
        finally:
            self._input.close()
            for name, core in self._board.cores.items():
                if self in core.clients:
                    self._close(name)

    def _answer(self, words: list[str]) -> bytes:
        handler, least, most = self._commands.get(words[0].upper(), (unsupported, 0, 0))
        try:
            within(len(words) - 1, least, most)
            return handler(*words[1:])
        except IioError as refusal:
            return b"%d\n" % -refusal.number

    def _timeout(self, milliseconds: str) -> bytes:
        self._board.timeout_s = _count(milliseconds) / 1000
        return _SUCCESS

    def _set(self, device: str, what: str, count: str) -> bytes:
        if what.upper() != "BUFFERS_COUNT":
            raise IioError
        with self._emulator.reading():
            self._core(device).set_blocks(_count(count))
        return _SUCCESS

    def _no_trigger(self, device: str, trigger: str = "") -> bytes:
        self._device(device)
        raise IioError(errno.ENOENT)

    def _read(self, *path: str) -> bytes:
        attributes, name = self._find(path)
        with self._emulator.reading():
            if name is None:
                return _sized(b"".join(map(_packed, attributes.values())))
            return _sized(_value(attributes[name]))

    def _write(self, *words: str) -> bytes:
        payload = self._receive(_count(words[-1]), _MAX_VALUE_BYTES)
        attributes, name = self._find(words[:-1])
        if name is None:
            raise IioError
        changes_nothing = name == "direct_reg_access"
        with self._emulator.reading() if changes_nothing else self._emulator.changing(self._board):
            attributes[name].write(payload.partition(b"\0")[0].decode("ascii", "replace").strip())
        return b"%d\n" % len(payload)

    def _open(self, device: str, samples: str, digits: str, cyclic: str = "") -> bytes:
        core = self._core(device)
        if len(digits) != 8 or digits.strip("0123456789abcdefABCDEF"):
            raise IioError
        mask = [word for word in range(core.words) if int(digits, 16) >> word & 1]
        if not mask or cyclic.upper() not in ("", "CYCLIC"):
            raise IioError
        if isinstance(core, Dac) and core.clients:
            time.sleep(_BUSY_WAIT_S)  # its owner may be just leaving
        with self._using(core):
            core.open(self, _count(samples), mask, bool(cyclic))
        return _SUCCESS

    def _close(self, device: str) -> bytes:
        core = self._opened(device)
        with self._using(core):
            core.close(self)
        return _SUCCESS

    def _read_buffer(self, device: str, size: str) -> bytes:
        adc = self._opened(device)
        if not isinstance(adc, Adc):
            raise IioError
        mask = adc.clients[self][1]
        wanted, rest = divmod(_count(size), WORD_BYTES * len(mask))
        mask_line = b"%08x\n" % sum(1 << word for word in mask)
        while wanted:
            with self._emulator.reading():
                block = adc.next_block(self._board.timeout_s)
            # The block is computed without the lock, so that other clients carry on.
            words = block()[:, :wanted]
            data = np.stack([words[word // 2, :, word % 2] for word in mask], axis=1, dtype="<i2")
            self._pace(data.nbytes / BYTES_PER_S)
            self._socket.sendall(b"%d\n%s%s" % (data.nbytes, mask_line, data.tobytes()))
            wanted, mask_line = wanted - len(data), b""
        return _SUCCESS if rest or mask_line else b""

    def _write_buffer(self, device: str, size: str) -> bytes:
        dac = self._opened(device)
        if not isinstance(dac, Dac) or _count(size) > _MAX_PUSH_BYTES:
            raise IioError
        self._socket.sendall(_SUCCESS)
        data = self._receive(_count(size), _MAX_PUSH_BYTES)
        with self._emulator.changing(self._board):
            wait_s = dac.push(self, data)
        self._pace(len(data) / BYTES_PER_S)
        time.sleep(wait_s)
        return b"%d\n" % len(data)

    def _pace(self, takes_s: float) -> None:
        """Wait until the request has taken `takes_s` in all, if transfer times are simulated."""
        if self._emulator.air.faults.transfer_time:
            time.sleep(max(self._began_s + takes_s - time.perf_counter(), 0))

    def _receive(self, size: int, most: int) -> bytes:
        """Read a payload. Hang up if it is too large, as there is no telling where it ends."""
        data = self._input.read(size) if size <= most else b""
        if len(data) != size:
            raise EOFError
        return data

    def _using(self, core: Adc | Dac) -> AbstractContextManager[None]:
        emulator = self._emulator
        return emulator.reading() if isinstance(core, Adc) else emulator.changing(self._board)

    def _device(self, word: str) -> IioDevice:
        for index, device in enumerate(self._board.devices):
            if word in (device_id(index), device.name):
                return device
        raise IioError(errno.ENODEV)

    def _core(self, device: str) -> Adc | Dac:
        if (core := self._board.cores.get(self._device(device).name)) is None:
            raise IioError
        return core

    def _opened(self, device: str) -> Adc | Dac:
        if self not in (core := self._core(device)).clients:
            raise IioError(errno.EBADF)
        return core

    def _find(self, path: tuple[str, ...]) -> tuple[Attributes, str | None]:
        """Return the group of attributes that `path` names, and any one attribute's name in it."""
        device, rest = self._device(path[0]), path[1:]
        kind = rest[0].upper() if rest else ""
        if kind in ("INPUT", "OUTPUT") and len(rest) > 1:
            side = (c for c in device.channels if c.output == (kind == "OUTPUT"))
            channel = next((c for c in side if rest[1] in (c.id, c.name)), None)
            if channel is None:
                raise IioError(errno.ENXIO)
            attributes, rest = channel.attributes, rest[2:]
        elif kind in ("DEBUG", "BUFFER"):
            attributes, rest = device.debug if kind == "DEBUG" else device.buffer, rest[1:]
        else:
            attributes = device.attributes
        if len(rest) > 1:
            raise IioError
        if rest and rest[0] not in attributes:
            raise IioError(errno.ENOENT)
        return attributes, rest[0] if rest else None


def _count(word: str) -> int:
    if not word.isdecimal() or len(word) > 10:
        raise IioError
    return int(word)


def _sized(data: bytes) -> bytes:
    return b"%d\n%s\n" % (len(data), data)


def _value(attribute: Attribute) -> bytes:
    return str(attribute.read()).encode() + b"\0"


def _packed(attribute: Attribute) -> bytes:
    """Return one entry of a whole group's reply: its length or errno, then padded text."""
    try:
        value = _value(attribute)
    except IioError as refusal:
        return (-refusal.number).to_bytes(4, signed=True)
    return len(value).to_bytes(4) + value + bytes(-len(value) % 4)
