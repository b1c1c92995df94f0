"""The requests and replies between a controller and a node. docs/bus.md describes every field."""

from functools import cache
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field

from testbed.bus.wire import Array, Reply, Request
from testbed.dsp.bursts import Spans
from testbed.dsp.chain import Weights
from testbed.dsp.converters import MAX_BITS, Converter
from testbed.dsp.waveform import AddedNoise, Waveforms
from testbed.model.band import MAX_SUBCARRIERS
from testbed.model.devices import FilterGain, RadioInfo, RadioSettings
from testbed.model.stored import optional
from testbed.records.steps import NodeCapture

# Revision 2 adds optional fields to the distributed method's messages. Revision 3 adds `tune` and
# `scan`, and the fields for bursts, added noise, wideband beams and data.
REVISION = 3
MAX_SCAN_SAMPLES = 2**22
SCANNED_ANTENNAS = 4  # the most antennas that a scan returns, counted from the first


def _printable(text: str) -> str:
    """Replace control characters with spaces, since a peer's text ends up in terminals and logs."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


Text = Annotated[str, AfterValidator(_printable)]
Who = Annotated[str, Field(max_length=200), AfterValidator(_printable)]
Number = Annotated[int, Field(ge=1, lt=2**53)]
Period = Annotated[int, Field(ge=64, le=2**20)]
Gains = Annotated[tuple[float, ...], Field(max_length=1024)]
Bits = Annotated[int, Field(ge=1, le=MAX_BITS)] | None
QuantizerName = Literal["truncate", "lloyd-max"]
NodeState = Literal["no radio", "unconfigured", "muted", "transmitting"]

_cached_converter = cache(Converter)


class Status(Request, kind="status"):
    """Ask for the node's state."""


class Mute(Request, kind="mute"):
    """Silence the radio. This needs no lease."""

    sender: Who


class Acquire(Request, kind="acquire"):
    """Ask for the lease."""

    sender: Who
    name: Who  # the node that the sender believes it has reached


class Release(Request, kind="release"):
    """Mute, let go of the radio, and end the lease."""


class Configure(Request, kind="configure"):
    """Mute the radio, and tune it for a run."""

    carrier_hz: float = Field(gt=0)
    symbol_rate_hz: float = Field(gt=0)
    oversampling: int = Field(ge=3, le=32)
    subcarriers: Annotated[int, Field(ge=1, le=MAX_SUBCARRIERS)] = optional(1)
    compact: bool = optional(False)  # whether to use the narrow IF plan


class Tune(Request, kind="tune"):
    """Mute, and tune to any band for a survey. The node cannot transmit until a `configure`."""

    carrier_hz: float = Field(gt=0)
    symbol_rate_hz: float = Field(gt=0)
    oversampling: int = Field(ge=4, le=32)


class Scan(Request, kind="scan"):
    """Capture at the frequency that `tune` set, with the same gain on all antennas."""

    rx_gain_db: float
    samples: int = Field(ge=1, le=MAX_SCAN_SAMPLES)


class CalibrateQuadrature(Request, kind="calibrate-quadrature"):
    """Mute, and null the transmitters' leakage and image. The chip's burst ignores the ceiling."""


class Prepare(Request, kind="prepare"):
    """Make and check a waveform and its weights, with no change on the air."""

    number: Number
    rx_gain_db: Gains
    tx_gain_db: Gains
    offset_ppm: float = 0.0
    bits: Bits = None
    quantizer: QuantizerName = "truncate"
    waveforms: Waveforms | None = None
    precoders: Array | None = None
    combiners: Array | None = None
    known_floor: Annotated[float, Field(ge=0)] | None = optional(None)
    added_noise: AddedNoise | None = optional(None)
    samples: Array | None = Field(None, exclude_if=lambda samples: samples is None)
    steady: bool = optional(True)

    @classmethod
    def of(cls, number: int, weights: Weights) -> Self:
        """Return the request that carries `weights`, with NumPy's scalars as Python numbers."""
        fields = {**vars(weights), "number": number}
        converter = fields.pop("converter")
        fields.update(bits=converter.bits, quantizer=converter.quantizer)
        if (waveforms := weights.waveforms) is not None:
            # Pydantic would take NumPy's integers by way of a float, and so change a long seed.
            fields["waveforms"] = dict(vars(waveforms), seeds=tuple(map(int, waveforms.seeds)))
        for name in ("precoders", "combiners", "samples"):
            if fields[name] is not None:
                # The signal path works in single precision, so nothing is lost.
                fields[name] = np.asarray(fields[name], np.complex64)
        prepare: Self = cls.__pydantic_validator__.validate_python(fields, strict=False)
        return prepare

    def weights(self) -> Weights:
        """Return the weights that this request carries."""
        fields = dict(vars(self))
        del fields["number"]
        converter = _cached_converter(fields.pop("bits"), fields.pop("quantizer"))
        return Weights(converter=converter, **fields)


class Commit(Request, kind="commit"):
    """Put the prepared weights in force."""

    number: Number


class Listen(Request, kind="capture"):
    """Capture one period under the weights in force."""

    number: Number
    period: Period
    words: bool = False
    retake: bool = True


class Confirm(Request, kind="confirm"):
    """Read the radio's settings back, to show that the weights are still in force."""

    number: Number


class Done(Reply, kind="done"):
    """The request was carried out."""

    filter: FilterGain | None = optional(None)  # after tuning, if the node states its filter


class Refused(Reply, kind="refused"):
    """The request was not carried out."""

    cause: Literal["request", "lease", "radio"]
    text: Text


class State(Reply, kind="state"):
    """What the node is doing, and who holds its lease."""

    name: Text
    state: NodeState
    number: int | None  # the number of the weights in force
    holder: Text | None
    busy_s: float = 0.0  # how long the request in hand has taken so far


class Acquired(Reply, kind="acquired"):
    """The lease is granted."""

    info: RadioInfo
    revision: int = optional(1)


class Prepared(Reply, kind="prepared"):
    """The weights are within the node's limits."""

    number: Number


class InForce(Reply, kind="in-force"):
    """The weights are on the air, with these read-back settings."""

    number: Number
    settings: RadioSettings
    captured_s: float | None = optional(None)  # after `confirm`, in a simulator's own time


class Scanned(Reply, kind="scanned"):
    """A scan's words, as the radio gave them."""

    words: Array
    retakes: int  # the number of transfers that the driver repeated


class Captured(Reply, kind="captured"):
    """One capture: its streams, and its words if they were asked for."""

    number: Number
    settings: RadioSettings
    streams: Array
    words: Array | None = None
    level_dbfs: tuple[float, ...]
    clipped: bool
    retakes: int
    time_s: float
    bursts: Spans = optional(())
    floor: float | None = optional(None)

    @classmethod
    def of(cls, capture: NodeCapture, *, words: bool) -> Self:
        """Return the reply for a capture, with or without its words."""
        fields = {**vars(capture), "words": capture.words if words else None}
        return cls(number=fields.pop("weights_number"), **fields)

    def capture(self) -> NodeCapture:
        """Return the capture that this reply carries."""
        fields = dict(self)
        return NodeCapture(weights_number=fields.pop("number"), **fields)
