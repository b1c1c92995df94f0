"""The distributed method's requests. A node analyses its own capture, and sends the result."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from testbed.bus.messages import Bits, Captured, Number, QuantizerName, Who
from testbed.bus.wire import Array, Reply, Request
from testbed.model.stored import optional
from testbed.solver.distributed import MAX_PILOTS, MAX_STEPS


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


class SourceEntry(_Part):
    """A transmitter in the node's own cell, with the seeds of the waveforms that it sends."""

    name: Who
    seeds: Seeds
    residue: float = Field(ge=-0.5, le=0.5)  # the known CFO, in cycles per symbol
    clock_ppm: float = Field(ge=-250, le=250)


Sources = Annotated[tuple[SourceEntry, ...], Field(min_length=1, max_length=1024)]


class Found(_Part):
    """One user's measured SINR. `offset` is the residual CFO, in cycles per symbol."""

    sinr_db: float
    error_db: float
    gap: bool
    burst: bool
    offset: float
    excluded_share: float = optional(0.0)
    ungated_db: float | None = optional(None)
    signal: float | None = optional(None)


class Analyse(Request):
    """Capture under weights `number`, and analyse the capture."""

    number: Number
    period: Period
    retake: bool = optional(True)  # whether the node takes a faulty capture again by itself
    words: bool = optional(False)  # whether the reply carries the capture, for the record


class MeasureNoise(Analyse, kind="survey"):
    """Measure the noise floor."""


class Hail(Analyse, kind="hail"):
    """Search for a beacon."""

    seed: int
    reach: float = Field(gt=0, le=0.42)  # the largest CFO to search, in cycles per symbol


class Sound(Analyse, kind="sound"):
    """Estimate a link from pilots. Each antenna of the source sends one seed through these DACs."""

    source: SourceEntry
    bits: Bits
    quantizer: QuantizerName


class Measure(Analyse, kind="measure"):
    """Measure the SINR of source n in stream n."""

    sources: Sources


class Begin(Request, kind="begin"):
    """Start a station's learning."""

    channel: Array  # (antennas, own users) in SNR per mW
    noise: Positives  # per antenna, as a share of full scale
    beta: float = Field(ge=0, lt=1)
    target: Positives  # linear, per own user
    max_power_mw: Positives
    pilots: int = Field(ge=1, le=MAX_PILOTS)
    steps: int = Field(ge=1, le=MAX_STEPS)


class Learn(Analyse, kind="learn"):
    """Take one learning step, while the station's users send at the powers of the last reply."""

    sources: Sources
    step: int | None = optional(None)  # counted from 0. Repeating the latest step replaces it


class Analysed(Reply):
    """The result of an analysis."""

    capture: Captured | None = optional(None)
    excluded_share: float = optional(0.0)  # the share of the capture left out because of bursts
    floor: float | None = optional(None)


class Level(Analysed):
    """A result that comes with its capture's level."""

    loudest_dbfs: float  # the loudest antenna's total level, from all cells together
    clipped: bool


class NoiseMeasured(Level, kind="surveyed"):
    """Each antenna's noise, as a fraction of full scale."""

    noise: tuple[float, ...]
    burst: bool
    common_source: bool = optional(False)
    burst_power: float = optional(0.0)
    tone_share: float = optional(0.0)


class Hailed(Analysed, kind="hailed"):
    """The beacon's CFO in cycles per symbol, or None if it was not detected."""

    offset: float | None


class Fit(_Part):
    """A link's response, as `dsp.response.Response`, per unit of the source's waveforms."""

    terms: Array  # the basis coefficients
    error: Array
    signal: Array
    noise: Array
    steady: bool
    offset: float
    burst: bool = optional(False)  # whether the fit is unsteady because of a burst and not a gap


class Sounded(Level, kind="sounded"):
    """The fit, or None if the pilots were not found or the capture clipped."""

    fit: Fit | None


class Measured(Level, kind="measured"):
    """Each source's SINR, or None where it was not found."""

    found: tuple[Found | None, ...]


class Begun(Reply, kind="begun"):
    """The powers of the station's users for the first step."""

    power_mw: Positives


class Learnt(Measured, kind="learnt"):
    """The powers of the station's users for the next step."""

    power_mw: Positives
    combiners: Array | None  # None until the last step
