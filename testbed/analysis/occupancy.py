"""What one wide capture holds: bursts by channel, and the steady spectrum between them.

The capture is cut into cells of 8 FFT frames by 8 bins. A channel is one column of cells.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from testbed.dsp.bursts import loud_blocks, quiet_level
from testbed.model.arrays import Mask, Real, Words, from_words, full_scale

FRAMES, BINS = 8, 8  # of a cell
_CELL_SAMPLES = 24.0  # the independent ones, under the window
_KAISER_BETA = 12.0  # sidelobes at -90 dB
_IMAGE = 1e-4  # of a burst: what a receiver may mirror about its LO
_OVER_SPLATTER = 0.25  # of the loudest channel: clipping spreads less than this to the others
_LEAST_UNCLIPPED = 8  # rows of cells
_TONE_OVER_FLOOR = 1.5
_FLOOR_BINS = 33


@dataclass(frozen=True, eq=False)
class Look:
    """One capture's spectrum, from -rate/2 up. Powers are fractions of full scale, per bin."""

    occupancy: Real  # by channel: the share of the time that bursts cover
    loudest: Real  # by channel: its loudest burst, or 0. Too low if that clipped
    steady: Real  # by bin, between the bursts
    clipped: bool  # at any time
    overloaded: bool  # nearly all the time, so that `steady` holds distortion


def look_at(words: Words, word_bits: int, size: int) -> Look:
    """Analyse (antennas, whole cells of samples, 2) with an FFT of `size` bins."""
    power, clipped = _spectrogram(words, word_bits, size), _clipped_rows(words, word_bits, size)
    overloaded = np.count_nonzero(~clipped) < _LEAST_UNCLIPPED
    judged = np.ones_like(clipped) if overloaded else ~clipped
    # Noise under one step of the converter is not seen, which is not to say that there is none.
    least = 1 / (6 * size * full_scale(word_bits) ** 2)
    cells = np.maximum(power.reshape(len(power), -1, BINS).mean(axis=2), least)
    quiet = np.array([quiet_level(column, _CELL_SAMPLES) for column in cells[judged].T])
    excess = cells - quiet
    strongest = excess.max(axis=1, keepdims=True).clip(0)
    relative = np.where(judged[:, None], cells / (quiet + _IMAGE * strongest), 1)
    loud = np.stack([_bursts(column) for column in relative.T], axis=1)
    loud[~judged] = (excess > _OVER_SPLATTER * strongest)[~judged]
    covered = ndimage.binary_dilation(loud | ~judged[:, None], np.ones((3, 1), bool))
    clear = (~covered | covered.all(axis=0)).repeat(BINS, axis=1)
    return Look(
        occupancy=loud.mean(axis=0),
        loudest=np.where(loud, cells, 0).max(axis=0),
        steady=np.maximum(np.average(power, axis=0, weights=clear), least),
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
    """The mean power by row of cells and by bin, over the antennas."""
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


def _bursts(relative: Real) -> Mask:
    """The loud cells of a channel. A long window finds a weak burst, but overstates its length."""
    found = loud_blocks(relative, _CELL_SAMPLES)
    return np.asarray(found & (relative > 1 + 1 / np.sqrt(_CELL_SAMPLES)))
