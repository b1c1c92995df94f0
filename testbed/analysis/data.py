"""Bit errors, EVM and constellations, from a receiver that knows only the preamble and pilots."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from testbed.analysis.sinr import Reading, sent_and_heard
from testbed.bench.schema import Setup
from testbed.dsp.ofdm import BITS_PER_ELEMENT, Frame, error_rate_interval, to_bits
from testbed.model.arrays import Complex, Mask
from testbed.model.network import Direction
from testbed.records.steps import Step

_SHOWN_ELEMENTS = 2048


def frame_of(setup: Setup, modulation: str, period: int, seed: int) -> Frame:
    """Return the frame of a stream with this seed."""
    return Frame(modulation, period, setup.plan.band.occupancy, seed)


@dataclass(frozen=True, eq=False)
class Demodulated:
    """What one user's receiver made of its frames, beside what was sent in them."""

    modulation: str
    elements: Complex  # equalised; zero in a frame that was not found
    sent: Complex
    counted: Mask  # the resource elements outside bursts, in frames that were found
    decoded: bytes  # the whole bytes of each frame

    @property
    def bits(self) -> int:
        """The number of bits in the resource elements that are counted."""
        return int(self.counted.sum()) * BITS_PER_ELEMENT[self.modulation]

    @property
    def bits_excluded(self) -> int:
        """The number of bits in the other resource elements."""
        return int((~self.counted).sum()) * BITS_PER_ELEMENT[self.modulation]

    @cached_property
    def errors(self) -> int:
        """How many of `bits` were decided wrongly."""
        got, sent = (
            to_bits(each[self.counted], self.modulation) for each in (self.elements, self.sent)
        )
        return int(np.count_nonzero(got != sent))

    @property
    def ber_interval(self) -> tuple[float, float]:
        """The 95 % interval of the bit error rate."""
        return error_rate_interval(self.errors, self.bits)

    @property
    def evm_percent(self) -> float:
        """The error vector magnitude: the rms error over the rms of the points that were sent."""
        error, sent = (self.elements - self.sent)[self.counted], self.sent[self.counted]
        return float(100 * np.linalg.norm(error) / np.linalg.norm(sent))

    @property
    def constellation(self) -> Complex:
        """A fixed number of resource elements from all over the frames, padded with NaN."""
        elements, shown = (
            self.elements[self.counted],
            np.full(_SHOWN_ELEMENTS, np.nan, np.complex64),
        )
        picked = np.unique(
            np.linspace(0, len(elements), _SHOWN_ELEMENTS, endpoint=False).astype(int)
        )
        shown[: min(len(elements), _SHOWN_ELEMENTS)] = elements[picked[: len(elements)]]
        return shown


def demodulate(
    setup: Setup, modulation: str, steps: Sequence[Step], direction: Direction, reading: Reading
) -> Demodulated:
    """Receive one user's frame in each step."""
    elements, sent, counted, decoded = [], [], [], []
    for step in steps:
        source, stream, capture = sent_and_heard(setup, step, direction, reading)
        frame = frame_of(setup, modulation, step.period, source.seeds[0])
        assert source.samples is not None
        sent.append(frame.elements_sent(source.samples[0]))
        arrival = source.find(stream, capture.clear, fft.fft(frame.training))
        got, clear = np.zeros_like(sent[-1]), np.zeros(len(sent[-1]), bool)
        if arrival and not capture.clipped:
            got, clear = frame.equalise(arrival)
        elements.append(got)
        counted.append(clear)
        decoded.append(np.packbits(frame.decode(got))[: frame.capacity // 8].tobytes())
    joined = np.concatenate(elements), np.concatenate(sent), np.concatenate(counted)
    return Demodulated(modulation, *joined, b"".join(decoded))
