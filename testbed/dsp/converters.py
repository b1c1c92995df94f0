"""Emulated b-bit ADCs and DACs."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.dsp import converter_design as design
from testbed.errors import InputError

MAX_BITS = 12
_DESIGNS = {"truncate": design.uniform, "lloyd-max": design.lloyd_max}
_WORD_BITS = 24
_BLOCK = 2**16  # values at a time, so that every pass stays in the cache
# An integer sample of 0 sits exactly on the middle threshold. Always rounding it up would leave
# a DC bias, so a fixed, noise-like pattern breaks the ties.
_TIES = np.random.default_rng(0).permutation(np.arange(_BLOCK, dtype=np.int32) % 2)


@dataclass(frozen=True)
class Converter:
    """One station's converters. `bits=None` is unlimited resolution."""

    bits: int | None = None
    quantizer: str = "truncate"

    def __post_init__(self) -> None:
        if not isinstance(self.quantizer, str) or self.quantizer not in _DESIGNS:
            raise InputError(f"quantizer {self.quantizer!r} is unknown: use truncate or lloyd-max.")
        whole = isinstance(self.bits, Integral) and not isinstance(self.bits, bool)
        if self.bits is not None and not (whole and 1 <= self.bits <= MAX_BITS):
            raise InputError(
                f"bits {self.bits!r}: give a whole number from 1 to {MAX_BITS}, "
                "or inf for no quantisation."
            )

    @property
    def beta(self) -> float:
        """The mean square error over the input power, for a Gaussian input."""
        return 0.0 if self.bits is None else _DESIGNS[self.quantizer](int(self.bits)).beta

    def convert(self, samples: ArrayLike) -> NDArray[np.complex64]:
        """Quantise I and Q, with each antenna loaded at the best level for its own rms.

        Takes complex (antennas, n) or integer (antennas, n, 2) samples, and returns complex
        (antennas, n) in the same units: (1 − β)·input, plus distortion of β(1 − β) times the
        input's power.
        """
        parts = _interleaved(np.asarray(samples))
        if self.bits is None:
            return parts.astype(np.float32).view(np.complex64)
        staircase = _DESIGNS[self.quantizer](int(self.bits))
        output = np.empty(parts.shape, np.float32)
        for antenna, (row, out) in enumerate(zip(parts, output, strict=True)):
            rms = _rms(row)
            if not (rms == 0 or 1e-30 < rms < 1e30):
                raise InputError(
                    f"antenna {antenna} has an rms of {rms:g}: its samples must be finite, and "
                    "within the range of single precision."
                )
            if rms == 0:
                out[:] = 0
            elif self.quantizer == "truncate":
                _truncate(
                    row, int(self.bits), rms * float(staircase.levels[1] - staircase.levels[0]), out
                )
            else:
                _look_up(row, staircase, rms, out)
        return output.view(np.complex64)

    def distortion_covariance(self, covariance: ArrayLike) -> NDArray[np.complex128]:
        """The (N, N) covariance of output − (1 − β)·input, for a circular Gaussian input.

        The diagonal is the additive model's β(1 − β)·power. The rest, which that model leaves
        out, matters when the antennas carry nearly the same signal.
        """
        matrix = np.asarray(covariance, np.complex128)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"a covariance must be square, but its shape is {matrix.shape}.")
        if self.bits is None:
            return np.zeros_like(matrix)
        angles, values = design.distortion_correlation(_DESIGNS[self.quantizer](int(self.bits)))
        rms = np.sqrt(np.maximum(matrix.diagonal().real, 0))
        scale = np.outer(rms, rms)
        rho = matrix / np.where(scale > 0, scale, 1)
        np.fill_diagonal(rho, 1)
        parts = np.stack([rho.real, rho.imag])
        mapped = np.sign(parts) * np.interp(np.arccos(np.minimum(abs(parts), 1)), angles, values)
        return np.asarray(scale * (mapped[0] + 1j * mapped[1]))


def converters_for(bits: object, quantizer: str, cells: int) -> tuple[Converter, ...]:
    """One converter per station, from one depth or one each. None, inf and "inf" are unlimited."""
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
    """The usual spellings of a depth; `Converter` refuses whatever else comes through."""
    if isinstance(bits, str):
        return None if bits.lower() == "inf" else int(bits) if bits.isdecimal() else bits
    if isinstance(bits, Real) and not isinstance(bits, bool):
        return None if bits == math.inf else int(float(bits)) if float(bits).is_integer() else bits
    return bits


def _interleaved(samples: NDArray[Any]) -> NDArray[Any]:
    """(antennas, 2n) real values: I, Q, I, Q, …"""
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
    blocks = (row[start : start + _BLOCK].astype(precision) for start in range(0, row.size, _BLOCK))
    return math.sqrt(sum(float(block @ block) for block in blocks) / max(row.size, 1))


def _truncate(row: NDArray[Any], bits: int, step: float, out: NDArray[np.float32]) -> None:
    """Scale to saturating integer words, drop their low bits, and add half a step."""
    dropped, full_scale = _WORD_BITS - bits, np.float32(2 ** (_WORD_BITS - 1) - 1)
    gain = np.float32(2**dropped / step)
    for start in range(0, row.size, _BLOCK):
        block = out[start : start + _BLOCK]
        block[:] = row[start : start + _BLOCK]
        block *= gain
        words = block.clip(-full_scale, full_scale, out=block).astype(np.int32)
        words -= _TIES[: words.size]
        words >>= dropped
        block[:] = words
        block += 0.5
        block *= step


def _look_up(
    row: NDArray[Any], staircase: design.Staircase, rms: float, out: NDArray[np.float32]
) -> None:
    index = np.searchsorted(rms * staircase.thresholds, row, side="right")
    ties = np.flatnonzero(row == 0)
    index[ties] -= _TIES[ties % _BLOCK]
    out[:] = (rms * staircase.levels)[index]
