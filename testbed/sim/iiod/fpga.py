"""The FPGA's receive and transmit cores, their buffers and their IIO devices.

Time on the air is virtual. A client that only reads gets one unbroken stream. Whenever anything
else happens on the bench, the queue has had time to fill: those blocks go stale, and what comes
after them is lost.
"""

import cmath
import errno
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from time import monotonic

import numpy as np

from testbed.model.arrays import Words, full_scale
from testbed.radio.ad936x.layout import DDS_CORES
from testbed.radio.boards import Board
from testbed.sim.iiod.attributes import (
    Attribute,
    Attributes,
    Channel,
    Device,
    Refused,
    Registers,
    bound,
    constant,
    decimal,
    flag,
    stored,
    whole,
    within,
)
from testbed.sim.iiod.phy import Phy
from testbed.sim.transceiver import Tone

_STATUS_REGISTER = 0x80000088
WORD_BYTES = 2
_MAX_BLOCKS = 64
_FPGA_DIVISION = 8
Block = Callable[[], Words]
_OVERFLOW = 0x4
_LOST_SAMPLES = (64, 4096)
_UNDERFLOW = 0x1
_TURN = 0xFFFF
_SCALE_STEPS = 0x4000


@dataclass
class _Correction:
    scale: float = 1.0
    phase: float = 0.0


class _Core:
    """A streaming core. A word is one channel's I or Q; a mask lists a buffer's words in order."""

    def __init__(self, board: Board, phy: Phy) -> None:
        self.board, self.words = board, 2 * board.channels
        self.alignment_bytes = 8 * board.chips
        self.registers = Registers([_STATUS_REGISTER])
        self.blocks = 4
        self.division = 1  # of the chip's rate, by a Pluto's FPGA
        self.divisions = (1, _FPGA_DIVISION) if board.has_pluto_firmware else (1,)
        self.clients: dict[object, tuple[int, list[int]]] = {}  # samples and mask of each
        self.corrections = [_Correction() for _ in range(self.words)]
        self._phy = phy

    def correct(self, words: Words) -> Words:
        """Apply each word's `calibscale` to it, and add its `calibphase` times its partner."""
        if all(each == _Correction() for each in self.corrections):
            return words
        scale = np.reshape([each.scale for each in self.corrections], (-1, 1, 2))
        phase = np.reshape([each.phase for each in self.corrections], (-1, 1, 2))
        rail = full_scale(self.board.word_bits)
        mixed = np.rint(words * scale + words[..., ::-1] * phase)
        return np.asarray(np.clip(mixed, -rail, rail - 1), np.int16)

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
        """Return a block's length once the kernel has silently trimmed it and rounded it down."""
        sample_bytes = WORD_BYTES * len(mask)
        size = int(min(samples * sample_bytes, self.board.max_buffer_bytes))
        if size < max(self.alignment_bytes, sample_bytes):
            raise Refused
        return (size - size % self.alignment_bytes) // sample_bytes


class Adc(_Core):
    """The receive core, and the kernel's queue of blocks behind it."""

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
        """Add a client to the shared buffer."""
        if cyclic:
            raise Refused
        self.block_samples(samples, mask)
        self.clients[client] = samples, mask
        self._rebuild()

    def close(self, client: object) -> None:
        """Remove a client from the shared buffer."""
        del self.clients[client]
        self._rebuild()

    def waiting_bytes(self) -> int:
        """Return `data_available`. A buffer that nobody has read fills by the wall clock."""
        if (
            not self._held
            and (monotonic() - self._opened_s) * self.rate_hz > self.blocks * self._samples
        ):
            self.pause()
        return len(self._queue) * self._samples * self._sample_bytes

    def next_block(self, timeout_s: float) -> Block:
        """Return the oldest queued block, or else capture a new one."""
        stalled = self._phy.state != "fdd" or 0 < timeout_s < self._samples / self.rate_hz
        if stalled and not self._queue:
            raise Refused(errno.ETIMEDOUT)
        block = self._queue.popleft() if self._queue else self._capture()
        self._held = 1
        if self.blocks == 1:
            self._overflow()
        return block

    def pause(self) -> None:
        """Fill the queue and overflow, as while a client is not reading."""
        if self.clients and self._phy.state == "fdd":
            while len(self._queue) < self.blocks - self._held:
                self._queue.append(self._capture())
            self._overflow()

    def capture_now(self) -> None:
        """Put this moment in the newest block, for what is over before a client could read."""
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
        self.registers.raise_flag(_STATUS_REGISTER, _OVERFLOW)

    def _capture(self) -> Block:
        contiguous, self._contiguous = self._contiguous, True
        if self._rng.uniform() >= self._drop_probability:
            return self._listen(self._samples, contiguous)
        self.registers.raise_flag(_STATUS_REGISTER, _OVERFLOW)
        at, lost = self._rng.integers(self._samples), int(self._rng.integers(*_LOST_SAMPLES))
        longer = self._listen(self._samples + lost, contiguous)
        return lambda: np.delete(longer(), np.s_[at : at + lost], axis=1)


@dataclass
class _Oscillator:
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
        """Return the two complex tones that make up scale · sin(ωt + phase)."""
        cycles = (self.increment / (_TURN + 1) + 0.5) % 1 - 0.5
        frequency_hz = cycles * self.phy.chip().sample_rate_hz
        half = self.scale / 2j * cmath.exp(1j * math.radians(self.phase_mdeg / 1000))
        axis = 1j if word % 2 else 1
        return [
            Tone(word // 2, frequency_hz, axis * half),
            Tone(word // 2, -frequency_hz, axis * half.conjugate()),
        ]


class Dac(_Core):
    """The transmit core: each word comes from the DDS, from a buffer, or is zero."""

    def __init__(self, board: Board, phys: list[Phy]) -> None:
        super().__init__(board, phys[0])
        self.words_per_chip = self.words // board.chips
        self.oscillators = [
            _Oscillator(
                phys[word // self.words_per_chip], board.power_up_tone, 90_000 * (~word & 1)
            )
            for word in range(self.words)
            for _ in range(2)
        ]
        self.dds_enabled = [1] * board.chips
        self.sources = ["dds"] * self.words
        self.block: Words | None = None  # (samples, words in the mask), as the DAC's words
        self.pushes = 0
        self._mask: list[int] = []
        self._cyclic = False
        self._plays_until_s = 0.0

    def select(self, chip: int, text: str) -> None:
        """Switch a whole core to the DDS or to zeros. The first core drives both chips."""
        self.dds_enabled[chip] = flag(text)
        for word in range(chip * self.words_per_chip, self.words):
            self.sources[word] = "dds" if flag(text) else "zero"

    def open(self, client: object, samples: int, mask: list[int], cyclic: bool) -> None:
        """Open the only transmit buffer. The words that it leaves out play the DDS."""
        if self.clients:
            raise Refused(errno.EBUSY)
        if len(mask) not in (1, 2, 4, 8):
            raise Refused
        self.clients[client] = self.block_samples(samples, mask), mask
        self._mask, self._cyclic = mask, cyclic
        self.sources = ["buffer" if word in mask else "dds" for word in range(self.words)]

    def push(self, client: object, data: bytes) -> float:
        """Play a block, and return how many seconds the client has to wait for room."""
        if self._cyclic and self.block is not None:
            raise Refused(errno.EBUSY)
        most, mask = self.clients[client]
        samples = self.block_samples(min(most, len(data) // (WORD_BYTES * len(mask))), mask)
        counts = np.frombuffer(data, "<i2", samples * len(mask)).reshape(samples, -1)
        self.block = counts >> (16 - self.board.word_bits)
        self.pushes += 1
        if self._cyclic:
            return 0.0
        now_s, length_s = monotonic(), samples / self.rate_hz
        self._plays_until_s = max(self._plays_until_s, now_s) + length_s
        return max(0.0, self._plays_until_s - now_s - self.blocks * length_s)

    def expire_block(self) -> bool:
        """End a non-cyclic block that has played for its length, and return whether one ended."""
        if self.block is None or self._cyclic or monotonic() < self._plays_until_s:
            return False
        self.block = None
        self.registers.raise_flag(_STATUS_REGISTER, _UNDERFLOW)
        return True

    def close(self, client: object) -> None:
        """Close the buffer, whereupon the DDS takes over."""
        del self.clients[client]
        self.block, self._plays_until_s = None, 0.0
        self.sources = ["dds"] * self.words

    def buffered_words(self) -> tuple[int, ...]:
        """Return which words are playing from the buffer."""
        playing = self._mask if self.block is not None else []
        return tuple(word for word in playing if self.sources[word] == "buffer")

    def waveform(self) -> Words | None:
        """Return what the buffer plays, (channels, samples, 2), if anything."""
        if self.block is None or not self.buffered_words():
            return None
        words = np.zeros((self.words // 2, len(self.block), 2), np.int16)
        for word in self.buffered_words():
            words[word // 2, :, word % 2] = self.block[:, self._mask.index(word)]
        return self.correct(words)

    def tones(self) -> tuple[Tone, ...]:
        """Return the DDS tones that reach the DACs."""
        return tuple(
            tone
            for index, oscillator in enumerate(self.oscillators)
            if oscillator.scale and self.sources[index // 2] == "dds"
            for tone in oscillator.tones(index // 2)
        )


def fpga_devices(core: Adc | Dac) -> list[Device]:
    """Return a core's IIO device for each chip. On an FMComms5 the first streams for both."""
    chips, output = core.board.chips, isinstance(core, Dac)
    adc_names = ("cf-ad9361-A", "cf-ad9361-B") if chips > 1 else ("cf-ad9361-lpc",)
    buffer = {
        "data_available": Attribute(core.waiting_bytes) if isinstance(core, Adc) else constant(0),
        "length_align_bytes": constant(core.alignment_bytes),
        "watermark": constant(2048),
    }
    devices = []
    for chip, name in enumerate(DDS_CORES[:chips] if output else adc_names):
        channels = _word_channels(core, chip, output)
        if isinstance(core, Dac):
            channels += _tones(core, chip)
        debug = {"direct_reg_access": (Registers() if chip else core.registers).attribute()}
        devices.append(Device(name, channels, debug=debug, buffer={} if chip else buffer))
    return devices


def _word_channels(core: _Core, chip: int, output: bool) -> list[Channel]:
    shared = {"sampling_frequency": Attribute(lambda: core.rate_hz, core.set_rate, shared=True)}
    if len(core.divisions) > 1:
        shared["sampling_frequency_available"] = Attribute(core.available_rates, shared=True)
    own = core.words // core.board.chips
    sample_format = f"le:S{16 if output else core.board.word_bits}/16>>0"
    return [
        Channel(
            f"voltage{word}",
            output,
            shared
            | (_corrections(core.corrections[chip * own + word], output) if word < own else {}),
            scan=None if chip else (word, sample_format),
        )
        for word in range(own if chip else core.words)
    ]


def _corrections(correction: _Correction, output: bool) -> Attributes:
    def fixed(name: str) -> Attribute:
        write = bound(correction, name, decimal).write
        return Attribute(lambda: f"{getattr(correction, name):.6f}", write)

    both = {"calibphase": fixed("phase"), "calibscale": fixed("scale")}
    return both if output else both | {"calibbias": stored("0", whole)}


def _tones(dac: Dac, chip: int) -> list[Channel]:
    count = 2 * dac.words_per_chip

    def channel(index: int) -> Channel:
        tone = dac.oscillators[chip * count + index]
        attributes = {
            "frequency": Attribute(tone.frequency_hz, tone.set_frequency),
            "phase": Attribute(lambda: tone.phase_mdeg, tone.set_phase),
            "raw": Attribute(lambda: dac.dds_enabled[chip], partial(dac.select, chip)),
            "sampling_frequency": Attribute(lambda: tone.phy.rate_reading_hz, shared=True),
            "scale": Attribute(lambda: f"{tone.scale:.6f}", tone.set_scale),
        }
        name = f"TX{index // 4 + 1}_{'IQ'[index // 2 % 2]}_F{index % 2 + 1}"
        return Channel(f"altvoltage{index}", True, attributes, name)

    return [channel(index) for index in range(count)]
