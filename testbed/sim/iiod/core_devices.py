"""The attributes of the FPGA's devices. On an FMComms5 the first of each pair streams for both."""

from collections.abc import Callable
from functools import partial

from testbed.radio.layout import DDS_CORES
from testbed.sim.iiod.adc import Adc
from testbed.sim.iiod.attributes import (
    Attribute,
    Attributes,
    Channel,
    Device,
    Registers,
    constant,
    decimal,
    stored,
    whole,
)
from testbed.sim.iiod.dac import Dac
from testbed.sim.iiod.dma import Core


def dac_devices(dac: Dac, chips: int) -> list[Device]:
    return [
        _device(
            DDS_CORES[chip],
            dac,
            chip,
            [*_words(dac, chip, chips, True, "le:S16/16>>0"), *_tones(dac, chip)],
            lambda: 0,
        )
        for chip in range(chips)
    ]


def adc_devices(adc: Adc, chips: int) -> list[Device]:
    names = ("cf-ad9361-A", "cf-ad9361-B") if chips > 1 else ("cf-ad9361-lpc",)
    return [
        _device(name, adc, chip, _words(adc, chip, chips, False, "le:S12/16>>0"), adc.waiting_bytes)
        for chip, name in enumerate(names)
    ]


def _device(
    name: str, core: Core, chip: int, channels: list[Channel], waiting: Callable[[], int]
) -> Device:
    if chip:
        return Device(name, channels, debug={"direct_reg_access": Registers().attribute()})
    buffer = {
        "data_available": Attribute(waiting),
        "length_align_bytes": constant(core.alignment_bytes),
        "watermark": constant(2048),
    }
    debug = {"direct_reg_access": core.registers.attribute()}
    return Device(name, channels, debug=debug, buffer=buffer)


def _words(core: Core, chip: int, chips: int, output: bool, sample_format: str) -> list[Channel]:
    shared = {"sampling_frequency": Attribute(lambda: core.rate_hz, core.set_rate, shared=True)}
    if len(core.divisions) > 1:
        shared["sampling_frequency_available"] = Attribute(core.available_rates, shared=True)
    own = core.words // chips
    return [
        Channel(
            f"voltage{word}",
            output,
            shared | (_corrections(output) if word < own else {}),
            scan=None if chip else (word, sample_format),
        )
        for word in range(own if chip else core.words)
    ]


def _corrections(output: bool) -> Attributes:
    def fixed(text: str) -> str:
        return f"{decimal(text):.6f}"

    both = {"calibphase": stored(fixed("0"), fixed), "calibscale": stored(fixed("1"), fixed)}
    return both if output else both | {"calibbias": stored("0", whole)}


def _tones(dac: Dac, chip: int) -> list[Channel]:
    count = 2 * dac.words_per_chip

    def channel(index: int) -> Channel:
        tone = dac.oscillators[chip * count + index]
        attributes = {
            "frequency": Attribute(tone.frequency_hz, tone.set_frequency),
            "phase": Attribute(lambda: tone.phase_mdeg, tone.set_phase),
            "raw": Attribute(lambda: dac.dds_enabled[chip], partial(dac.select, chip)),
            "sampling_frequency": Attribute(lambda: tone.phy.rate_reading_hz, shared=True),
            "scale": Attribute(lambda: f"{tone.scale:.6f}", tone.set_scale),
        }
        name = f"TX{index // 4 + 1}_{'IQ'[index // 2 % 2]}_F{index % 2 + 1}"
        return Channel(f"altvoltage{index}", True, attributes, name)

    return [channel(index) for index in range(count)]
