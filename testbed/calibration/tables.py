"""Looking things up in a record's tables, whose rows are settings and columns antennas."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from testbed.model.arrays import Complex, Real


def interpolate(at: Any, settings: Any, table: Any) -> Real:
    """One row for each of `at`, and NaN outside the table."""
    columns = np.transpose(table)
    return np.array([np.interp(at, settings, c, left=np.nan, right=np.nan) for c in columns]).T


def as_complex(gain_db: Any, phase_deg: Any) -> Complex:
    return np.asarray(10 ** (np.asarray(gain_db) / 20) * np.exp(1j * np.radians(phase_deg)))


def change(table: Mapping[str, Any] | None, from_db: float, to_db: float) -> Complex | None:
    """What a chain's response is multiplied by, beyond the nominal, when its setting moves."""
    if from_db == to_db:
        return np.ones(1, complex)
    if table is None:
        return None
    gain_db, phase_deg = (
        interpolate([from_db, to_db], table["setting_db"], table[key])
        for key in ("gain_db", "phase_deg")
    )
    if np.isnan(gain_db).any():
        return None
    return as_complex(gain_db[1] - gain_db[0], phase_deg[1] - phase_deg[0])
