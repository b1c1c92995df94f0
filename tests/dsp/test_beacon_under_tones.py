import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from testbed.dsp.beacon import CAPTURE_PERIOD, beacon_waveform, find_beacons

BEACON, TIMES = beacon_waveform(5), np.arange(CAPTURE_PERIOD)


def on_air(rng, tone_db, gap):
    """Noise of unit power and a tone, with a burst over a share `gap` of them."""
    stream = rng.normal(size=(CAPTURE_PERIOD, 2)) @ [1, 1j] / np.sqrt(2)
    clear = ~np.roll(gap * CAPTURE_PERIOD > TIMES, rng.integers(CAPTURE_PERIOD))
    tone = 10 ** (tone_db / 20) * np.exp(2j * np.pi * rng.uniform(-0.3, 0.3) * TIMES)
    return np.where(clear, stream + tone, 1000 * stream), clear


@given(st.integers(0, 2**32), st.floats(-20, 70), st.floats(0, 0.7))
@example(724, 0.0, 0.6875)  # its best comb is a sidelobe
def test_a_beacons_offset_and_power_hold_under_a_tone_and_a_burst(seed, tone_db, gap):
    rng = np.random.default_rng(seed)
    (stream, clear), cfo = on_air(rng, tone_db, gap), rng.uniform(-0.2, 0.2)
    lag = np.exp(-2j * np.pi * np.fft.fftfreq(BEACON.period) * rng.uniform(0, BEACON.period))
    sent = np.resize(np.fft.ifft(BEACON.spectra()[0] * lag), CAPTURE_PERIOD)
    stream += 3 * sent * np.exp(2j * np.pi * cfo * TIMES)
    (found,) = find_beacons(stream.astype(np.complex64), [BEACON], 0.25, clear)
    assert found.cfo == pytest.approx(cfo, abs=3e-5)
    assert 10 * np.log10(found.power / 9) == pytest.approx(0, abs=0.5)


@given(st.integers(0, 2**32), st.floats(-20, 70), st.floats(0, 1))
def test_a_tone_and_a_burst_are_no_beacon(seed, tone_db, gap):
    stream, clear = on_air(np.random.default_rng(seed), tone_db, gap)
    assert find_beacons(stream.astype(np.complex64), [BEACON], 0.25, clear) == [None]
