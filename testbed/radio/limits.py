"""The argument checks of every Radio, so that a simulation refuses what a real board would."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.errors import InputError, RadioError
from testbed.model.arrays import full_scale
from testbed.radio.boards import (
    GENERIC,
    MAX_BUFFER_BYTES,
    MIN_SAMPLE_RATE_HZ,
    TX_GAIN_STEP_DB,
    Board,
)
from testbed.radio.protocol import Samples

ALIGNMENT = 4  # samples; the DMA drops whatever is left over
BYTES_PER_SAMPLE = 4


@dataclass(frozen=True)
class Limits:
    name: str
    board: Board
    channels: int

    def __post_init__(self) -> None:
        if not 1 <= self.channels <= self.board.channels:
            raise self._refuse(
                f"{self.channels} channels were asked for, but a {self.board.name} has "
                f"{self.board.channels}. Use fewer, or a larger board."
            )

    @property
    def streamed_channels(self) -> int:
        """How many channels a capture carries: the FPGA packs 1, 2 or 4, and never 3."""
        return 1 << (self.channels - 1).bit_length()

    def check_tuning(self, carrier_hz: float, sample_rate_hz: float, bandwidth_hz: float) -> None:
        slowest_hz = 1.0 if self.board.name == GENERIC else MIN_SAMPLE_RATE_HZ
        rates_hz = slowest_hz, self.board.max_sample_rate_hz
        self._check_range("a carrier", carrier_hz, self.board.carrier_hz, "Hz")
        self._check_range("a sample rate", sample_rate_hz, rates_hz, "Hz")
        self._check_range("a bandwidth", bandwidth_hz, self.board.bandwidth_hz, "Hz")

    def rx_gains(self, gain_db: Sequence[float], carrier_hz: float) -> tuple[float, ...]:
        """Rounded to whole dB."""
        self._check_gains("receive", gain_db, self.board.rx_gain_range_db(carrier_hz))
        return tuple(float(round(gain)) for gain in gain_db)

    def tx_gains(self, gain_db: Sequence[float]) -> tuple[float, ...]:
        """Rounded down to a step. The chip would round up, and so send more than was asked."""
        self._check_gains("transmit", gain_db, (self.board.min_tx_gain_db, 0.0))
        steps = (math.floor(float(gain) / TX_GAIN_STEP_DB + 1e-6) for gain in gain_db)
        return tuple(step * TX_GAIN_STEP_DB for step in steps)

    def check_waveform(self, samples: Samples) -> None:
        if not isinstance(samples, np.ndarray) or samples.dtype.kind != "i":
            raise self._refuse(
                "a waveform must be an array of integers, the converter's 12-bit words. "
                "Scale and round it, as `testbed.model.arrays.to_words` does."
            )
        if samples.ndim != 3 or samples.shape[::2] != (self.channels, 2):
            raise self._refuse(
                f"the waveform is shaped {samples.shape}. Give ({self.channels}, samples, 2)."
            )
        count = samples.shape[1]
        if not count or count % ALIGNMENT:
            raise self._refuse(
                f"the waveform has {count} samples, and the radio loops only whole groups of "
                f"{ALIGNMENT}. Give a multiple of {ALIGNMENT}."
            )
        self._check_size("a waveform", count, self.board.channels)
        if samples.min() < -full_scale(12) or samples.max() >= full_scale(12):
            raise self._refuse(
                f"the waveform runs from {samples.min()} to {samples.max()}, which would wrap "
                f"round. Scale it to fit {-full_scale(12)} to {full_scale(12) - 1}."
            )

    def check_count(self, count: int) -> None:
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
            raise self._refuse(f"cannot capture {count!r} samples. Give a whole number from 1 up.")
        self._check_size("a capture", count, self.streamed_channels)

    def check_state(self, *, closed: bool, configured: bool = True) -> None:
        if closed:
            raise RadioError(f'radio "{self.name}" has been closed. Open it again.')
        if not configured:
            raise RadioError(f'radio "{self.name}" is not tuned. Call `configure` first.')

    def _check_size(self, what: str, count: int, channels: int) -> None:
        most = MAX_BUFFER_BYTES // (BYTES_PER_SAMPLE * channels)
        if self.board.name != GENERIC and count > most:
            raise self._refuse(
                f"{what} of {count} samples does not fit the board's buffer, which holds {most}. "
                "Use fewer symbols, or less oversampling."
            )

    def _check_gains(self, way: str, gain_db: Sequence[float], span: tuple[float, float]) -> None:
        if np.shape(gain_db) != (self.channels,):
            raise self._refuse(
                f"the {way} gains are {gain_db!r}. Give one for each of {self.channels} channels."
            )
        for gain in gain_db:
            self._check_range(f"a {way} gain", gain, span, "dB")

    def _check_range(self, what: str, value: float, span: tuple[float, float], unit: str) -> None:
        if not isinstance(value, int | float | np.integer | np.floating):
            raise self._refuse(f"{what} of {value!r} is not a number. Give it in {unit}.")
        if not (math.isfinite(value) and span[0] <= value <= span[1]):
            raise self._refuse(
                f"{what} of {value:g} {unit} is outside the range of a {self.board.name}. "
                f"Give {span[0]:g} to {span[1]:g} {unit}."
            )

    def _refuse(self, why: str) -> InputError:
        return InputError(f'radio "{self.name}": {why}')
