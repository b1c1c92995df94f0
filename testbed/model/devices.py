"""What a radio says about itself."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

RadioKind = Literal["hardware", "emulated", "simulated"]
_LEAST_REAL_FIRST: tuple[RadioKind, ...] = ("simulated", "emulated", "hardware")
STANDARD_FILTER = "standard"


@dataclass(frozen=True)
class RadioInfo:
    """A radio's identity."""

    board: str
    serial: str  # empty if the radio has none
    channels: int  # those in use, which are the board's first
    firmware: str = ""  # "emulated" or "simulated" on a radio that is not real

    def radio_kind(self, expected: RadioKind) -> RadioKind:
        """Return what it really is. A bench's address may lead to an emulator or a simulator."""
        return least_real([expected, self.firmware])


def least_real(kinds: Iterable[str]) -> RadioKind:
    """Return what several radios count as together: hardware only if none is anything else."""
    found = {*kinds, "hardware"}
    return next(kind for kind in _LEAST_REAL_FIRST if kind in found)


@dataclass(frozen=True)
class RadioSettings:
    """What a radio really holds, as read back from it. Gains are per channel."""

    carrier_hz: float
    sample_rate_hz: float
    bandwidth_hz: float
    rx_gain_db: tuple[float, ...]
    tx_gain_db: tuple[float, ...]  # the attenuator: 0 dB is the loudest


@dataclass(frozen=True)
class FilterGain:
    """What a radio's digital filters add to the levels in its profile. By default it has none."""

    name: str = ""  # STANDARD_FILTER, or a digest of a filter file's settings and taps
    tx_db: float = 0.0  # in power, over the signal's band
    rx_db: float = 0.0
    tx_centre_db: float = 0.0  # for a tone in the middle of that band
    tx_peak_db: float = 0.0  # the most at any frequency, which is what a ceiling allows for
