"""What only some radios can do, asked of any `Radio`."""

from testbed.dsp.chain import SignalPlan
from testbed.model.devices import FilterGain
from testbed.radio.protocol import (
    ClockedRadio,
    FilteringRadio,
    QuadratureRadio,
    Radio,
    RetakingRadio,
)


def filter_gain(radio: Radio, plan: SignalPlan) -> FilterGain:
    """Return the gains of its filters, if it has any."""
    return radio.filter_gain(plan) if isinstance(radio, FilteringRadio) else FilterGain()


def retakes(radio: Radio) -> int:
    """Return how many transfers its latest capture discarded."""
    return radio.retakes if isinstance(radio, RetakingRadio) else 0


def captured_s(radio: Radio) -> float | None:
    """Return when the latest capture began, if it has a clock of its own."""
    return radio.captured_s if isinstance(radio, ClockedRadio) else None


def calibrate_quadrature(radio: Radio) -> None:
    """Mute it, and have it calibrate if it can."""
    if isinstance(radio, QuadratureRadio):
        radio.calibrate_quadrature()
    else:
        radio.mute()
