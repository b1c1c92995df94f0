"""Bit errors, EVM and constellations, from a receiver that knows only the preamble and pilots."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from testbed.analysis.sinr import Reading, source_of
from testbed.bench.schema import Bench
from testbed.dsp.arrival import MAX_CFO_BINS
from testbed.dsp.ofdm import BITS_PER_ELEMENT, Frame, error_rate_interval, to_bits
from testbed.model.arrays import Complex, Mask
from testbed.model.network import Direction
from testbed.records.steps import Step

_SHOWN_CELLS = 2048


def frame_of(bench: Bench, period: int, seed: int) -> Frame:
    """Return the frame of a stream with this seed."""
    assert bench.modulation is not None
    return Frame(bench.modulation, period, bench.plan.band.occupancy, seed)


@dataclass(frozen=True, eq=False)
class Demodulated:
    """What one user's receiver made of its frames, beside what was sent in them."""

    modulation: str
    cells: Complex  # equalised; zero in a frame that was not found
    sent: Complex
    counted: Mask  # the cells outside bursts, in frames that were found
    decoded: bytes  # the whole bytes of each frame

    @property
    def bits(self) -> int:
        """The bits in the cells that are counted."""
        return int(self.counted.sum()) * BITS_PER_ELEMENT[self.modulation]

    @property
    def bits_excluded(self) -> int:
        """The bits in the other cells."""
        return int((~self.counted).sum()) * BITS_PER_ELEMENT[self.modulation]

    @cached_property
    def errors(self) -> int:
        """How many of `bits` were decided wrongly."""
        got, sent = (
            to_bits(each[self.counted], self.modulation) for each in (self.cells, self.sent)
        )
        return int(np.count_nonzero(got != sent))

    @property
    def ber_interval(self) -> tuple[float, float]:
        """The 95 % interval of the bit error rate."""
        return error_rate_interval(self.errors, self.bits)

    @property
    def evm_percent(self) -> float:
        """The rms distance from the points that were sent, over their rms."""
        error, sent = (self.cells - self.sent)[self.counted], self.sent[self.counted]
        return float(100 * np.linalg.norm(error) / np.linalg.norm(sent))

    @property
    def constellation(self) -> Complex:
        """A fixed number of the cells, from all over the frames, and NaN for any that lack."""
        cells, shown = self.cells[self.counted], np.full(_SHOWN_CELLS, np.nan, np.complex64)
        picked = np.unique(np.linspace(0, len(cells), _SHOWN_CELLS, endpoint=False).astype(int))
        shown[: min(len(cells), _SHOWN_CELLS)] = cells[picked[: len(cells)]]
        return shown


def demodulate(
    bench: Bench, steps: Sequence[Step], direction: Direction, reading: Reading
) -> Demodulated:
    """Receive one user's frame in each step."""
    cells, sent, counted, decoded = [], [], [], []
    for step in steps:
        source, stream = source_of(bench, step, direction, reading)
        frame, capture = (
            frame_of(bench, step.period, source.seeds[0]),
            step.captures[reading.receiver],
        )
        assert source.samples is not None
        sent.append(frame.elements_sent(source.samples[0]))
        training = fft.fft(frame.training)[None]
        arrival = source.find(capture.streams[stream, None], capture.clear, training, MAX_CFO_BINS)
        got, clear = np.zeros_like(sent[-1]), np.zeros(len(sent[-1]), bool)
        if arrival and not capture.clipped:
            got, clear = frame.equalise(arrival)
        cells.append(got)
        counted.append(clear)
        decoded.append(np.packbits(frame.decode(got))[: frame.capacity // 8].tobytes())
    joined = np.concatenate(cells), np.concatenate(sent), np.concatenate(counted)
    return Demodulated(frame.modulation, *joined, b"".join(decoded))
