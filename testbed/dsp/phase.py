"""Tracking the slow phase between two free-running radios through one capture."""

import math

import numpy as np
from numpy.polynomial import legendre

from testbed.model.arrays import Complex, Mask, Real, mean_power, only

_BLOCKS = 64
_MAX_ORDER = 10
_SIGNIFICANT = 4.0  # the standard errors by which a polynomial's coefficient has to differ from 0


def phase_track(received: Complex, known: Complex, clear: Mask) -> tuple[Real, int]:
    """Return the cycles by which (streams, symbols) lead `known`, and the polynomial's order.

    The phase is a Legendre series in time, of the lowest order that explains the `clear` symbols.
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
    if len(angles) > 4:  # third differences show fast phase noise, which must not be tracked
        variance = max(variance, np.diff(angles, 3).var() / 20)

    weights = np.sqrt(energy / energy.mean())
    columns = legendre.legvander(centres, min(_MAX_ORDER, len(angles) // 3)) * weights[:, None]
    scores = np.abs(np.linalg.qr(columns)[0].T @ (angles * weights)) / np.sqrt(variance)
    order = int(max([min(1, len(scores) - 1), *np.flatnonzero(scores > _SIGNIFICANT)]))
    fitted = np.linalg.lstsq(columns[:, : order + 1], angles * weights)[0]
    # Linear interpolation saves evaluating every symbol. The last knot is one symbol past the end.
    pieces = math.gcd(4 * _BLOCKS, len(clear))
    at = np.linspace(-1, 1 + 2 / (len(clear) - 1), pieces + 1)
    knots = (legendre.legval(at, fitted) / (2 * np.pi)).astype(np.float32)
    within = np.linspace(0, 1, len(clear) // pieces, endpoint=False, dtype=np.float32)
    return (knots[:-1, None] + np.diff(knots)[:, None] * within).ravel(), order
