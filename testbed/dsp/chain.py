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

from testbed.dsp.bursts import BLOCK, Spans, band_powers, fade, find_bursts, spans_of
from testbed.dsp.converters import Converter
from testbed.dsp.resample import band_of, resample, upsampled
from testbed.dsp.waveform import AddedNoise, Waveforms
from testbed.model.arrays import (
    Complex,
    Real,
    Words,
    by_rows,
    db,
    from_db,
    from_words,
    full_scale,
    to_words,
    tone,
)
from testbed.model.band import SignalBand

MARGIN = 64  # symbols kept beyond one period, to allow for the transmitter's clock
_GUARD = 192  # further symbols that are captured and then dropped, for the filters' edges
_FILTER_TAILS = 64  # symbols of the guard that a wideband combiner needs at each end
_NARROW_IF = 0.54  # the signal's centre in the narrow IF plan, in symbol rates above the LO
_LO_CLEARANCE = 0.04  # the least gap between the LO and the signal's edge, in symbol rates
_LONGEST_PERIOD = 2**18
_CLIPPED_SHARE = 1e-4
# The size of a power spectrum, which is only for display.
_BINS = 256
_SEGMENTS = 64
_CHANNELS = 4


@dataclass(frozen=True)
class SignalPlan:
    """The signal's rates and its place above the LO, clear of the LO's leakage and the image."""

    carrier_hz: float
    symbol_rate_hz: float
    oversampling: int
    word_bits: int = 12  # the resolution of the radio's own converters
    band: SignalBand = field(default_factory=SignalBand)

    @property
    def if_ratio(self) -> float:
        """The signal's centre, in symbol rates above the LO."""
        return _NARROW_IF if self.band.compact else 1.0

    @property
    def max_correction(self) -> float:
        """How far a crystal's correction may move the signal, in cycles per symbol."""
        return self.if_ratio - self.band.occupancy / 2 - _LO_CLEARANCE

    @property
    def sample_rate_hz(self) -> float:
        """The rate of the radio's own converters."""
        return self.symbol_rate_hz * self.oversampling

    @property
    def bandwidth_hz(self) -> float:
        """The analogue filters' width: the signal, its distance from the LO, and any offset."""
        return (2 if self.band.compact else 4) * self.symbol_rate_hz

    @property
    def centre_hz(self) -> float:
        """The frequency of the signal's middle, on the air."""
        return self.carrier_hz + self.if_ratio * self.symbol_rate_hz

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

    shift = if_offset  # the name under which some programs call it

    def longest_period(self, buffer_samples: float) -> int:
        """Return the longest period, a power of two, whose capture fits a buffer of this size."""
        period = _LONGEST_PERIOD
        while period and self.capture_samples(period) > buffer_samples:
            period //= 2
        return period

    def capture_samples(self, period: int) -> int:
        """Return how many of the radio's samples give one period of streams."""
        quarter = int(fft.next_fast_len((period + MARGIN + _GUARD + 3) // 4, real=True))
        return 4 * quarter * self.oversampling


@dataclass(frozen=True, eq=False)
class Weights:
    """Everything that one node does in one step. Without `waveforms` and `precoders` it is muted.

    Antenna n sends Σ_s precoders[n, s] · stream s, in fractions of full scale, and stream s out
    of the receiver is Σ_n conj(combiners[n, s]) · antenna n. Without combiners, each antenna is a
    stream of its own. With a last axis over the subcarriers in use, the weights are filters.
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
    samples: Complex | None = None  # (streams, period), sent in place of the seeds' waveforms
    steady: bool = True  # whether the signal's level is steady, so that a rise is a burst


def transmit_words(plan: SignalPlan, weights: Weights) -> Words:
    """Return one period for the radio to loop, (antennas, samples, 2)."""
    assert weights.waveforms is not None and weights.precoders is not None
    if weights.converter.bits is None and weights.samples is None and weights.precoders.ndim == 2:
        spectrum = _mix(plan.band, weights.precoders, weights.waveforms.spectra())
    else:
        streams = weights.waveforms.samples() if weights.samples is None else weights.samples
        spectrum = fft.fft(weights.converter.convert(_mix(plan.band, weights.precoders, streams)))
    centre = round(plan.if_offset(weights.offset_ppm) * spectrum.shape[1])
    return by_rows(
        lambda rows: to_words(upsampled(rows, plan.oversampling, centre), plan.word_bits), spectrum
    )


def _mix(band: SignalBand, matrix: Complex, signals: Complex) -> Complex:
    """Multiply (inputs, n) signals by a matrix, or filter them if it has a subcarrier axis."""
    matrix = matrix.astype(np.complex64)
    if matrix.ndim == 2:
        return matrix * signals if len(signals) == 1 else matrix @ signals
    spectra, frequency = fft.fft(signals), np.fft.fftfreq(signals.shape[1])
    mixed = [(band.interpolate(row, frequency) * spectra).sum(axis=0) for row in matrix]
    return np.asarray(fft.ifft(mixed))


def residual_cfo(plan: SignalPlan, offset_ppm: float, period: int) -> float:
    """Return the CFO, in cycles per symbol, left because a loop holds only whole cycles."""
    cycles = plan.if_offset(offset_ppm) * period
    return (round(cycles) - cycles) / period


@dataclass(frozen=True, eq=False)
class Received:
    """A capture after a node's signal path. Its levels and clipping leave out any bursts."""

    streams: Complex  # (streams, period + MARGIN), in fractions of full scale
    bursts: Spans  # the symbols that someone else's bursts cover
    floor: float  # the noise beside the signal's band, as a fraction of full scale
    level_dbfs: tuple[float, ...]
    clipped: bool


def receive(plan: SignalPlan, weights: Weights, words: Words, period: int) -> Received:
    """Turn a capture's words into symbol-rate streams on the reference's carrier and clock."""
    samples, added = from_words(words, plan.word_bits), weights.added_noise
    samples -= samples.mean(axis=1, keepdims=True)
    # Noise under one step of the radio's converter comes in rare flips, which are no bursts.
    negligible = from_db(plan.lsb_dbfs) / plan.oversampling + (min(added.power) if added else 0)
    powers = band_powers(samples, plan.oversampling, plan.if_ratio)
    gate = find_bursts(powers, weights.known_floor, float(negligible), steady=weights.steady)

    tails = _FILTER_TAILS if plan.band.wideband else 0
    count, step = period + MARGIN + 2 * tails, 1 + weights.offset_ppm * 1e-6
    length = samples.shape[1] // plan.oversampling
    start, kept = (length - count * step) / 2, slice(tails, count - tails)
    covered = gate.covered
    excluded = covered[((start + step * np.arange(count)) / BLOCK).astype(int)]
    gated = bool(covered.any() and not excluded[kept].all())

    def to_streams(samples: Complex) -> Complex:
        cycles = plan.if_offset(weights.offset_ppm) * length
        symbols = by_rows(
            lambda rows: resample(
                band_of(rows, plan.oversampling, round(cycles)), start, step, count
            ),
            samples,
        )
        symbols *= tone((round(cycles) - cycles) / length, count) / np.float32(plan.oversampling)
        if added:
            symbols += added.samples(count)
        converted = weights.converter.convert(symbols, ~excluded if gated else None)
        if weights.combiners is None:
            return converted
        return _mix(plan.band, weights.combiners.conj().swapaxes(0, 1), converted)

    if gated:
        # Left in, a strong burst would ring through the filters for thousands of symbols.
        size = BLOCK * plan.oversampling
        quiet, clear = (~each.repeat(size)[: words.shape[1]] for each in (gate.loud, covered))
        samples -= samples.compress(clear, axis=1).mean(axis=1, keepdims=True)
        faded = to_streams(samples * fade(quiet, size))
        streams = np.where(excluded, to_streams(samples), faded)
        words = words.compress(clear, 1)
    else:
        streams = to_streams(samples)
    return Received(
        streams=np.ascontiguousarray(streams[:, kept]),
        bursts=spans_of(excluded[kept]),
        floor=gate.floor,
        level_dbfs=tuple(level_dbfs(words, plan.word_bits).tolist()),
        clipped=is_clipped(words, plan.word_bits),
    )


def receive_streams(plan: SignalPlan, weights: Weights, words: Words, period: int) -> Complex:
    """Return the streams that `receive` gives."""
    return receive(plan, weights, words, period).streams


def level_dbfs(words: Words, word_bits: int) -> Real:
    """Return each channel's mean power, where a full-scale tone is 0 dB."""
    rows = (row.ravel().astype(np.float32) for row in words)
    energy = np.array([row @ row for row in rows], float)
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
    """Return the offset from the LO of each bin of `spectrum_dbfs`."""
    return np.fft.fftshift(np.fft.fftfreq(_BINS, 1 / rate_hz))
