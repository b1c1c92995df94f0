"""The AD9361's FIR filters as its kernel driver loads them, and what they do to a signal.

This shares no code with the testbed's own driver, so that a mistake in either shows.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.model.arrays import Complex, Real
from testbed.sim.iiod.attributes import IioError

_SHIFTS = {"TX": {-6: -1, 0: 0}, "RX": {-12: -2, -6: -1, 0: 0, 6: 1}}  # bit shifts by GAIN in dB
_FRACTION_BITS = 15
MEMORY = 256  # the number of earlier samples that a receive filter needs


@dataclass(frozen=True)
class Stage:
    """One direction's filter, which runs at `factor` times the sample rate."""

    ports: int  # a mask of the channels that take these taps
    factor: int
    taps: tuple[float, ...]  # scaled by the GAIN field and by the loss of any zero-stuffing

    def gain(self, frequency: float) -> float:
        """Return the gain in amplitude at a frequency in cycles per sample."""
        return float(abs(np.polyval(self.taps, np.exp(2j * np.pi * frequency / self.factor))))

    def gains(self, count: int) -> Real:
        """Return the gain in amplitude on each bin of an FFT of `count` samples."""
        size = count * self.factor
        folded = np.bincount(np.arange(len(self.taps)) % size, self.taps, size)
        bins = np.minimum(np.arange(count), count - np.arange(count))
        return np.asarray(np.abs(fft.rfft(folded))[bins], np.float32)


@dataclass(frozen=True)
class Fir:
    """The filters and settings in one write to `filter_fir_config`."""

    tx: Stage
    rx: Stage
    sample_rate_hz: int | None
    tx_bandwidth_hz: int | None
    rx_bandwidth_hz: int | None


def parse_fir(text: str) -> Fir:
    """Read a filter's text. As in the kernel, a line that is not understood is skipped."""
    heads: dict[str, list[int]] = {}
    last: dict[str, int] = {}
    rows = []
    for line in text.split("\n"):
        if head := re.match(r"(TX|RX) ([123]) GAIN ([-+]?\d\d?) (?:INT|DEC) ([124])\b", line):
            heads[head[1]] = [int(number) for number in head.groups()[1:]]
        elif setting := re.match(r"(RRX|BWTX|BWRX)(?: (\d{1,12}))+", line):
            last[setting[1]] = int(setting[2])
        elif row := re.match(r"\s*([-+]?\d{1,5})(?:,\s*([-+]?\d{1,5}))?", line):
            rows.append((int(row[1]), int(row[2] or row[1])))
    if len(heads) < 2 or len(rows) % 16 or not 0 < len(rows) <= 128:
        raise IioError

    def stage(way: str, column: int) -> Stage:
        ports, gain_db, factor = heads[way]
        if gain_db not in _SHIFTS[way]:
            raise IioError
        # Interpolation puts zeros between the samples, which leaves 1 / factor of the amplitude.
        scale = 2.0 ** (_SHIFTS[way][gain_db] - _FRACTION_BITS) / (factor if way == "TX" else 1)
        return Stage(ports, factor, tuple(row[column] * scale for row in rows))

    return Fir(stage("TX", 0), stage("RX", 1), last.get("RRX"), last.get("BWTX"), last.get("BWRX"))


def filter_loop(samples: Complex, stages: Sequence[Stage | None]) -> Complex:
    """Return a looped waveform after each channel's transmit filter, whose output saturates."""
    if not any(stages):
        return samples
    count = samples.shape[1]
    gains = {stage: stage.gains(count) if stage else np.ones(count) for stage in set(stages)}
    spectrum = fft.fft(samples) * np.array([gains[stage] for stage in stages], np.float32)
    filtered: Complex = fft.ifft(spectrum, overwrite_x=True)
    parts = filtered.view(filtered.real.dtype)
    np.clip(parts, -1, 1, out=parts)
    return filtered


def filter_stream(samples: Complex, stages: Sequence[Stage | None]) -> Complex:
    """Return all but the first `MEMORY` samples, after each channel's receive filter."""
    size = fft.next_fast_len(samples.shape[1], real=True)
    responses = {stage: fft.fft(_impulse_response(stage), size) for stage in set(stages)}
    spectrum = fft.fft(samples, size) * np.array([responses[stage] for stage in stages])
    filtered: Complex = fft.ifft(spectrum, overwrite_x=True)[:, MEMORY : samples.shape[1]]
    return filtered


def _impulse_response(stage: Stage | None) -> Real:
    """Return a linear-phase filter with the stage's gain, at the sample rate."""
    gains = stage.gains(MEMORY) if stage else np.ones(MEMORY, np.float32)
    return np.fft.fftshift(fft.ifft(gains).real)
