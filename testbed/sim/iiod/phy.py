"""One AD9361 as its Linux driver keeps it: what it refuses, clamps, rounds and calibrates."""

import errno
import math
from collections.abc import Callable
from dataclasses import dataclass

from testbed.errors import InputError
from testbed.radio.boards import TX_GAIN_STEP_DB, Board
from testbed.radio.filters import Filter, parse_filter
from testbed.sim.iiod.attributes import Refused, decimal, whole, within
from testbed.sim.iiod.clocks import MIN_RATE_HZ, REFERENCE_HZ, ClockChain, clock_chain, lo_hz
from testbed.sim.transceiver import Chip

CALIBRATION_MODES = ("auto", "manual", "manual_tx_quad")
CALIBRATIONS = ("tx_quad", "rf_dc_offs", "rssi_gain_step")
_RECALIBRATE_HZ = 100e6
_QUADRATURE_PHASE = 26  # what the last calibration found; real units show about this
_WIDEBAND_HZ = 56_000_000
_LOWEST_TX_LO_HZ = 46_875_001


@dataclass
class Port:
    """One receiver and one transmitter."""

    rx_gain_db: float
    tx_gain_db: float = -10.0
    gain_mode: str = "slow_attack"


@dataclass
class Path:
    """What the chip holds once for each direction."""

    wanted_lo_hz: int
    lo_range_hz: tuple[int, int]
    bandwidth_hz: int = int(Chip.rx_bandwidth_hz)
    powered_down: int = 0

    @property
    def lo_reading_hz(self) -> int:
        return 2 * int(lo_hz(self.wanted_lo_hz) / 2)


class Phy:
    def __init__(self, board: Board, send_burst: Callable[["Phy"], None]) -> None:
        self.board, self._send_burst = board, send_burst
        low, high = map(int, board.carrier_hz)
        self._narrow = board.name == "pluto"  # an AD9363
        self.rx = Path(int(Chip.rx_lo_hz), (low, high))
        self.tx = Path(int(Chip.tx_lo_hz), (low if self._narrow else _LOWEST_TX_LO_HZ, high))
        self.ports = [Port(self.rx_gain_range_db[1]) for _ in range(board.channels // board.chips)]
        self.wanted_rate_hz = int(Chip.sample_rate_hz)
        self.fir: Filter | None = None
        self.fir_enabled = 0
        self.state, self.calib_mode = "fdd", "auto"
        self.reference_hz = REFERENCE_HZ
        self.loopback = 0
        self._calibrated_at_hz = self.tx.wanted_lo_hz

    @property
    def clocks(self) -> ClockChain:
        return clock_chain(self.wanted_rate_hz, self._decimation)

    @property
    def rate_reading_hz(self) -> int:
        return int(self.clocks.rate_hz)

    @property
    def rate_range_hz(self) -> tuple[int, int]:
        return MIN_RATE_HZ // self._decimation, int(self.board.max_sample_rate_hz)

    @property
    def rx_gain_range_db(self) -> tuple[float, float]:
        return self.board.rx_gain_range_db(self.rx.wanted_lo_hz)

    @property
    def _decimation(self) -> int:
        return self.fir.decimation if self.fir and self.fir_enabled else 1

    def chip(self) -> Chip:
        # Told that its crystal is fast, the driver asks the synthesisers for less.
        trim = REFERENCE_HZ / self.reference_hz
        return Chip(
            rx_lo_hz=lo_hz(self.rx.wanted_lo_hz) * trim,
            tx_lo_hz=lo_hz(self.tx.wanted_lo_hz) * trim,
            sample_rate_hz=self.clocks.rate_hz * trim,
            rx_bandwidth_hz=0.0 if self.rx.powered_down else self.rx.bandwidth_hz,
            tx_bandwidth_hz=self.tx.bandwidth_hz,
            tx_lo_on=not self.tx.powered_down,
        )

    def set_lo(self, path: Path, text: str) -> None:
        if not text.isdecimal():
            raise Refused
        within(whole(text), *path.lo_range_hz)
        path.wanted_lo_hz = whole(text)
        low, high = self.rx_gain_range_db
        for port in self.ports:
            port.rx_gain_db = min(max(port.rx_gain_db, low), high)
        far = abs(self.tx.wanted_lo_hz - self._calibrated_at_hz) > _RECALIBRATE_HZ
        if path is self.tx and far and self.calib_mode == "auto":
            self._calibrate()

    def set_rate(self, text: str) -> None:
        within(whole(text), *self.rate_range_hz)
        self.wanted_rate_hz = whole(text)
        self._calibrate_unless_held()

    def set_bandwidth(self, path: Path, text: str) -> None:
        low, high = map(int, self.board.bandwidth_hz)
        within(whole(text), 0, math.inf)
        old = path.bandwidth_hz
        path.bandwidth_hz = min(max(whole(text), low), high if self._narrow else _WIDEBAND_HZ)
        if path.bandwidth_hz != old:
            self._calibrate_unless_held()

    def set_rx_gain(self, port: Port, text: str) -> None:
        if port.gain_mode != "manual":
            raise Refused(errno.EOPNOTSUPP)
        low, high = self.rx_gain_range_db
        within(whole(text), -math.inf, high)
        port.rx_gain_db = max(whole(text), low)

    def set_tx_gain(self, port: Port, text: str) -> None:
        within(decimal(text), self.board.min_tx_gain_db, 0)
        port.tx_gain_db = int(decimal(text) / TX_GAIN_STEP_DB) * TX_GAIN_STEP_DB

    def load_fir(self, text: str) -> None:
        try:
            fir = parse_filter(text, "filter_fir_config")
        except InputError:
            raise Refused from None
        if self.fir_enabled:
            within(self.wanted_rate_hz, MIN_RATE_HZ // fir.decimation, math.inf)
        self.fir = fir

    def enable_fir(self, text: str) -> None:
        fir = self.fir if whole(text) else None
        if whole(text) and fir is None:
            raise Refused
        if bool(fir) == bool(self.fir_enabled):
            return
        rate_hz = (fir and fir.sample_rate_hz) or self.wanted_rate_hz
        within(rate_hz, MIN_RATE_HZ // (fir.decimation if fir else 1), self.rate_range_hz[1])
        self.fir_enabled, self.wanted_rate_hz = int(bool(fir)), rate_hz
        if fir:
            self.rx.bandwidth_hz = fir.rx_bandwidth_hz or self.rx.bandwidth_hz
            self.tx.bandwidth_hz = fir.tx_bandwidth_hz or self.tx.bandwidth_hz
        self._calibrate_unless_held()

    def calib_mode_reading(self) -> str:
        held = self.calib_mode == "manual_tx_quad"
        return f"{self.calib_mode} {_QUADRATURE_PHASE}" if held else self.calib_mode

    def set_calib_mode(self, text: str) -> None:
        word = text.partition(" ")[0]
        if text in CALIBRATION_MODES:
            self.calib_mode = text
        elif word == "tx_quad":
            self._calibrate()
        elif word not in CALIBRATIONS:
            raise Refused

    def _calibrate_unless_held(self) -> None:
        if self.calib_mode != "manual_tx_quad":
            self._calibrate()

    def _calibrate(self) -> None:
        self._calibrated_at_hz = self.tx.wanted_lo_hz
        self._send_burst(self)
