"""What each board can do, read from the profiles in firmware_configs/boards."""

import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, Field, FiniteFloat, PositiveInt, TypeAdapter, ValidationError

from testbed._resources import shipped_folder
from testbed._text import parse_toml, read_text
from testbed.errors import InputError
from testbed.radio.registry import AD936X, DRIVERS

GENERIC = "generic"
_FORMAT = 1
_PACKAGE = Path(__file__).parent


@dataclass(frozen=True)
class Board:
    """A board's profile. docs/boards.md describes each key."""

    __pydantic_config__ = ConfigDict(extra="forbid")
    name: str
    title: str
    driver: str
    channels: PositiveInt
    chips: PositiveInt
    carrier_hz: tuple[float, float]
    max_sample_rate_hz: float
    word_bits: Annotated[int, Field(ge=2, le=16)]
    rx_gains_db: Annotated[tuple[tuple[float, float, float], ...], Field(min_length=1)]
    rx_damage_dbm: FiniteFloat
    tx_power_dbm: Annotated[tuple[tuple[FiniteFloat, FiniteFloat], ...], Field(min_length=1)]
    min_tx_gain_db: Annotated[FiniteFloat, Field(le=0)]
    tx_gain_step_db: Annotated[FiniteFloat, Field(gt=0)]
    rx_full_scale_dbm: FiniteFloat = 0.0  # the input that fills the converter at 0 dB of gain
    amplifier_db: FiniteFloat = 0.0
    family: str = GENERIC  # the product line, such as pluto, clone or fmcomms
    models: tuple[str, ...] = ()  # words in the name that such a radio gives itself
    unlocked_carrier_hz: tuple[float, float] | None = None  # the range of an unlocked unit
    min_sample_rate_hz: float = 1.0
    max_buffer_bytes: float = math.inf
    bandwidth_hz: tuple[float, float] = (0.0, math.inf)
    matched_hz: tuple[float, float] = (0.0, math.inf)
    power_up_tone: float = 0.0

    @property
    def has_pluto_firmware(self) -> bool:
        """Whether it runs a Pluto's firmware, or one derived from that."""
        return self.family in ("pluto", "clone")

    def rx_gain_range_db(self, carrier_hz: float) -> tuple[float, float]:
        """Return the least and the most receive gain at a carrier."""
        bands = sorted(self.rx_gains_db)
        _, least_db, most_db = next((band for band in bands if carrier_hz <= band[0]), bands[-1])
        return least_db, most_db

    def tx_full_scale_dbm(self, carrier_hz: float) -> float:
        """Return the nominal power of a full-scale tone with no attenuation."""
        frequencies_hz, powers_dbm = zip(*sorted(self.tx_power_dbm), strict=True)
        return float(np.interp(carrier_hz, frequencies_hz, powers_dbm)) + self.amplifier_db


def board_names() -> list[str]:
    """Return every name that a bench file may give as `board`."""
    profiles = (shipped_folder("firmware_configs") / "boards").glob("*.toml")
    return [*sorted(path.stem for path in profiles), GENERIC]


@cache
def load_board(name: str) -> Board:
    """Return a board's profile. A profile that names no driver describes an AD936x board."""
    if name not in board_names():
        raise InputError(f'there is no board "{name}". Use one of: {", ".join(board_names())}.')
    folder = _PACKAGE if name == GENERIC else shipped_folder("firmware_configs") / "boards"
    path = folder / f"{name}.toml"
    keys = _read_keys(path)
    if keys.pop("format", _FORMAT) != _FORMAT:
        raise InputError(f"{path} is not a profile. Begin it with format = {_FORMAT}.")
    if (driver := str(keys.setdefault("driver", AD936X))) not in DRIVERS:
        known = ", ".join(DRIVERS)
        raise InputError(f'{path}: driver = "{driver}" is unknown. Use one of: {known}.')
    if driver == AD936X:
        keys = _read_keys(_PACKAGE / AD936X / "defaults.toml") | keys
    try:
        return TypeAdapter(Board).validate_python(keys | {"name": name})
    except ValidationError as error:
        problems = "; ".join(f"{each['loc'][0]}: {each['msg']}" for each in error.errors())
    raise InputError(f"{path}: {problems}. Correct it: docs/boards.md lists a profile's keys.")


def _read_keys(path: Path) -> dict[str, Any]:
    return parse_toml(read_text(path), str(path), _FORMAT)
