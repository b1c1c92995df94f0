"""What a node needs from a radio and its driver, and the argument checks that all radios share.

Words are integers of the profile's `word_bits`, shaped (channels, samples, 2) with I before Q.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Protocol, Self, runtime_checkable

import numpy as np

from testbed.dsp.chain import SignalPlan
from testbed.errors import InputError, RadioError
from testbed.model.arrays import Words, full_scale
from testbed.model.devices import FilterGain, RadioInfo, RadioSettings
from testbed.radio.boards import Board

ALIGNMENT = 4  # The DMA moves samples in groups of this many, and drops any that are left over.
BYTES_PER_SAMPLE = 4


class Radio(Protocol):
    """An open radio. It starts muted. Bad arguments raise InputError, failures RadioError."""

    @property
    def info(self) -> RadioInfo:
        """The radio's identity."""

    @property
    def settings(self) -> RadioSettings:
        """The settings as last read back. Only valid after `configure`."""

    def configure(self, carrier_hz: float, sample_rate_hz: float, bandwidth_hz: float) -> None:
        """Mute, then tune both directions. A change scrambles the radio's phases."""

    def set_rx_gain(self, gain_db: Sequence[float]) -> None:
        """Set each channel's manual gain, rounded to whole dB."""

    def transmit(self, samples: Words, gain_db: Sequence[float]) -> None:
        """Loop `samples`, a multiple of four long, until muted. Gains round down to a step."""

    def capture(self, count: int) -> Words:
        """Return `count` contiguous samples, all taken after this call began."""

    def mute(self) -> None:
        """Stop transmitting, and keep the tuning and the phases."""

    def close(self) -> None:
        """Mute and release the radio. Safe to call twice."""


@runtime_checkable
class FilteringRadio(Protocol):
    """A `Radio` whose digital filters change the levels that its profile gives."""

    def filter_gain(self, plan: SignalPlan) -> FilterGain:
        """Return the filters' gains where the signal sits. Only valid after `configure`."""


@runtime_checkable
class RetakingRadio(Protocol):
    """A `Radio` that repeats a transfer which its hardware reports as broken."""

    @property
    def retakes(self) -> int:
        """The number of transfers that the latest capture discarded."""


@runtime_checkable
class ClockedRadio(Protocol):
    """A simulated `Radio`, which reports its own time in place of the wall clock's."""

    @property
    def captured_s(self) -> float | None:
        """The time at which the latest capture by any radio of the simulation began."""


@runtime_checkable
class QuadratureRadio(Protocol):
    """A `Radio` that can null its own transmitters' LO leakage and image."""

    def calibrate_quadrature(self) -> None:
        """Mute, then calibrate at the present tuning. It may send a burst past any ceiling."""


def filter_of(radio: Radio, plan: SignalPlan) -> FilterGain:
    """Return the gains of any radio's filters, which are 0 dB if it has none."""
    return radio.filter_gain(plan) if isinstance(radio, FilteringRadio) else FilterGain()


def retakes_of(radio: Radio) -> int:
    """Return how many transfers any radio's latest capture discarded."""
    return radio.retakes if isinstance(radio, RetakingRadio) else 0


def captured_s_of(radio: Radio) -> float | None:
    """Return when the latest capture began, or None if the radio has no clock of its own."""
    return radio.captured_s if isinstance(radio, ClockedRadio) else None


def calibrate_if_able(radio: Radio) -> None:
    """Mute any radio, and run its quadrature calibration if it has one."""
    if isinstance(radio, QuadratureRadio):
        radio.calibrate_quadrature()
    else:
        radio.mute()


def streamed_channels(channels: int) -> int:
    """Return how many channels a capture of `channels` streams: the FPGA packs 1, 2 or 4, not 3."""
    return 1 << (channels - 1).bit_length()


@dataclass(frozen=True)
class RadioConfig:
    """Where a radio is, and what the bench expects of it."""

    name: str
    uri: str
    board: Board
    channels: int = 1  # the number of channels in use
    serial: str | None = None
    filter: Path | None = None
    plan: SignalPlan | None = None  # the tuning that the radio has to reach
    in_use: bool = False  # whether this process has the radio open, and will restore it on closing


@dataclass(frozen=True)
class Identity:
    """The board, model and serial that the radio at an address reports."""

    uri: str
    board: Board  # the nearest profile, with the radio's own limits
    model: str
    serial: str
    unit: str  # as in `Inspection`


@dataclass(frozen=True)
class Inspection:
    """A radio's state, as read without writing to it."""

    info: RadioInfo
    mode: str  # its receivers and transmitters, such as 2r2t, and the chip's state
    may_transmit: bool  # whether an LO is on behind an open attenuator, as after power-up
    tones: bool = False  # whether the DDS is also set to play tones through that attenuator
    notes: tuple[str, ...] = ()  # warnings about settings that other programs have left
    unit: str = ""  # an identifier that holds under any address, such as "serial 1044…"


@dataclass(frozen=True)
class Library:
    """A library's version, or None if it is missing, and any problem with it."""

    name: str
    version: str | None
    problem: str | None = None

    @classmethod
    def of_package(cls, name: str) -> Self:
        """Look up an installed Python package."""
        try:
            return cls(name, metadata.version(name))
        except metadata.PackageNotFoundError:
            return cls(name, None, f"{name} is not installed. Install the testbed again with pip.")


class Driver(Protocol):
    """A radio family's driver: a module with these functions, listed in the registry."""

    def open_radio(self, config: RadioConfig) -> Radio:
        """Connect to a radio, mute it, and check that it is the one described."""

    def mute(self, config: RadioConfig) -> None:
        """Silence a radio over a connection of its own, whoever holds it."""

    def inspect(self, config: RadioConfig, sample_rate_hz: float) -> Inspection:
        """Read a radio without changing it. Raise if it does not suit `config` at this rate."""

    def check_libraries(self, *, needed: bool) -> list[Library]:
        """Return the driver's libraries. `needed` says whether a radio on this host uses them."""

    def boot_variables(self, board: Board, *, external_clock: bool) -> dict[str, str] | None:
        """Return a Pluto's U-Boot variables, or None for a board that needs no provisioning."""


@dataclass(frozen=True)
class ArgumentChecks:
    """The checks of a Radio's arguments, so that a simulation refuses what a board would."""

    name: str
    board: Board
    channels: int

    def __post_init__(self) -> None:
        if not 1 <= self.channels <= self.board.channels:
            raise self._refuse(
                f"{self.channels} channels were asked for, but a {self.board.name} has "
                f"{self.board.channels}. Use fewer, or a larger board."
            )

    def check_tuning(self, carrier_hz: float, sample_rate_hz: float, bandwidth_hz: float) -> None:
        """Refuse a carrier, rate or bandwidth outside the board's range."""
        rates_hz = self.board.min_sample_rate_hz, self.board.max_sample_rate_hz
        self._check_range("a carrier", carrier_hz, self.board.carrier_hz, "Hz")
        self._check_range("a sample rate", sample_rate_hz, rates_hz, "Hz")
        self._check_range("a bandwidth", bandwidth_hz, self.board.bandwidth_hz, "Hz")

    def rx_gains(self, gain_db: Sequence[float], carrier_hz: float) -> tuple[float, ...]:
        """Return the receive gains, checked and rounded to whole dB."""
        self._check_gains("receive", gain_db, self.board.rx_gain_range_db(carrier_hz))
        return tuple(float(round(gain)) for gain in gain_db)

    def tx_gains(self, gain_db: Sequence[float]) -> tuple[float, ...]:
        """Return the transmit gains, checked and rounded down, so never louder than asked."""
        self._check_gains("transmit", gain_db, (self.board.min_tx_gain_db, 0.0))
        step_db = self.board.tx_gain_step_db
        return tuple(math.floor(float(gain) / step_db + 1e-6) * step_db for gain in gain_db)

    def check_waveform(self, samples: Words) -> None:
        """Refuse anything but words that the board can loop as they are."""
        bits, rail = self.board.word_bits, full_scale(self.board.word_bits)
        if not isinstance(samples, np.ndarray) or samples.dtype.kind != "i":
            raise self._refuse(
                f"a waveform must be an array of integers, the converter's {bits}-bit words. "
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
        if samples.min() < -rail or samples.max() >= rail:
            raise self._refuse(
                f"the waveform runs from {samples.min()} to {samples.max()}, which would wrap "
                f"round. Scale it to fit {-rail} to {rail - 1}."
            )

    def check_count(self, count: int) -> None:
        """Refuse a capture length that is not whole, or does not fit the buffer."""
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
            raise self._refuse(f"cannot capture {count!r} samples. Give a whole number from 1 up.")
        self._check_size("a capture", count, streamed_channels(self.channels))

    def check_state(self, *, closed: bool, configured: bool = True) -> None:
        """Raise RadioError if the radio is closed, or is not tuned yet."""
        if closed:
            raise RadioError(f'radio "{self.name}" has been closed. Open it again.')
        if not configured:
            raise RadioError(f'radio "{self.name}" is not tuned. Call `configure` first.')

    def _check_size(self, what: str, count: int, channels: int) -> None:
        most = self.board.max_buffer_bytes / (BYTES_PER_SAMPLE * channels)
        if count > most:
            raise self._refuse(
                f"{what} of {count} samples does not fit the board's buffer, which holds "
                f"{int(most)}. Use fewer symbols, or less oversampling."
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
                f"{what} of {value:g} {unit} is outside the range of this {self.board.name}. "
                f"Give {span[0]:g} to {span[1]:g} {unit}."
            )

    def _refuse(self, why: str) -> InputError:
        return InputError(f'radio "{self.name}": {why}')
