"""Listening at any frequency, for a survey. A node that is tuned this way cannot transmit."""

from pydantic import Field

from testbed.bus.wire import Array, Reply, Request

SCAN_REVISION = 3  # the first whose nodes know these
MAX_SCAN_SAMPLES = 2**22
SCANNED_ANTENNAS = 4  # a reply has no more than the first few


class Tune(Request, kind="tune"):
    """Mute, drop the configuration, and tune to listen. The fields are those of `configure`."""

    carrier_hz: float = Field(gt=0)
    symbol_rate_hz: float = Field(gt=0)
    oversampling: int = Field(ge=4, le=32)


class Scan(Request, kind="scan"):
    """Capture where `tune` left the radio, with one gain on all antennas."""

    rx_gain_db: float
    samples: int = Field(ge=1, le=MAX_SCAN_SAMPLES)


class Scanned(Reply, kind="scanned"):
    """A capture's words, as the radio gave them."""

    words: Array
    retakes: int  # the transfers that its driver repeated
