"""What a controller and a node say to each other. docs/bus.md describes every field."""

from functools import cache
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
)

from testbed.bus.wire import Array, Reply, Request
from testbed.dsp.bursts import Spans
from testbed.dsp.chain import Weights
from testbed.dsp.converters import MAX_BITS, Converter
from testbed.dsp.waveform import AddedNoise, Waveforms
from testbed.model.arrays import Complex
from testbed.model.band import MAX_SUBCARRIERS
from testbed.model.devices import FilterGain, RadioInfo, RadioSettings
from testbed.model.stored import optional
from testbed.records.steps import NodeCapture

# Revision 2 adds optional fields to the distributed method's messages, and 3 those on bursts,
# added noise, wideband beams and data.
REVISION = 3


def _printable(text: str) -> str:
    """A peer's words end up in terminals and logs."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


Text = Annotated[str, AfterValidator(_printable)]
Who = Annotated[str, Field(max_length=200), AfterValidator(_printable)]
Number = Annotated[int, Field(ge=1, lt=2**53)]
Period = Annotated[int, Field(ge=64, le=2**20)]
Gains = Annotated[tuple[float, ...], Field(max_length=1024)]


_converter = cache(Converter)


class Status(Request, kind="status"):
    """Ask for the node's state."""


class Mute(Request, kind="mute"):
    """Silence the radio. Anyone may."""

    sender: Who


class Acquire(Request, kind="acquire"):
    """Ask for the lease."""

    sender: Who
    name: Who  # of the node that the sender believes it has reached


class Release(Request, kind="release"):
    """Mute, let go of the radio, and end the lease."""


class Configure(Request, kind="configure"):
    """Mute and tune."""

    carrier_hz: float = Field(gt=0)
    symbol_rate_hz: float = Field(gt=0)
    oversampling: int = Field(ge=3, le=32)
    subcarriers: Annotated[int, Field(ge=1, le=MAX_SUBCARRIERS)] = optional(1)
    compact: bool = optional(False)


class CalibrateQuadrature(Request, kind="calibrate-quadrature"):
    """Mute, and null the transmitters' leakage and image. The chip's burst passes the ceiling."""


class Prepare(Request, kind="prepare"):
    """Make and check a waveform and its weights, with no change on the air."""

    number: Number
    rx_gain_db: Gains
    tx_gain_db: Gains
    offset_ppm: float = 0.0
    bits: Annotated[int, Field(ge=1, le=MAX_BITS)] | None = None
    quantizer: Literal["truncate", "lloyd-max"] = "truncate"
    waveforms: Waveforms | None = None
    precoders: Array | None = None
    combiners: Array | None = None
    known_floor: Annotated[float, Field(ge=0)] | None = optional(None)
    added_noise: AddedNoise | None = optional(None)
    samples: Array | None = Field(None, exclude_if=lambda samples: samples is None)
    steady: bool = optional(True)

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
            "known_floor": weights.known_floor,
            "added_noise": weights.added_noise,
            "samples": _complex(weights.samples),
            "steady": weights.steady,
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
            self.known_floor,
            self.added_noise,
            self.samples,
            self.steady,
        )


def _complex(beams: Complex | None) -> Complex | None:
    """The signal path works in single precision, so nothing is lost."""
    return None if beams is None else np.asarray(beams, np.complex64)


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
    """Read the radio back, to show that the weights still hold."""

    number: Number


class Done(Reply, kind="done"):
    """The request was carried out."""

    filter: FilterGain | None = optional(None)  # after `configure`, if the node counts it


class Refused(Reply, kind="refused"):
    """The request was not carried out."""

    cause: Literal["request", "lease", "radio"]
    text: Text


class State(Reply, kind="state"):
    """What the node is doing, and for whom."""

    name: Text
    state: Literal["no radio", "unconfigured", "muted", "transmitting"]
    number: int | None  # of the weights in force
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
        """Return the capture that it carries."""
        fields = dict(self)
        return NodeCapture(weights_number=fields.pop("number"), **fields)
