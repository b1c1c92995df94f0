"""Bit errors, EVM and constellations, from a receiver that knows only the preamble and pilots."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from testbed.analysis.sinr import Reading, source_and_stream
from testbed.bench.schema import Setup
from testbed.dsp.ofdm import BITS_PER_ELEMENT, Frame, error_rate_interval, to_bits
from testbed.model.arrays import Complex, Mask
from testbed.model.network import Direction
from testbed.records.steps import Step

_SHOWN_ELEMENTS = 2048


def frame_of(setup: Setup, modulation: str, period: int, seed: int) -> Frame:
    """Return the layout of the OFDM frame that a stream with this seed carries."""
    return Frame(modulation, period, setup.plan.band.occupancy, seed)


@dataclass(frozen=True, eq=False)
class Demodulated:
    """The resource elements that one user's receiver recovered, beside those that were sent."""

    modulation: str
    elements: Complex  # equalised; zero in a frame that was not found
    sent: Complex
    counted: Mask  # the resource elements outside bursts, in frames that were found
    decoded: bytes  # the whole bytes of each frame, one frame after another

    @property
    def bits(self) -> int:
        """The number of bits in the resource elements that are counted."""
        return int(self.counted.sum()) * BITS_PER_ELEMENT[self.modulation]

    @property
    def bits_excluded(self) -> int:
        """The number of bits under bursts, or in frames that were not found."""
        return int((~self.counted).sum()) * BITS_PER_ELEMENT[self.modulation]

    @cached_property
    def errors(self) -> int:
        """The number of counted bits that were decided wrongly."""
        decided = to_bits(self.elements[self.counted], self.modulation)
        return int(np.count_nonzero(decided != to_bits(self.sent[self.counted], self.modulation)))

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
        elements = self.elements[self.counted]
        picked = np.linspace(0, len(elements), min(len(elements), _SHOWN_ELEMENTS), endpoint=False)
        shown = np.full(_SHOWN_ELEMENTS, np.nan, np.complex64)
        shown[: len(picked)] = elements[picked.astype(int)]
        return shown


def demodulate(
    setup: Setup, modulation: str, steps: Sequence[Step], direction: Direction, reading: Reading
) -> Demodulated:
    """Find and equalise one user's frame in each step, from its preamble and pilots alone."""
    elements, sent, counted, decoded = [], [], [], []
    for step in steps:
        source, stream, capture = source_and_stream(setup, step, direction, reading)
        frame = frame_of(setup, modulation, step.period, source.seeds[0])
        assert source.samples is not None
        sent.append(frame.elements_sent(source.samples[0]))
        arrival = source.find(stream, capture.clear, fft.fft(frame.training))
        equalised, clear = np.zeros_like(sent[-1]), np.zeros(len(sent[-1]), bool)
        if arrival and not capture.clipped:
            equalised, clear = frame.equalise(arrival)
        elements.append(equalised)
        counted.append(clear)
        decoded.append(np.packbits(frame.decode(equalised))[: frame.capacity // 8].tobytes())
    joined = np.concatenate(elements), np.concatenate(sent), np.concatenate(counted)
    return Demodulated(modulation, *joined, b"".join(decoded))
