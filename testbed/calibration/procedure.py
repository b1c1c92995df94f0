"""What the procedures share: a plan from calibration/*.toml, and the findings that they give."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from testbed._resources import shipped_folder
from testbed._text import parse_toml, read_text
from testbed.dsp.converters import Converter
from testbed.errors import InputError
from testbed.model.arrays import rms
from testbed.model.calibration import KINDS, Check, PlanSummary, Values

FORMAT = 1
_RANGES = {
    "symbols": (1024, 65536),
    "repeats": (2, 100),
    "step_db": (1, 30),
    "span_db": (4, 100),
    "power_dbm": (-70, 50),
    "hold_s": (0.01, 600),
}
_DEFAULT_RANGE = (1e-9, 1e4)


@dataclass(frozen=True)
class ProcedurePlan:
    """One procedure's wiring, and its settings and limits by key."""

    kind: str
    title: str
    wiring: str
    numbers: Mapping[str, float]
    converters: Mapping[str, Converter] = field(default_factory=dict)  # the bench's, by station

    def __getitem__(self, key: str) -> float:
        return self.numbers[key]

    @property
    def symbols(self) -> int:
        """The length of one capture, in symbols."""
        return int(self["symbols"])

    def summary(self) -> PlanSummary:
        """Return the plan as a calibration's result states it."""
        keys = {"title": self.title, "wiring": self.wiring, **self.numbers}
        return PlanSummary.model_validate(keys)


def load_plans(own: Path | None = None) -> dict[str, ProcedurePlan]:
    """Return the shipped plans. A file of the same name in the folder `own` overrides keys."""
    files = {path.stem: path for path in own.glob("*.toml")} if own else {}
    if own and (not files or files.keys() - set(KINDS)):
        raise InputError(
            f"{own}: a folder of plans holds one or more of {', '.join(KINDS)}, each as .toml, "
            f"and no others. Copy them from {shipped_folder('calibration')}."
        )
    plans = {}
    for kind in KINDS:
        keys = _read_plan(shipped_folder("calibration") / f"{kind}.toml", None)
        if kind in files:
            keys |= _read_plan(files[kind], keys)
        plans[kind] = ProcedurePlan(kind, keys.pop("title"), keys.pop("wiring"), keys)
    return plans


def check_number(key: str, value: Any, label: str) -> None:
    """Refuse a value that is outside its key's range. The message calls it `label`."""
    low, high = _RANGES.get(key, _DEFAULT_RANGE)
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise InputError(f"{label} is {value!r}. Give a number from {low:g} to {high:g}.")
    if key == "symbols" and (value != int(value) or int(value).bit_count() != 1):
        raise InputError(f"{label} is {value!r}. Give a power of two, such as 4096.")


def _read_plan(path: Path, known: Mapping[str, Any] | None) -> dict[str, Any]:
    keys = parse_toml(read_text(path), str(path), FORMAT)
    if (version := keys.pop("format", FORMAT)) != FORMAT:
        raise InputError(f"{path}: format is {version!r}. Give {FORMAT}.")
    for key, value in keys.items():
        if known is not None and key not in known:
            raise InputError(f"{path}: {key} is unknown. The keys here are: {', '.join(known)}.")
        if key not in ("title", "wiring"):
            check_number(key, value, f"{path}: {key}")
        elif not isinstance(value, str):
            raise InputError(f"{path}: {key} is {value!r}. Give text, in quotes.")
    return keys


@dataclass(frozen=True)
class Finding:
    """One radio's result, before it is stored as a record."""

    radio: str
    summary: str  # the result with its standard uncertainty, in a line
    checks: tuple[Check, ...]
    values: Values
    port: int | None = None


def rms_check(what: str, errors: Any, limit: float, unit: str, weight: Any = None) -> Check:
    """Return a check of the errors' rms. It fails if there are none, or if any is not finite."""
    measured = np.size(errors) and np.isfinite(errors).all() and (weight is None or weight.any())
    return Check(what=what, error=rms(errors, weight) if measured else None, limit=limit, unit=unit)


def rounded(values: Any) -> Any:
    """Return numbers as plain lists for a record, rounded far finer than any uncertainty."""
    return np.round(np.asarray(values, float), 4).tolist()
