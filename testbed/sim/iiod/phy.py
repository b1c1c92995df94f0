"""One AD9361 as its Linux driver keeps it: its synthesisers, its rules and its attributes."""

import errno
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from testbed.radio.boards import Board
from testbed.sim.iiod.attributes import (
    Attribute,
    Attributes,
    IioChannel,
    IioDevice,
    IioError,
    Registers,
    bound,
    constant,
    decimal,
    flag,
    one_of,
    stored,
    unsupported,
    whole,
    within,
)
from testbed.sim.iiod.fir import Fir, Stage, parse_fir
from testbed.sim.transceiver import Chip

_REFERENCE_HZ = 40_000_000
_MIN_RATE_HZ = 25_000_000 // 12  # without the FIR filter's decimation
_RF_MODULUS, _BASEBAND_MODULUS = 8_388_593, 2_088_960
_MIN_VCO_HZ, _MAX_BASEBAND_PLL_HZ = 6e9, 1430e6
_MAX_ADC_HZ, _MIN_ADC_HZ, _MAX_DAC_HZ = 640e6, 25e6, 320e6
# The half-band stages' divisions, from the converter down.
_STAGES = ((2, 2, 2), (3, 1, 2), (1, 2, 2), (3, 1, 1), (1, 1, 2), (1, 1, 1))
_SLOWEST_STAGES = (3, 2, 2)
_CALIBRATION_MODES = ("auto", "manual", "manual_tx_quad")
_CALIBRATIONS = ("tx_quad", "rf_dc_offs", "rssi_gain_step")
_RECALIBRATE_HZ = 100e6
_QUADRATURE_PHASE = 26  # what the last calibration found; real units show about this
_WIDEBAND_HZ = 56_000_000
_LOWEST_TX_LO_HZ, _WIDEST_LO_HZ = 46_875_001, 6_000_000_000
_MAX_RATE_FIR4_HZ = 30_720_000  # with a FIR filter that divides by four
_GAIN_MODES = ("manual", "fast_attack", "slow_attack", "hybrid")
_STATES = ("sleep", "wait", "alert", "fdd", "pinctrl", "pinctrl_fdd_indep")
_GOVERNORS = ("nominal", "highest_osr")
_RX_INPUTS = (
    *(f"{port}_BALANCED" for port in "ABC"),
    *(f"{port}_{pin}" for port in "ABC" for pin in "NP"),
    *("TX_MONITOR1", "TX_MONITOR2", "TX_MONITOR1_2"),
)
_TX_OUTPUTS = ("A", "B")
_TRACKING = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")
_TRIM_HZ = 8000  # 200 ppm

# The power at a port in dBm, once automatic gain has settled on it.
Level = Callable[["RfPort"], float]


def _lo_hz(wanted_hz: int) -> float:
    """Return the frequency that a 6 to 12 GHz fractional-N PLL, divided by 2ⁿ, really gives."""
    divider = 2
    while wanted_hz * divider <= _MIN_VCO_HZ:
        divider *= 2
    steps = (wanted_hz * divider * _RF_MODULUS + _REFERENCE_HZ) // (2 * _REFERENCE_HZ)
    return steps * 2 * _REFERENCE_HZ / (_RF_MODULUS * divider)


@dataclass(frozen=True)
class _ClockChain:
    pll_hz: float
    adc_hz: float
    stages: tuple[int, int, int]
    fir: int

    @property
    def rate_hz(self) -> float:
        return self.adc_hz / (self.stages[0] * self.stages[1] * self.stages[2] * self.fir)

    def describe(self, *, transmit: bool) -> str:
        rates = [self.pll_hz, self.adc_hz]
        for division in (*self.stages, self.fir):
            rates.append(rates[-1] / division)
        if transmit and self.adc_hz > _MAX_DAC_HZ:
            rates[1:] = [min(rate, self.adc_hz / 2) for rate in rates[1:]]
        names = "BBPLL DAC T2 T1 TF TXSAMP" if transmit else "BBPLL ADC R2 R1 RF RXSAMP"
        return " ".join(f"{n}:{int(r)}" for n, r in zip(names.split(), rates, strict=True))


def _clock_chain(wanted_hz: int, fir: int) -> _ClockChain:
    def adc_hz(stages: tuple[int, int, int]) -> int:
        return wanted_hz * fir * stages[0] * stages[1] * stages[2]

    stages = next(stages for stages in _STAGES if adc_hz(stages) <= _MAX_ADC_HZ)
    if adc_hz(stages) < _MIN_ADC_HZ:
        stages = _SLOWEST_STAGES
    divider = 64
    while adc_hz(stages) * divider > _MAX_BASEBAND_PLL_HZ:
        divider //= 2
    steps = round(adc_hz(stages) * divider * _BASEBAND_MODULUS / _REFERENCE_HZ)
    pll_hz = steps * _REFERENCE_HZ / _BASEBAND_MODULUS
    return _ClockChain(pll_hz, pll_hz / divider, stages, fir)


@dataclass
class RfPort:
    """The gains and the FIR taps of one receiver and one transmitter."""

    rx_gain_db: float
    tx_gain_db: float = -10.0
    gain_mode: str = "slow_attack"
    rx_fir: Stage | None = None
    tx_fir: Stage | None = None


@dataclass
class _SignalPath:
    """The LO and the analogue filter, which the chip has once for each direction."""

    wanted_lo_hz: int
    lo_range_hz: tuple[int, int]
    bandwidth_hz: int = int(Chip.rx_bandwidth_hz)
    powered_down: int = 0

    @property
    def lo_reading_hz(self) -> int:
        return 2 * int(_lo_hz(self.wanted_lo_hz) / 2)


class Phy:
    """One chip's state. Its setters take an attribute's text, and refuse what Linux refuses."""

    def __init__(self, board: Board, send_burst: Callable[["Phy"], None]) -> None:
        self.board, self._send_burst = board, send_burst
        low, high = map(int, board.carrier_hz)
        self._is_ad9363 = high < _WIDEST_LO_HZ
        self.rx = _SignalPath(int(Chip.rx_lo_hz), (low, high))
        tx_low = low if self._is_ad9363 else _LOWEST_TX_LO_HZ
        self.tx = _SignalPath(int(Chip.tx_lo_hz), (tx_low, high))
        full_gain_db = self.rx_gain_range_db[1]
        self.ports = [RfPort(full_gain_db) for _ in range(board.channels // board.chips)]
        self.wanted_rate_hz = int(Chip.sample_rate_hz)
        self.fir: Fir | None = None
        self.fir_enabled = 0
        self.state, self.calib_mode = "fdd", "auto"
        self.reference_hz = _REFERENCE_HZ
        self.loopback = 0
        self.rx_input, self.tx_output = _RX_INPUTS[0], _TX_OUTPUTS[0]
        self.failure: int | None = None  # if set, PLLs fail with this errno, as with no reference
        self._calibrated_at_hz = self.tx.wanted_lo_hz

    @property
    def clocks(self) -> _ClockChain:
        """The baseband clocks, from the PLL down to the sample rate."""
        return _clock_chain(self.wanted_rate_hz, self._decimation)

    @property
    def rate_reading_hz(self) -> int:
        """The sample rate as it reads back, truncated to whole Hz."""
        return int(self.clocks.rate_hz)

    @property
    def rate_range_hz(self) -> tuple[int, int]:
        """The lowest and the highest sample rate with the present FIR filter."""
        most_hz = _MAX_RATE_FIR4_HZ if self._decimation == 4 else self.board.max_sample_rate_hz
        return _MIN_RATE_HZ // self._decimation, int(most_hz)

    @property
    def model(self) -> str:
        """The chip model that the Linux driver reports."""
        if self._is_ad9363:
            return "ad9363a"
        return "ad9361" if len(self.ports) > 1 else "ad9364"

    @property
    def quadrature_calibrated(self) -> bool:
        """Whether the transmitter's calibration last ran near its present LO."""
        return abs(self.tx.wanted_lo_hz - self._calibrated_at_hz) <= _RECALIBRATE_HZ

    @property
    def rx_gain_range_db(self) -> tuple[float, float]:
        """The least and the most receive gain at the present LO."""
        return self.board.rx_gain_range_db(self.rx.wanted_lo_hz)

    @property
    def _decimation(self) -> int:
        return self.fir.rx.factor if self.fir and self.fir_enabled else 1

    def chip(self) -> Chip:
        """Return the tuning that the simulated transceiver has to take."""
        # Told that its crystal is fast, the driver asks the synthesisers for less.
        trim = _REFERENCE_HZ / self.reference_hz
        return Chip(
            rx_lo_hz=_lo_hz(self.rx.wanted_lo_hz) * trim,
            tx_lo_hz=_lo_hz(self.tx.wanted_lo_hz) * trim,
            sample_rate_hz=self.clocks.rate_hz * trim,
            rx_bandwidth_hz=0.0 if self.rx.powered_down else self.rx.bandwidth_hz,
            tx_bandwidth_hz=self.tx.bandwidth_hz,
            tx_lo_on=not self.tx.powered_down,
        )

    def set_lo(self, path: _SignalPath, text: str) -> None:
        """Tune an LO and clamp the receive gains. A transmit move of over 100 MHz calibrates."""
        if not text.isdecimal():
            raise IioError
        within(whole(text), *path.lo_range_hz)
        self._lock_pll()
        path.wanted_lo_hz = whole(text)
        low, high = self.rx_gain_range_db
        for port in self.ports:
            port.rx_gain_db = min(max(port.rx_gain_db, low), high)
        if path is self.tx and not self.quadrature_calibrated and self.calib_mode == "auto":
            self._calibrate()

    def set_rate(self, text: str) -> None:
        """Set the sample rate, which calibrates even if the rate is the same."""
        within(whole(text), *self.rate_range_hz)
        self._lock_pll()
        self.wanted_rate_hz = whole(text)
        self._calibrate_unless_held()

    def set_bandwidth(self, path: _SignalPath, text: str) -> None:
        """Set a bandwidth, clamped in silence. A change calibrates."""
        low, high = map(int, self.board.bandwidth_hz)
        within(whole(text), 0, math.inf)
        old = path.bandwidth_hz
        path.bandwidth_hz = min(max(whole(text), low), high if self._is_ad9363 else _WIDEBAND_HZ)
        if path.bandwidth_hz != old:
            self._calibrate_unless_held()

    def set_rx_gain(self, port: RfPort, text: str) -> None:
        """Set a manual gain. One too high is refused, and one too low is clamped in silence."""
        if port.gain_mode != "manual":
            raise IioError(errno.EOPNOTSUPP)
        low, high = self.rx_gain_range_db
        within(whole(text), -math.inf, high)
        port.rx_gain_db = max(whole(text), low)

    def set_tx_gain(self, port: RfPort, text: str) -> None:
        """Set a transmit gain, truncated toward 0 dB."""
        within(decimal(text), self.board.min_tx_gain_db, 0)
        step_db = self.board.tx_gain_step_db
        port.tx_gain_db = int(decimal(text) / step_db) * step_db

    def load_fir(self, text: str) -> None:
        """Load a filter file's text, without enabling it."""
        fir = parse_fir(text)
        if self.fir_enabled:
            within(self.wanted_rate_hz, _MIN_RATE_HZ // fir.rx.factor, math.inf)
        self.fir = fir
        for index, port in enumerate(self.ports):
            port.rx_fir = fir.rx if fir.rx.ports >> index & 1 else port.rx_fir
            port.tx_fir = fir.tx if fir.tx.ports >> index & 1 else port.tx_fir

    def enable_fir(self, text: str) -> None:
        """Switch the filter on or off. Switching it on applies its own rate and bandwidths."""
        fir = self.fir if whole(text) else None
        if whole(text) and fir is None:
            raise IioError
        if bool(fir) == bool(self.fir_enabled):
            return
        rate_hz = fir.sample_rate_hz if fir and fir.sample_rate_hz else self.wanted_rate_hz
        decimation = fir.rx.factor if fir else 1
        within(rate_hz, _MIN_RATE_HZ // decimation, self.board.max_sample_rate_hz)
        self.fir_enabled, self.wanted_rate_hz = int(bool(fir)), rate_hz
        if fir:
            self.rx.bandwidth_hz = fir.rx_bandwidth_hz or self.rx.bandwidth_hz
            self.tx.bandwidth_hz = fir.tx_bandwidth_hz or self.tx.bandwidth_hz
        self._calibrate_unless_held()

    def calib_mode_reading(self) -> str:
        """Return `calib_mode` as it reads back, with a phase after `manual_tx_quad`."""
        held = self.calib_mode == "manual_tx_quad"
        return f"{self.calib_mode} {_QUADRATURE_PHASE}" if held else self.calib_mode

    def set_calib_mode(self, text: str) -> None:
        """Set the calibration mode, or run one calibration."""
        word = text.partition(" ")[0]
        if text in _CALIBRATION_MODES:
            self.calib_mode = text
        elif word == "tx_quad":
            self._calibrate()
        elif word not in _CALIBRATIONS:
            raise IioError

    def _calibrate_unless_held(self) -> None:
        if self.calib_mode != "manual_tx_quad":
            self._calibrate()

    def _lock_pll(self) -> None:
        if self.failure:
            raise IioError(self.failure)

    def _calibrate(self) -> None:
        self._lock_pll()
        self._calibrated_at_hz = self.tx.wanted_lo_hz
        self._send_burst(self)


def phy_device(name: str, phy: Phy, level_dbm: Level, sync: Callable[[str], None]) -> IioDevice:
    """Return the IIO device of one chip. `sync` takes each step of multichip sync."""
    rx_shared = _shared_attributes(phy, phy.rx, 56_000_000, _RX_INPUTS)
    rx_shared |= {name: stored("1", flag, shared=True) for name in _TRACKING}
    rx_shared["gain_control_mode_available"] = constant(" ".join(_GAIN_MODES), shared=True)
    tx_shared = _shared_attributes(phy, phy.tx, 40_000_000, _TX_OUTPUTS)
    # A Pluto's firmware locks the ports that its connectors are wired to.
    wired = 1 if phy.board.family == "pluto" else None
    rx_input = bound(phy, "rx_input", one_of(_RX_INPUTS[:wired]))
    tx_output = bound(phy, "tx_output", one_of(_TX_OUTPUTS[:wired]))
    channels = [
        IioChannel("altvoltage0", True, _lo_attributes(phy, phy.rx), "RX_LO"),
        IioChannel("altvoltage1", True, _lo_attributes(phy, phy.tx), "TX_LO"),
        IioChannel("temp0", False, {"input": constant(35_000)}),
        IioChannel("out", False, {"voltage_filter_fir_en": rx_shared["filter_fir_en"]}),
    ]
    for index, port in enumerate(phy.ports):
        receiver = rx_shared | _rx_attributes(phy, port, level_dbm) | {"rf_port_select": rx_input}
        transmitter = tx_shared | _tx_attributes(phy, port) | {"rf_port_select": tx_output}
        channels.append(IioChannel(f"voltage{index}", False, receiver))
        channels.append(IioChannel(f"voltage{index}", True, transmitter))
    # The auxiliary converters look like further radio channels, but are not.
    channels.append(IioChannel("voltage2", False, rx_shared | {"raw": constant(0)}))
    channels += [
        IioChannel(f"voltage{n}", True, tx_shared | {"raw": stored("0", whole)}) for n in "23"
    ]
    channels = [replace(each, attributes=_unless_asleep(phy, each.attributes)) for each in channels]
    attributes = _unless_asleep(phy, _chip_attributes(phy, sync))
    return IioDevice(name, channels, attributes, _debug_attributes(phy, sync))


def _unless_asleep(phy: Phy, attributes: Attributes) -> Attributes:
    """Wrap attributes so that a sleeping chip refuses every write but the one that wakes it."""

    def write(attribute: Attribute, text: str) -> object:
        return unsupported() if phy.state == "sleep" else attribute.write(text)

    return {
        name: each if name == "ensm_mode" else replace(each, write=partial(write, each))
        for name, each in attributes.items()
    }


def _range_text(low: float, high: float) -> str:
    return f"[{int(low)} 1 {int(high)}]"


def _lo_attributes(phy: Phy, path: _SignalPath) -> Attributes:
    return {
        "external": stored("0", flag),
        "frequency": Attribute(lambda: path.lo_reading_hz, partial(phy.set_lo, path)),
        "frequency_available": constant(_range_text(*path.lo_range_hz)),
        "powerdown": bound(path, "powered_down", flag),
    }


def _shared_attributes(
    phy: Phy, path: _SignalPath, advertised_hz: int, ports: tuple[str, ...]
) -> Attributes:
    shared = partial(Attribute, shared=True)
    return {
        "filter_fir_en": shared(lambda: phy.fir_enabled, phy.enable_fir),
        "rf_bandwidth": shared(lambda: path.bandwidth_hz, partial(phy.set_bandwidth, path)),
        "rf_bandwidth_available": constant(_range_text(200_000, advertised_hz), shared=True),
        "rf_port_select_available": constant(" ".join(ports), shared=True),
        "sampling_frequency": shared(lambda: phy.rate_reading_hz, phy.set_rate),
        "sampling_frequency_available": shared(lambda: _range_text(*phy.rate_range_hz)),
    }


def _rx_attributes(phy: Phy, port: RfPort, level_dbm: Level) -> Attributes:
    def gain() -> str:
        if port.gain_mode != "manual":
            level_dbm(port)  # reading the level lets automatic gain settle
        return f"{port.rx_gain_db:.6f} dB"

    return {
        "gain_control_mode": bound(port, "gain_mode", one_of(_GAIN_MODES)),
        "hardwaregain": Attribute(gain, partial(phy.set_rx_gain, port)),
        "hardwaregain_available": Attribute(lambda: _range_text(*phy.rx_gain_range_db)),
        "rssi": Attribute(lambda: f"{min(max(round(-4 * level_dbm(port)), 0), 511) / 4:.2f} dB"),
    }


def _tx_attributes(phy: Phy, port: RfPort) -> Attributes:
    gain = Attribute(lambda: f"{port.tx_gain_db:.6f} dB", partial(phy.set_tx_gain, port))
    least_db, step_db = phy.board.min_tx_gain_db, phy.board.tx_gain_step_db
    return {
        "hardwaregain": gain,
        "hardwaregain_available": constant(f"[{least_db:.6f} {step_db:.6f} 0.000000]"),
        "rssi": constant("0.00 dB"),
    }


def _chip_attributes(phy: Phy, sync: Callable[[str], None]) -> Attributes:
    trim_hz = _TRIM_HZ if phy.board.has_pluto_firmware or phy.board.chips > 1 else 0
    references_hz = _REFERENCE_HZ - trim_hz, _REFERENCE_HZ + trim_hz

    def reference_hz(text: str) -> int:
        within(whole(text), *references_hz)
        return whole(text)

    def fir() -> str:
        if phy.fir is None:
            return "FIR Rx: 0,0 Tx: 0,0"
        rx, tx = phy.fir.rx, phy.fir.tx
        return f"FIR Rx: {len(rx.taps)},{rx.factor} Tx: {len(tx.taps)},{tx.factor}"

    return {
        "calib_mode": Attribute(phy.calib_mode_reading, phy.set_calib_mode),
        "calib_mode_available": constant(" ".join(_CALIBRATION_MODES + _CALIBRATIONS)),
        "ensm_mode": bound(phy, "state", one_of(_STATES)),
        "ensm_mode_available": constant(" ".join(_STATES)),
        "filter_fir_config": Attribute(fir, phy.load_fir),
        "multichip_sync": Attribute(unsupported, sync),
        "rx_path_rates": Attribute(lambda: phy.clocks.describe(transmit=False)),
        "tx_path_rates": Attribute(lambda: phy.clocks.describe(transmit=True)),
        "trx_rate_governor": stored(_GOVERNORS[0], one_of(_GOVERNORS)),
        "trx_rate_governor_available": constant(" ".join(_GOVERNORS)),
        "xo_correction": bound(phy, "reference_hz", reference_hz),
        "xo_correction_available": constant(_range_text(*references_hz)),
    }


def _debug_attributes(phy: Phy, sync: Callable[[str], None]) -> Attributes:
    return {
        "loopback": bound(phy, "loopback", lambda text: int(one_of(("0", "1", "2"))(text))),
        "bist_prbs": stored("0", whole),
        "bist_tone": stored("0", lambda text: whole(text.partition(" ")[0])),
        "calibration_switch_control": stored("0", whole),
        "multichip_sync": Attribute(lambda: 0, sync),
        "adi,2rx-2tx-mode-enable": stored(str(len(phy.ports) - 1), flag),
        "adi,frequency-division-duplex-mode-enable": stored("1", flag),
        "adi,rx1-rx2-phase-inversion-enable": stored(str(phy.board.chips - 1), flag),
        "direct_reg_access": Registers().attribute(),
    }
