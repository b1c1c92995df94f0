"""The bench file's tables and keys."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, create_model

from testbed.dsp.chain import SignalPlan
from testbed.dsp.converters import Converter
from testbed.model.arrays import Real
from testbed.model.band import MAX_SUBCARRIERS, MIN_SUBCARRIERS, TERMS, SignalBand
from testbed.model.network import Direction, Topology
from testbed.model.stored import optional
from testbed.radio.boards import Board, load_board
from testbed.radio.protocol import BYTES_PER_SAMPLE, streamed_channels
from testbed.solver.distributed import DEFAULT_PILOTS, MAX_PILOTS, MAX_STEPS

FORMAT = 1
# Mean power has to stay this far under full scale, or a Gaussian signal's peaks clip.
BACK_OFF_DB = 12.0
MAX_ADDED_NOISE_DB = 60
UNAWARE = "ignore-quantization"  # as a method: optimal, solved as if the converters were perfect
# Above this symbol rate, a stock Pluto's analogue filter has no room for the wide IF plan.
_MAX_WIDE_IF_RATE_HZ = 5e6
_GUARDED_COEFFICIENTS = (12, 64)  # the fewest and the most basis coefficients of a guarded band
_PILOTS_PER_COEFFICIENT = 8


def _refuse_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


def _unquoted(value: Any) -> Any:
    """Return a number in quotes as that number, which is how the other keys take it."""
    with suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value


def _checked_bits(value: Any) -> Any:
    value = _unquoted(value)
    if value is None or value == math.inf or str(value).strip().lower() in ("inf", "none"):
        return "inf"
    if isinstance(value, bool) or value not in range(1, 13):
        raise ValueError('give a whole number from 1 to 12, or "inf"')
    return int(value)


def _checked_target(value: Any) -> Any:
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


def _split_at_commas(value: Any) -> Any:
    return [name.strip() for name in value.split(",")] if isinstance(value, str) else value


def _power_of_two(count: int) -> int:
    if count & (count - 1):
        raise ValueError("give a power of two, such as 8192")
    return count


def _checked_subcarriers(count: int) -> int:
    if count != 1 and not MIN_SUBCARRIERS <= count <= MAX_SUBCARRIERS:
        raise ValueError(f"give 1 for narrowband, or {MIN_SUBCARRIERS} to {MAX_SUBCARRIERS}")
    return count


Word = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Number = Annotated[float, BeforeValidator(_refuse_bool)]
Whole = Annotated[int, BeforeValidator(_refuse_bool)]
Position = Annotated[tuple[Number, Number], BeforeValidator(_pair)]
Name = Annotated[str, AfterValidator(_printable)]
Bits = Annotated[int | Literal["inf"], BeforeValidator(_checked_bits)]
Length = Annotated[Whole, Field(ge=1024, le=262144), AfterValidator(_power_of_two)]
Target = Annotated[float | Literal["max"], BeforeValidator(_checked_target)]


class Table(BaseModel):
    """A table of the bench file, which refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Rf(Table):
    """The `[rf]` table: how the radios are connected and tuned, and their power ceiling."""

    connection: Annotated[Literal["cabled", "radiating"], Word]
    max_power_dbm: Number  # the ceiling on any one antenna's mean power
    attenuation_db: Number | None = Field(default=None, ge=0)  # the least from any TX to any RX
    allow_outside_ism: bool = False
    allow_calibration_burst: bool | None = None  # the quadrature step's, over the ceiling
    carrier_hz: Number = Field(default=2.44e9, gt=0)
    symbol_rate_hz: Number = Field(default=1e6, gt=0)
    oversampling: Whole = Field(default=4, ge=4, le=32)


class SetupKeys(Table):
    """The keys of `[experiment]` that are fixed while the radios are open."""

    seed: Whole = Field(default=0, ge=0, lt=2**32)
    downlink: Annotated[Literal["sounded", "reciprocal", "uncalibrated"], Word] = "sounded"
    symbols: Length | None = None  # per measurement; by default enough for ±0.1 dB
    pilot_symbols: Length = 8192
    added_noise_db: Number = Field(default=0.0, ge=0, le=MAX_ADDED_NOISE_DB)  # over each floor
    subcarriers: Annotated[Whole, AfterValidator(_checked_subcarriers)] = 1


class Experiment(SetupKeys):
    """The `[experiment]` table. The keys added here say what is tried, and for how many rounds."""

    bits: Bits = 3
    quantizer: Annotated[Literal["truncate", "lloyd-max"], Word] = "truncate"
    target_db: Target = 5.0
    method: str = "optimal"
    ignore_quantization: bool = False
    trim: bool = optional(True)  # whether targets are corrected for what the model leaves out
    rounds: Whole = Field(default=1, ge=1, le=100_000)
    sounding: Annotated[Literal["quantized", "full"], Word] = "quantized"
    objective: Annotated[Literal["total", "peak"], Word] = "total"
    modulation: Annotated[Literal["qpsk", "16qam", "64qam"], Word] | None = None
    payload: Path | None = None  # a file for every user to send or receive
    compare: Annotated[
        tuple[Name, ...], BeforeValidator(_split_at_commas)
    ] = ()  # other methods to measure


class Recording(Table):
    """The `[recording]` table: which captures are kept."""

    captures: Annotated[Literal["all", "none"], Word] = "all"
    every: Whole = Field(default=1, ge=1)  # keep the measurements of every n-th round


@dataclass(frozen=True)
class Impairments:
    """The size of each simulated fault. The defaults are those of a perfect radio in still air."""

    crystal_ppm: Annotated[Number, Field(ge=0, le=100)] = 0.0
    crystal_drift_ppm_per_s: Annotated[Number, Field(ge=0, le=1)] = 0.0
    frequency_wander_hz: Annotated[Number, Field(ge=0, le=30_000)] = 0.0  # per √s
    phase_noise_deg: Annotated[Number, Field(ge=0, le=30)] = 0.0
    chain_gain_db: Annotated[Number, Field(ge=0, le=10)] = 0.0
    chain_phase: bool = False
    rx_phase_steps: bool = False
    tx_phase_deg_per_db: Annotated[Number, Field(ge=0, le=10)] = 0.0
    noise_figure_rise: bool = False
    phase_scramble: bool = False
    dc_offset: bool = False
    lo_leakage: bool = False
    iq_imbalance: bool = False
    compression: bool = False
    delay_spread_ns: Annotated[Number, Field(ge=0, le=2000)] = 0.0
    doppler_hz: Annotated[Number, Field(ge=0, le=100)] = 0.0
    moving_path_db: Annotated[Number, Field(ge=-60, le=0)] | None = None  # against its link
    moving_path_hz: Annotated[Number, Field(ge=0, le=100)] = 0.1
    interferer_db: Annotated[Number, Field(ge=-20, le=80)] | None = None  # over the noise
    interferer_duty: Annotated[Number, Field(gt=0, le=1)] = 0.01
    wifi_beacon_db: Annotated[Number, Field(ge=-60, le=80)] | None = None
    wifi_traffic_db: Annotated[Number, Field(ge=-60, le=80)] | None = None
    wifi_traffic_duty: Annotated[Number, Field(ge=0, le=0.99)] = 0.1
    wifi_spread_db: Annotated[Number, Field(ge=0, le=80)] = 0.0
    spur_db: Annotated[Number, Field(ge=-60, le=80)] | None = None
    drop_probability: Annotated[Number, Field(ge=0, le=1)] = 0.0
    transfer_time: bool = False


_FAULT_KEYS: dict[str, Any] = {
    name: (kind | None, None) for name, kind in Impairments.__annotations__.items()
}


class Faults(create_model("FaultKeys", __base__=Table, **_FAULT_KEYS)):  # type: ignore[misc]
    """The `[simulation.faults]` table. A key that is set overrides what `impairments` gives it."""


class Simulation(Table):
    """The `[simulation]` table, for simulated and emulated radios."""

    channel: Annotated[Literal["indoor", "hexagons", "file"], Word] = "indoor"
    channel_file: Path | None = None
    impairments: Annotated[Literal["typical", "busy", "none"], Word] = "typical"
    faults: Faults = Faults()
    power_cycle: Whole = Field(default=0, ge=0)  # another number: the same radios, switched on anew


class Bus(Table):
    """The `[bus]` table: how the controller and the nodes talk."""

    deadline_s: Number = Field(default=10.0, gt=0, le=3600)  # for each request; captures get more
    keys: Path | None = None  # the folder that `testbed keys` writes
    events: str | None = None  # where a run publishes; by default a free port on loopback


class Distributed(Table):
    """The `[distributed]` table: the settings of Distributed Q-iCoMP."""

    # The received vectors that a station uses in one step.
    pilots: Whole = Field(default=DEFAULT_PILOTS, ge=1, le=MAX_PILOTS)
    steps: Whole | None = Field(default=None, ge=1, le=MAX_STEPS)  # by default, from `pilots`
    downlink_steps: Whole = Field(default=30, ge=1, le=MAX_STEPS)


class RadioSpec(Table):
    """The keys that every radio has."""

    name: Name
    board: Annotated[str, Word]
    uri: str | None = None
    serial: str | None = None
    filter: Path | None = None
    external_clock: bool = False
    endpoint: str | None = None
    max_power_dbm: Number | None = None
    position_m: Position | None = None
    shares_radio_with: Name | None = None  # another station or user, whose board this one is on
    first_channel: Whole | None = Field(default=None, ge=1)  # its place on a shared board

    @property
    def profile(self) -> Board:
        """The board's profile."""
        return load_board(self.board)

    @property
    def channels(self) -> int:
        """How many of the board's channels are in use."""
        return 1

    @property
    def buffer_samples(self) -> float:
        """How many samples of each channel fit one buffer."""
        return self.profile.max_buffer_bytes / (BYTES_PER_SAMPLE * streamed_channels(self.channels))


class Station(RadioSpec):
    """A cell's base station."""

    antennas: Whole | None = Field(default=None, ge=1, le=1024)
    bits: Bits | None = None
    shared_antennas: bool = False

    @property
    def channels(self) -> int:
        """The number of antennas in use."""
        return self.antennas or self.profile.channels


class User(RadioSpec):
    """A single-antenna user."""

    target_db: Number | None = Field(default=None, ge=-60, le=100)


class Cell(Table):
    """One station and the users that it serves."""

    name: Name
    station: Station
    users: tuple[User, ...] = Field(min_length=1)


class Setup(Table):
    """The part of a bench that is fixed while its radios are open: radios, RF, limits, recording.

    The core is given this type, so that it can read what is being tried only from a trial.
    """

    format: Whole = Field(default=FORMAT, ge=1)
    name: Name = "bench"
    radios: Annotated[Literal["hardware", "emulated", "simulated"], Word] = "simulated"
    rf: Rf
    experiment: SetupKeys = SetupKeys()
    recording: Recording = Recording()
    simulation: Simulation = Simulation()
    bus: Bus = Bus()
    distributed: Distributed = Distributed()
    calibration: Path | None = None  # the folder of calibration records
    cells: tuple[Cell, ...] = Field(min_length=1)

    @property
    def stations(self) -> tuple[Station, ...]:
        """Each cell's station."""
        return tuple(cell.station for cell in self.cells)

    @property
    def users(self) -> tuple[User, ...]:
        """All users, cell by cell, in the order of a channel's axis of users."""
        return tuple(user for cell in self.cells for user in cell.users)

    @property
    def all_radios(self) -> tuple[RadioSpec, ...]:
        """The stations, and then the users."""
        return (*self.stations, *self.users)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The network's size: (cells, the most users in a cell, the most antennas at a station)."""
        topology = self.topology
        return topology.cells, max(topology.users_per_cell), max(topology.antennas_per_cell)

    @property
    def topology(self) -> Topology:
        """The size of each cell."""
        antennas = tuple(cell.station.channels for cell in self.cells)
        return Topology(antennas, tuple(len(cell.users) for cell in self.cells))

    def transmitters(self, direction: Direction) -> tuple[str, ...]:
        """Return the names of the radios that send in a direction."""
        return tuple(r.name for r in (self.users if direction == "uplink" else self.stations))

    def receivers(self, direction: Direction) -> tuple[str, ...]:
        """Return the names of the radios that listen in a direction."""
        return tuple(r.name for r in (self.stations if direction == "uplink" else self.users))

    def partners(self, name: str) -> tuple[str, ...]:
        """Return the names of a station's own users, or the name of a user's own station."""
        for cell in self.cells:
            users = tuple(user.name for user in cell.users)
            if name == cell.station.name:
                return users
            if name in users:
                return (cell.station.name,)
        raise KeyError(name)

    @property
    def plan(self) -> SignalPlan:
        """The signal's frequencies and rates, with the narrow IF plan where it is needed."""
        rf, subcarriers = self.rf, self.experiment.subcarriers
        plan = SignalPlan(rf.carrier_hz, rf.symbol_rate_hz, rf.oversampling)
        high_rate = rf.symbol_rate_hz > _MAX_WIDE_IF_RATE_HZ
        narrow_if = high_rate and (subcarriers > 1 or not self._boards_can_carry(plan))
        if subcarriers == 1 and not narrow_if:
            return plan
        pilots = self.experiment.pilot_symbols // max(station.channels for station in self.stations)
        wanted = int(np.clip(3 * subcarriers // 4, *_GUARDED_COEFFICIENTS))
        coefficients = max(min(wanted, pilots // _PILOTS_PER_COEFFICIENT), TERMS)
        band = SignalBand(subcarriers, narrow_if, coefficients)
        oversampling = 3 if narrow_if and rf.oversampling == 4 else rf.oversampling
        return replace(plan, oversampling=oversampling, band=band)

    def _boards_can_carry(self, plan: SignalPlan) -> bool:
        boards = map(load_board, {radio.board for radio in self.all_radios})
        return all(
            plan.sample_rate_hz <= board.max_sample_rate_hz
            and plan.bandwidth_hz <= board.bandwidth_hz[1]
            for board in boards
        )

    @property
    def subcarrier_hz(self) -> Real | None:
        """Each used subcarrier's offset from the signal's centre, or None in narrowband."""
        band = self.plan.band
        return band.frequencies * self.rf.symbol_rate_hz if band.wideband else None

    def most_symbols(self, *radios: RadioSpec) -> int:
        """Return the longest period that fits the radios' buffers with all channels streaming."""
        boards = map(load_board, {radio.board for radio in radios or self.all_radios})
        samples = min(b.max_buffer_bytes / (BYTES_PER_SAMPLE * b.channels) for b in boards)
        return self.plan.longest_period(samples)

    def plan_of(self, name: str) -> SignalPlan:
        """Return the signal plan with one radio's word size."""
        return replace(self.plan, word_bits=self.radio(name).profile.word_bits)

    def radio(self, name: str) -> RadioSpec:
        """Return the radio of this name."""
        return {radio.name: radio for radio in self.all_radios}[name]

    def ceiling_dbm(self, radio: RadioSpec) -> float:
        """Return the most mean power, in nominal dBm, that one antenna of this radio may send."""
        linear = radio.profile.tx_full_scale_dbm(self.rf.carrier_hz) - BACK_OFF_DB
        own = math.inf if radio.max_power_dbm is None else radio.max_power_dbm
        return min(self.rf.max_power_dbm, own, linear)


class Bench(Setup):
    """A whole bench file: a setup, and the trial that runs on it by default."""

    experiment: Experiment = Experiment()

    @property
    def betas(self) -> Real:
        """Each station's distortion factor β, (cells,)."""
        return np.array([self.converter(station).beta for station in self.stations])

    @property
    def target_db(self) -> Real | None:
        """Each user's SINR target, (users,). None if the bench asks for the largest."""
        if (common_db := self.experiment.target_db) == "max":
            return None
        return np.array([common_db if u.target_db is None else u.target_db for u in self.users])

    @property
    def modulation(self) -> str | None:
        """The data's modulation, or None if no data is sent. A payload implies QPSK."""
        return self.experiment.modulation or ("qpsk" if self.experiment.payload else None)

    def with_method(self, name: str | None) -> "Bench":
        """Return the bench with another method. The name alone sets `ignore_quantization`."""
        if name is None:
            return self
        keys = {
            "method": "optimal" if name == UNAWARE else name,
            "ignore_quantization": name == UNAWARE,
        }
        return self.model_copy(update={"experiment": self.experiment.model_copy(update=keys)})

    def converter(self, radio: RadioSpec) -> Converter:
        """Return a radio's converter, which is unlimited for a user."""
        if not isinstance(radio, Station):
            return Converter()
        bits = radio.bits or self.experiment.bits
        return Converter(None if bits == "inf" else bits, self.experiment.quantizer)
