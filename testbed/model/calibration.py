"""Calibration results: one record for each procedure and radio.

In a table, rows follow `setting_db` and columns are antennas. Each `check` holds the separate
measurement that the result was tested against.
"""

import hashlib
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationInfo, field_validator

from testbed.model.arrays import Real
from testbed.model.devices import FilterGain
from testbed.model.stored import Float, StoredModel, safe_name

Table = list[list[Float]]
# Rare overloads dominate a smaller β in any one capture, so its error is a percentage of this one.
_LEAST_BETA = 2e-3


def interpolate(at: Any, settings: Any, table: Any) -> Real:
    """Interpolate a table's rows, which follow `settings`, at `at`. Outside them it is NaN."""
    columns = np.transpose(table)
    return np.array([np.interp(at, settings, c, left=np.nan, right=np.nan) for c in columns]).T


def beta_error_percent(beta: float, expected: float) -> float:
    """Return by how many percent a measured β exceeds the expected one."""
    return 100 * (beta - expected) / max(expected, _LEAST_BETA)


class Device(BaseModel, frozen=True):
    """The identity of a radio. A record applies only to a radio that is equal in every field."""

    radios: str  # hardware, emulated or simulated
    board: str
    channels: int
    serial: str
    address: str  # used in place of a serial that is missing, or that two radios share
    faults: str  # a digest of a simulated radio's settings


class Check(BaseModel, frozen=True):
    """The error of a result against a separate measurement, and its limit."""

    what: str
    error: float | None  # None if it could not be measured
    limit: float
    unit: str

    @property
    def passed(self) -> bool:
        """Whether the error was measured, and is within the limit."""
        return self.error is not None and abs(self.error) <= self.limit


class QuadratureValues(StoredModel):
    """Each transmit port's image before the chip's own calibration, and in `check` after it."""

    before_dbc: list[Float]
    check: dict[str, list[Float]]


class OscillatorValues(StoredModel):
    """A crystal's frequency offset from the crystal of the radio named `reference`."""

    reference: str
    offset_ppm: Float
    uncertainty_ppm: Float
    check: dict[str, Float]


class NoiseFloors(StoredModel):
    """The noise in the signal's band, against the receive gain."""

    setting_db: list[float]
    noise_dbfs: Table


class NoiseValues(NoiseFloors):
    """The result of the noise procedure."""

    uncertainty_db: float
    check: NoiseFloors


class GainCurve(StoredModel):
    """A chain's gain error and phase against a setting, relative to the reference setting."""

    setting_db: list[float]
    gain_db: Table
    phase_deg: Table = []


class ChainValues(GainCurve):
    """The result of a sweep of the receive gain, or of the transmit attenuator."""

    gain_uncertainty_db: Table
    phase_uncertainty_deg: Table
    check: GainCurve


class CompressionValues(GainCurve):
    """A transmitter's gain against its drive in dBFS, and the drive at which it compresses."""

    start_dbfs: Float
    uncertainty_db: Float
    gain_uncertainty_db: Table
    check: GainCurve


class DacBeta(StoredModel):
    """β of the b-bit DAC, measured over the air."""

    bits: int
    beta: Float
    uncertainty: Float


class ConverterValues(StoredModel):
    """β of a station's converters on real signals. Each list has an entry for each of `bits`."""

    quantizer: str
    bits: list[int]
    model_beta: list[float]
    adc_beta: list[Float]
    adc_uncertainty: list[Float]
    dac: DacBeta
    check: dict[str, Float]


class ReciprocityValues(StoredModel):
    """Each antenna's ratio of transmit to receive response at these gains, over the nominal one."""

    rx_gain_db: float
    tx_gain_db: float
    gain_db: list[Float]
    phase_deg: list[Float]
    gain_uncertainty_db: list[Float]
    phase_uncertainty_deg: list[Float]
    check: dict[str, list[Float]] = {}


class PowerValues(StoredModel):
    """A power meter's readings on one port. `offset_db` is the reading minus the nominal power."""

    offset_db: float
    uncertainty_db: float
    nominal_dbm: list[float]
    read_dbm: list[float]
    check: dict[str, Float]


Values = (
    QuadratureValues
    | OscillatorValues
    | NoiseValues
    | ChainValues
    | CompressionValues
    | ConverterValues
    | ReciprocityValues
    | PowerValues
)
# The procedures, in the order in which a calibration runs them.
KINDS: dict[str, type[Values]] = {
    "quadrature": QuadratureValues,
    "oscillator": OscillatorValues,
    "noise": NoiseValues,
    "receive": ChainValues,
    "transmit": ChainValues,
    "compression": CompressionValues,
    "converters": ConverterValues,
    "reciprocity": ReciprocityValues,
    "power": PowerValues,
}


class CalibrationRecord(BaseModel, frozen=True):
    """One procedure's result for one radio, at one tuning."""

    kind: str  # the name of its plan
    radio: str  # the radio's name in the bench at the time
    port: int | None  # counted from 1, or None for a result of the whole radio
    device: Device
    carrier_hz: float
    sample_rate_hz: float
    symbol_rate_hz: float
    filter: FilterGain | None = None  # The values exclude its gain. Format 1 lacks it.
    time_s: float
    calibration: str  # the same in all records that were measured together
    steps: tuple[int, ...]  # the first and the last step from which it was measured
    plan: dict[str, float]
    summary: str
    checks: tuple[Check, ...]
    values: Values

    @field_validator("values", mode="before")
    @classmethod
    def _of_its_kind(cls, values: Any, info: ValidationInfo) -> Values:
        if info.data.get("kind") not in KINDS:
            raise ValueError("its kind is unknown")
        return KINDS[info.data["kind"]].model_validate(values)

    @property
    def passed(self) -> bool:
        """Whether it has checks, and passed them all."""
        return bool(self.checks) and all(check.passed for check in self.checks)

    @property
    def tuning(self) -> tuple[float, float, float]:
        """The carrier, sample rate and symbol rate at which it holds, in Hz."""
        return self.carrier_hz, self.sample_rate_hz, self.symbol_rate_hz

    @property
    def label(self) -> str:
        """Its kind, and its port if it has one."""
        return self.kind if self.port is None else f"{self.kind} of port {self.port}"

    @property
    def file_name(self) -> str:
        """The record's file name. A later result of the same kind, radio and tuning replaces it."""
        key = hashlib.sha256(f"{self.device.model_dump_json()}{self.tuning}".encode()).hexdigest()
        who = safe_name(self.device.serial)[-12:] or "no-serial"
        tuning = f"{self.carrier_hz / 1e6:.0f}MHz-{self.sample_rate_hz / 1e3:.0f}kSps"
        return f"{who}-{tuning}-{self.kind}{self.port or ''}-{key[:8]}.json"


class CalibrationUse(StoredModel):
    """The records that a run used, and a sentence on each that it used or ignored."""

    used: list[str]
    ignored: list[str]
    time_s: float  # the time at which the records' age was judged
    records: dict[str, CalibrationRecord]  # by file name


class PlanSummary(StoredModel):
    """A procedure's plan, as a calibration's result states it. Other numbers are extra keys."""

    title: str
    wiring: str
    valid_days: int | float


class CheckEntry(StoredModel):
    """A check, as a calibration's result lists it."""

    what: str
    error: float | None
    limit: float
    unit: str
    passed: bool


class CalibrationEntry(StoredModel):
    """A record, as a calibration's result lists it."""

    kind: str
    radio: str
    port: int | None
    summary: str
    passed: bool
    checks: list[CheckEntry]
    file: str
