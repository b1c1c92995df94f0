"""What a sounding finds: the noise at each receiver, and the channel relative to it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from testbed.model.arrays import Complex, Real


@dataclass(frozen=True, eq=False)
class Noise:
    """Each receiver's noise with every radio muted."""

    step: int  # the number of the step that measured it
    power: Mapping[str, Real]  # by receiver, per antenna, as a fraction of full scale
    bursts: tuple[str, ...] = ()  # the receivers that heard someone else's bursts
    steady: tuple[str, ...] = ()  # those whose noise is largely someone else's steady signal


@dataclass(frozen=True, eq=False)
class Sounding:
    """One direction's channel, whitened by the measured noise, so that |h|² is SNR per mW.

    The downlink's entries are the gains from a station's antennas to a user. The paper's user
    hears hᴴw, so a station sends the conjugate of the paper's precoder.
    """

    terms: Complex  # (cells, antennas, all users, 3): mean, slope and curvature across the band
    uncertainty: Real  # (cells, antennas, all users): the standard error of H; NaN if unheard
    noise: Noise
    unheard: tuple[str, ...]  # the links that were too weak to find, and count as zero
    pilot_steps: tuple[int, ...]
    own_links_only: bool = False  # links between cells were not measured, and are NaN

    @property
    def H(self) -> Complex:
        """The narrowband channel, (cells, antennas, all users)."""
        return np.ascontiguousarray(self.terms[..., 0])


def link_name(sender: str, listener: str) -> str:
    """Return what messages and results call the link between two radios."""
    return f'"{sender}" → "{listener}"'
