"""Undoing what other programs leave behind in a radio, which keeps its settings between them."""

import logging
from dataclasses import dataclass
from itertools import product

from testbed.errors import RadioError
from testbed.radio.ad936x.connection import Attr, Connection
from testbed.radio.ad936x.layout import DDS_CORES, Layout, tx_power_down

_ASLEEP = ("sleep", "wait")
_TEST_MODES = {"loopback": "0", "bist_prbs": "0", "bist_tone": "0 0 0 0"}
# Quadrature tracking is switched off because it moves phases.
_TRACKING = {"quadrature": 0, "rf_dc_offset": 1, "bb_dc_offset": 1}
_IQ_CORRECTIONS = {"calibscale": 1.0, "calibphase": 0.0, "calibbias": 0}
_IQ_TOLERANCE = 1e-4
# Every usual reference is a multiple of this, and no trim reaches half of it.
_REFERENCE_STEP_HZ = 20_000
_LEFTOVER_PPM = 20.0
_IMPOSSIBLE_PPM = 50.0  # twice a Pluto's crystal's tolerance


@dataclass(frozen=True)
class Trim:
    """A chip's `xo_correction`, its assumed reference frequency, both now and at power-up."""

    now_hz: int
    boot_hz: int

    @property
    def leftover(self) -> str | None:
        """A warning, if another program has moved the trim so far that a signal could be missed."""
        ppm = (self.now_hz / self.boot_hz - 1) * 1e6
        text = f"its xo_correction was left at {self.now_hz} Hz, {ppm:+.0f} ppm from {self.boot_hz}"
        return text if abs(ppm) > _LEFTOVER_PPM else None

    @property
    def problem(self) -> str | None:
        """An error's text, if the trim at power-up is implausible. No run can correct that."""
        nominal_hz = _nominal_hz(self.boot_hz)
        if abs(ppm := (self.boot_hz / nominal_hz - 1) * 1e6) <= _IMPOSSIBLE_PPM:
            return None
        return (
            f"starts with xo_correction = {self.boot_hz}, {ppm:+.0f} ppm from {nominal_hz} Hz. No "
            "crystal is that far off, so other radios may not find it. Clear that line in its "
            "config.txt, and restart it."
        )


def read_trim(link: Connection, phy: str) -> Trim | None:
    """Return a chip's trim, or None if its firmware has none."""
    if not (now := link.read_if_offered(Attr(phy, "xo_correction"))).isdecimal():
        return None
    boot = link.context.attrs.get(f"{phy},xo_correction", "")
    return Trim(int(now), int(boot) if boot.isdecimal() else _nominal_hz(int(now)))


def _nominal_hz(reference_hz: int) -> int:
    return round(reference_hz / _REFERENCE_STEP_HZ) * _REFERENCE_STEP_HZ


def wake(link: Connection, phy: str) -> None:
    """Bring a sleeping chip, which refuses other writes, to `alert`, where it does not transmit."""
    if link.read(state := Attr(phy, "ensm_mode")) in _ASLEEP:
        link.write(state, "alert")


def reset(link: Connection, layout: Layout, *, first: bool) -> bool:
    """Undo the settings that would spoil a measurement, and return whether the LOs moved."""
    moved = False
    for phy in layout.phys:
        # Transmit quadrature calibration sends a burst near full power, past any ceiling.
        link.ensure(Attr(phy, "calib_mode"), "manual_tx_quad")
        if first:
            link.write(Attr(phy, "ensm_mode"), "fdd")  # under its pins' control it reads the same
        link.ensure(Attr(phy, "ensm_mode"), "fdd")
        for name, off in _TEST_MODES.items():
            if link.offers(test := Attr(phy, name, "debug")) and link.number(test):
                link.write(test, off)
                link.verify(test, 0)
        for name, on in _TRACKING.items():
            if link.offers(tracking := Attr(phy, f"{name}_tracking_en", "input", "voltage0")):
                link.ensure(tracking, on)
        link.ensure(Attr(phy, "powerdown", "output", "altvoltage0"), 0)
        link.ensure(tx_power_down(phy), 0)
        _select_ports(link, phy)
        moved |= _reset_trim(link, phy)
    if layout.chips > 1:
        link.ensure(Attr(layout.phys[0], "calibration_switch_control", "debug"), 0)
    for mode in layout.per_channel("gain_control_mode", output=False):
        link.ensure(mode, "manual")
    _reset_iq_corrections(link, layout)
    return moved


def _select_ports(link: Connection, phy: str) -> None:
    for side, port, select in (
        ("rx", "A_BALANCED", Attr(phy, "rf_port_select", "input", "voltage0")),
        ("tx", "A", Attr(phy, "rf_port_select", "output", "voltage0")),
    ):
        try:
            if link.offers(select):
                link.ensure(select, port)
        except RadioError:
            # Firmware that locks another port has chosen it for the board's wiring.
            lock = Attr(phy, f"adi,{side}-rf-port-input-select-lock-enable", "debug")
            if link.read_if_offered(lock) != "1":
                raise


def _reset_trim(link: Connection, phy: str) -> bool:
    if (trim := read_trim(link, phy)) is None or not trim.leftover:
        return False
    link.ensure(Attr(phy, "xo_correction"), trim.boot_hz)
    logging.getLogger("testbed").warning("%s: %s. It is reset.", link.label, trim.leftover)
    return True


def _reset_iq_corrections(link: Connection, layout: Layout) -> None:
    """Reset the FPGA's scaling and mixing of I and Q, which ADI's tools and phase sync set."""
    words = range(2 * layout.channels // layout.chips)
    for adc, dac in zip(layout.adcs, DDS_CORES, strict=False):
        for word, (name, value) in product(words, _IQ_CORRECTIONS.items()):
            channel = f"voltage{word}"
            for attr in (Attr(adc, name, "input", channel), Attr(dac, name, "output", channel)):
                if link.read_if_offered(attr):
                    link.ensure(attr, value, _IQ_TOLERANCE)
