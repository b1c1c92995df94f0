"""The distributed method's requests. A node analyses its own capture, and no sample leaves it."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from testbed.bus.messages import Number, Who
from testbed.bus.wire import Array, Reply, Request
from testbed.dsp.converters import MAX_BITS
from testbed.solver.distributed_station import MAX_PILOTS, MAX_STEPS


def _power_of_two(count: int) -> int:
    if count & (count - 1):
        raise ValueError("give a power of two")
    return count


Period = Annotated[int, Field(ge=1024, le=2**18), AfterValidator(_power_of_two)]
Seeds = Annotated[tuple[int, ...], Field(min_length=1, max_length=1024)]
Positives = Annotated[
    tuple[Annotated[float, Field(gt=1e-40, lt=1e40)], ...], Field(max_length=1024)
]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)


class Source(_Part):
    """A transmitter in the node's own cell, and the waveforms of its that the node looks for."""

    name: Who
    seeds: Seeds
    residue: float = Field(ge=-0.5, le=0.5)  # its carrier's known error, in cycles per symbol
    clock_ppm: float = Field(ge=-250, le=250)


Sources = Annotated[tuple[Source, ...], Field(min_length=1, max_length=1024)]


class Found(_Part):
    """One user's signal. `offset` is the carrier error that is left, in cycles per symbol."""

    sinr_db: float
    error_db: float
    gap: bool
    burst: bool
    offset: float


class Local(Request):
    """A capture under weights `number`."""

    number: Number
    period: Period


class Survey(Local):
    kind = "survey"


class Hail(Local):
    kind = "hail"
    seed: int
    reach: float = Field(gt=0, le=0.42)  # cycles per symbol


class Sound(Local):
    """One seed per antenna of the source, whose pilots pass through these converters."""

    kind = "sound"
    source: Source
    bits: Annotated[int, Field(ge=1, le=MAX_BITS)] | None
    quantizer: Literal["truncate", "lloyd-max"]


class Measure(Local):
    """Source n is looked for in stream n."""

    kind = "measure"
    sources: Sources


class Begin(Request):
    kind = "begin"
    channel: Array  # (antennas, own users) in SNR per mW
    noise: Positives  # per antenna, as a share of full scale
    beta: float = Field(ge=0, lt=1)
    target: Positives  # linear, per own user
    max_power_mw: Positives
    pilots: int = Field(ge=1, le=MAX_PILOTS)
    steps: int = Field(ge=1, le=MAX_STEPS)


class Learn(Local):
    """One step, with the own users sending at the powers of the last reply."""

    kind = "learn"
    sources: Sources


class Level(Reply):
    loudest_dbfs: float  # of any antenna: all that arrives, from every cell together
    clipped: bool


class Surveyed(Level):
    kind = "surveyed"
    noise: tuple[float, ...]
    burst: bool


class Hailed(Reply):
    kind = "hailed"
    offset: float | None


class Fit(_Part):
    """As `dsp.response.Response`, per unit of the source's waveforms."""

    terms: Array
    error: Array
    signal: Array
    noise: Array
    steady: bool
    offset: float


class Sounded(Level):
    kind = "sounded"
    fit: Fit | None


class Measured(Level):
    kind = "measured"
    found: tuple[Found | None, ...]


class Begun(Reply):
    kind = "begun"
    power_mw: Positives


class Learnt(Measured):
    kind = "learnt"
    power_mw: Positives
    combiners: Array | None  # after the last step
