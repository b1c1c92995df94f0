"""What a procedure finds out about one radio."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.records.calibration import Check

DB_PER_NEPER = 20 / np.log(10)


@dataclass(frozen=True)
class Finding:
    radio: str
    summary: str  # the result with its standard uncertainty, in a line
    checks: tuple[Check, ...]
    values: dict[str, Any]
    port: int | None = None


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def rms_check(what: str, errors: Any, limit: float, unit: str) -> Check:
    """With nothing to compare, or with a value missing, it fails."""
    measured = np.size(errors) and np.isfinite(errors).all()
    return Check(what=what, error=rms(errors) if measured else None, limit=limit, unit=unit)


def listed(values: Any) -> Any:
    """For a record: far finer than any uncertainty, and still short."""
    return np.round(np.asarray(values, float), 4).tolist()
