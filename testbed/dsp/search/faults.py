"""Faults that show in the raw samples of a frame."""

import numpy as np

from testbed.dsp.search.fit import Fit
from testbed.dsp.search.pilot import Reals, Samples, power

_FULL_SCALES = (1.0, *(2.0**bits - less for bits in (7, 11, 15) for less in (0, 1)))
_GAP_SAMPLES = 8


def is_clipped(samples: Samples, fit: Fit) -> bool:
    """Whether values pile up at the extremes. The full scale is rarely known, so it is not used.

    A pilot with few levels piles up too, but then nothing is left over from the fit.
    """
    imperfect = fit.noise > 1e-5 * power(fit.model).mean(1)
    for row in samples[imperfect]:
        parts = np.sort(np.concatenate([row.real, row.imag]))
        top, bottom = _pile(parts), _pile(-parts[::-1])
        at_rail = top * (parts[-1] in _FULL_SCALES) + bottom * (-parts[0] in _FULL_SCALES)
        if max(top, bottom) >= 6 or min(top, bottom) >= 4 or at_rail >= 2:
            return True
        if _pile(np.sort(np.abs(row))) >= 8:
            return True
    return False


def _pile(ascending: Reals) -> int:
    """How many values share the largest level, if that is far more than share the next."""
    margin = 3e-7 * abs(ascending[-1])
    below = int(np.searchsorted(ascending, ascending[-1] - margin))
    count = len(ascending) - below
    if count == 1 or not below:
        return 0
    next_count = below - int(np.searchsorted(ascending, ascending[below - 1] - margin))
    return count if count > 1.5 * next_count else 0


def has_gap(samples: Samples, fit: Fit) -> bool:
    """Whether zeros stand in for lost samples, at a place where the pilot should be heard."""
    silent = ~samples[:, fit.basis.rows].any(0)
    if silent.sum() < _GAP_SAMPLES:
        return False
    window = np.ones(_GAP_SAMPLES) / _GAP_SAMPLES
    heard = power(fit.model).sum(0)
    step = np.abs(samples[samples != 0]).min(initial=np.inf)
    loud = np.convolve(heard, window, "valid") > max(0.2 * heard.mean(), step**2)
    return bool((loud & (np.convolve(silent, window, "valid") > 0.99)).any())
