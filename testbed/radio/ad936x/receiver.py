"""Capturing samples as the first block of a new buffer, checked by the FPGA's overflow flag."""

import errno
import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from testbed.errors import RadioError
from testbed.model.arrays import Words
from testbed.radio.ad936x.connection import Attr, Connection
from testbed.radio.protocol import ALIGNMENT, BYTES_PER_SAMPLE, streamed_channels

T = TypeVar("T")

_ATTEMPTS = 8
_TIMEOUT_S = 5.0  # libiio's default timeout
_LONG_CAPTURE_S = 0.5  # Shorter captures fit the default timeout with room to spare.
_BLOCKS = 4  # the depth of the kernel's queue
_STATUS_REGISTER, _OVERFLOW = 0x80000088, 0x4
_FILL_MARGIN_S = 0.05


class Receiver:
    """The receive path, on libiio itself: pyadi-iio's `rx` would turn the words into floats."""

    def __init__(self, link: Connection, adc: str, channels: int) -> None:
        self._link, self._adc, self._channels = link, adc, streamed_channels(channels)
        self.retakes = 0  # the blocks that the latest capture discarded
        self._flag = _OverflowFlag(link, adc)
        for channel in link.device(adc).channels:
            if channel.scan_element:
                channel.enabled = channel.index < 2 * self._channels

    def capture(self, count: int, rate_hz: float) -> Words:
        """Return `count` samples of each streamed channel, retaking a block that has a gap."""
        length = math.ceil(count / ALIGNMENT) * ALIGNMENT
        long = length / rate_hz > _LONG_CAPTURE_S
        with self._link.doing(f"capture {count} samples"):
            if long:
                # The radio waits for half of the time that we allow.
                self._link.context.set_timeout(round(1e3 * (_TIMEOUT_S + 3 * length / rate_hz)))
            words = self._take(length, rate_hz)
            if long:
                self._link.context.set_timeout(round(1e3 * _TIMEOUT_S))
        if words is None:
            raise RadioError(
                f"{self._link.label} lost samples in {_ATTEMPTS} captures in a row. Lower the "
                "sample rate, and stop other programs on the board."
            )
        return words[:, :count]

    def _take(self, length: int, rate_hz: float) -> Words | None:
        size = length * self._channels * BYTES_PER_SAMPLE
        flag = self._flag

        def first_block(buffer: Any) -> Any:
            flag.clear()
            buffer.refill()
            return b"" if flag.shows_gap(size) else buffer.read()

        for attempt in range(_ATTEMPTS):
            if attempt == _ATTEMPTS - 1 and flag.trusted:
                self._on_new_buffer(length, lambda _: flag.self_test(size, length / rate_hz))
            if len(data := self._on_new_buffer(length, first_block)) == size:
                self.retakes = attempt
                break
        else:
            return None
        # One 32-bit item per sample keeps I and Q together, and makes the transpose quick.
        pairs = np.frombuffer(data, np.int32).reshape(length, self._channels).T
        return np.ascontiguousarray(pairs).view("<i2").reshape(self._channels, length, 2)

    def _on_new_buffer(self, length: int, work: Callable[[Any], T]) -> T:
        self._set_queue_depth()
        buffer = self._link.iio.Buffer(self._link.device(self._adc), length, False)
        try:
            return work(buffer)
        except BaseException:
            buffer.cancel()  # Otherwise closing it would wait for a dead radio all over again.
            raise
        finally:
            del buffer

    def _set_queue_depth(self) -> None:
        """Set the queue's depth, which is left over from the last client.

        While another client reads, older servers refuse. Newer ones report success, and then
        rebuild the shared buffer for us, so our block is still fresh and whole.
        """
        for pause_s in (0.01, 0.1, None):
            try:
                self._link.device(self._adc).set_kernel_buffers_count(_BLOCKS)
                return
            except OSError as error:
                # Older servers are still freeing our last buffer when they answer.
                if error.errno != errno.EBUSY or pause_s is None:
                    raise
                time.sleep(pause_s)


class _OverflowFlag:
    """The FPGA's overflow flag, where it can be trusted. Every method needs an open buffer."""

    def __init__(self, link: Connection, adc: str) -> None:
        self.trusted = True
        self._link, self._adc = link, adc

    def clear(self) -> None:
        if self.trusted:
            with self._if_readable():
                self._link.device(self._adc).reg_write(_STATUS_REGISTER, _OVERFLOW)

    def shows_gap(self, block_bytes: int) -> bool:
        """Return whether the flag is up with room in the queue: a full queue raises it too."""
        if self.trusted:
            with self._if_readable():
                raised = self._link.device(self._adc).reg_read(_STATUS_REGISTER) & _OVERFLOW
                return bool(raised) and not self._queue_is_full(block_bytes)
        return False

    def self_test(self, block_bytes: int, block_s: float) -> None:
        """Distrust the flag unless, on an unread buffer, it stays down until the queue is full.

        Kernels differ in what they count as waiting, and some leave out libiio's blocks.
        """
        self.clear()
        if self.shows_gap(block_bytes):
            self._distrust("it is up before any sample has been read")
        if self.trusted:
            time.sleep(_BLOCKS * block_s + _FILL_MARGIN_S)
            with self._if_readable():
                if not self._queue_is_full(block_bytes):
                    self._distrust("its kernel does not tell when the queue is full")

    def _queue_is_full(self, block_bytes: int) -> bool:
        waiting = self._link.number(Attr(self._adc, "data_available", "buffer"))
        return waiting >= (_BLOCKS - 1) * block_bytes

    @contextmanager
    def _if_readable(self) -> Iterator[None]:
        try:
            with self._link.doing("check for lost samples"):
                yield
        except RadioError:
            if self._link.lost:
                raise
            self._distrust("it cannot be read")

    def _distrust(self, why: str) -> None:
        self.trusted = False
        logging.getLogger("testbed").warning(
            "%s: its overflow flag is ignored, since %s. Lost samples are now found from the "
            "signal alone.",
            self._link.label,
            why,
        )
