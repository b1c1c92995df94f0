"""The slow phase between two free-running radios, followed through one capture."""

import numpy as np
from numpy.polynomial import legendre

from testbed.model.arrays import Complex, Mask, Real, mean_power

_BLOCKS = 64
_MAX_ORDER = 10
_SIGNIFICANT = 4.0  # standard errors


def phase_track(received: Complex, known: Complex, clear: Mask) -> tuple[Real, int]:
    """Return the cycles by which (streams, symbols) lead `known`, and the polynomial's order.

    The order is no higher than the `clear` symbols demand.
    """

    def by_block(values: Complex) -> Complex:
        return np.asarray((values * clear).reshape(_BLOCKS, -1).sum(axis=1))

    power, times = (known.real**2 + known.imag**2).sum(axis=0), np.linspace(-1, 1, len(clear))
    energy = by_block(power).real.astype(float)
    used = energy > energy.max() / 4
    energy = energy[used]
    gains = by_block((received * known.conj()).sum(axis=0))[used] / energy
    centres = by_block(power * times).real[used] / energy

    strength = np.average(np.abs(gains) ** 2, weights=energy)
    total = float(mean_power(received.compress(clear, axis=1)).sum())
    noise = max(total - strength * float(power[clear].mean()), 1e-6 * total) / len(known)
    variance = noise / (2 * strength * energy.mean())
    turned = gains * gains.mean().conj()
    # Angles of blocks that are mostly noise would wrap, so those are linearised instead.
    angles = np.unwrap(np.angle(turned)) if variance < 0.05 else turned.imag / abs(turned.mean())
    if len(angles) > 4:  # phase noise is not tracked
        variance = max(variance, np.diff(angles, 3).var() / 20)

    weights = np.sqrt(energy / energy.mean())
    columns = legendre.legvander(centres, min(_MAX_ORDER, len(angles) // 3)) * weights[:, None]
    scores = np.abs(np.linalg.qr(columns)[0].T @ (angles * weights)) / np.sqrt(variance)
    order = int(max([min(1, len(scores) - 1), *np.flatnonzero(scores > _SIGNIFICANT)]))
    fitted = np.linalg.lstsq(columns[:, : order + 1], angles * weights)[0]
    knots = np.linspace(-1, 1, 4 * _BLOCKS + 1)
    return np.interp(times, knots, legendre.legval(knots, fitted) / (2 * np.pi)), order
