"""Emulated b-bit ADCs and DACs, and the quantisers that are best for a Gaussian signal."""

import math
import numbers
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import solve_banded
from scipy.special import ndtr, ndtri

from testbed.errors import InputError
from testbed.model.arrays import Mask, Real

MAX_BITS = 12
_WORD_BITS = 24
_CHUNK = 2**16  # values converted at a time, so that every pass stays in the cache
# An integer sample of 0 sits exactly on the middle threshold. Always rounding it up would leave
# a DC bias, so a fixed, noise-like pattern breaks the ties.
_TIES = np.random.default_rng(0).permutation(np.arange(_CHUNK, dtype=np.int32) % 2)


@dataclass(frozen=True, eq=False)
class Quantizer:
    """A quantiser's output levels and mean square error, for a real Gaussian of unit variance."""

    levels: Real
    beta: float

    @property
    def thresholds(self) -> Real:
        """The decision thresholds, midway between the levels."""
        return (self.levels[1:] + self.levels[:-1]) / 2


def _density(x: Real) -> Real:
    return np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def _intervals(upper_levels: Real) -> tuple[Real, Real, Real]:
    """Return each positive level's lower threshold, probability, and ∫ x φ(x) dx over its bin."""
    edges = np.concatenate([[0.0], (upper_levels[1:] + upper_levels[:-1]) / 2, [np.inf]])
    return edges[:-1], -np.diff(ndtr(-edges)), -np.diff(_density(edges))


def _mirrored(upper_levels: Real) -> Quantizer:
    """Return the symmetric quantiser that has these positive levels."""
    _, mass, moment = _intervals(upper_levels)
    beta = 1 - 4 * upper_levels @ moment + 2 * upper_levels**2 @ mass
    return Quantizer(np.concatenate([-upper_levels[::-1], upper_levels]), float(beta))


@cache
def uniform(bits: int) -> Quantizer:
    """Return the best saturating mid-rise quantiser, whose error is orthogonal to its output."""
    shape = np.arange(2 ** (bits - 1)) + 0.5
    low, high = 2.0**-bits, 16 * 2.0**-bits
    for _ in range(52):
        step = (low + high) / 2
        _, mass, moment = _intervals(step * shape)
        low, high = (step, high) if shape @ moment > step * shape**2 @ mass else (low, step)
    return _mirrored(step * shape)


@cache
def lloyd_max(bits: int) -> Quantizer:
    """Return the Lloyd-Max quantiser, by Newton's method from the high-resolution compander."""
    count = 2 ** (bits - 1)
    levels = math.sqrt(3) * ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    for _ in range(12):
        edges, mass, moment = _intervals(levels)
        mean, inner = moment / mass, edges[1:]
        # The derivatives of each interval's mean by the level above it, and by the level below.
        up = _density(inner) * (inner - mean[:-1]) / (2 * mass[:-1])
        down = _density(inner) * (mean[1:] - inner) / (2 * mass[1:])
        middle = 1 - np.append(up, 0) - np.append(0, down)
        jacobian = np.array([-np.append(0, up), middle, -np.append(down, 0)])
        levels = levels - solve_banded((1, 1), jacobian, levels - mean)
    return _mirrored(levels)


@cache
def distortion_correlation(table: Quantizer) -> tuple[Real, Real]:
    """Tabulate E[e(x) e(y)] against arccos ρ, for e(x) = q(x) − αx and correlation ρ ≥ 0.

    x and y share a part m of variance ρ and are otherwise independent, so the value is E[g(m)²],
    where g is e smoothed by a Gaussian of variance 1 − ρ. This sums the Hermite series of
    Price's theorem in full, which a partial sum cannot do near ρ = 1.
    """
    alpha, span = 1 - table.beta, 16.0
    size = max(2**15, 128 * len(table.levels))
    pitch = span / size
    edges = (np.arange(size + 1) - 0.5) * pitch - span / 2
    # Averaging e over each grid cell puts every jump in its exact place.
    knots = np.concatenate([[-span], table.thresholds, [span]])
    area = np.append(0.0, np.cumsum(table.levels * np.diff(knots)))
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
    return np.array([0, *angles, math.pi / 2]), np.array([alpha * table.beta, *values, 0])


_DESIGNS = {"truncate": uniform, "lloyd-max": lloyd_max}


@dataclass(frozen=True)
class Converter:
    """One station's converters. `bits=None` is unlimited resolution."""

    bits: int | None = None
    quantizer: str = "truncate"

    def __post_init__(self) -> None:
        if not isinstance(self.quantizer, str) or self.quantizer not in _DESIGNS:
            raise InputError(f"quantizer {self.quantizer!r} is unknown: use truncate or lloyd-max.")
        whole = isinstance(self.bits, numbers.Integral) and not isinstance(self.bits, bool)
        if self.bits is not None and not (whole and 1 <= self.bits <= MAX_BITS):
            raise InputError(
                f"bits {self.bits!r}: give a whole number from 1 to {MAX_BITS}, "
                "or inf for no quantisation."
            )

    @property
    def table(self) -> Quantizer | None:
        """The quantiser's levels, or None for unlimited resolution."""
        return None if self.bits is None else _DESIGNS[self.quantizer](int(self.bits))

    @property
    def beta(self) -> float:
        """The mean square error over the input power, for a Gaussian input."""
        return table.beta if (table := self.table) else 0.0

    def convert(self, samples: ArrayLike, loading: Mask | None = None) -> NDArray[np.complex64]:
        """Quantise I and Q, with each antenna scaled to the best loading for its own rms.

        Takes complex (antennas, n) or integer (antennas, n, 2) samples, and returns complex
        (antennas, n) in the same units: (1 − β)·input, plus distortion of β(1 − β) times the
        input's power. If `loading` is given, only those samples set the rms.
        """
        parts = _interleaved(np.asarray(samples))
        if (table := self.table) is None:
            return parts.astype(np.float32).view(np.complex64)
        output = np.empty(parts.shape, np.float32)
        quantise = _truncate if self.quantizer == "truncate" else _look_up
        for antenna, (row, out) in enumerate(zip(parts, output, strict=True)):
            rms = _rms(row if loading is None else row[loading.repeat(2)])
            if rms == 0:
                out[:] = 0
            elif 1e-30 < rms < 1e30:
                quantise(row, table, rms, out)
            else:
                raise InputError(
                    f"antenna {antenna} has an rms of {rms:g}: its samples must be finite, and "
                    "within the range of single precision."
                )
        return output.view(np.complex64)

    def distortion_covariance(self, covariance: ArrayLike) -> NDArray[np.complex128]:
        """Return the (N, N) covariance of output − (1 − β)·input, for a circular Gaussian input.

        The diagonal is the additive model's β(1 − β)·power. The rest, which that model leaves
        out, matters when the antennas carry nearly the same signal.
        """
        matrix = np.asarray(covariance, np.complex128)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"a covariance must be square, but its shape is {matrix.shape}.")
        if self.table is None:
            return np.zeros_like(matrix)
        angles, values = distortion_correlation(self.table)
        rms = np.sqrt(np.maximum(matrix.diagonal().real, 0))
        scale = np.outer(rms, rms)
        rho = matrix / np.where(scale > 0, scale, 1)
        np.fill_diagonal(rho, 1)
        parts = np.stack([rho.real, rho.imag])
        mapped = np.sign(parts) * np.interp(np.arccos(np.minimum(abs(parts), 1)), angles, values)
        return np.asarray(scale * (mapped[0] + 1j * mapped[1]))

    def under_tone(self, tone_share: Real) -> tuple[Real, Real]:
        """Return the Bussgang gain, and the distortion over a Gaussian input's, for each share.

        The input is Gaussian noise plus a tone with `tone_share` of the power. A tone overloads a
        converter less often, so both values differ from what β gives.
        """
        if (table := self.table) is None or not tone_share.any():
            return np.full(len(tone_share), 1 - self.beta), np.ones(len(tone_share))
        tone = np.sqrt(2 * tone_share)[:, None] * np.cos(np.pi * (np.arange(64) + 0.5) / 64)
        spread = np.sqrt(np.maximum(1 - tone_share, 1e-3))[:, None, None]
        below = (tone[..., None] - table.thresholds) / spread  # (shares, phases, thresholds)
        gain = (_density(below) / spread @ np.diff(table.levels)).mean(axis=1)
        mean, square = (
            each[0] + ndtr(below) @ np.diff(each) for each in (table.levels, table.levels**2)
        )
        of_tone = (mean * tone).mean(axis=1) ** 2 / np.maximum(tone_share, 1e-12)
        distortion = square.mean(axis=1) - of_tone - gain**2 * spread.ravel() ** 2
        return gain, np.maximum(distortion, 0) / (table.beta * (1 - table.beta))


def converters_for(bits: object, quantizer: str, cells: int) -> tuple[Converter, ...]:
    """Return each station's converter, from one bit depth or a list. None and inf are unlimited."""
    if isinstance(bits, np.ndarray):
        bits = bits.tolist()
    if not isinstance(bits, list | tuple):
        return (Converter(_depth(bits), quantizer),) * cells
    if len(bits) != cells:
        raise InputError(
            f"bits has {len(bits)} values for {cells} stations: give one, or one per station."
        )
    return tuple(Converter(_depth(depth), quantizer) for depth in bits)


def _depth(bits: Any) -> Any:
    """Parse the usual spellings of a bit depth. `Converter` refuses whatever else is returned."""
    if isinstance(bits, str):
        if bits.lower() == "inf":
            return None
        return int(bits) if bits.isdecimal() else bits
    if isinstance(bits, numbers.Real) and not isinstance(bits, bool):
        if bits == math.inf:
            return None
        return int(float(bits)) if float(bits).is_integer() else bits
    return bits


def _interleaved(samples: NDArray[Any]) -> NDArray[Any]:
    """Return the samples as (antennas, 2n) real values: I, Q, I, Q, …"""
    if samples.ndim == 3 and samples.shape[2] == 2 and samples.dtype.kind == "i":
        return samples.reshape(len(samples), 2 * samples.shape[1])
    if samples.ndim == 2 and samples.dtype.kind in "cf":
        return np.ascontiguousarray(samples, np.complex64).view(np.float32)
    raise InputError(
        "a converter takes complex (antennas, n) or integer (antennas, n, 2) samples, "
        f"not {samples.dtype} {samples.shape}."
    )


def _rms(row: NDArray[Any]) -> float:
    # Squares of integers cannot leave the range of float32; those of floats can.
    precision: Any = np.float32 if row.dtype.kind == "i" else np.float64
    blocks = (row[start : start + _CHUNK].astype(precision) for start in range(0, row.size, _CHUNK))
    return math.sqrt(sum(float(block @ block) for block in blocks) / max(row.size, 1))


def _truncate(row: NDArray[Any], table: Quantizer, rms: float, out: NDArray[np.float32]) -> None:
    """Scale to saturating integer words, drop their low bits, and add half a step."""
    bits, step = int(math.log2(len(table.levels))), rms * float(table.levels[1] - table.levels[0])
    dropped, full_scale = _WORD_BITS - bits, np.float32(2 ** (_WORD_BITS - 1) - 1)
    gain = np.float32(2**dropped / step)
    for start in range(0, row.size, _CHUNK):
        block = out[start : start + _CHUNK]
        block[:] = row[start : start + _CHUNK]
        block *= gain
        words = block.clip(-full_scale, full_scale, out=block).astype(np.int32)
        words -= _TIES[: words.size]
        words >>= dropped
        block[:] = words
        block += 0.5
        block *= step


def _look_up(row: NDArray[Any], table: Quantizer, rms: float, out: NDArray[np.float32]) -> None:
    index = np.searchsorted(rms * table.thresholds, row, side="right")
    ties = np.flatnonzero(row == 0)
    index[ties] -= _TIES[ties % _CHUNK]
    out[:] = (rms * table.levels)[index]
