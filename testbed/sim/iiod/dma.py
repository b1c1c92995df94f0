"""What the FPGA's two streaming cores have in common."""

import errno

from testbed.radio.boards import MAX_BUFFER_BYTES, Board
from testbed.sim.iiod.attributes import Refused, Registers, whole, within
from testbed.sim.iiod.phy import Phy

STATUS_REGISTER = 0x80000088
WORD_BYTES = 2
_MAX_BLOCKS = 64
_FPGA_DIVISION = 8


class Core:
    """A word is one channel's I or Q; a mask is the sorted list of the words in a buffer."""

    def __init__(self, board: Board, phy: Phy) -> None:
        self.words = 2 * board.channels
        self.alignment_bytes = 8 * board.chips
        self.registers = Registers([STATUS_REGISTER])
        self.blocks = 4
        self.division = 1  # of the chip's rate, by a Pluto's FPGA
        self.divisions = (1, _FPGA_DIVISION) if board.family == "pluto" else (1,)
        self.clients: dict[object, tuple[int, list[int]]] = {}  # samples and mask of each
        self._phy = phy

    @property
    def rate_hz(self) -> int:
        return self._phy.rate_reading_hz // self.division

    def available_rates(self) -> str:
        return "".join(f"{self._phy.rate_reading_hz // division} " for division in self.divisions)

    def set_rate(self, text: str) -> None:
        within(whole(text), 1, self._phy.rate_range_hz[1])
        division = round(self._phy.rate_reading_hz / whole(text))
        if division not in self.divisions:
            raise Refused
        self.division = division

    def set_blocks(self, count: int) -> None:
        if self.clients:
            raise Refused(errno.EBUSY)
        if count < 1:
            raise Refused
        self.blocks = min(count, _MAX_BLOCKS)

    def block_samples(self, samples: int, mask: list[int]) -> int:
        """The kernel trims a block and rounds it down, and tells nobody."""
        sample_bytes = WORD_BYTES * len(mask)
        size = min(samples * sample_bytes, MAX_BUFFER_BYTES)
        if size < max(self.alignment_bytes, sample_bytes):
            raise Refused
        return (size - size % self.alignment_bytes) // sample_bytes
