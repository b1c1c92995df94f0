"""Captures: each is the first block of a new buffer, so it is fresh and in one piece."""

import errno
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from testbed.errors import RadioError
from testbed.radio.limits import ALIGNMENT, BYTES_PER_SAMPLE
from testbed.radio.link import Link
from testbed.radio.overflow import BLOCKS, OverflowFlag
from testbed.radio.protocol import Samples

T = TypeVar("T")

_ATTEMPTS = 8
_TIMEOUT_S = 5.0  # libiio's own
_SHORT_S = 0.5  # captures under this length fit it with room to spare


class Receiver:
    """Goes to libiio itself: pyadi-iio's `rx` would turn the words into floats."""

    def __init__(self, link: Link, adc: str, channels: int) -> None:
        self._link, self._adc, self._channels = link, adc, channels
        self._flag = OverflowFlag(link, adc)
        for channel in link.device(adc).channels:
            if channel.scan_element:
                channel.enabled = channel.index < 2 * channels

    def capture(self, count: int, rate_hz: float) -> Samples:
        length = -(-count // ALIGNMENT) * ALIGNMENT
        long = length / rate_hz > _SHORT_S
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

    def _take(self, length: int, rate_hz: float) -> Samples | None:
        size, flag = length * self._channels * BYTES_PER_SAMPLE, self._flag

        def first_block(buffer: Any) -> Any:
            flag.clear()
            buffer.refill()
            return b"" if flag.shows_gap(size) else buffer.read()

        for attempt in range(_ATTEMPTS):
            if attempt == _ATTEMPTS - 1 and flag.trusted:
                self._on_new_buffer(length, lambda _: flag.examine(size, length / rate_hz))
            if len(data := self._on_new_buffer(length, first_block)) == size:
                break
        else:
            return None
        # One 32-bit item per sample keeps I and Q together, and makes the transpose quick.
        pairs = np.frombuffer(data, np.int32).reshape(length, self._channels).T
        return np.ascontiguousarray(pairs).view("<i2").reshape(self._channels, length, 2)

    def _on_new_buffer(self, length: int, work: Callable[[Any], T]) -> T:
        self._claim()
        buffer = self._link.iio.Buffer(self._link.device(self._adc), length, False)
        try:
            return work(buffer)
        except BaseException:
            buffer.cancel()  # or closing it would wait for a dead radio all over again
            raise
        finally:
            del buffer

    def _claim(self) -> None:
        """Sets the queue's depth, which is left over from the last client.

        While another client reads, older servers refuse. Newer ones report success, and then
        rebuild the shared buffer for us, so our block is still fresh and whole.
        """
        for pause_s in (0.01, 0.1, None):
            try:
                self._link.device(self._adc).set_kernel_buffers_count(BLOCKS)
                return
            except OSError as error:
                # Older servers are still freeing our last buffer when they answer.
                if error.errno != errno.EBUSY or pause_s is None:
                    raise
                time.sleep(pause_s)
