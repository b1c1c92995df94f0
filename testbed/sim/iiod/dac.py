"""The transmit core: each word comes from the DDS, from a buffer, or is zero."""

import cmath
import errno
import math
from dataclasses import dataclass
from time import monotonic

import numpy as np

from testbed.model.arrays import Words
from testbed.radio.boards import Board
from testbed.sim.iiod.attributes import Refused, decimal, flag, whole, within
from testbed.sim.iiod.dma import STATUS_REGISTER, WORD_BYTES, Core
from testbed.sim.iiod.phy import Phy
from testbed.sim.transceiver import Tone

_UNDERFLOW = 0x1
_TURN = 0xFFFF
_SCALE_STEPS = 0x4000


@dataclass
class Oscillator:
    """One real DDS tone. There are two for each word."""

    phy: Phy
    scale: float
    phase_mdeg: int
    wanted_hz: int = 40_000_000  # more than the rate, so it aliases

    @property
    def increment(self) -> int:
        return (self.wanted_hz * _TURN // self.phy.rate_reading_hz) & _TURN | 1

    def frequency_hz(self) -> int:
        return self.increment * self.phy.rate_reading_hz // _TURN

    def set_frequency(self, text: str) -> None:
        within(whole(text), 0, self.phy.rate_reading_hz / 2)
        self.wanted_hz = whole(text)

    def set_scale(self, text: str) -> None:
        within(abs(whole(text)), 0, 1)
        self.scale = round(decimal(text) * _SCALE_STEPS) / _SCALE_STEPS

    def set_phase(self, text: str) -> None:
        within(whole(text), 0, 360_000)
        self.phase_mdeg = whole(text) % 360_000

    def tones(self, word: int) -> list[Tone]:
        """scale · sin(ωt + phase), as the two complex tones that make it up."""
        cycles = (self.increment / (_TURN + 1) + 0.5) % 1 - 0.5
        frequency_hz = cycles * self.phy.chip().sample_rate_hz
        half = self.scale / 2j * cmath.exp(1j * math.radians(self.phase_mdeg / 1000))
        axis = 1j if word % 2 else 1
        return [
            Tone(word // 2, frequency_hz, axis * half),
            Tone(word // 2, -frequency_hz, axis * half.conjugate()),
        ]


class Dac(Core):
    def __init__(self, board: Board, phys: list[Phy]) -> None:
        super().__init__(board, phys[0])
        self.words_per_chip = self.words // board.chips
        self.oscillators = [
            Oscillator(phys[word // self.words_per_chip], board.power_up_tone, 90_000 * (~word & 1))
            for word in range(self.words)
            for _ in range(2)
        ]
        self.dds_enabled = [1] * board.chips
        self.sources = ["dds"] * self.words
        self.block: Words | None = None  # (samples, words in the mask), as 12-bit words
        self.pushes = 0
        self._mask: list[int] = []
        self._cyclic = False
        self._plays_until_s = 0.0

    def select(self, chip: int, text: str) -> None:
        """Any write to any `raw` switches a whole core, and the first core drives both chips."""
        self.dds_enabled[chip] = flag(text)
        for word in range(chip * self.words_per_chip, self.words):
            self.sources[word] = "dds" if flag(text) else "zero"

    def open(self, client: object, samples: int, mask: list[int], cyclic: bool) -> None:
        if self.clients:
            raise Refused(errno.EBUSY)
        if len(mask) not in (1, 2, 4, 8):
            raise Refused
        self.clients[client] = self.block_samples(samples, mask), mask
        self._mask, self._cyclic = mask, cyclic
        self.sources = ["buffer" if word in mask else "dds" for word in range(self.words)]

    def push(self, client: object, data: bytes) -> float:
        """Returns how many seconds the client has to wait for room in the queue."""
        if self._cyclic and self.block is not None:
            raise Refused(errno.EBUSY)
        most, mask = self.clients[client]
        samples = self.block_samples(min(most, len(data) // (WORD_BYTES * len(mask))), mask)
        self.block = np.frombuffer(data, "<i2", samples * len(mask)).reshape(samples, -1) >> 4
        self.pushes += 1
        if self._cyclic:
            return 0.0
        now_s, length_s = monotonic(), samples / self.rate_hz
        self._plays_until_s = max(self._plays_until_s, now_s) + length_s
        return max(0.0, self._plays_until_s - now_s - self.blocks * length_s)

    def run_dry(self) -> bool:
        """A block that is not cyclic lasts for its own length. Says whether one just ended."""
        if self.block is None or self._cyclic or monotonic() < self._plays_until_s:
            return False
        self.block = None
        self.registers.raise_flag(STATUS_REGISTER, _UNDERFLOW)
        return True

    def close(self, client: object) -> None:
        del self.clients[client]
        self.block, self._plays_until_s = None, 0.0
        self.sources = ["dds"] * self.words

    def buffered_words(self) -> tuple[int, ...]:
        playing = self._mask if self.block is not None else []
        return tuple(word for word in playing if self.sources[word] == "buffer")

    def waveform(self) -> Words | None:
        """(channels, samples, 2)."""
        if self.block is None or not self.buffered_words():
            return None
        words = np.zeros((self.words // 2, len(self.block), 2), np.int16)
        for word in self.buffered_words():
            words[word // 2, :, word % 2] = self.block[:, self._mask.index(word)]
        return words

    def tones(self) -> tuple[Tone, ...]:
        return tuple(
            tone
            for index, oscillator in enumerate(self.oscillators)
            if oscillator.scale and self.sources[index // 2] == "dds"
            for tone in oscillator.tones(index // 2)
        )
