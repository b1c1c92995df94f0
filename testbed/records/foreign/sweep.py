"""A network analyser's sweep: where a bench's signal lies in it, and the response there."""

import numpy as np

from testbed.dsp.chain import SignalPlan
from testbed.model.arrays import Complex, Real

_LEAST_POINTS = 64  # across the signal's band
_MARGIN = 4  # measured points on each side of the band that shape the spline


def band_text(rf_hz: Real) -> str:
    """Return a sweep's range for a message, such as "2 to 4 GHz"."""
    return f"{rf_hz.min() / 1e9:.9g} to {rf_hz.max() / 1e9:.9g} GHz"


def choose_centre(rf_hz: Real, plan: SignalPlan) -> tuple[float, str]:
    """Return the frequency in a sweep that stands for the signal's centre, and a sentence on it.

    That is the signal's own centre, unless its band would then pass an end of the sweep. A signal
    as wide as the sweep takes all of it, and one that lies outside it takes its middle.
    """
    low_hz, high_hz, half_hz = float(rf_hz.min()), float(rf_hz.max()), plan.symbol_rate_hz / 2
    sweep = f"the channel's sweep, {band_text(rf_hz)},"
    signal = (
        f"the bench's carrier of {plan.carrier_hz / 1e9:.9g} GHz puts the signal at "
        f"{plan.centre_hz / 1e9:.9g} GHz"
    )
    if 2 * half_hz >= high_hz - low_hz:
        return (low_hz + high_hz) / 2, f"all of {sweep} is the signal's band, and {signal}."
    if plan.carrier_hz > high_hz or plan.centre_hz < low_hz:
        middle_hz = (low_hz + high_hz) / 2
        return middle_hz, (
            f"{signal}, and {sweep} does not reach it. So this is not the channel at that carrier, "
            f"but at the sweep's middle, {middle_hz / 1e9:.9g} GHz. Give a --carrier-hz inside the "
            "sweep to choose the place."
        )
    centre_hz = min(max(plan.centre_hz, low_hz + half_hz), high_hz - half_hz)
    if centre_hz == plan.centre_hz:
        return centre_hz, f"{signal}, and {sweep} was read there."
    nearest = f"{centre_hz / 1e9:.9g} GHz, the nearest place that holds the whole band"
    return centre_hz, f"{signal}, and {sweep} was read at {nearest}."


def interpolate(H: Complex, hz: Real, width_hz: float) -> tuple[Complex, Real]:
    """Return a response, (..., frequencies), at even steps across ±`width_hz` / 2, and those.

    Each link's mean delay is taken out for the cubic spline, since a cable can turn the phase far
    between two points, and the gain would sag between them.
    """
    from scipy.interpolate import CubicSpline  # slow to import

    hz, order = np.unique(hz, return_index=True)
    first, last = np.searchsorted(hz, [-width_hz / 2, width_hz / 2])
    count = max(_LEAST_POINTS, last - first)
    wanted_hz = (np.arange(count) - (count - 1) / 2) * width_hz / count
    near = slice(max(first - _MARGIN, 0), last + _MARGIN)
    hz, H = hz[near], H[..., order[near]]
    steps = H[..., 1:] * H[..., :-1].conj()
    turned, spanned_hz = (abs(steps) * np.angle(steps)).sum(axis=-1), abs(steps) @ np.diff(hz)
    slope = (turned / np.where(spanned_hz, spanned_hz, 1))[..., None]  # in radians per hertz
    spline = CubicSpline(hz, H * np.exp(-1j * slope * hz), axis=-1)
    return spline(wanted_hz) * np.exp(1j * slope * wanted_hz), wanted_hz
