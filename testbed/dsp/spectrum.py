"""Power spectra of captures, for people to look at."""

import numpy as np
from scipy import fft

from testbed.model.arrays import Real, Words, db, from_words

BINS = 256
_SEGMENTS = 64
_CHANNELS = 4


def spectrum_dbfs(words: Words, word_bits: int) -> Real:
    """Return the first few channels' mean power per bin from -rate/2 up, by Welch's method."""
    # Importing scipy.signal for its `welch` would take longer than a small run's analysis.
    count = min(words.shape[1] // BINS, _SEGMENTS) * BINS
    segments = from_words(words[:_CHANNELS, :count], word_bits).reshape(-1, BINS)
    window = np.hanning(BINS).astype(np.float32)
    power = (np.abs(fft.fft(segments * window)) ** 2).mean(axis=0) / (BINS * (window @ window))
    return np.asarray(db(np.fft.fftshift(power)), float)


def spectrum_hz(rate_hz: float) -> Real:
    """Return each bin's offset from the LO."""
    return np.fft.fftshift(np.fft.fftfreq(BINS, 1 / rate_hz))
