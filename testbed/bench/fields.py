"""The kinds of value that a bench file holds."""

import math
from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field


def _not_true_or_false(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


def _unquoted(value: Any) -> Any:
    """A number in quotes counts as that number, as it does for the other keys."""
    with suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value


def _bits(value: Any) -> Any:
    value = _unquoted(value)
    if value is None or value == math.inf or str(value).strip().lower() in ("inf", "none"):
        return "inf"
    if isinstance(value, bool) or value not in range(1, 13):
        raise ValueError('give a whole number from 1 to 12, or "inf"')
    return int(value)


def _target(value: Any) -> Any:
    value = _unquoted(value)
    if str(value).lower() == "max":
        return "max"
    if type(value) not in (int, float) or not -60 <= value <= 100:
        raise ValueError('give a number of dB from -60 to 100, or "max"')
    return float(value)


def _printable(name: str) -> str:
    if hidden := [sign for sign in name if not sign.isprintable()]:
        raise ValueError(f"take out the invisible character U+{ord(hidden[0]):04X}")
    if not name.strip() or len(name) > 80:
        raise ValueError("a name needs 1 to 80 printable characters")
    return name


def _pair(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("give two numbers of metres, as [x, y]")
    return value


def _power_of_two(count: int) -> int:
    if count & (count - 1):
        raise ValueError("give a power of two, such as 8192")
    return count


Word = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Number = Annotated[float, BeforeValidator(_not_true_or_false)]
Whole = Annotated[int, BeforeValidator(_not_true_or_false)]
Position = Annotated[tuple[Number, Number], BeforeValidator(_pair)]
Name = Annotated[str, AfterValidator(_printable)]
Bits = Annotated[int | Literal["inf"], BeforeValidator(_bits)]
Length = Annotated[Whole, Field(ge=1024, le=262144), AfterValidator(_power_of_two)]
Target = Annotated[float | Literal["max"], BeforeValidator(_target)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
