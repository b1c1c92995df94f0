"""Finding the blocks of a capture that outside bursts cover, and leaving them out.

The signal sits above the LO, and the mirror band, as far below the LO, holds only noise. Wi-Fi
covers both, so the mirror band shows even a frame as weak as the noise, whatever the bench sends.
Its noise is independent of the signal band's, so gating on it does not bias what is left.
Narrower bursts are found in the signal's band, at a threshold that noise almost never reaches.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, special

from testbed.model.arrays import Complex, Mask, Real, only

Spans = tuple[tuple[int, int], ...]  # the first and the past-the-last symbol of each span

BLOCK = 32  # symbols
OWN_DISTORTION = 1e-3  # a residual under this share of the signal's power is never a burst
_WINDOWS = (1, 4, 16, 64)  # in blocks. A weak burst shows only in a long window
_STRICT, _EAGER = 1e-11, 1e-3  # the chance that steady noise passes for a burst in one window
_LEAST_POWER_RATIO = 1.15
_LEAST_CLEAR_BLOCKS = 8
_LO_GUARD = 0.14  # in symbol rates. LO leakage comes and goes as the radios' LOs beat
_ANTENNAS_USED = 4  # a few are enough, since a burst reaches every antenna

# The number of independent samples behind one block's power.
_SAMPLES_PER_BIN = 2 / 3  # under the sine window
_BAND_SAMPLES = 5.0  # in the signal's band, when it holds only a narrow beacon
_RESIDUAL_SAMPLES = 16.0

# The share of the bench's own signal that may reach the mirror band, as its image or distortion,
# and the share once that signal is loud enough to clip.
_SPILL, _CLIPPING_SPILL, _CLIPPING_POWER = 0.01, 0.3, 10 ** (-12 / 10)
_OVER_KNOWN_FLOOR = 1.3
# One overloaded converter sample is no burst, so each is capped at this many times the quiet level.
_LOUDEST_SAMPLE = 8.0
_SEGMENT, _LEAST_SEGMENTS = 128, 4  # for the spectrum of a residual
_COLOURED = 4.0  # a spectrum with a peak this far over its median is not white


def quiet_level(power: Real, samples: float) -> float:
    """Return the mean power of the quiet blocks, however few they are.

    `samples` is the number of independent samples in a block.
    """
    width = min(_LEAST_CLEAR_BLOCKS, len(power))
    smooth = np.convolve(power, np.ones(width) / width, "valid")
    level = smooth.min()
    for _ in range(4):  # climbs from the quietest stretch to the middle of the quiet ones
        level = smooth[smooth <= level * (1 + 3.5 / np.sqrt(width * samples))].mean()
    return float(level)


def loud_blocks(relative: Real, samples: float, chance: float = _STRICT) -> Mask:
    """Flag the blocks in any window whose power unit noise exceeds only with this `chance`."""
    loud = np.zeros(len(relative), bool)
    for width in (width for width in _WINDOWS if width <= len(relative)):
        # What is already flagged counts as quiet, so a strong burst does not spread.
        sums = np.cumsum(np.append(0, np.where(loud, 1, relative)))
        threshold = special.gammainccinv(width * samples, chance) / (width * samples)
        over = sums[width:] - sums[:-width] > width * max(threshold, _LEAST_POWER_RATIO)
        if over.any():
            loud |= np.convolve(over, np.ones(width)) > 0
    return loud


@dataclass(frozen=True, eq=False)
class Gate:
    """Where bursts lie in a radio's samples."""

    loud: Mask  # (blocks,)
    floor: float  # the mirror band's power outside the bursts, as a fraction of full scale

    @property
    def covered(self) -> Mask:
        """The loud blocks and their neighbours, or all blocks if next to none would be left."""
        covered = _widened(self.loud, 1)
        too_few_left = covered.any() and (~covered).sum() < _LEAST_CLEAR_BLOCKS
        return np.ones_like(covered) if too_few_left else covered


@dataclass(frozen=True, eq=False)
class BandPowers:
    """Each block's power in the signal's band and in its mirror, averaged over the antennas."""

    band: Real
    mirror: Real
    band_spectra: Complex  # (antennas, blocks, bins)
    mirror_samples: float  # the number of independent samples in one block of the mirror band

    def whitened_band(self) -> Real:
        """Return each block's power in the signal's band, with its spectrum's peaks cut down."""
        power = (np.abs(self.band_spectra) ** 2).mean(axis=0, dtype=float)
        scale = self.band.sum() / max(power.sum(), 1e-300)
        return np.asarray(power @ (scale / _peaks_over_median(power)))


def band_powers(samples: Complex, oversampling: int, if_ratio: float) -> BandPowers:
    """Measure both bands of (antennas, samples). The signal is `if_ratio` symbol rates up."""
    size, count = BLOCK * oversampling, samples.shape[1]
    samples = samples[:_ANTENNAS_USED]
    window = np.sin(np.pi * (np.arange(size, dtype=np.float32) + 0.5) / size).astype(np.complex64)
    blocks = np.empty((len(samples), -(-count // size), size), np.complex64)
    whole = samples[:, : count - count % size].reshape(len(samples), -1, size)
    np.multiply(whole, window, out=blocks[:, : count // size])
    blocks[:, -1] = samples[:, -size:] * window
    spectra = fft.fft(blocks, overwrite_x=True)
    near = max(if_ratio - 0.5, _LO_GUARD)
    first, last = round(near * BLOCK), round((2 * if_ratio - near) * BLOCK)
    band, mirror = (
        np.vecdot(bins, bins).real.mean(axis=0, dtype=float) * 2 / size**2 * BLOCK / (last - first)
        for bins in (spectra[..., first:last], spectra[..., -last:-first])
    )
    return BandPowers(band, mirror, spectra[..., first:last], (last - first) * _SAMPLES_PER_BIN)


def find_bursts(
    powers: BandPowers, known_floor: float | None, negligible: float, *, steady: bool = True
) -> Gate:
    """Find the bursts in a capture. Unless the signal is `steady`, only the mirror band is used.

    A `known_floor` reveals a burst that covers the whole capture. A burst is ignored if it is
    weaker than about `negligible`, which may be the power of noise that is added later.
    """
    band, mirror, samples = powers.band, powers.mirror, powers.mirror_samples
    level = quiet_level(band, _BAND_SAMPLES) if steady else float(np.median(band))
    floor = quiet_level(mirror, samples)
    hidden = negligible + level * (_CLIPPING_SPILL if level > _CLIPPING_POWER else _SPILL)
    if known_floor is not None and floor > _OVER_KNOWN_FLOOR * known_floor + hidden:
        return Gate(np.ones(len(band), bool), floor)
    relative = (mirror + hidden) / (floor + hidden)
    loud = loud_blocks(relative, samples)
    if loud.any():  # there are bursts, so a false alarm now costs only a few more samples
        loud = loud_blocks(relative, samples, _EAGER)
    if steady:
        narrow = _loud_in_band(band, loud, negligible)
        if narrow.any():
            # The bench's own signal swells and fades too, if most of it is on a few subcarriers.
            narrow &= _widened(_loud_in_band(powers.whitened_band(), loud, negligible), 1)
        loud |= narrow
    return Gate(loud, floor)


def _loud_in_band(band: Real, known_loud: Mask, negligible: float) -> Mask:
    relative = (band + negligible) / (quiet_level(band, _BAND_SAMPLES) + negligible)
    return loud_blocks(np.where(known_loud, 1, relative), _BAND_SAMPLES)


def _peaks_over_median(power: Real) -> Real:
    """Return how far each bin of (times, bins) is steadily over the median bin, or else 1.

    A bin's steady power is its lower quartile over time, which bursts hardly raise.
    """
    steady = np.quantile(power, 0.25, axis=0) + 1e-30
    return np.asarray(np.maximum(steady / np.median(steady), 1))


def clear_in_fit(
    models: Iterable[Complex], residual: Complex, clear: Mask, distortion: float = OWN_DISTORTION
) -> Mask:
    """Return `clear`, less any bursts in a fit's residual, (streams, whole blocks of symbols).

    Each fitted signal is first projected out block by block, so that a wandering phase is no burst.
    """
    rest, power = residual.reshape(len(residual), -1, BLOCK), 0.0
    for model in models:
        signal = model.reshape(rest.shape)
        energy = np.vecdot(signal, signal).real
        rest = rest - (np.vecdot(signal, rest) / (energy + np.float32(1e-30)))[..., None] * signal
        power += float(energy.mean()) / BLOCK
    left = clear_of_bursts(rest.reshape(residual.shape), clear, distortion * power)
    if np.array_equal(left, clear):
        return clear
    # The projection also takes away some of a tone, more in one block than in the next.
    return np.asarray(left | narrowed(clear_of_bursts(residual, clear, distortion * power), BLOCK))


def clear_of_bursts(residual: Complex, clear: Mask, negligible: float = 0.0) -> Mask:
    """Return `clear`, less any bursts in (streams, symbols) that should be steady noise.

    Steady noise that fills only a little of the band, such as a DAC's distortion outside the
    pilots' band, swells and fades as bursts do. So a burst also has to show after whitening.
    """
    kept = only(residual, clear)
    loud = _loud_in_noise(kept, negligible)
    if loud.any() and (white := _whitened(kept)) is not None:
        loud &= _widened(_loud_in_noise(white, negligible), 1)
    if not loud.any():
        return clear
    left = clear.copy()
    left[clear] = ~np.append(_widened(loud, 1), loud[-1]).repeat(BLOCK)[: kept.shape[1]]
    return left


def _loud_in_noise(noise: Complex, negligible: float) -> Mask:
    """Flag the blocks of (streams, symbols) that are too loud for white noise."""
    power = (noise.real**2 + noise.imag**2).mean(axis=0)
    blocks = power[: len(power) // BLOCK * BLOCK].reshape(-1, BLOCK)
    level = quiet_level(blocks.mean(axis=1), _RESIDUAL_SAMPLES) + negligible + 1e-30
    capped = np.minimum(blocks, _LOUDEST_SAMPLE * level).mean(axis=1)
    return loud_blocks((capped + negligible) / level, _RESIDUAL_SAMPLES)


def _whitened(noise: Complex) -> Complex | None:
    """Return the streams with their spectrum's steady peaks cut down, or None if it has none."""
    streams, count = noise[:_ANTENNAS_USED], noise.shape[1] // _SEGMENT
    if count < _LEAST_SEGMENTS:
        return None
    segments = streams[:, : count * _SEGMENT].reshape(len(streams), count, _SEGMENT)
    power = (np.abs(fft.fft(segments * np.hanning(_SEGMENT))) ** 2).mean(axis=0)
    over_usual = _peaks_over_median(power)
    if over_usual.max() < _COLOURED:
        return None
    frequency = fft.fftfreq(noise.shape[1])
    gain = np.interp(frequency, fft.fftfreq(_SEGMENT), over_usual**-0.5, period=1)
    return np.asarray(fft.ifft(fft.fft(streams) * gain))


def is_enough(clear: Mask) -> bool:
    """Return whether enough symbols are left to estimate anything from."""
    return bool(clear.sum() >= _LEAST_CLEAR_BLOCKS * BLOCK / 2)


def fade(keep: Mask, length: int) -> Real:
    """Return a window that is 0 outside `keep`, and rises to 1 over `length` samples within it.

    A hard edge would ring through every filter that follows.
    """
    inner = narrowed(keep, length // 2)
    ramp = ndimage.uniform_filter1d(inner.astype(np.float32), length + 1, mode="nearest")
    return np.asarray(np.sin(np.float32(np.pi / 2) * ramp) ** 2)


def narrowed(clear: Mask, by: int) -> Mask:
    """Return `clear`, with `by` samples taken off each edge of its stretches."""
    return ~_widened(~clear, by)


def _widened(flags: Mask, by: int) -> Mask:
    return np.asarray(ndimage.maximum_filter1d(flags, 2 * by + 1, mode="nearest"))


def spans_of(flags: Mask) -> Spans:
    """Return the stretches in which `flags` is true."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return tuple(zip(edges[::2], edges[1::2], strict=True))


def outside(spans: Spans, count: int) -> Mask:
    """Return which of `count` samples lie in none of the spans."""
    clear = np.ones(count, bool)
    for first, last in spans:
        clear[first:last] = False
    return clear
