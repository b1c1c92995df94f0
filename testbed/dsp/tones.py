"""Removing steady outside tones from a stream."""

import numpy as np
from scipy import fft

from testbed.model.arrays import Complex, Mask, phasor

_MOST_TONES = 12
_OVER_COMB = 6.0  # noise alone peaks at about 3 times the 99th percentile of its bins


def without_tones(stream: Complex, clear: Mask, lines: int) -> Complex:
    """Return the `clear` part of a stream, less any tones far above a comb of `lines` lines.

    Each tone is fitted and subtracted, since a notch would leave its sidelobes.
    """
    stream, times = stream * clear, np.arange(len(stream))
    if not clear.any():
        return stream
    rank = min(round(lines / clear.mean()), len(stream))  # gaps widen every line
    for _ in range(_MOST_TONES):
        power = np.abs(fft.fft(stream, 2 * len(stream))) ** 2
        if power.max() <= _OVER_COMB * np.partition(power, -rank)[-rank]:
            break
        tone = phasor(_frequency(stream, clear, float(power.argmax()) / len(power)) * times) * clear
        stream = stream - tone * (np.vdot(tone, stream) / np.float32(clear.sum()))
    return stream


def _frequency(stream: Complex, clear: Mask, near: float) -> float:
    """Return the periodogram's peak near a frequency in cycles per sample, by Gauss-Newton."""
    times = np.flatnonzero(clear)
    centred = times - times.mean()
    for _ in range(4):
        turned = stream[times] * phasor(-near * times)
        slope = np.imag((centred @ turned) / turned.mean()) / max(centred @ centred, 1.0)
        near += float(slope) / (2 * np.pi)
    return near
