"""Calibration records: one sealed JSON file for each result of each radio."""

from pathlib import Path

from pydantic import ValidationError

from testbed.errors import InputError
from testbed.model.calibration import CalibrationRecord
from testbed.model.stored import plain
from testbed.records.files import commit_bytes, make_folder
from testbed.records.sealed import DamageError, read_sealed, seal

RECORDS = "records"  # the records' subfolder in a calibration's folder
# Format 2 adds the radio's filter, whose gain a reader of format 1 would leave out of every power.
_FORMAT = 2
_LARGEST_BYTES = 1 << 24
_NOT_A_RECORD = "it is not a calibration record"


def write_record(folder: Path, record: CalibrationRecord) -> Path:
    """Store a record in `folder`, and return its path."""
    path = make_folder(folder) / record.file_name
    commit_bytes(path, seal({"format": _FORMAT, **plain(record), "passed": record.passed}))
    return path


def read_records(folder: Path) -> tuple[list[CalibrationRecord], list[str]]:
    """Return every record that opens, oldest first, and a sentence on each file that does not."""
    records, problems = [], []
    for path in sorted(folder.glob("[!.]*.json")):
        try:
            if path.exists() and (not path.is_file() or path.stat().st_size > _LARGEST_BYTES):
                raise DamageError(path, _NOT_A_RECORD)
            records.append(CalibrationRecord.model_validate(read_sealed(path, _FORMAT)))
        except (DamageError, ValidationError) as error:
            cause = error.cause if isinstance(error, DamageError) else _NOT_A_RECORD
            problems.append(f"{path.name} is damaged: {cause}. Calibrate again.")
        except InputError as newer:
            problems.append(str(newer))
    return sorted(records, key=lambda record: record.time_s), problems
