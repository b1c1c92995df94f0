"""The FPGA's overflow flag, on boards where it can be read and means something."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from testbed.errors import RadioError
from testbed.radio.link import Attr, Link

BLOCKS = 4  # in the kernel's queue
_STATUS_REGISTER, _OVERFLOW = 0x80000088, 0x4
_FILL_MARGIN_S = 0.05


class OverflowFlag:
    """Every method needs an open buffer. Without the flag, the signal's own gap test remains."""

    def __init__(self, link: Link, adc: str) -> None:
        self.trusted = True
        self._link, self._adc = link, adc

    def clear(self) -> None:
        if self.trusted:
            with self._if_readable():
                self._link.device(self._adc).reg_write(_STATUS_REGISTER, _OVERFLOW)

    def shows_gap(self, block_bytes: int) -> bool:
        """The blocks behind ours fill while it travels, and a full queue raises the flag too."""
        if self.trusted:
            with self._if_readable():
                raised = self._link.device(self._adc).reg_read(_STATUS_REGISTER) & _OVERFLOW
                return bool(raised) and not self._queue_is_full(block_bytes)
        return False

    def examine(self, block_bytes: int, block_s: float) -> None:
        """On a buffer that nobody reads, the flag must stay down until the queue shows as full.

        Kernels differ in what they count as waiting, and some leave out libiio's blocks.
        """
        self.clear()
        if self.shows_gap(block_bytes):
            self._distrust("it is up before any sample has been read")
        if self.trusted:
            time.sleep(BLOCKS * block_s + _FILL_MARGIN_S)
            with self._if_readable():
                if not self._queue_is_full(block_bytes):
                    self._distrust("its kernel does not tell when the queue is full")

    def _queue_is_full(self, block_bytes: int) -> bool:
        waiting = self._link.number(Attr(self._adc, "data_available", "buffer"))
        return waiting >= (BLOCKS - 1) * block_bytes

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
