"""Bit errors, EVM and constellations, from a receiver that knows only the preamble and pilots."""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from testbed.analysis.link import Link
from testbed.analysis.sinr import source_and_stream
from testbed.bench.schema import Setup
from testbed.dsp.demodulation import equalise
from testbed.dsp.ofdm import BITS_PER_ELEMENT, Frame, error_rate_interval, to_bits
from testbed.model.arrays import Complex, Mask, db
from testbed.records.steps import Step

_SHOWN_ELEMENTS = 2048


def frame_of(setup: Setup, modulation: str, period: int, seed: int) -> Frame:
    """Return the layout of the OFDM frame that a stream with this seed carries."""
    return Frame(modulation, period, setup.plan.band.occupancy, seed)


@dataclass(eq=False)
class Delivery:
    """What one user's link has delivered, summed over its frames.

    It keeps no frame's samples, so a long file costs little more memory than its own bytes.
    """

    modulation: str
    payload_bytes: int  # the size of the file in the frames, or 0 if they carry random bits
    decoded: bytearray = field(default_factory=bytearray)  # the file as it arrived
    bytes_wrong: int = 0  # in all of the file, under bursts too
    bits: int = 0  # those that count: outside bursts, in frames that were found
    bits_excluded: int = 0
    errors: int = 0  # among the bits that count
    first_evm_db: float | None = None  # of the frame on which the SINR is measured
    cancelled_tone: bool = False
    _frames: int = 0
    _error_energy: float = 0.0
    _sent_energy: float = 0.0
    _shown: Complex = field(default_factory=lambda: np.zeros(0, np.complex64))

    @property
    def ber_interval(self) -> tuple[float, float]:
        """The 95 % interval of the bit error rate."""
        return error_rate_interval(self.errors, self.bits)

    @property
    def evm_percent(self) -> float:
        """The error vector magnitude: the rms error over the rms of the points that were sent."""
        return float(100 * np.sqrt(self._error_energy / self._sent_energy))

    @property
    def evm_db(self) -> float:
        """The SINR that the EVM stands for."""
        return -float(db(self._error_energy / self._sent_energy))

    @property
    def constellation(self) -> Complex:
        """A fixed number of resource elements from all over the frames, padded with NaN."""
        padding = 0, _SHOWN_ELEMENTS - len(self._shown)
        return np.pad(self._shown, padding, constant_values=np.nan)

    def add(self, frame: Frame, sent: Complex, received: Complex, counted: Mask) -> None:
        """Count one frame's data resource elements. Those not `counted` still reach the file."""
        self._add_to_file(frame, sent, received)
        self.bits_excluded += int((~counted).sum()) * BITS_PER_ELEMENT[self.modulation]
        self._frames += 1
        if not counted.any():
            return
        sent, received = sent[counted], received[counted]
        wrong = to_bits(received, self.modulation) != to_bits(sent, self.modulation)
        self.bits += len(wrong)
        self.errors += int(wrong.sum())
        self._error_energy += float(np.linalg.norm(received - sent)) ** 2
        self._sent_energy += float(np.linalg.norm(sent)) ** 2
        if self._frames == 1:
            self.first_evm_db = self.evm_db
        newest = _spread(received, round(_SHOWN_ELEMENTS * len(wrong) / self.bits))
        earlier = _spread(self._shown, _SHOWN_ELEMENTS - len(newest))
        self._shown = np.concatenate([earlier, newest], dtype=np.complex64)

    def _add_to_file(self, frame: Frame, sent: Complex, received: Complex) -> None:
        if size := min(self.payload_bytes - len(self.decoded), frame.capacity // 8):
            right, decoded = (np.packbits(frame.decode(each))[:size] for each in (sent, received))
            self.decoded += decoded.tobytes()
            self.bytes_wrong += int(np.count_nonzero(decoded != right))


def _spread(elements: Complex, most: int) -> Complex:
    """Return up to `most` of some elements, evenly spaced."""
    places = np.linspace(0, len(elements), min(len(elements), most), endpoint=False)
    return np.asarray(elements[places.astype(int)])


class Demodulator:
    """Demodulates the frames of one link as they arrive, for every user.

    A link that carries no data has no `deliveries`.
    """

    def __init__(self, link: Link, payload_bytes: int = 0) -> None:
        self._setup, self._direction = link.setup, link.direction
        self.step_numbers: list[int] = []
        self.deliveries: list[Delivery] = []
        if modulation := link.trial.conditions.modulation:
            self.deliveries = [Delivery(modulation, payload_bytes) for _ in link.setup.users]

    def add(self, step: Step) -> None:
        """Find and equalise each user's frame in a step, from its preamble and pilots alone."""
        self.step_numbers.append(step.number)
        setup = self._setup
        pairs = [(user.name, cell.station.name) for cell in setup.cells for user in cell.users]
        for delivery, pair in zip(self.deliveries, pairs, strict=False):
            sender, receiver = pair if self._direction == "uplink" else pair[::-1]
            source, stream, capture = source_and_stream(
                setup, step, self._direction, sender, receiver
            )
            assert source.samples is not None
            frame = frame_of(setup, delivery.modulation, step.period, source.seeds[0])
            sent = frame.elements_sent(source.samples[0])
            received, counted = np.zeros_like(sent), np.zeros(len(sent), bool)
            arrival = source.find(stream, capture.clear, fft.fft(frame.training))
            if arrival and not capture.clipped:
                equalised = equalise(frame, arrival, setup.plan.band)
                received = equalised.grid[~frame.is_pilot]
                counted = np.broadcast_to(equalised.clear, equalised.grid.shape)[~frame.is_pilot]
                delivery.cancelled_tone |= equalised.cancelled_tone
            delivery.add(frame, sent, received, counted)
