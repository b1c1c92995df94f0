"""Each chip's own calibration of LO leakage and image, judged by a tone's image over the air."""

from collections.abc import Iterator

import numpy as np

from testbed.analysis.estimators import NoEstimate
from testbed.bench.schema import Bench
from testbed.bench.units import units
from testbed.bus import messages as m
from testbed.calibration.links import CalibrationLink, best_link
from testbed.calibration.procedure import Finding, ProcedurePlan, rms_check, rounded
from testbed.control.acquire import Measurement, acquire
from testbed.control.rig import Rig, Transmission
from testbed.dsp.waveform import Waveforms
from testbed.model.arrays import Complex, Real, db, from_db, from_words
from testbed.model.calibration import QuadratureValues

WARNING = (
    "Warning: the quadrature step makes every transmit port send a burst near full power, about "
    "+7 dBm, whatever the ceiling."
)
# The chips calibrate as they start, and that holds within this much of their first LO.
_POWER_UP_HZ, _HOLDS_HZ = 2.45e9, 100e6
_RX_GAIN_DB = 30  # A low gain calls for a loud tone, which fills the transmitter's DAC.
_LINE_BINS = 4  # bins on each side of a tone, which cover the window's main lobe


def is_needed(bench: Bench) -> bool:
    """Return whether the bench's carrier is too far from where its chips calibrated themselves."""
    return bench.radios != "simulated" and abs(bench.rf.carrier_hz - _POWER_UP_HZ) > _HOLDS_HZ


def measure_quadrature(rig: Rig, plan: ProcedurePlan) -> Iterator[Finding]:
    """Measure every port's image, have the chips calibrate, and measure it again."""
    rig.nodes.require(3, "the quadrature step")
    links = {name: best_link(rig, name, sending=True) for name in rig.gains}
    before = {
        name: _measure_images(link, "quadrature", plan.symbols) for name, link in links.items()
    }
    rig.nodes.mute()
    for unit in units(rig.setup):  # They go in turn, so that their bursts never add.
        rig.nodes.ask({unit.name: m.CalibrateQuadrature()}, m.Done)
    rig.say("Checking the images")
    for name, link in links.items():
        was, now = before[name], _measure_images(link, "quadrature-check", plan.symbols)
        worst_percent = 100 * np.sqrt(now.max())
        yield Finding(
            name,
            f"image at {db(now.max()):.0f} dBc, from {db(was.max()):.0f} dBc",
            (rms_check("image afterwards", worst_percent, plan["limit_percent"], "%"),),
            QuadratureValues(before_dbc=rounded(db(was)), check={"image_dbc": rounded(db(now))}),
        )


def _measure_images(link: CalibrationLink, purpose: str, period: int) -> Real:
    """Measure each transmit port's image-to-tone power ratio, with any noise in its bins."""
    rig, sender, receiver = link.rig, link.sender, link.receiver
    power_dbm = link.pilot_dbm_for(_RX_GAIN_DB)
    rig.gains.set_pilot(sender, power_dbm)
    rig.gains.set_rx_gain(receiver, link.rx_gain_db_for(power_dbm))
    plan, tone = rig.setup.plan_of(receiver), Waveforms((0,), period, 1 / period)
    apart_ppm = rig.offsets_ppm[sender] - rig.offsets_ppm[receiver]
    lo_cycles = apart_ppm * 1e-6 * plan.carrier_hz / plan.sample_rate_hz
    images = []
    for beam in np.eye(rig.gains[sender].radio.channels, dtype=complex):
        sending = {sender: Transmission(tone, beam[:, None] * np.sqrt(from_db(power_dbm)))}
        measurement = Measurement(
            purpose,
            period,
            sending,
            lambda _: {receiver: NoEstimate()},  # The image lies outside the streams' band.
            hold_gains=True,
            needs_words=True,
        )
        words = acquire(rig, measurement).step.captures[receiver].words
        assert words is not None
        images.append(_image_ratio(from_words(words, plan.word_bits), lo_cycles))
    return np.array(images)


def _image_ratio(samples: Complex, lo_cycles: float) -> float:
    """Return the power of a tone's image over the tone's own.

    The image mirrors the tone about the sender's LO, which lies `lo_cycles` cycles a sample above
    the receiver's.
    """
    count = samples.shape[1]
    power = (np.abs(np.fft.fft(samples * np.blackman(count))) ** 2).sum(axis=0)
    above = round(count / 64) + round(max(lo_cycles, 0) * count)  # above DC and the LO
    tone = above + int(power[above : count // 2].argmax())
    line = np.arange(-_LINE_BINS, _LINE_BINS + 1)
    image = round(2 * lo_cycles * count) - tone
    return float(power[(image + line) % count].sum() / power[tone + line].sum())
