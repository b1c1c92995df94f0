"""A node's signal path between symbols and the radio's words. Replay runs the same functions.

transmit:  streams → precoders → b-bit DAC → interpolate → shift off DC → words
receive:   words → find bursts → shift back, decimate, correct the clock → add noise → b-bit ADC
           → combiners

The b-bit converters run at the symbol rate: oversampled, they would throw their distortion out
of band and flatter the result. A capture's level, clipping and spectrum are read from its words.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from testbed.dsp.bursts import BLOCK, Spans, fade, find_bursts, spans_of
from testbed.dsp.converters import Converter
from testbed.dsp.resample import resample
from testbed.dsp.waveform import AddedNoise, Waveforms
from testbed.model.arrays import (
    Complex,
    Real,
    Words,
    db,
    from_db,
    from_words,
    full_scale,
    phasor,
    to_words,
)

# Symbols kept beyond one period, for the transmitter's clock; and dropped, for the filter's edges.
MARGIN = 64
_GUARD = 192
_CLIPPED_SHARE = 1e-4
# Of a power spectrum, which is only for people to look at.
_BINS = 256
_SEGMENTS = 64
_CHANNELS = 4


@dataclass(frozen=True)
class SignalPlan:
    """Where the signal sits: one symbol rate above the LO, clear of leakage and of its image."""

    carrier_hz: float
    symbol_rate_hz: float
    oversampling: int
    word_bits: int = 12  # of the radio's own converters

    @property
    def sample_rate_hz(self) -> float:
        """The rate of the radio's own converters."""
        return self.symbol_rate_hz * self.oversampling

    @property
    def bandwidth_hz(self) -> float:
        """The analogue filters' width: the signal, its distance from the LO, and any offset."""
        return 4 * self.symbol_rate_hz

    @property
    def centre_hz(self) -> float:
        """The frequency of the signal's middle, on the air."""
        return self.carrier_hz + self.symbol_rate_hz

    @property
    def lsb_dbfs(self) -> float:
        """The level of one step of the radio's own converters."""
        return -6.0 * (self.word_bits - 1)

    @property
    def quietest_dbfs(self) -> float:
        """The least level at which a transmitter's words still carry a signal faithfully."""
        return self.lsb_dbfs + 8

    def if_offset(self, offset_ppm: float) -> float:
        """Return the digital IF, in cycles per symbol, of a radio whose crystal is this fast."""
        return (self.centre_hz / (1 + offset_ppm * 1e-6) - self.carrier_hz) / self.symbol_rate_hz

    def capture_samples(self, period: int) -> int:
        """Return how many of the radio's samples give one period of streams."""
        quarter = int(fft.next_fast_len((period + MARGIN + _GUARD + 3) // 4, real=True))
        return 4 * quarter * self.oversampling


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
    known_floor: float | None = None  # an earlier capture's `floor`, to judge bursts against
    added_noise: AddedNoise | None = None


def transmit_words(plan: SignalPlan, weights: Weights) -> Words:
    """Return one period for the radio to loop, (antennas, samples, 2)."""
    assert weights.waveforms is not None and weights.precoders is not None
    precoded = weights.precoders.astype(np.complex64) @ weights.waveforms.samples()
    spectrum = fft.fft(weights.converter.convert(precoded))
    period = spectrum.shape[1]
    wide = np.zeros((len(spectrum), period * plan.oversampling), np.complex64)
    first = round(plan.if_offset(weights.offset_ppm) * period) - period // 2
    wide[:, first : first + period] = np.fft.fftshift(spectrum, axes=1) * plan.oversampling
    return to_words(fft.ifft(wide, overwrite_x=True), plan.word_bits)


def residual_cfo(plan: SignalPlan, offset_ppm: float, period: int) -> float:
    """Return the CFO, in cycles per symbol, left because a loop holds only whole cycles."""
    cycles = plan.if_offset(offset_ppm) * period
    return (round(cycles) - cycles) / period


@dataclass(frozen=True, eq=False)
class Received:
    """What a node makes of a capture's words. Levels and clipping are those outside its bursts."""

    streams: Complex  # (streams, period + MARGIN), in fractions of full scale
    bursts: Spans  # the symbols that someone else's bursts cover
    floor: float  # the noise beside the signal's band, as a fraction of full scale
    level_dbfs: tuple[float, ...]
    clipped: bool


def receive(plan: SignalPlan, weights: Weights, words: Words, period: int) -> Received:
    """Turn a capture's words into symbol-rate streams on the reference's carrier and clock."""
    samples, added, count = from_words(words, plan.word_bits), weights.added_noise, period + MARGIN
    samples -= samples.mean(axis=1, keepdims=True)
    # Noise under one step of the radio's converter comes in rare flips, which are no bursts.
    negligible = from_db(plan.lsb_dbfs) / plan.oversampling + (min(added.power) if added else 0)
    gate = find_bursts(samples, plan.oversampling, weights.known_floor, float(negligible))
    covered, size = gate.covered, BLOCK * plan.oversampling
    length, step = samples.shape[1] // plan.oversampling, 1 + weights.offset_ppm * 1e-6
    start = (length - count * step) / 2
    excluded = covered[((start + step * np.arange(count)) // BLOCK).astype(int)]

    def at_symbol_rate(samples: Complex) -> Complex:
        cycles = plan.if_offset(weights.offset_ppm) * length
        first = round(cycles) - length // 2
        band = fft.fft(samples, overwrite_x=True)[:, first : first + length]
        symbols = resample(np.fft.ifftshift(band, axes=1), start, step, count)
        rest = phasor(np.arange(count) * ((round(cycles) - cycles) / length))
        return symbols * (rest / np.float32(plan.oversampling))

    if covered.any() and not excluded.all():
        # Left in, a strong burst would ring through the filter for thousands of symbols.
        quiet, clear = (~flags.repeat(size)[: samples.shape[1]] for flags in (gate.loud, covered))
        samples -= samples.compress(clear, axis=1).mean(axis=1, keepdims=True)
        faded = at_symbol_rate(samples * fade(quiet, size))
        symbols = np.where(excluded, at_symbol_rate(samples), faded)
        words, loading = words.compress(clear, axis=1), ~excluded
    else:
        symbols, loading = at_symbol_rate(samples), None
    if added:
        symbols += added.samples(count)
    streams: Complex = weights.converter.convert(symbols, loading)
    if weights.combiners is not None:
        streams = weights.combiners.conj().T.astype(np.complex64) @ streams
    levels = tuple(level_dbfs(words, plan.word_bits).tolist())
    return Received(
        streams, spans_of(excluded), gate.floor, levels, is_clipped(words, plan.word_bits)
    )


def receive_streams(plan: SignalPlan, weights: Weights, words: Words, period: int) -> Complex:
    """Return the streams that `receive` gives."""
    return receive(plan, weights, words, period).streams


def level_dbfs(words: Words, word_bits: int) -> Real:
    """Return each channel's mean power, where a full-scale tone is 0 dB."""
    flat = words.reshape(len(words), -1).astype(np.float32)
    energy = np.vecdot(flat, flat).astype(float)
    return np.asarray(db(energy / (words.shape[1] * full_scale(word_bits) ** 2)))


def is_clipped(words: Words, word_bits: int) -> bool:
    """Return whether any channel sits on the rails often enough to distort a measurement."""
    rail = full_scale(word_bits)
    if words.max() < rail - 1 and words.min() > -rail:
        return False
    railed = (words >= rail - 1) | (words <= -rail)
    return bool(railed.mean(axis=(1, 2)).max() > _CLIPPED_SHARE)


def spectrum_dbfs(words: Words, word_bits: int) -> Real:
    """Return the first few channels' mean power per bin from -rate/2 up, by Welch's method."""
    # Importing scipy.signal for its `welch` would take longer than a small run's analysis.
    count = min(words.shape[1] // _BINS, _SEGMENTS) * _BINS
    segments = from_words(words[:_CHANNELS, :count], word_bits).reshape(-1, _BINS)
    window = np.hanning(_BINS).astype(np.float32)
    power = (np.abs(fft.fft(segments * window)) ** 2).mean(axis=0) / (_BINS * (window @ window))
    return np.asarray(db(np.fft.fftshift(power)), float)


def spectrum_hz(rate_hz: float) -> Real:
    """Return each bin's offset from the LO."""
    return np.fft.fftshift(np.fft.fftfreq(_BINS, 1 / rate_hz))
