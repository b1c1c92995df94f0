"""Tracking the slow phase between two free-running radios through one capture."""

import math

import numpy as np
from numpy.polynomial import legendre

from testbed.dsp.bursts import is_enough
from testbed.model.arrays import Complex, Mask, Real, mean_power, only, phasor

_BLOCKS = 64
_MAX_ORDER = 10
_SIGNIFICANT = 4.0  # the standard errors by which a polynomial's coefficient has to differ from 0
SEGMENT = 16384  # symbols: the usual length of a measurement


def phase_track(received: Complex, known: Complex, clear: Mask) -> tuple[Real, int]:
    """Return the cycles by which (streams, symbols) lead `known`, and how many numbers were fitted.

    The phase is a Legendre series in time, of the lowest order that explains the `clear` symbols.
    One series cannot follow a wandering carrier for long. So each segment of a long capture gets a
    series of its own too, where the first one has left a significant error.
    """
    cycles, order = _series(received, known, clear, least_order=1)
    if len(clear) <= SEGMENT or len(clear) % SEGMENT:
        return cycles, order
    if np.ptp(cycles) > 1:  # the long blocks may have missed whole turns
        cycles, order = np.zeros_like(cycles), 0
    turned = received * phasor(-cycles)
    common_gain = complex(np.vdot(known * clear, turned))
    for start in range(0, len(clear), SEGMENT):
        part = slice(start, start + SEGMENT)
        if is_enough(clear[part]) and (known[:, part] * clear[part]).any():
            more, own_order = _series(turned[:, part], known[:, part], clear[part], -1, common_gain)
            cycles[part] += more
            order += own_order + 1
    return cycles, order


def _series(
    received: Complex, known: Complex, clear: Mask, least_order: int, common_gain: complex = 0
) -> tuple[Real, int]:
    """Fit one Legendre series, and return its cycles and its order, which is -1 for no series.

    The phase counts from that of `common_gain`, or else from the mean phase of these symbols.
    """
    known = known * clear
    by_block = (each.reshape(len(each), _BLOCKS, -1) for each in (known, received))
    products = np.vecdot(*by_block).sum(axis=0)
    power = (known.real**2 + known.imag**2).sum(axis=0).reshape(_BLOCKS, -1)
    times = np.linspace(-1, 1, len(clear), dtype=np.float32)
    energy = power.sum(axis=1, dtype=float)
    mean_known = energy.sum() / np.count_nonzero(clear)
    used = energy > energy.max() / 4
    energy = energy[used]
    gains = products[used] / energy
    centres = np.vecdot(power, times.reshape(power.shape))[used] / energy

    strength = np.average(np.abs(gains) ** 2, weights=energy)
    total = float(mean_power(only(received, clear)).sum())
    noise = max(total - strength * mean_known, 1e-6 * total) / len(known)
    variance = noise / (2 * strength * energy.mean())
    turned = gains * gains.mean().conj()
    # Angles of blocks that are mostly noise would wrap, so those are linearised instead.
    angles = np.unwrap(np.angle(turned)) if variance < 0.05 else turned.imag / abs(turned.mean())
    if common_gain:
        angles = angles + np.angle(gains.mean() * np.conj(common_gain))
    if len(angles) > 4:  # third differences show fast phase noise, which must not be tracked
        variance = max(variance, np.diff(angles, 3).var() / 20)

    weights = np.sqrt(energy / energy.mean())
    columns = legendre.legvander(centres, min(_MAX_ORDER, len(angles) // 3)) * weights[:, None]
    scores = np.abs(np.linalg.qr(columns)[0].T @ (angles * weights)) / np.sqrt(variance)
    order = int(max([min(least_order, len(scores) - 1), *np.flatnonzero(scores > _SIGNIFICANT)]))
    if order < 0:
        return np.zeros(len(clear), np.float32), order
    fitted = np.linalg.lstsq(columns[:, : order + 1], angles * weights)[0]
    # Linear interpolation saves evaluating every symbol. The last knot is one symbol past the end.
    pieces = math.gcd(4 * _BLOCKS, len(clear))
    at = np.linspace(-1, 1 + 2 / (len(clear) - 1), pieces + 1)
    knots = (legendre.legval(at, fitted) / (2 * np.pi)).astype(np.float32)
    within = np.linspace(0, 1, len(clear) // pieces, endpoint=False, dtype=np.float32)
    return (knots[:-1, None] + np.diff(knots)[:, None] * within).ravel(), order
