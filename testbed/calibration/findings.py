"""What a procedure finds out about one radio."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.model.calibration import Check

DB_PER_NEPER = 20 / np.log(10)


@dataclass(frozen=True)
class Finding:
    radio: str
    summary: str  # the result with its standard uncertainty, in a line
    checks: tuple[Check, ...]
    values: dict[str, Any]
    port: int | None = None


def rms(values: Any, weight: Any = None) -> float:
    return float(np.sqrt(np.average(np.square(values), weights=weight)))


def rms_check(what: str, errors: Any, limit: float, unit: str, weight: Any = None) -> Check:
    """With nothing to compare, or with a value missing, it fails."""
    measured = np.size(errors) and np.isfinite(errors).all() and (weight is None or weight.any())
    return Check(what=what, error=rms(errors, weight) if measured else None, limit=limit, unit=unit)


def listed(values: Any) -> Any:
    """For a record: far finer than any uncertainty, and still short."""
    return np.round(np.asarray(values, float), 4).tolist()
