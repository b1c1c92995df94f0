"""What the AD9361's synthesisers make of a requested frequency."""

from dataclasses import dataclass

REFERENCE_HZ = 40_000_000
MIN_RATE_HZ = 25_000_000 // 12  # without the FIR filter's decimation
_RF_MODULUS, _BASEBAND_MODULUS = 8_388_593, 2_088_960
_MIN_VCO_HZ, _MAX_BASEBAND_PLL_HZ = 6e9, 1430e6
_MAX_ADC_HZ, _MIN_ADC_HZ, _MAX_DAC_HZ = 640e6, 25e6, 320e6
# The half-band stages' divisions, from the converter down.
_STAGES = ((2, 2, 2), (3, 1, 2), (1, 2, 2), (3, 1, 1), (1, 1, 2), (1, 1, 1))
_SLOWEST_STAGES = (3, 2, 2)


def lo_hz(wanted_hz: int) -> float:
    """A fractional-N loop at 6 to 12 GHz, divided by a power of two."""
    divider = 2
    while wanted_hz * divider <= _MIN_VCO_HZ:
        divider *= 2
    steps = (wanted_hz * divider * _RF_MODULUS + REFERENCE_HZ) // (2 * REFERENCE_HZ)
    return steps * 2 * REFERENCE_HZ / (_RF_MODULUS * divider)


@dataclass(frozen=True)
class ClockChain:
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


def clock_chain(wanted_hz: int, fir: int) -> ClockChain:
    def adc_hz(stages: tuple[int, int, int]) -> int:
        return wanted_hz * fir * stages[0] * stages[1] * stages[2]

    stages = next(stages for stages in _STAGES if adc_hz(stages) <= _MAX_ADC_HZ)
    if adc_hz(stages) < _MIN_ADC_HZ:
        stages = _SLOWEST_STAGES
    divider = 64
    while adc_hz(stages) * divider > _MAX_BASEBAND_PLL_HZ:
        divider //= 2
    steps = round(adc_hz(stages) * divider * _BASEBAND_MODULUS / REFERENCE_HZ)
    pll_hz = steps * REFERENCE_HZ / _BASEBAND_MODULUS
    return ClockChain(pll_hz, pll_hz / divider, stages, fir)
