"""The content of a run's result.json, and of each round's arrays.

docs/runs.md describes the keys. Lists of users are in the bench's order.
"""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

from testbed.model.arrays import Complex, Real
from testbed.model.calibration import CalibrationEntry, CalibrationUse, PlanSummary
from testbed.model.devices import FilterGain, RadioInfo, RadioKind, least_real
from testbed.model.network import BeamStatus, Direction, Topology
from testbed.model.stored import Float, StoredModel, optional

TOLERANCE_DB = 0.5  # a target counts as met down to this far under it
RunStatus = Literal["complete", "incomplete"]
RatioSource = Literal["nominal", "records", "measured"]


class Fault(StrEnum):
    """Why a capture is discarded and taken again."""

    CLIPPED = "clipped"
    GAP = "gap"  # samples were dropped
    BURST = "burst"  # someone else's bursts left too little of it
    LOST = "lost"  # the wanted signal was not found


class ImpairmentSplit(StoredModel):
    """The shares of a user's predicted impairment, which add up to 1."""

    interference: float
    quantization: float
    noise: float
    dispersion: float


class UserResult(StoredModel):
    """One user's SINR and power in one direction. None marks what is not known."""

    name: str
    cell: str = ""
    target_db: float
    predicted_db: float | None = None
    model_db: float | None = None
    measured_db: float | None = None
    interval_db: tuple[Float, Float] | None = None
    excluded_share: float | None = None  # the share of the capture left out for bursts
    ungated_db: float | None = None  # the SINR with nothing left out
    correction_db: float = 0.0
    power_dbm: Float
    split: ImpairmentSplit | None = None
    met: bool | None
    cause: str | None = None
    # In wideband, the SINR on each subcarrier in use.
    subcarrier_db: list[Float] | None = optional(None)
    # These need a modulation. Bits under bursts, or in a frame that was not found, are excluded.
    evm_percent: float | None = optional(None)
    ber: float | None = optional(None)
    ber_interval: tuple[float, float] | None = optional(None)
    ber_predicted: float | None = optional(None)
    bits_sent: int | None = optional(None)
    bits_excluded: int | None = optional(None)
    # These need a file, and leave nothing out. It arrived whole if no byte is wrong.
    payload_bytes: int | None = optional(None)
    payload_bytes_wrong: int | None = optional(None)

    @classmethod
    def switched_off(cls, name: str, cell: str, target_db: float) -> "UserResult":
        """Return a user who was given no power, and so neither met nor missed its target."""
        unknown = "predicted_db", "model_db", "measured_db", "interval_db", "split", "met", "cause"
        known = {"name": name, "cell": cell, "target_db": target_db, "power_dbm": -math.inf}
        return cls.model_validate(known | dict.fromkeys(unknown))

    @property
    def off(self) -> bool:
        """Whether the user was given no power."""
        return self.met is None and not math.isfinite(self.power_dbm)

    @property
    def file_verdict(self) -> str | None:
        """Whether the file arrived whole, in words. It is None if no file was sent."""
        if self.payload_bytes_wrong is None:
            return None
        wrong = f"{self.payload_bytes_wrong:,} of {self.payload_bytes:,} bytes wrong"
        return wrong if self.payload_bytes_wrong else "whole"

    @property
    def margin_db(self) -> float | None:
        """Half the width of the measured SINR's confidence interval."""
        return None if self.interval_db is None else (self.interval_db[1] - self.interval_db[0]) / 2


class DirectionResult(StoredModel):
    """One direction of one round."""

    total_power_dbm: Float
    total_power_without_added_noise_dbm: float | None = optional(None)
    solver_status: BeamStatus
    method: str | None = optional(None)  # None for the bench's own method
    binding: tuple[str, ...] = ()
    symbols: int | None = None
    users: list[UserResult]
    antenna_power_dbm: list[list[Float]] | None = optional(None)  # by station; downlink only
    retakes: dict[Fault, int] = {}
    excluded_share: float = 0.0  # the share of the round's captures left out for bursts
    channel_age_s: float | None = optional(None)  # the time from sounding to measurement
    learning_steps: int | None = optional(None)
    solver_difference_db: float | None = None  # a replay's largest change in a user's power

    def peak_power_dbm(self, direction: Direction) -> float:
        """Return the power of the hardest-driven antenna, or NaN if that was not recorded."""
        if direction == "uplink":
            return max(user.power_dbm for user in self.users)
        return max(map(max, self.antenna_power_dbm or ()), default=math.nan)

    def designed_by(self, usual: str) -> str:
        """Return the name of the method that gave the beams. `usual` is the bench's method."""
        return "own weights" if self.solver_status == "given" else self.method or usual


class BothDirections(StoredModel):
    """The uplink and the downlink of one measured trial."""

    uplink: DirectionResult
    downlink: DirectionResult

    def of(self, direction: Direction) -> DirectionResult:
        """Return one direction's result."""
        return self.uplink if direction == "uplink" else self.downlink


class Compared(BothDirections):
    """A baseline's round, on the same sounding as the run's own."""

    method: str
    steps: dict[Direction, int]  # the number of the step that measured each direction


class StepNumbers(StoredModel):
    """The recorded steps that one direction of a round rests on."""

    noise: int | None = None
    pilots: tuple[int, ...] = ()  # by sender
    learning: tuple[int, ...] = optional(())  # any steps of the distributed method
    measurement: int | None
    payload: tuple[int, ...] = optional(())  # the rest of a file that one frame does not hold


class RadioLevels(StoredModel):
    """A radio's power scale and receive gain during a round."""

    full_scale_dbm: list[float]  # per antenna, with no attenuation
    ceiling_dbm: float
    rx_gain_db: float | None = None
    filter: FilterGain | None = optional(None)  # `full_scale_dbm` includes this gain


class PolarRatio(StoredModel):
    """Each antenna's transmit response over its receive response."""

    gain_db: list[Float]
    phase_deg: list[Float]


class ReciprocityUse(StoredModel):
    """How a round's downlink channel followed from its uplink's."""

    source: RatioSource
    uplink_noise: int  # the number of the step that measured the uplink's noise
    ratios: dict[str, PolarRatio]


class TrialSettings(StoredModel):
    """The settings of a trial that a run's header states too."""

    bits: int | Literal["inf"] | list[int | Literal["inf"]]
    quantizer: str
    beta: list[float]
    method: str
    ignore_quantization: bool
    modulation: str | None = optional(None)
    objective: str = optional("total")
    trim: bool = optional(True)


class TrialRecord(TrialSettings):
    """The trial that `Session.run` measured in a round, with the bench's settings filled in."""

    name: str
    target_db: list[float] | Literal["max"]
    sounding: Literal["quantized", "full"]
    symbols: int | None
    payload: str | None
    # The first round that used the same soundings. Trials with equal numbers shared them.
    sounded_in_round: int


class RoundContext(StoredModel):
    """The part of a round's result that cannot be recomputed from its captures."""

    round: int
    trial: TrialRecord | None = optional(None)  # None for the bench's own experiment
    time_s: float
    sounded: bool
    levels: dict[str, RadioLevels] = {}
    timing_s: dict[str, float]
    sounded_directions: tuple[Direction, ...] = optional(())  # since they were last measured
    reciprocity: ReciprocityUse | None = optional(None)
    calibration_notes: tuple[str, ...] = optional(())
    sync_notes: tuple[str, ...] = optional(())
    gain_notes: tuple[str, ...] = optional(())
    comparison_notes: tuple[str, ...] = optional(())
    pilots_per_step: int | None = optional(None)


class RoundResult(BothDirections, RoundContext):
    """One round: both directions, and the steps that they rest on."""

    weights: dict[Direction, int] = {}  # the number under which the nodes held them
    steps: dict[Direction, StepNumbers] = {}
    compared: tuple[Compared, ...] = optional(())
    unheard_links: list[str]
    offsets_ppm: dict[str, float]
    notes: list[str]

    @property
    def step_numbers(self) -> set[int]:
        """The numbers of the steps that the round's results rest on, without any baselines'."""
        numbers = {self.reciprocity.uplink_noise if self.reciprocity else None}
        for part in self.steps.values():
            numbers |= {part.noise, *part.pilots, *part.learning, part.measurement, *part.payload}
        return {number for number in numbers if number is not None}


class Header(StoredModel):
    """The bench that ran, and the radios that it ran on."""

    bench: str
    radios: RadioKind
    seed: int
    impairments: str | None
    devices: dict[str, RadioInfo] = {}

    @property
    def radio_kind(self) -> RadioKind:
        """The radios' true kind. In some stored runs, `radios` is only what the bench expected."""
        return least_real([self.radios, *(device.firmware for device in self.devices.values())])


class RunHeader(TrialSettings, Header):
    """A run's settings."""

    added_noise_db: float = optional(0.0)
    subcarriers: int = optional(1)
    payload_sha512: str | None = optional(None)
    rf_settings: tuple[str, ...] = optional(())  # settings that replaced real radios' `[rf]` keys
    rounds_asked: int
    power_units: Literal["nominal", "calibrated"]
    channel_source: str | None
    calibration: CalibrationUse | None = None
    what_if: bool = False
    replayed: bool = False


class CalibrationHeader(Header):
    """A calibration's plans, and its results so far."""

    kind: Literal["calibration"]
    calibration_id: str
    plans: dict[str, PlanSummary]
    stored_in: str | None
    skipped: list[str]
    passed: bool | None
    results: list[CalibrationEntry]
    retakes: dict[Fault, int] = {}
    excluded_share: float = optional(0.0)  # the share of all captures left out for bursts


class Conclusion(StoredModel):
    """How a run ended: its last round's results, and every round."""

    format: int
    status: RunStatus
    error: str | None = None
    uplink: DirectionResult | None
    downlink: DirectionResult | None
    compared: tuple[Compared, ...] = optional(())
    unheard_links: list[str]
    offsets_ppm: dict[str, float]
    notes: list[str]
    rounds_done: int
    rounds: list[RoundResult]
    damaged: tuple[str, ...] = ()  # the rounds' files that no longer open


class RunResult(Conclusion, RunHeader):
    """A run's result.json."""


class CalibrationResult(Conclusion, CalibrationHeader):
    """A calibration's result.json."""


@dataclass(frozen=True, eq=False)
class SolutionArrays:
    """Powers in mW, (cells, users), and beams, (cells, antennas, users), padded with zeros.

    In wideband, the beams and the subcarrier powers have subcarriers as a last axis.
    """

    uplink_power: Real
    downlink_power: Real
    combiners: Complex
    precoders: Complex
    uplink_subcarrier_power: Real | None = None
    downlink_subcarrier_power: Real | None = None
    subcarrier_hz: Real | None = None


@dataclass(frozen=True, eq=False)
class ChannelArrays:
    """Both sounded channels, (cells, antennas, all users), where |h|² is SNR per mW."""

    H: Complex
    H_downlink: Complex
    H_uncertainty: Real
    H_downlink_uncertainty: Real
    response: Complex  # with a last axis over `subcarrier_hz`
    response_downlink: Complex
    subcarrier_hz: Real
    bandwidth_hz: Real | None = None  # if H has those subcarriers as its last axis too


@dataclass(frozen=True, eq=False)
class Spectra:
    """Each receiver's power spectrum during the measurements, (receivers, bins)."""

    spectrum_hz: Real
    uplink_spectra_dbfs: Real
    downlink_spectra_dbfs: Real


@dataclass(frozen=True, eq=False)
class Constellations:
    """Some of each user's equalised resource elements, (users, elements), padded with NaN."""

    uplink_constellation: Complex
    downlink_constellation: Complex

    def of(self, direction: Direction) -> Complex:
        """Return one direction's constellations."""
        return self.uplink_constellation if direction == "uplink" else self.downlink_constellation


@dataclass(frozen=True, eq=False)
class RoundArrays:
    """A round's arrays. The distributed method has no channel, and spectra need samples."""

    topology: Topology
    solution: SolutionArrays
    channel: ChannelArrays | None
    spectra: Spectra | None
    constellations: Constellations | None = None
    compared: tuple[SolutionArrays, ...] = ()
