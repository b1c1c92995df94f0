"""From a fit to the figures that users read: channel, delay, noise."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.dsp.search.basis import MAX_SPILL
from testbed.dsp.search.fit import Fit
from testbed.dsp.search.pilot import TINY, Reals, Samples, power, turn

_FEWEST_PAIRS = 24


@dataclass(frozen=True)
class Links:
    channel: Samples  # (antennas, pilots), for pilots of unit power; NaN if they are too alike
    delay: Reals  # (antennas, pilots)
    received: Reals  # (antennas,): the power of all pilots, averaged over the frame


def measure_links(fit: Fit) -> Links:
    """The gain counts every path. The phase and the delay are those of the strongest."""
    basis = fit.basis
    delays, paths = basis.paths
    antennas = np.arange(len(fit.taps))
    inverse = basis.vectors / basis.values @ basis.vectors.conj().T
    links = []
    for member in range(len(basis.group)):
        part = basis.part(member)
        gram = basis.gram[part, part]
        heard = fit.taps[:, part] @ gram.T
        inner = heard @ paths
        strength = power(inner) / ((paths * (gram.real @ paths)).sum(0) + TINY)
        # A periodic pilot fits as well a period away, so ties go to the nearest delay.
        best = (strength * (1 - 1e-3 * np.abs(delays))).argmax(1)
        # On a link too weak to show its own delay, the best of many would only be noise.
        clear = strength[antennas, best] / fit.noise
        best = np.where(clear > 12, best, best[clear.argmax()])
        one_path = strength[antennas, best]
        blur = gram @ inverse[part, part]  # how much noise the taps take up
        spread = np.sqrt(abs((blur * blur.T).sum()))
        others = (heard * fit.taps[:, part].conj()).sum(1).real - one_path
        others -= (blur.trace().real - 1) * fit.noise
        energy = one_path + others * (others > 3 * spread * fit.noise)
        gain = np.sqrt(energy / (gram[basis.reach, basis.reach].real + TINY))
        phase = np.exp(1j * np.angle(inner[antennas, best]))
        links.append((gain * phase, delays[best]))
    channel, delay = (np.stack(part, 1) for part in zip(*links, strict=True))
    if not basis.tells_pilots_apart:
        return Links(channel * np.nan, delay * np.nan, power(fit.model).mean(1))
    return Links(channel, delay, power(channel) @ power(basis.waves).mean(1))


def measure_noise(fit: Fit, neighbour: Fit | None) -> Reals:
    """The leftover of the fit, less the part that repeats whenever the pilot does.

    That part is the radios' distortion, which more power would not overcome, and is not noise.
    It shows where the pilot repeats itself, or against another frame of the same pilot.
    """
    noise = fit.noise
    lag, rows = fit.basis.repeats
    if len(rows) >= _FEWEST_PAIRS:
        change, model = fit.rest[:, rows + lag] - fit.rest[:, rows], fit.model[:, rows]
        drifted = power((change * model.conj()).sum(1)) / (power(model).sum(1) + TINY)
        fresh = (power(change).sum(1) - drifted) / (2 * len(rows) - 2)
        # The differences are fewer and so noisier: they are used only if clearly smaller.
        drop = (1 - fresh / fit.noise) * np.sqrt(len(rows))
        noise = np.where((drop > 2.5) | (drop.sum() > 2.5 * np.sqrt(len(drop))), fresh, noise)
    if neighbour is not None and neighbour.rest.shape == fit.rest.shape:
        n = fit.rest.shape[1]
        ours, theirs = fit.rest[:, 1:-1], neighbour.rest
        inner = [power((ours * theirs[:, k : n - 2 + k].conj()).sum(1)) for k in range(3)]
        alike = np.sqrt(np.max(inner, 0) / (power(ours).sum(1) * power(theirs).sum(1) + TINY))
        spectra = power(fft.fft([fit.rest, theirs])) + TINY
        chance = np.sqrt((spectra / spectra.sum(2, keepdims=True)).prod(0).sum(1))
        noise = np.minimum(noise, fit.noise * (1 - alike * (alike > 4.5 * chance)))
    return np.asarray(np.maximum(noise, 1e-15 * power(fit.model).mean(1) + TINY))


def rebuild(fit: Fit) -> Samples:
    """The frame without noise, from `MAX_SPILL` before it, to take out from under other pilots."""
    basis = fit.basis
    # Taps that the fitted rows barely constrain would run wild at the ends.
    ridge = fit.noise * len(basis.values) / (power(fit.model).mean(1) + TINY)
    shrink = basis.values / (basis.values + np.minimum(ridge[:, None], 0.01 * basis.values.max()))
    taps = (fit.taps @ basis.vectors.conj() * shrink) @ basis.vectors.T
    wide = taps[:, : len(basis.wide_columns)] @ basis.wide_columns
    carrier = turn(fit.offset, wide.shape[1])
    return np.asarray(wide * carrier / carrier[MAX_SPILL])
