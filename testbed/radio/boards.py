"""What each board can do, read from the profiles in firmware_configs/boards."""

import math
import tomllib
from dataclasses import dataclass
from functools import cache

import numpy as np

from testbed._resources import shipped_folder
from testbed.errors import InputError

GENERIC = "generic"
TX_GAIN_STEP_DB = 0.25
RX_DAMAGE_DBM = 2.5
MIN_SAMPLE_RATE_HZ = 521e3  # with the FIR filter decimating by four
MAX_BUFFER_BYTES = 16 << 20  # one DMA transfer; the kernel trims more without an error


@dataclass(frozen=True)
class Board:
    name: str
    title: str
    channels: int
    chips: int
    carrier_hz: tuple[float, float]
    max_sample_rate_hz: float
    min_tx_gain_db: float = -89.75
    amplifier_db: float = 0.0
    family: str = GENERIC
    bandwidth_hz: tuple[float, float] = (0.0, math.inf)
    matched_hz: tuple[float, float] = (0.0, math.inf)
    power_up_tone: float = 0.0
    word_bits: int = 12
    tx_gain_step_db: float = TX_GAIN_STEP_DB

    def rx_gain_range_db(self, carrier_hz: float) -> tuple[float, float]:
        if carrier_hz <= 1.3e9:
            return -1.0, 73.0
        return (-3.0, 71.0) if carrier_hz <= 4e9 else (-10.0, 62.0)

    def tx_full_scale_dbm(self, carrier_hz: float) -> float:
        """The nominal power of a full-scale tone with no attenuation."""
        chip_dbm = np.interp(carrier_hz, (0.8e9, 2.4e9, 5.5e9), (8.0, 7.5, 6.5))
        return float(chip_dbm) + self.amplifier_db


def board_names() -> list[str]:
    profiles = (shipped_folder("firmware_configs") / "boards").glob("*.toml")
    return [*sorted(path.stem for path in profiles), GENERIC]


@cache
def load_board(name: str) -> Board:
    if name == GENERIC:
        title = "a simulated array of any size, with an amplifier"
        return Board(name, title, 1024, 1, (70e6, 6e9), 122.88e6, -150.0, 50.0)
    if name not in board_names():
        raise InputError(f'there is no board "{name}". Use one of: {", ".join(board_names())}.')
    path = shipped_folder("firmware_configs") / "boards" / f"{name}.toml"
    profile = tomllib.loads(path.read_text(encoding="utf-8"))
    del profile["format"]
    profile |= {key: tuple(value) for key, value in profile.items() if isinstance(value, list)}
    return Board(name=name, **profile)
