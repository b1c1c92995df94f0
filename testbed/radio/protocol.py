"""What a node needs from a radio, real or simulated."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from testbed.model.devices import RadioInfo, RadioSettings

# The converters' 12-bit words, -2048 to 2047, shaped (channels, samples, 2) with I before Q.
Samples = NDArray[np.int16]


class Radio(Protocol):
    """A radio starts muted. Bad arguments raise InputError, and failures RadioError."""

    @property
    def info(self) -> RadioInfo: ...

    @property
    def settings(self) -> RadioSettings:
        """As last read back. Only valid after `configure`."""

    def configure(self, carrier_hz: float, sample_rate_hz: float, bandwidth_hz: float) -> None:
        """Mutes, then tunes both directions. A change scrambles the radio's phases."""

    def set_rx_gain(self, gain_db: Sequence[float]) -> None:
        """Manual gain, in whole dB."""

    def transmit(self, samples: Samples, gain_db: Sequence[float]) -> None:
        """Loops `samples`, a multiple of four long, until muted. Gains are in 0.25 dB steps."""

    def capture(self, count: int) -> Samples:
        """`count` contiguous samples, all taken after this call began."""

    def mute(self) -> None:
        """Stops transmitting, and keeps the tuning and the phases."""

    def close(self) -> None:
        """Mutes and lets go of the radio. Safe to call twice."""
