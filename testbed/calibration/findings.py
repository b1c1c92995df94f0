"""What a procedure finds out about one radio, and how it is checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.model.arrays import rms
from testbed.model.calibration import Check, Values


@dataclass(frozen=True)
class Finding:
    """One radio's result, before it is stored as a record."""

    radio: str
    summary: str  # the result with its standard uncertainty, in a line
    checks: tuple[Check, ...]
    values: Values
    port: int | None = None


def rms_check(what: str, errors: Any, limit: float, unit: str, weight: Any = None) -> Check:
    """Check the rms of some errors. With none, or with one that is missing, it fails."""
    measured = np.size(errors) and np.isfinite(errors).all() and (weight is None or weight.any())
    return Check(what=what, error=rms(errors, weight) if measured else None, limit=limit, unit=unit)


def listed(values: Any) -> Any:
    """Return plain numbers for a record, rounded far finer than any uncertainty."""
    return np.round(np.asarray(values, float), 4).tolist()
