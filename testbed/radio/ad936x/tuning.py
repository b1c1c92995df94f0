"""Setting a board's rate, filter, LOs and bandwidths, and reading them back."""

import time
from typing import Any

from testbed.errors import InputError, RadioError
from testbed.model.devices import RadioSettings
from testbed.radio.ad936x.connection import Attr, Connection
from testbed.radio.ad936x.filters import Filter, parse_filter
from testbed.radio.ad936x.layout import DDS_CORES, Layout

_LO_TOLERANCE_HZ = 20  # the kernel's own arithmetic is out by up to 5 Hz
_RATE_TOLERANCE_HZ = 10
_ANY_FILTER_RATE_HZ = 3_000_000  # the chip reaches this rate with its FIR filter on or off
_SETTLE_S = 0.02
_SYNC_STEPS = 6
_INTERFACE_DELAY_REGISTERS = (0x6, 0x7)


def check_filter(name: str, fir: Filter | None, rate_hz: float) -> None:
    """Refuse a filter that was designed for another sample rate."""
    if fir and fir.sample_rate_hz and abs(fir.sample_rate_hz - rate_hz) > _RATE_TOLERANCE_HZ:
        raise InputError(
            f'radio "{name}": its filter was designed for {fir.sample_rate_hz} samples/s, not '
            f"{rate_hz:.0f}. Design it again, or change rf.symbol_rate_hz to match."
        )


def set_rate(
    link: Connection, layout: Layout, sdr: Any, fir: Filter | None, rate_hz: int, *, reload: bool
) -> Filter | None:
    """Set the rate and filter, and return the filter if it wrote one.

    Without `fir`, pyadi-iio loads its standard filter. Taps cannot be read back, so `reload` writes
    the filter even if the radio already has this rate and some filter enabled.
    """
    rates = [Attr(phy, "sampling_frequency", "input", "voltage0") for phy in layout.phys]
    switches = [Attr(phy, "voltage_filter_fir_en", "input", "out") for phy in layout.phys]
    changed = reload or not (
        all(link.holds(rate, rate_hz, _RATE_TOLERANCE_HZ) for rate in rates)
        and all(link.holds(enabled, 1) for enabled in switches)
    )
    loaded = None
    if changed:
        for phy, rate, enabled in zip(layout.phys, rates, switches, strict=True):
            # pyadi-iio judges both chips by the first, so start them from the same state.
            if fir or layout.chips > 1:
                link.ensure(rate, _ANY_FILTER_RATE_HZ, _RATE_TOLERANCE_HZ)
                link.ensure(enabled, 0)
            if fir:
                link.write(Attr(phy, "filter_fir_config"), fir.text)
                link.ensure(enabled, 1)
                link.ensure(rate, rate_hz, _RATE_TOLERANCE_HZ)
        loaded = fir or _load_standard_filter(link, sdr, rate_hz)
    for rate, enabled in zip(rates, switches, strict=True):
        link.verify(rate, rate_hz, _RATE_TOLERANCE_HZ)
        link.verify(enabled, 1)
    # A Pluto's FPGA may have been left dividing the rate by eight.
    for core in (
        Attr(layout.adc, "sampling_frequency", "input", "voltage0"),
        Attr(DDS_CORES[0], "sampling_frequency", "output", "voltage0"),
    ):
        link.ensure(core, rate_hz, _RATE_TOLERANCE_HZ)
    return loaded


def _load_standard_filter(link: Connection, sdr: Any, rate_hz: int) -> Filter:
    """Have pyadi-iio set the rate, and return the filter that it writes.

    The filter is recorded and not assumed, since a later pyadi-iio may correct its gain.
    """
    written, write = {}, sdr._set_iio_dev_attr_str

    def record(name: str, value: str, *device: object) -> None:
        written[name] = value
        write(name, value, *device)

    sdr._set_iio_dev_attr_str = record
    try:
        with link.doing(f"sample at {rate_hz} Hz"):
            sdr.sample_rate = rate_hz
    finally:
        del sdr._set_iio_dev_attr_str
    if "filter_fir_config" not in written:
        raise RadioError(
            f"{link.label}: this pyadi-iio does not show which filter it loads, so no power could "
            "be stated. Give the radio a `filter`, or install pyadi-iio 0.0.21."
        )
    return parse_filter(written["filter_fir_config"], "pyadi-iio's standard filter")


def set_carrier(link: Connection, layout: Layout, carrier_hz: int, bandwidth_hz: int) -> bool:
    """Set both LOs and both bandwidths, and return whether an LO moved."""
    moved = False
    for phy in layout.phys:
        for lo in ("altvoltage0", "altvoltage1"):
            moved |= link.ensure(Attr(phy, "frequency", "output", lo), carrier_hz, _LO_TOLERANCE_HZ)
        link.ensure(Attr(phy, "rf_bandwidth", "input", "voltage0"), bandwidth_hz)
        link.ensure(Attr(phy, "rf_bandwidth", "output", "voltage0"), bandwidth_hz)
    return moved


def settle(link: Connection, layout: Layout) -> None:
    """Synchronise the chips and wait for them to settle, after a new rate or LO."""
    if layout.chips > 1:
        _synchronise(link, *layout.phys)
    time.sleep(_SETTLE_S)


def _synchronise(link: Connection, first: str, second: str) -> None:
    """Run the multichip sync. The first chip drives the sync pin, so it takes each step last."""
    with link.doing("copy the first chip's interface timing"):
        for register in _INTERFACE_DELAY_REGISTERS:
            link.device(second).reg_write(register, link.device(first).reg_read(register))
    for phy in (first, second):
        link.ensure(Attr(phy, "ensm_mode"), "alert")
    for step in range(_SYNC_STEPS):
        for phy in (second, first):
            link.write(Attr(phy, "multichip_sync"), step)
        time.sleep(1e-3)
    for phy in (first, second):
        link.ensure(Attr(phy, "ensm_mode"), "fdd")


def calibrate_quadrature(link: Connection, layout: Layout) -> None:
    """Have each chip null its transmitters' leakage and image, with a burst past the attenuator."""
    for phy in layout.phys:
        link.write(Attr(phy, "calib_mode"), "tx_quad")
        link.ensure(Attr(phy, "calib_mode"), "manual_tx_quad")


def read_settings(link: Connection, layout: Layout, channels: int) -> RadioSettings:
    """Read back the tuning, and the gains of the first `channels` channels."""

    def gains(output: bool) -> tuple[float, ...]:
        return tuple(map(link.number, layout.per_channel("hardwaregain", output=output)[:channels]))

    phy = layout.phys[0]
    return RadioSettings(
        carrier_hz=link.number(Attr(phy, "frequency", "output", "altvoltage0")),
        sample_rate_hz=link.number(Attr(phy, "sampling_frequency", "input", "voltage0")),
        bandwidth_hz=link.number(Attr(phy, "rf_bandwidth", "input", "voltage0")),
        rx_gain_db=gains(output=False),
        tx_gain_db=gains(output=True),
    )
