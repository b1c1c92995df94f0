"""The receive core and the kernel's queue of blocks behind it.

Time on the air is virtual. A client that only reads gets one unbroken stream. Whenever anything
else happens on the bench, the queue has had time to fill: those blocks go stale, and what comes
after them is lost.
"""

import errno
from collections import deque
from collections.abc import Callable
from time import monotonic

import numpy as np

from testbed.model.arrays import Words
from testbed.radio.boards import Board
from testbed.sim.iiod.attributes import Refused
from testbed.sim.iiod.dma import STATUS_REGISTER, WORD_BYTES, Core
from testbed.sim.iiod.phy import Phy

Block = Callable[[], Words]
_OVERFLOW = 0x4
_LOST_SAMPLES = (64, 4096)


class Adc(Core):
    def __init__(
        self,
        board: Board,
        phy: Phy,
        listen: Callable[[int, bool], Block],
        drop_probability: float,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(board, phy)
        self._listen, self._drop_probability, self._rng = listen, drop_probability, rng
        self._queue: deque[Block] = deque()
        self._samples = self._sample_bytes = 0
        self._held = 0  # the block last read goes back to the kernel only at the next read
        self._contiguous = False
        self._opened_s = 0.0

    def open(self, client: object, samples: int, mask: list[int], cyclic: bool) -> None:
        if cyclic:
            raise Refused
        self.block_samples(samples, mask)
        self.clients[client] = samples, mask
        self._rebuild()

    def close(self, client: object) -> None:
        del self.clients[client]
        self._rebuild()

    def waiting_bytes(self) -> int:
        """Capture starts when a buffer opens, so one that nobody reads fills by the wall clock."""
        if (
            not self._held
            and (monotonic() - self._opened_s) * self.rate_hz > self.blocks * self._samples
        ):
            self.pause()
        return len(self._queue) * self._samples * self._sample_bytes

    def next_block(self, timeout_s: float) -> Block:
        stalled = self._phy.state != "fdd" or 0 < timeout_s < self._samples / self.rate_hz
        if stalled and not self._queue:
            raise Refused(errno.ETIMEDOUT)
        block = self._queue.popleft() if self._queue else self._capture()
        self._held = 1
        if self.blocks == 1:
            self._overflow()
        return block

    def pause(self) -> None:
        if self.clients and self._phy.state == "fdd":
            while len(self._queue) < self.blocks - self._held:
                self._queue.append(self._capture())
            self._overflow()

    def overhear(self) -> None:
        """Puts this moment in the newest block, for what is over before a client could read."""
        if self._queue:
            self._queue[-1] = self._capture()
            self._overflow()

    def _rebuild(self) -> None:
        """All clients share one buffer, which is made anew when one comes or goes."""
        self._queue.clear()
        self._held, self._opened_s = 0, monotonic()
        self._overflow()
        if self.clients:
            mask = sorted({word for _, words in self.clients.values() for word in words})
            longest = max(samples for samples, _ in self.clients.values())
            self._samples = self.block_samples(longest, mask)
            self._sample_bytes = WORD_BYTES * len(mask)

    def _overflow(self) -> None:
        self._contiguous = False
        self.registers.raise_flag(STATUS_REGISTER, _OVERFLOW)

    def _capture(self) -> Block:
        contiguous, self._contiguous = self._contiguous, True
        if self._rng.uniform() >= self._drop_probability:
            return self._listen(self._samples, contiguous)
        self.registers.raise_flag(STATUS_REGISTER, _OVERFLOW)
        at, lost = self._rng.integers(self._samples), int(self._rng.integers(*_LOST_SAMPLES))
        longer = self._listen(self._samples + lost, contiguous)
        return lambda: np.delete(longer(), np.s_[at : at + lost], axis=1)
