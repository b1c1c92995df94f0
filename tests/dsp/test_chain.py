import hashlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.dsp.chain import SignalPlan, Weights, is_clipped, receive_streams, transmit_words
from testbed.dsp.converters import Converter
from testbed.dsp.resample import resample
from testbed.dsp.waveform import Waveforms
from testbed.model.arrays import from_words, to_words

PLAN = SignalPlan(2.44e9, 1e6, 4)


@given(st.integers(8, 200), st.floats(-50, 50), st.sampled_from([1, 1.00005, 0.13, 2.5]))
def test_resampling_equals_the_fourier_series(length, start, step):
    spectrum = np.random.default_rng(length).standard_normal((1, 2 * length)).view(complex)
    times = start + step * np.arange(300)
    direct = spectrum @ np.exp(2j * np.pi * np.outer(np.fft.fftfreq(length), times)) / length
    assert resample(spectrum, start, step, 300) == pytest.approx(direct, abs=2e-5)


def test_waveforms_have_unit_power_and_look_gaussian():
    samples = Waveforms((1, 2), 16384).samples()
    assert np.mean(np.abs(samples) ** 2, axis=1) == pytest.approx(1, abs=1e-5)
    assert np.mean(np.abs(samples) ** 4, axis=1) == pytest.approx(2, abs=0.06)
    assert abs(np.vdot(*samples)) / 16384 < 0.03


def test_a_seed_means_the_same_waveform_for_ever():
    bits = [byte & 3 for byte in hashlib.shake_256(b"7").digest(8)]
    expected = [complex(1 - 2 * (b & 1), 1 - (b & 2)) for b in bits]
    spectrum = Waveforms((7,), 1024).spectra()[0, :8]
    assert spectrum / abs(spectrum[0].real) == pytest.approx(expected)


def test_words_round_and_saturate():
    words = to_words(np.array([[0.5 + 1.4j / 2048, 2 - 2j]]), 12)
    assert words.tolist() == [[[1024, 1], [2047, -2048]]]
    assert is_clipped(words, 12)
    assert from_words(words, 12)[0, 0] == 0.5 + 1j / 2048


@pytest.mark.parametrize(("bits", "beta"), [(1, 0.36338), (3, 0.03744)])
@pytest.mark.parametrize("end", ["dac", "adc"])
def test_all_of_the_distortion_stays_in_the_band(bits, beta, end):
    waveforms, converter = Waveforms((3,), 16384), {end: Converter(bits)}
    ends = {
        key: Weights((0,), (0,), 0, converter.get(key, Converter()), waveforms, np.array([[0.1]]))
        for key in ("dac", "adc")
    }
    looped = np.tile(transmit_words(PLAN, ends["dac"]), (1, 2, 1))
    stream = receive_streams(PLAN, ends["adc"], looped[:, : PLAN.capture_samples(16384)], 16384)
    received = stream[0, :16384]
    gain = np.abs(np.fft.ifft(np.fft.fft(received) * waveforms.spectra()[0].conj())).max() / 16384
    assert gain == pytest.approx(0.1 * (1 - beta), rel=0.01)
    assert 1 - gain**2 / np.mean(np.abs(received) ** 2) == pytest.approx(beta, rel=0.04)
