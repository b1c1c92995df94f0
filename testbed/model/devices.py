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
    channels: int  # the number in use, counted from the board's first channel
    firmware: str = ""  # "emulated" or "simulated" on a radio that is not real

    def radio_kind(self, expected: RadioKind) -> RadioKind:
        """Return the radio's real kind, since an address may lead to an emulator or simulator."""
        return least_real([expected, self.firmware])


def least_real(kinds: Iterable[str]) -> RadioKind:
    """Return the kind of several radios together, which is hardware only if all of them are."""
    found = {*kinds, "hardware"}
    return next(kind for kind in _LEAST_REAL_FIRST if kind in found)


@dataclass(frozen=True)
class RadioSettings:
    """A radio's actual settings, as read back from it. Gains are per channel."""

    carrier_hz: float
    sample_rate_hz: float
    bandwidth_hz: float
    rx_gain_db: tuple[float, ...]
    tx_gain_db: tuple[float, ...]  # the attenuator: 0 dB is the loudest


@dataclass(frozen=True)
class FilterGain:
    """The gain that a radio's digital filters add to its profile's levels. The default is none."""

    name: str = ""  # STANDARD_FILTER, or a digest of a filter file's settings and taps
    tx_db: float = 0.0  # the power gain over the signal's band
    rx_db: float = 0.0
    tx_centre_db: float = 0.0  # the gain for a tone in the middle of that band
    tx_peak_db: float = 0.0  # the largest gain at any frequency, which a ceiling allows for
