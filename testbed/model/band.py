"""The signal's band: its subcarriers, and how beams and channels are described across it.

Frequencies are in cycles per symbol, from the signal's centre. Subcarrier k of S lies at k / S.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from testbed.model.arrays import Real

OCCUPANCY = 0.96  # the share of an unguarded band that the signal fills
TERMS = 3  # basis coefficients of a narrowband link: its mean, slope and curvature
MIN_SUBCARRIERS, MAX_SUBCARRIERS = 4, 256
_GUARDED_SUBCARRIERS = 64  # a guarded narrowband signal is as wide as one with this many
_MOST_USED = 7 / 8


@dataclass(frozen=True)
class SignalBand:
    """The band of the b-bit converters. A band with one subcarrier is narrowband.

    There are two IF plans. The wide one puts the signal's centre one symbol rate above the LO.
    The narrow one (`compact`) puts the signal right beside the LO, so that a radio with less
    bandwidth can carry it.
    """

    subcarriers: int = 1
    compact: bool = False
    terms: int = TERMS  # how many Legendre polynomials a link's response is fitted with

    @property
    def wideband(self) -> bool:
        """Whether each subcarrier has beams and powers of its own."""
        return self.subcarriers > 1

    @property
    def equalised(self) -> bool:
        """Whether the SINR receiver equalises a user's own echoes, or counts them as impairment."""
        return self.wideband

    @property
    def guarded(self) -> bool:
        """Whether an eighth is left empty at the edges, and SINR is measured over the rest."""
        return self.wideband or self.compact

    @property
    def frequencies(self) -> Real:
        """The frequencies of the subcarriers in use."""
        used = _used(self.subcarriers) if self.wideband else 1
        return (np.arange(used) - used // 2) / self.subcarriers

    @property
    def axis_length(self) -> int | None:
        """The length of a stored array's subcarrier axis. A narrowband array has no such axis."""
        return len(self.frequencies) if self.wideband else None

    @property
    def subcarrier_basis(self) -> Real:
        """The matrix that turns basis coefficients into gains, (terms, subcarriers in use).

        A single subcarrier spans the whole band, so its gain is the mean: the first coefficient.
        """
        return self.basis(self.frequencies) if self.wideband else np.eye(self.terms, 1)

    @property
    def occupancy(self) -> float:
        """The share of the band that the signal fills."""
        count = self.subcarriers if self.wideband else _GUARDED_SUBCARRIERS
        return _used(count) / count if self.guarded else OCCUPANCY

    @property
    def noise_share(self) -> float:
        """The share of white noise that a measured SINR counts."""
        return self.occupancy if self.guarded else 1.0

    def subcarrier_of(self, frequency: Real) -> NDArray[np.intp]:
        """Return each frequency's index among the subcarriers in use, or -1 outside them."""
        nearest = np.floor(frequency * self.subcarriers + 0.5).astype(np.intp)
        index = nearest + len(self.frequencies) // 2
        return np.where(np.abs(frequency) < self.occupancy / 2, index, -1)

    def basis(self, frequency: Real) -> Real:
        """Return the polynomials, (terms, n). Each has unit mean power over the signal."""
        values = legendre.legvander(frequency / (self.occupancy / 2), self.terms - 1)
        return np.asarray((values * np.sqrt(2 * np.arange(self.terms) + 1)).T)

    def interpolate(self, values: NDArray[Any], frequency: Real) -> NDArray[Any]:
        """Return (…, subcarriers in use) at n frequencies: linear between them, and held beyond."""
        last = values.shape[-1] - 1
        place = np.clip(frequency * self.subcarriers + last / 2, 0, last)
        below = place.astype(np.intp)
        above, share = np.minimum(below + 1, last), (place - below).astype(values.real.dtype)
        return np.asarray(values[..., below] * (1 - share) + values[..., above] * share)


def _used(subcarriers: int) -> int:
    """Return how many subcarriers are used. The number is odd, so that they lie symmetrically."""
    return (int(_MOST_USED * subcarriers) - 1) // 2 * 2 + 1
