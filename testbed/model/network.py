"""The network that is being solved: its cells, its sounded channel, and its beams.

Inside the testbed users are one flat list, ordered cell by cell. Users of the API and stored files
see them by cell instead, padded with zeros to the largest cell.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from testbed.model.arrays import Complex, Real
from testbed.model.band import SignalBand

Direction = Literal["uplink", "downlink"]
DIRECTIONS: tuple[Direction, Direction] = ("uplink", "downlink")
# met: every user reaches its target.
# diverged: no power lets the method's beams reach the targets.
# missed: some user falls short for another reason.
# infeasible: no weights at all reach the targets, so these aim at the largest common one.
# given: these are the researcher's own weights.
BeamStatus = Literal["met", "missed", "diverged", "infeasible", "given"]

_NAMED_TONE_SHARE = 0.1


@dataclass(frozen=True)
class Topology:
    """The size of each cell: its station's antennas, and its single-antenna users."""

    antennas_per_cell: tuple[int, ...]
    users_per_cell: tuple[int, ...]

    @classmethod
    def equal(cls, cells: int, users: int, antennas: int) -> "Topology":
        """Return `cells` cells, each with `users` users and `antennas` antennas."""
        return cls((antennas,) * cells, (users,) * cells)

    def __str__(self) -> str:
        """Return the sizes in words, to follow "a", as in "network of 2 cells, each with …"."""

        def counted(counts: tuple[int, ...], noun: str) -> str:
            shown = counts[:1] if len(set(counts)) == 1 else counts
            listed = "/".join(map(str, shown[:8])) + ("/…" if len(shown) > 8 else "")
            return f"{listed} {noun}" if shown == (1,) else f"{listed} {noun}s"

        each = ", each" if self.is_equal and self.cells > 1 else ""
        return (
            f"network of {counted((self.cells,), 'cell')}{each} with "
            f"{counted(self.antennas_per_cell, 'antenna')} and "
            f"{counted(self.users_per_cell, 'user')}"
        )

    @property
    def cells(self) -> int:
        """The number of cells."""
        return len(self.users_per_cell)

    @property
    def users(self) -> int:
        """The number of users in all cells together."""
        return sum(self.users_per_cell)

    @property
    def channel_shape(self) -> tuple[int, int, int]:
        """The shape of H: (cells, the most antennas, all users). Spare rows of H are zero."""
        return self.cells, max(self.antennas_per_cell), self.users

    @property
    def is_equal(self) -> bool:
        """Whether all cells have the same size, so that no array is padded."""
        return len({*zip(self.antennas_per_cell, self.users_per_cell, strict=True)}) == 1

    @cached_property
    def serving_cell(self) -> NDArray[np.intp]:
        """Each user's cell, (users,)."""
        return np.repeat(np.arange(self.cells), self.users_per_cell)

    @cached_property
    def user_mask(self) -> NDArray[np.bool_]:
        """The mask that is true for a user and not for padding, (cells, the most users)."""
        return np.arange(max(self.users_per_cell)) < np.array(self.users_per_cell)[:, None]

    @cached_property
    def antenna_mask(self) -> NDArray[np.bool_]:
        """The mask that is true for an antenna and not for padding, (cells, the most antennas)."""
        return np.arange(max(self.antennas_per_cell)) < np.array(self.antennas_per_cell)[:, None]

    @property
    def beam_mask(self) -> NDArray[np.bool_]:
        """The mask that is true for a weight, (cells, the most antennas, the most users)."""
        return self.antenna_mask[..., None] & self.user_mask[:, None]

    def users_of(self, cell: int) -> slice:
        """Return where a cell's users lie in the flat list."""
        first = sum(self.users_per_cell[:cell])
        return slice(first, first + self.users_per_cell[cell])

    def block(self, vectors: NDArray[Any], cell: int) -> NDArray[Any]:
        """Return one cell's (own antennas, own users) view of an (antennas, all users) array."""
        return vectors[: self.antennas_per_cell[cell], self.users_of(cell)]

    def from_blocks(self, blocks: list[NDArray[Any]]) -> NDArray[np.complex128]:
        """Join each cell's (own antennas, own users) array into one of (antennas, all users)."""
        vectors = np.zeros(self.channel_shape[1:], complex)
        for cell, block in enumerate(blocks):
            self.block(vectors, cell)[:] = block
        return vectors

    def by_cell(self, values: NDArray[Any], axis: int = -1) -> NDArray[Any]:
        """Turn (…, all users) into (cells, …, the most users), padded with zeros.

        `axis` is the users' axis, counted from the end. It is -2 where subcarriers follow.
        """
        values = np.moveaxis(values, axis, -1)
        padded = np.zeros((*values.shape[:-1], *self.user_mask.shape), values.dtype)
        padded[..., self.user_mask] = values
        return np.ascontiguousarray(np.moveaxis(padded, (-2, -1), (0, axis)))

    def flat(self, padded: NDArray[Any], axis: int = -1) -> NDArray[Any]:
        """Turn (cells, …, the most users) into (…, all users): the reverse of `by_cell`."""
        values = np.moveaxis(padded, (0, axis), (-2, -1))[..., self.user_mask]
        return np.ascontiguousarray(np.moveaxis(values, -1, axis))


@dataclass(frozen=True, eq=False)
class NoiseFloor:
    """One receiver's noise, measured outside any bursts."""

    power: Real  # per antenna, as a fraction of full scale
    excluded_share: float  # the share of the capture that bursts covered
    burst_power: float  # the power that a burst adds, averaged over the antennas
    common_source: bool  # whether all antennas hear one steady outside signal
    tone_share: float  # the share of the power that lies in steady tones
    correlation: Complex | None = None  # (subcarriers, antennas, antennas); None for white noise

    @property
    def steady_signal(self) -> bool:
        """Whether much of the noise is a steady signal from outside the bench."""
        return self.common_source or self.tone_share > _NAMED_TONE_SHARE


@dataclass(frozen=True, eq=False)
class Noise:
    """Each receiver's noise with every radio muted. Each mapping is by receiver."""

    step: int  # the number of the step that measured it
    power: Mapping[str, Real]  # per antenna, as a fraction of full scale
    floors: Mapping[str, NoiseFloor] = field(default_factory=dict)
    out_of_band: Mapping[str, float] = field(default_factory=dict)  # the floor beside the signal

    def tone_share(self, name: str) -> float:
        """Return the share of a receiver's noise that lies in steady tones."""
        return self.floors[name].tone_share if name in self.floors else 0.0

    def correlation(self, name: str) -> Complex:
        """Return the correlation of the noise between a receiver's antennas, by subcarrier."""
        found = self.floors[name].correlation if name in self.floors else None
        return np.eye(len(self.power[name]), dtype=complex)[None] if found is None else found


@dataclass(frozen=True, eq=False)
class ChannelState:
    """What a sounding has shown of one direction: the channel, its uncertainty and the noise.

    The channel is divided by the noise's rms, so that |h|² is SNR per mW. The downlink's entries
    are the gains from a station's antennas to a user. The paper's user hears hᴴw, so a station
    sends the conjugate of the paper's precoder.
    """

    direction: Direction
    coefficients: Complex  # (cells, antennas, all users, terms), for the band's basis
    uncertainty: Real  # (cells, antennas, all users): a coefficient's standard error, or NaN
    noise: Noise
    undetected: tuple[str, ...]  # the links that were too weak to find, and count as zero
    pilot_steps: tuple[int, ...]  # the step in which each sender's pilots were captured
    own_links_only: bool = False  # whether links between cells were not measured, and are NaN
    band: SignalBand = field(default_factory=SignalBand)
    time_s: float | None = None  # when its oldest pilots were captured, in a live run

    @property
    def H(self) -> Complex:
        """The channel, (cells, antennas, all users, subcarriers)."""
        return np.asarray(self.coefficients @ self.band.subcarrier_basis)

    @property
    def H_uncertainty(self) -> Real:
        """The standard error of each entry of H. It is NaN for an undetected link."""
        spread = np.linalg.norm(self.band.subcarrier_basis, axis=0)
        return np.asarray(self.uncertainty[..., None] * spread)

    def response(self, frequency: Real) -> Complex:
        """Return the channel at some frequencies, in cycles per symbol, as a last axis."""
        return np.asarray(self.coefficients @ self.band.basis(frequency))


def antenna_gains(H: Complex) -> Real:
    """Return |h|², (cells, antennas, all users), as the mean over any subcarriers."""
    return np.asarray((np.abs(np.asarray(H)) ** 2).reshape(*H.shape[:3], -1).mean(axis=3))


def station_gains(H: Complex) -> Real:
    """Return the mean of `antenna_gains` without the padding, (cells, all users)."""
    gains = antenna_gains(H)
    return np.asarray(gains.sum(axis=1) / np.maximum(np.count_nonzero(gains, axis=1), 1))


def link_name(sender: str, receiver: str) -> str:
    """Return what messages and results call the link between two radios."""
    return f'"{sender}" → "{receiver}"'


@dataclass(frozen=True, eq=False)
class Beams:
    """Every user's power and beam in one direction, on each subcarrier.

    Column k of `vectors` is user k's beam at its serving station, and is zero beyond that
    station's antennas. Uplink combiners have unit norm. Downlink precoders are the paper's
    w = sqrt(p / α) f, where a user hears hᴴw.
    """

    direction: Direction
    # (users, subcarriers): the transmit power in mW, scaled so that its mean is the total.
    subcarrier_power_mw: Real
    vectors: Complex  # (the most antennas, users, subcarriers)
    target_db: Real  # (users,)
    status: BeamStatus = "given"
    binding: tuple[str, ...] = ()  # the users or antennas at their power ceilings
    steps: int = 0  # the iterations that the method took
    correction_db: Real | float = 0.0  # what the closed loop added to each target
    learning: tuple[int, ...] = ()  # the recorded steps in which these beams were learnt

    @property
    def power_mw(self) -> Real:
        """The power that is radiated for each user, (users,)."""
        return np.asarray(self.subcarrier_power_mw.mean(axis=1))

    def equals(self, other: "Beams") -> bool:
        """Return whether other beams have the same weights and powers, to within rounding."""
        pairs = (self.vectors, other.vectors), (self.subcarrier_power_mw, other.subcarrier_power_mw)
        return all(np.allclose(ours, theirs, rtol=1e-9, atol=0) for ours, theirs in pairs)

    def scaled(self, factor: float) -> "Beams":
        """Return the same beams, with every power multiplied by `factor`."""
        vectors = self.vectors * factor**0.5 if self.direction == "downlink" else self.vectors
        return replace(self, subcarrier_power_mw=factor * self.subcarrier_power_mw, vectors=vectors)
