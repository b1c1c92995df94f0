"""A node's signal path between symbols and the radio's words. Replay runs the same functions.

transmit:  streams → precoders → b-bit DAC → interpolate → shift off DC → 12-bit words
receive:   12-bit words → shift back → filter, decimate, correct the clock → b-bit ADC → combiners

The b-bit converters run at the symbol rate: oversampled, they would throw their distortion out
of band and flatter the result.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from testbed.dsp.arrays import FULL_SCALE, Complex, Real, Words, db, from_words, phasor, to_words
from testbed.dsp.converters import Converter
from testbed.dsp.resample import resample
from testbed.dsp.waveform import Waveforms

# Symbols kept beyond one period, for the transmitter's clock; and dropped, for the filter's edges.
MARGIN = 64
_GUARD = 192
_CLIPPED_SHARE = 1e-4


@dataclass(frozen=True)
class SignalPlan:
    """Where the signal sits: one symbol rate above the LO, clear of leakage and of its image."""

    carrier_hz: float
    symbol_rate_hz: float
    oversampling: int

    @property
    def sample_rate_hz(self) -> float:
        return self.symbol_rate_hz * self.oversampling

    @property
    def bandwidth_hz(self) -> float:
        """The analogue filters' width: the signal, its distance from the LO, and any offset."""
        return 4 * self.symbol_rate_hz

    @property
    def centre_hz(self) -> float:
        return self.carrier_hz + self.symbol_rate_hz

    def shift(self, offset_ppm: float) -> float:
        """The shift, in cycles per symbol, that centres a radio whose crystal is this fast."""
        return (self.centre_hz / (1 + offset_ppm * 1e-6) - self.carrier_hz) / self.symbol_rate_hz

    def capture_samples(self, period: int) -> int:
        """How many of the radio's samples give one period of streams."""
        return (
            4
            * int(fft.next_fast_len((period + MARGIN + _GUARD + 3) // 4, True))
            * self.oversampling
        )


@dataclass(frozen=True, eq=False)
class Weights:
    """All that one node does in one step. Without `waveforms` and `precoders` it is muted.

    Antenna n sends Σ_s precoders[n, s] · stream s, in fractions of full scale, and stream s out
    of the receiver is Σ_n conj(combiners[n, s]) · antenna n. Without combiners, each antenna is a
    stream of its own.
    """

    rx_gain_db: tuple[float, ...]
    tx_gain_db: tuple[float, ...]
    offset_ppm: float = 0.0
    converter: Converter = field(default_factory=Converter)
    waveforms: Waveforms | None = None
    precoders: Complex | None = None
    combiners: Complex | None = None


def antenna_symbols(weights: Weights) -> Complex:
    """What leaves the b-bit DACs, (antennas, period)."""
    assert weights.waveforms is not None and weights.precoders is not None
    precoded = weights.precoders.astype(np.complex64) @ weights.waveforms.samples()
    return weights.converter.convert(precoded)


def transmit_words(plan: SignalPlan, weights: Weights) -> Words:
    """One period for the radio to loop, (antennas, samples, 2)."""
    spectrum = fft.fft(antenna_symbols(weights))
    period = spectrum.shape[1]
    wide = np.zeros((len(spectrum), period * plan.oversampling), np.complex64)
    first = round(plan.shift(weights.offset_ppm) * period) - period // 2
    wide[:, first : first + period] = np.fft.fftshift(spectrum, axes=1) * plan.oversampling
    return to_words(fft.ifft(wide, overwrite_x=True))


def transmit_residue(plan: SignalPlan, offset_ppm: float, period: int) -> float:
    """The carrier error, in cycles per symbol, left because a loop holds only whole cycles."""
    cycles = plan.shift(offset_ppm) * period
    return (round(cycles) - cycles) / period


def receive_streams(plan: SignalPlan, weights: Weights, words: Words, period: int) -> Complex:
    """(streams, period + MARGIN) on the reference's carrier and clock, as shares of full scale."""
    samples = from_words(words)
    samples -= samples.mean(axis=1, keepdims=True)
    length = samples.shape[1] // plan.oversampling
    cycles = plan.shift(weights.offset_ppm) * length
    first = round(cycles) - length // 2
    band = fft.fft(samples, overwrite_x=True)[:, first : first + length]
    count = period + MARGIN
    step = 1 + weights.offset_ppm * 1e-6
    symbols = resample(np.fft.ifftshift(band, axes=1), (length - count * step) / 2, step, count)
    rest = phasor(np.arange(count) * ((round(cycles) - cycles) / length))
    converted = weights.converter.convert(symbols * (rest / np.float32(plan.oversampling)))
    if weights.combiners is None:
        return converted
    return weights.combiners.conj().T.astype(np.complex64) @ converted


def level_dbfs(words: Words) -> Real:
    """Each channel's mean power, where a full-scale tone is 0 dB."""
    flat = words.reshape(len(words), -1).astype(np.float32)
    level: Real = db(np.vecdot(flat, flat).astype(float) / (words.shape[1] * FULL_SCALE**2))
    return level


def is_clipped(words: Words) -> bool:
    """Whether any channel sits on the rails often enough to distort a measurement."""
    if words.max() < FULL_SCALE - 1 and words.min() > -FULL_SCALE:
        return False
    railed = (words >= FULL_SCALE - 1) | (words <= -FULL_SCALE)
    return bool(railed.mean(axis=(1, 2)).max() > _CLIPPED_SHARE)
