"""The FPGA's receive and transmit cores, their buffers and their IIO devices.

Time on the air is virtual. A client that only reads gets one unbroken stream. Whenever anything
else happens on the bench, the receive queue is taken to have filled: its blocks go stale, and the
samples after them are lost.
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

from testbed.model.arrays import Real, Words, full_scale
from testbed.radio.ad936x.layout import DDS_CORES
from testbed.radio.boards import Board
from testbed.sim.air import draw_dropped
from testbed.sim.iiod.attributes import (
    Attribute,
    Attributes,
    IioChannel,
    IioDevice,
    IioError,
    Registers,
    constant,
    decimal,
    flag,
    stored,
    whole,
    within,
)
from testbed.sim.iiod.phy import Phy
from testbed.sim.transceiver import DdsTone

Block = Callable[[], Words]  # a captured block, whose words are computed when it is called
WORD_BYTES = 2
_STATUS_REGISTER, _OVERFLOW, _UNDERFLOW = 0x80000088, 0x4, 0x1
_MAX_BLOCKS = 64
_FPGA_DIVISION = 8
_DDS_PHASE_MAX = 0xFFFF
_DDS_SCALE_STEPS = 0x4000
_IQ_MDEG = (90_000, 0)  # the DDS phases of I and Q at power-up


class _Core:
    """A streaming core. A word is one channel's I or Q; a mask lists a buffer's words in order."""

    def __init__(self, board: Board, phy: Phy) -> None:
        self.board, self.words = board, 2 * board.channels
        self.alignment_bytes = 8 * board.chips
        self.registers = Registers([_STATUS_REGISTER])
        self.blocks = 4
        self.division = 1  # a Pluto's FPGA can divide the chip's sample rate
        self.divisions = (1, _FPGA_DIVISION) if board.has_pluto_firmware else (1,)
        self.clients: dict[object, tuple[int, list[int]]] = {}  # each one's buffer length and mask
        self.calibscale, self.calibphase = np.ones(self.words), np.zeros(self.words)
        self._phy = phy

    def correct(self, words: Words) -> Words:
        """Apply each word's `calibscale` to it, and add its `calibphase` times its partner."""
        scale, phase = self.calibscale.reshape(-1, 1, 2), self.calibphase.reshape(-1, 1, 2)
        if (scale == 1).all() and not phase.any():
            return words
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
            raise IioError
        self.division = division

    def set_blocks(self, count: int) -> None:
        if self.clients:
            raise IioError(errno.EBUSY)
        if count < 1:
            raise IioError
        self.blocks = min(count, _MAX_BLOCKS)

    def block_samples(self, samples: int, mask: list[int]) -> int:
        """Return a block's length once the kernel has silently trimmed it and rounded it down."""
        sample_bytes = WORD_BYTES * len(mask)
        size = int(min(samples * sample_bytes, self.board.max_buffer_bytes))
        if size < max(self.alignment_bytes, sample_bytes):
            raise IioError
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
            raise IioError
        self.block_samples(samples, mask)
        self.clients[client] = samples, mask
        self._rebuild()

    def close(self, client: object) -> None:
        """Remove a client from the shared buffer."""
        del self.clients[client]
        self._rebuild()

    def waiting_bytes(self) -> int:
        """Return `data_available`. A buffer that nobody has read fills by the wall clock."""
        elapsed_samples = (monotonic() - self._opened_s) * self.rate_hz
        if not self._held and elapsed_samples > self.blocks * self._samples:
            self.pause()
        return len(self._queue) * self._samples * self._sample_bytes

    def next_block(self, timeout_s: float) -> Block:
        """Return the oldest queued block, or else capture a new one."""
        stalled = self._phy.state != "fdd" or 0 < timeout_s < self._samples / self.rate_hz
        if stalled and not self._queue:
            raise IioError(errno.ETIMEDOUT)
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
        """Put this moment in the newest block, for an event that ends before a client can read."""
        if self._queue:
            self._queue[-1] = self._capture()
            self._overflow()

    def _rebuild(self) -> None:
        """Make the shared buffer anew, as iiod does whenever a client comes or goes."""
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
        if not (dropped := draw_dropped(self._rng, self._drop_probability, self._samples)):
            return self._listen(self._samples, contiguous)
        self.registers.raise_flag(_STATUS_REGISTER, _OVERFLOW)
        longer = self._listen(self._samples + len(dropped), contiguous)
        return lambda: np.delete(longer(), np.s_[dropped.start : dropped.stop], axis=1)


@dataclass
class _Oscillator:
    """One real DDS tone. There are two for each word."""

    phy: Phy
    scale: float
    phase_mdeg: int
    wanted_hz: int = 40_000_000  # more than the rate, so it aliases

    @property
    def increment(self) -> int:
        return (self.wanted_hz * _DDS_PHASE_MAX // self.phy.rate_reading_hz) & _DDS_PHASE_MAX | 1

    def frequency_hz(self) -> int:
        return self.increment * self.phy.rate_reading_hz // _DDS_PHASE_MAX

    def set_frequency(self, text: str) -> None:
        within(whole(text), 0, self.phy.rate_reading_hz / 2)
        self.wanted_hz = whole(text)

    def set_scale(self, text: str) -> None:
        within(abs(whole(text)), 0, 1)
        self.scale = round(decimal(text) * _DDS_SCALE_STEPS) / _DDS_SCALE_STEPS

    def set_phase(self, text: str) -> None:
        within(whole(text), 0, 360_000)
        self.phase_mdeg = whole(text) % 360_000

    def tones(self, word: int) -> list[DdsTone]:
        """Return the two complex tones that make up scale · sin(ωt + phase)."""
        cycles = (self.increment / (_DDS_PHASE_MAX + 1) + 0.5) % 1 - 0.5
        frequency_hz = cycles * self.phy.chip().sample_rate_hz
        half = self.scale / 2j * cmath.exp(1j * math.radians(self.phase_mdeg / 1000))
        axis = 1j if word % 2 else 1
        return [
            DdsTone(word // 2, frequency_hz, axis * half),
            DdsTone(word // 2, -frequency_hz, axis * half.conjugate()),
        ]


class Dac(_Core):
    """The transmit core: each word comes from the DDS, from a buffer, or is zero."""

    def __init__(self, board: Board, phys: list[Phy]) -> None:
        super().__init__(board, phys[0])
        self.words_per_chip = self.words // board.chips
        self.oscillators = [
            _Oscillator(phys[word // self.words_per_chip], board.power_up_tone, _IQ_MDEG[word % 2])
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
            raise IioError(errno.EBUSY)
        if len(mask) not in (1, 2, 4, 8):
            raise IioError
        self.clients[client] = self.block_samples(samples, mask), mask
        self._mask, self._cyclic = mask, cyclic
        self.sources = ["buffer" if word in mask else "dds" for word in range(self.words)]

    def push(self, client: object, data: bytes) -> float:
        """Play a block, and return how many seconds the client has to wait for room."""
        if self._cyclic and self.block is not None:
            raise IioError(errno.EBUSY)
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

    def tones(self) -> tuple[DdsTone, ...]:
        """Return the DDS tones that reach the DACs."""
        return tuple(
            tone
            for index, oscillator in enumerate(self.oscillators)
            if oscillator.scale and self.sources[index // 2] == "dds"
            for tone in oscillator.tones(index // 2)
        )


def fpga_devices(core: Adc | Dac) -> list[IioDevice]:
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
            channels += _dds_channels(core, chip)
        debug = {"direct_reg_access": (Registers() if chip else core.registers).attribute()}
        devices.append(IioDevice(name, channels, debug=debug, buffer={} if chip else buffer))
    return devices


def _word_channels(core: _Core, chip: int, output: bool) -> list[IioChannel]:
    """Return a chip's I and Q channels. The first chip's device also streams the second's."""
    shared = {"sampling_frequency": Attribute(lambda: core.rate_hz, core.set_rate, shared=True)}
    if len(core.divisions) > 1:
        shared["sampling_frequency_available"] = Attribute(core.available_rates, shared=True)
    own = core.words // core.board.chips
    sample_format = f"le:S{16 if output else core.board.word_bits}/16>>0"
    channels = []
    for word in range(own if chip else core.words):
        more = _corrections(core, chip * own + word, output) if word < own else {}
        scan = None if chip else (word, sample_format)
        channels.append(IioChannel(f"voltage{word}", output, shared | more, scan=scan))
    return channels


def _corrections(core: _Core, word: int, output: bool) -> Attributes:
    def entry(row: Real) -> Attribute:
        return Attribute(lambda: f"{row[word]:.6f}", lambda text: row.put(word, decimal(text)))

    both = {"calibphase": entry(core.calibphase), "calibscale": entry(core.calibscale)}
    return both if output else both | {"calibbias": stored("0", whole)}


def _dds_channels(dac: Dac, chip: int) -> list[IioChannel]:
    count = 2 * dac.words_per_chip

    def channel(index: int) -> IioChannel:
        tone = dac.oscillators[chip * count + index]
        attributes = {
            "frequency": Attribute(tone.frequency_hz, tone.set_frequency),
            "phase": Attribute(lambda: tone.phase_mdeg, tone.set_phase),
            "raw": Attribute(lambda: dac.dds_enabled[chip], partial(dac.select, chip)),
            "sampling_frequency": Attribute(lambda: tone.phy.rate_reading_hz, shared=True),
            "scale": Attribute(lambda: f"{tone.scale:.6f}", tone.set_scale),
        }
        name = f"TX{index // 4 + 1}_{'IQ'[index // 2 % 2]}_F{index % 2 + 1}"
        return IioChannel(f"altvoltage{index}", True, attributes, name)

    return [channel(index) for index in range(count)]
