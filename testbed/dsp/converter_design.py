"""The best b-bit quantisers for one real Gaussian signal of unit variance, and their distortion."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_banded
from scipy.special import ndtr, ndtri

Real = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Staircase:
    """A quantiser's output levels, the thresholds between them, and its mean square error."""

    levels: Real
    beta: float

    @property
    def thresholds(self) -> Real:
        return (self.levels[1:] + self.levels[:-1]) / 2


def _density(x: Real) -> Real:
    return np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def _cells(upper_levels: Real) -> tuple[Real, Real, Real]:
    """For each positive level: its lower threshold, its probability, and ∫ x φ(x) over its cell."""
    edges = np.concatenate([[0.0], (upper_levels[1:] + upper_levels[:-1]) / 2, [np.inf]])
    return edges[:-1], -np.diff(ndtr(-edges)), -np.diff(_density(edges))


def _mirrored(upper_levels: Real) -> Staircase:
    _, mass, moment = _cells(upper_levels)
    beta = 1 - 4 * upper_levels @ moment + 2 * upper_levels**2 @ mass
    return Staircase(np.concatenate([-upper_levels[::-1], upper_levels]), float(beta))


@cache
def uniform(bits: int) -> Staircase:
    """Mid-rise and saturating, at the step where the error is orthogonal to the output."""
    shape = np.arange(2 ** (bits - 1)) + 0.5
    low, high = 2.0**-bits, 16 * 2.0**-bits
    for _ in range(52):
        step = (low + high) / 2
        _, mass, moment = _cells(step * shape)
        low, high = (step, high) if shape @ moment > step * shape**2 @ mass else (low, step)
    return _mirrored(step * shape)


@cache
def lloyd_max(bits: int) -> Staircase:
    """Every level is its cell's mean: Newton's method, from the high-resolution compander."""
    count = 2 ** (bits - 1)
    levels = math.sqrt(3) * ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    for _ in range(12):
        edges, mass, moment = _cells(levels)
        mean, inner = moment / mass, edges[1:]
        # How each cell's mean follows the level above it, and the level below.
        up = _density(inner) * (inner - mean[:-1]) / (2 * mass[:-1])
        down = _density(inner) * (mean[1:] - inner) / (2 * mass[1:])
        middle = 1 - np.append(up, 0) - np.append(0, down)
        jacobian = np.array([-np.append(0, up), middle, -np.append(down, 0)])
        levels = levels - solve_banded((1, 1), jacobian, levels - mean)
    return _mirrored(levels)


@cache
def distortion_correlation(staircase: Staircase) -> tuple[Real, Real]:
    """A table of E[e(x) e(y)] against arccos ρ, for e(x) = q(x) − αx and correlation ρ ≥ 0.

    x and y share a part m of variance ρ and are otherwise independent, so the value is E[g(m)²],
    where g is e smoothed by a Gaussian of variance 1 − ρ. This sums the Hermite series of
    Price's theorem in full, which a partial sum cannot do near ρ = 1.
    """
    alpha, span = 1 - staircase.beta, 16.0
    size = max(2**15, 128 * len(staircase.levels))
    pitch = span / size
    edges = (np.arange(size + 1) - 0.5) * pitch - span / 2
    # Averaging e over each grid cell puts every jump in its exact place.
    knots = np.concatenate([[-span], staircase.thresholds, [span]])
    area = np.append(0.0, np.cumsum(staircase.levels * np.diff(knots)))
    error = np.diff(np.interp(edges, knots, area)) / pitch - alpha * (edges[1:] - pitch / 2)
    frequency = np.fft.rfftfreq(size, pitch)
    spectrum = np.fft.rfft(error, norm="forward") / np.sinc(frequency * pitch)

    angles = np.append(np.geomspace(2 * pitch, 0.2, 250), np.linspace(0.2, 1.55, 250)[1:])
    values = []
    for rho in np.cos(angles):
        count = min(size, max(1024, 2 ** math.ceil(math.log2(2 * span / math.sqrt(1 - rho)))))
        band = slice(count // 2 + 1)
        blur = np.exp(-2 * (1 - rho) * (math.pi * frequency[band]) ** 2)
        smooth = np.fft.irfft(spectrum[band] * blur, count, norm="forward")
        weight = _density(span * (np.arange(count) / count - 0.5) / math.sqrt(rho))
        values.append(smooth**2 @ weight / weight.sum())
    return np.array([0, *angles, math.pi / 2]), np.array([alpha * staircase.beta, *values, 0])
