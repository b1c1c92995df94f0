"""What a radio says about itself."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RadioInfo:
    """A radio's identity."""

    board: str
    serial: str  # empty if the radio has none
    channels: int  # those in use, which are the board's first
    firmware: str = ""


@dataclass(frozen=True)
class RadioSettings:
    """What a radio really holds, as read back from it. Gains are per channel."""

    carrier_hz: float
    sample_rate_hz: float
    bandwidth_hz: float
    rx_gain_db: tuple[float, ...]
    tx_gain_db: tuple[float, ...]  # the attenuator: 0 dB is the loudest
