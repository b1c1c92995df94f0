"""Analysing one wide capture of a survey: its bursts by channel, and the spectrum between them.

The capture's spectrogram is cut into tiles of 8 FFT frames by 8 bins. A row of tiles is one stretch
of time, and a column is one channel.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from testbed.dsp.bursts import loud_blocks, quiet_level
from testbed.model.arrays import Mask, Real, Words, from_words, full_scale

FRAMES, BINS = 8, 8  # the size of a tile
_TILE_SAMPLES = 24.0  # the number of independent samples in a tile, under the window
_KAISER_BETA = 12.0  # sidelobes at -90 dB
_IMAGE_SHARE = 1e-4  # the share of a burst that a receiver may mirror about its LO
_SPLATTER_SHARE = 0.25  # clipping spreads less than this share of the loudest channel to another
_LEAST_UNCLIPPED_ROWS = 8
_TONE_OVER_FLOOR = 1.5
_FLOOR_BINS = 33


@dataclass(frozen=True, eq=False)
class Look:
    """One capture's spectrum, from -rate/2 up. Powers are fractions of full scale, per bin."""

    occupancy: Real  # by channel: the share of the time that bursts cover
    loudest: Real  # by channel: the power of its loudest burst, or 0. It reads low if clipped
    steady: Real  # by bin: the power between the bursts
    clipped: bool  # whether the capture clipped at any time
    overloaded: bool  # whether it clipped nearly all the time, so that `steady` holds distortion


def look_at(words: Words, word_bits: int, size: int) -> Look:
    """Analyse (antennas, samples, 2) with an FFT of `size` bins. The samples fill whole tiles."""
    power, clipped = _spectrogram(words, word_bits, size), _clipped_rows(words, word_bits, size)
    overloaded = np.count_nonzero(~clipped) < _LEAST_UNCLIPPED_ROWS
    usable = np.ones_like(clipped) if overloaded else ~clipped
    # Noise under one step of the converter does not show, so no power counts as less than this.
    rounding_noise = 1 / (6 * size * full_scale(word_bits) ** 2)
    tiles = np.maximum(power.reshape(len(power), -1, BINS).mean(axis=2), rounding_noise)
    quiet = np.array([quiet_level(column, _TILE_SAMPLES) for column in tiles[usable].T])
    excess = tiles - quiet
    strongest = excess.max(axis=1, keepdims=True).clip(0)
    relative = np.where(usable[:, None], tiles / (quiet + _IMAGE_SHARE * strongest), 1)
    loud = np.stack([_burst_tiles(column) for column in relative.T], axis=1)
    loud[~usable] = (excess > _SPLATTER_SHARE * strongest)[~usable]
    covered = ndimage.binary_dilation(loud | ~usable[:, None], np.ones((3, 1), bool))
    clear = (~covered | covered.all(axis=0)).repeat(BINS, axis=1)
    return Look(
        occupancy=loud.mean(axis=0),
        loudest=np.where(loud, tiles, 0).max(axis=0),
        steady=np.maximum(np.average(power, axis=0, weights=clear), rounding_noise),
        clipped=bool(clipped.any()),
        overloaded=bool(overloaded),
    )


def split_tones(steady: Real) -> tuple[Real, list[tuple[float, float]]]:
    """Return a spectrum's floor, and the position in bins and the power of each tone over it."""
    floor = ndimage.median_filter(steady, _FLOOR_BINS, mode="mirror")
    labels, count = ndimage.label(steady > _TONE_OVER_FLOOR * floor)
    excess, tones = steady - floor, []
    for bins in (np.flatnonzero(labels == label + 1) for label in range(count)):
        tones.append((float(np.average(bins, weights=excess[bins])), float(excess[bins].sum())))
    return floor, tones


def _spectrogram(words: Words, word_bits: int, size: int) -> Real:
    """Return the power, (rows of tiles, bins), as the mean over the antennas."""
    window = np.kaiser(size, _KAISER_BETA).astype(np.float32)
    total = np.zeros((words.shape[1] // (FRAMES * size), size))
    for antenna in words:
        frames = from_words(antenna, word_bits).reshape(-1, FRAMES, size)
        frames -= frames.mean()
        frames *= window
        parts = fft.fft(frames, overwrite_x=True).view(np.float32)
        squares = np.einsum("rfb,rfb->rb", parts, parts)
        total += squares[:, ::2] + squares[:, 1::2]
    total /= len(words) * FRAMES * size * float(window @ window)
    return np.asarray(np.fft.fftshift(total, axes=1))


def _clipped_rows(words: Words, word_bits: int, size: int) -> Mask:
    rows, rail = words.reshape(len(words), -1, 2 * FRAMES * size), full_scale(word_bits)
    return np.asarray((rows.max(axis=(0, 2)) >= rail - 1) | (rows.min(axis=(0, 2)) <= -rail))


def _burst_tiles(relative: Real) -> Mask:
    """Flag the tiles of one channel that bursts cover, given their power over the quiet level.

    A long window finds a weak burst but overstates its length, so each tile must be loud itself.
    """
    found = loud_blocks(relative, _TILE_SAMPLES)
    return np.asarray(found & (relative > 1 + 1 / np.sqrt(_TILE_SAMPLES)))
