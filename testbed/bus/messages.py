"""What a controller and a node say to each other. docs/bus.md describes every field."""

from functools import cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
)

from testbed.bus.wire import Array, Reply, Request
from testbed.dsp.chain import Weights
from testbed.dsp.converters import MAX_BITS, Converter
from testbed.dsp.waveform import Waveforms
from testbed.model.arrays import Complex
from testbed.model.devices import RadioInfo, RadioSettings
from testbed.records.steps import Capture

# Revision 2 adds optional fields to the distributed method's messages.
REVISION = 2


def _printable(text: str) -> str:
    """A peer's words end up in terminals and logs."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


Text = Annotated[str, AfterValidator(_printable)]
Who = Annotated[str, Field(max_length=200), AfterValidator(_printable)]
Number = Annotated[int, Field(ge=1, lt=2**53)]
Period = Annotated[int, Field(ge=64, le=2**20)]
Gains = Annotated[tuple[float, ...], Field(max_length=1024)]


_converter = cache(Converter)


class Extended(BaseModel):
    """A message that has gained optional fields. At their defaults they stay off the wire."""

    @model_serializer(mode="wrap")
    def _without_defaults(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        fields = type(self).model_fields
        kept = (k for k, f in fields.items() if f.is_required() or getattr(self, k) != f.default)
        whole = serialise(self)
        return {key: whole[key] for key in kept}


class Status(Request):
    """Ask for the node's state."""

    kind = "status"


class Mute(Request):
    """Silence the radio. Anyone may."""

    kind = "mute"
    sender: Who


class Acquire(Request):
    """Ask for the lease."""

    kind = "acquire"
    sender: Who
    name: Who  # of the node that the sender believes it has reached


class Release(Request):
    """Mute, let go of the radio, and end the lease."""

    kind = "release"


class Configure(Request):
    """Mute and tune."""

    kind = "configure"
    carrier_hz: float = Field(gt=0)
    symbol_rate_hz: float = Field(gt=0)
    oversampling: int = Field(ge=4, le=32)


class Prepare(Request):
    """Make and check a waveform and its weights, with no change on the air."""

    kind = "prepare"
    number: Number
    rx_gain_db: Gains
    tx_gain_db: Gains
    offset_ppm: float = 0.0
    bits: Annotated[int, Field(ge=1, le=MAX_BITS)] | None = None
    quantizer: Literal["truncate", "lloyd-max"] = "truncate"
    waveforms: Waveforms | None = None
    precoders: Array | None = None
    combiners: Array | None = None

    @classmethod
    def of(cls, number: int, weights: Weights) -> Self:
        """Return the request for some weights. NumPy's numbers and lists become plain ones."""
        waveforms = None
        if (streams := weights.waveforms) is not None:
            # Pydantic would take NumPy's integers by way of a float, and so change a long seed.
            waveforms = {**vars(streams), "seeds": tuple(map(int, streams.seeds))}
        fields = {
            "number": number,
            "rx_gain_db": weights.rx_gain_db,
            "tx_gain_db": weights.tx_gain_db,
            "offset_ppm": weights.offset_ppm,
            "bits": weights.converter.bits,
            "quantizer": weights.converter.quantizer,
            "waveforms": waveforms,
            "precoders": _complex(weights.precoders),
            "combiners": _complex(weights.combiners),
        }
        prepare: Self = cls.__pydantic_validator__.validate_python(fields, strict=False)
        return prepare

    def weights(self) -> Weights:
        """Return the weights that it carries."""
        return Weights(
            self.rx_gain_db,
            self.tx_gain_db,
            self.offset_ppm,
            _converter(self.bits, self.quantizer),
            self.waveforms,
            self.precoders,
            self.combiners,
        )


def _complex(beams: Complex | None) -> Complex | None:
    """The signal path works in single precision, so nothing is lost."""
    return None if beams is None else np.asarray(beams, np.complex64)


class Commit(Request):
    """Put the prepared weights in force."""

    kind = "commit"
    number: Number


class Listen(Request):
    """Capture one period under the weights in force."""

    kind = "capture"
    number: Number
    period: Period
    words: bool = False
    retake: bool = True


class Confirm(Request):
    """Read the radio back, to show that the weights still hold."""

    kind = "confirm"
    number: Number


class Done(Reply):
    """The request was carried out."""

    kind = "done"


class Refused(Reply):
    """The request was not carried out."""

    kind = "refused"
    cause: Literal["request", "lease", "radio"]
    text: Text


class State(Reply):
    """What the node is doing, and for whom."""

    kind = "state"
    name: Text
    state: Literal["no radio", "unconfigured", "muted", "transmitting"]
    number: int | None  # of the weights in force
    holder: Text | None
    busy_s: float = 0.0  # how long the request in hand has taken so far


class Acquired(Extended, Reply):
    """The lease is granted."""

    kind = "acquired"
    info: RadioInfo
    revision: int = 1


class Prepared(Reply):
    """The weights are within the node's limits."""

    kind = "prepared"
    number: Number


class InForce(Reply):
    """The weights are on the air, with these read-back settings."""

    kind = "in-force"
    number: Number
    settings: RadioSettings


class Captured(Reply):
    """One capture: its streams, and its words if they were asked for."""

    kind = "captured"
    number: Number
    settings: RadioSettings
    streams: Array
    words: Array | None = None
    level_dbfs: tuple[float, ...]
    clipped: bool
    retakes: int
    time_s: float

    @classmethod
    def of(cls, capture: Capture, *, words: bool) -> Self:
        """Return the reply for a capture, with or without its words."""
        fields = {**vars(capture), "words": capture.words if words else None}
        return cls(number=fields.pop("weights_number"), **fields)

    def capture(self) -> Capture:
        """Return the capture that it carries."""
        fields = dict(self)
        return Capture(weights_number=fields.pop("number"), **fields)
