"""Calibration records: one sealed JSON file for each result of each radio."""

import hashlib
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from testbed.errors import InputError
from testbed.model.stored import safe_name
from testbed.records.files import commit_bytes, make_folder
from testbed.records.sealed import DamageError, read_sealed, seal

RECORDS = "records"  # the folder of them inside a calibration's own
_LARGEST_BYTES = 1 << 24


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True)


class Device(_Frozen):
    """What tells one radio from another. A record applies only where all of it is equal."""

    radios: str  # hardware, emulated or simulated
    board: str
    channels: int
    serial: str
    address: str = ""  # stands in for a serial that is missing, or that two radios share
    faults: str = ""  # a digest of a simulated radio's settings


class Check(_Frozen):
    """A separate measurement, set against the result."""

    what: str
    error: float | None  # None if it could not be measured
    limit: float
    unit: str

    @property
    def passed(self) -> bool:
        return self.error is not None and abs(self.error) <= self.limit


class CalibrationRecord(_Frozen):
    kind: str  # the name of its plan
    radio: str  # its name in the bench at the time
    port: int | None  # from 1, for a result of one port only
    device: Device
    carrier_hz: float
    sample_rate_hz: float
    symbol_rate_hz: float
    time_s: float
    calibration: str  # the same in all records that were measured together
    steps: tuple[int, ...]  # the first and the last of that calibration's steps behind it
    plan: dict[str, float]
    summary: str
    checks: tuple[Check, ...]
    values: dict[str, Any]

    @property
    def passed(self) -> bool:
        return bool(self.checks) and all(check.passed for check in self.checks)

    @property
    def tuning(self) -> tuple[float, float, float]:
        return self.carrier_hz, self.sample_rate_hz, self.symbol_rate_hz

    @property
    def file_name(self) -> str:
        """The same for a later result of the same radio and tuning, which so replaces it."""
        key = hashlib.sha256(f"{self.device.model_dump_json()}{self.tuning}".encode()).hexdigest()
        who = safe_name(self.device.serial)[-12:] or "no-serial"
        tuning = f"{self.carrier_hz / 1e6:.0f}MHz-{self.sample_rate_hz / 1e3:.0f}kSps"
        return f"{who}-{tuning}-{self.kind}{self.port or ''}-{key[:8]}.json"


def write_record(folder: Path, record: CalibrationRecord) -> Path:
    path = make_folder(folder) / record.file_name
    commit_bytes(path, seal({**record.model_dump(), "passed": record.passed}))
    return path


def read_record(path: Path) -> CalibrationRecord:
    if path.exists() and (not path.is_file() or path.stat().st_size > _LARGEST_BYTES):
        raise DamageError(path, "it is not a calibration record")
    try:
        return CalibrationRecord.model_validate(read_sealed(path))
    except ValidationError:
        raise DamageError(path, "it is not a calibration record") from None


def read_records(folder: Path) -> tuple[list[CalibrationRecord], list[str]]:
    """Every record that opens, oldest first, and a sentence on each file that does not."""
    records, problems = [], []
    for path in sorted(folder.glob("[!.]*.json")):
        try:
            records.append(read_record(path))
        except DamageError as damage:
            problems.append(f"{path.name} is damaged: {damage.cause}. Calibrate again.")
        except InputError as newer:
            problems.append(str(newer))
    return sorted(records, key=lambda record: record.time_s), problems
