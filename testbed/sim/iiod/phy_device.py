"""The attributes of an `ad9361-phy` device."""

from collections.abc import Callable
from functools import partial

from testbed.sim.iiod.attributes import (
    Attribute,
    Attributes,
    Channel,
    Device,
    Registers,
    bound,
    constant,
    flag,
    one_of,
    stored,
    unsupported,
    whole,
    within,
)
from testbed.sim.iiod.clocks import REFERENCE_HZ
from testbed.sim.iiod.phy import CALIBRATION_MODES, CALIBRATIONS, Path, Phy, Port

_GAIN_MODES = ("manual", "fast_attack", "slow_attack", "hybrid")
_STATES = ("sleep", "wait", "alert", "fdd", "pinctrl", "pinctrl_fdd_indep")
_GOVERNORS = ("nominal", "highest_osr")
_RX_INPUTS = (
    *(f"{port}_BALANCED" for port in "ABC"),
    *(f"{port}_{pin}" for port in "ABC" for pin in "NP"),
    *("TX_MONITOR1", "TX_MONITOR2", "TX_MONITOR1_2"),
)
_TRACKING = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")
_TRIM_HZ = 8000  # 200 ppm

# The power at a port in dBm, once automatic gain has settled on it.
Level = Callable[[Port], float]


def phy_device(name: str, phy: Phy, level_dbm: Level, sync: Callable[[str], None]) -> Device:
    rx_shared = _shared(phy, phy.rx, 56_000_000, _RX_INPUTS)
    rx_shared |= {name: stored("1", flag, shared=True) for name in _TRACKING}
    rx_shared["gain_control_mode_available"] = constant(" ".join(_GAIN_MODES), shared=True)
    tx_shared = _shared(phy, phy.tx, 40_000_000, ("A", "B"))
    rx_input, tx_output = stored(_RX_INPUTS[0], one_of(_RX_INPUTS)), stored("A", one_of(("A", "B")))
    channels = [
        Channel("altvoltage0", True, _lo(phy, phy.rx), "RX_LO"),
        Channel("altvoltage1", True, _lo(phy, phy.tx), "TX_LO"),
        Channel("temp0", False, {"input": constant(35_000)}),
        Channel("out", False, {"voltage_filter_fir_en": rx_shared["filter_fir_en"]}),
    ]
    for index, port in enumerate(phy.ports):
        receiver = rx_shared | _receiver(phy, port, level_dbm) | {"rf_port_select": rx_input}
        transmitter = tx_shared | _transmitter(phy, port) | {"rf_port_select": tx_output}
        channels.append(Channel(f"voltage{index}", False, receiver))
        channels.append(Channel(f"voltage{index}", True, transmitter))
    # The auxiliary converters, which look like further radio channels and are not.
    channels.append(Channel("voltage2", False, rx_shared | {"raw": constant(0)}))
    channels += [
        Channel(f"voltage{n}", True, tx_shared | {"raw": stored("0", whole)}) for n in "23"
    ]
    return Device(name, channels, _whole_chip(phy, sync), _debug(phy, sync))


def _span(low: float, high: float) -> str:
    return f"[{int(low)} 1 {int(high)}]"


def _lo(phy: Phy, path: Path) -> Attributes:
    return {
        "external": stored("0", flag),
        "frequency": Attribute(lambda: path.lo_reading_hz, partial(phy.set_lo, path)),
        "frequency_available": constant(_span(*path.lo_range_hz)),
        "powerdown": bound(path, "powered_down", flag),
    }


def _shared(phy: Phy, path: Path, advertised_hz: int, ports: tuple[str, ...]) -> Attributes:
    shared = partial(Attribute, shared=True)
    return {
        "filter_fir_en": shared(lambda: phy.fir_enabled, phy.enable_fir),
        "rf_bandwidth": shared(lambda: path.bandwidth_hz, partial(phy.set_bandwidth, path)),
        "rf_bandwidth_available": constant(_span(200_000, advertised_hz), shared=True),
        "rf_port_select_available": constant(" ".join(ports), shared=True),
        "sampling_frequency": shared(lambda: phy.rate_reading_hz, phy.set_rate),
        "sampling_frequency_available": shared(lambda: _span(*phy.rate_range_hz)),
    }


def _receiver(phy: Phy, port: Port, level_dbm: Level) -> Attributes:
    def gain() -> str:
        if port.gain_mode != "manual":
            level_dbm(port)
        return f"{port.rx_gain_db:.6f} dB"

    return {
        "gain_control_mode": bound(port, "gain_mode", one_of(_GAIN_MODES)),
        "hardwaregain": Attribute(gain, partial(phy.set_rx_gain, port)),
        "hardwaregain_available": Attribute(lambda: _span(*phy.rx_gain_range_db)),
        "rssi": Attribute(lambda: f"{min(max(round(-4 * level_dbm(port)), 0), 511) / 4:.2f} dB"),
    }


def _transmitter(phy: Phy, port: Port) -> Attributes:
    gain = Attribute(lambda: f"{port.tx_gain_db:.6f} dB", partial(phy.set_tx_gain, port))
    return {
        "hardwaregain": gain,
        "hardwaregain_available": constant(f"[{phy.board.min_tx_gain_db:.6f} 0.250000 0.000000]"),
        "rssi": constant("0.00 dB"),
    }


def _whole_chip(phy: Phy, sync: Callable[[str], None]) -> Attributes:
    trim_hz = _TRIM_HZ if phy.board.family == "pluto" or phy.board.chips > 1 else 0
    references_hz = REFERENCE_HZ - trim_hz, REFERENCE_HZ + trim_hz

    def reference_hz(text: str) -> int:
        within(whole(text), *references_hz)
        return whole(text)

    def fir() -> str:
        taps, down, up = (
            (phy.fir.taps, phy.fir.decimation, phy.fir.interpolation) if phy.fir else (0, 0, 0)
        )
        return f"FIR Rx: {taps},{down} Tx: {taps},{up}"

    return {
        "calib_mode": Attribute(phy.calib_mode_reading, phy.set_calib_mode),
        "calib_mode_available": constant(" ".join(CALIBRATION_MODES + CALIBRATIONS)),
        "ensm_mode": bound(phy, "state", one_of(_STATES)),
        "ensm_mode_available": constant(" ".join(_STATES)),
        "filter_fir_config": Attribute(fir, phy.load_fir),
        "multichip_sync": Attribute(unsupported, sync),
        "rx_path_rates": Attribute(lambda: phy.clocks.describe(transmit=False)),
        "tx_path_rates": Attribute(lambda: phy.clocks.describe(transmit=True)),
        "trx_rate_governor": stored(_GOVERNORS[0], one_of(_GOVERNORS)),
        "trx_rate_governor_available": constant(" ".join(_GOVERNORS)),
        "xo_correction": bound(phy, "reference_hz", reference_hz),
        "xo_correction_available": constant(_span(*references_hz)),
    }


def _debug(phy: Phy, sync: Callable[[str], None]) -> Attributes:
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
