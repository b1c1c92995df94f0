"""The gate, on captures made here: what it leaves out, and that what is left is not biased."""

import numpy as np
import pytest

from testbed.analysis.estimators import (
    KnownSignal,
    NoiseEstimator,
    PilotEstimator,
    PilotSource,
    SinrEstimator,
)
from testbed.dsp.bursts import outside
from testbed.dsp.chain import SignalPlan, Weights, receive, transmit_words
from testbed.dsp.converters import Converter
from testbed.dsp.waveform import AddedNoise, Waveforms
from testbed.model.arrays import from_words, to_words

PLAN, PERIOD = SignalPlan(2.44e9, 1e6, 4), 8192
SAMPLES = PLAN.capture_samples(PERIOD)
NOISE = 1e-4  # in the signal's band
SOURCE = KnownSignal("a", (5,), 0.0, 0.0)
SENT = Weights((0.0,), (0.0,), waveforms=Waveforms((5,), PERIOD), precoders=np.array([[0.1 + 0j]]))
LOOP = 10 * from_words(transmit_words(PLAN, SENT), 12)[0]


def gaussian(rng, count, power):
    return rng.normal(0, np.sqrt(power / 2), (count, 2)).view(complex)[:, 0]


def captured(rng, snr_db, burst_db=None, narrow=False, spans=((0.1, 0.25), (0.6, 0.7)), **weights):
    samples = gaussian(rng, SAMPLES, 4 * NOISE)
    if snr_db is not None:
        start = 4 * rng.integers(PERIOD)
        samples += np.sqrt(NOISE * 10 ** (snr_db / 10)) * np.resize(np.roll(LOOP, start), SAMPLES)
    if burst_db is not None:
        burst = gaussian(rng, SAMPLES, 4 * NOISE * 10 ** (burst_db / 10))
        if narrow:  # as Bluetooth is, in the signal's band alone
            burst = np.fft.ifft(np.fft.fft(burst) * (abs(np.fft.fftfreq(SAMPLES) - 0.25) < 0.12))
        for first, last in np.multiply(spans, SAMPLES).astype(int):
            samples[first:last] += burst[first:last]
    return receive(PLAN, Weights((0.0,), (0.0,), **weights), to_words(samples[None], 12), PERIOD)


def estimated(estimator, received):
    return estimator.estimate(received.streams, outside(received.bursts, received.streams.shape[1]))


def sinr_of(received):
    return estimated(SinrEstimator((SOURCE,)), received)[0].sinr


@pytest.mark.parametrize("snr_db", [None, 5, 25])
def test_steady_noise_is_never_gated(snr_db):
    rng = np.random.default_rng(0)
    assert not any(captured(rng, snr_db, known_floor=NOISE).bursts for _ in range(30))


@pytest.mark.parametrize(
    ("snr_db", "burst_db", "narrow"),
    [(5, 0, False), (5, 20, False), (5, 45, False), (25, 45, False), (5, 20, True), (20, 6, True)],
)
def test_what_is_left_gives_the_sinr_between_the_bursts(snr_db, burst_db, narrow):
    rng = np.random.default_rng(1)
    found = [sinr_of(captured(rng, snr_db, burst_db, narrow)) for _ in range(40)]
    errors_db = np.array([each.value_db for each in found]) - snr_db
    assert abs(errors_db.mean()) < 0.03
    assert np.mean([low <= snr_db <= high for low, high in (f.interval_db for f in found)]) > 0.85
    assert np.mean([each.excluded_share for each in found]) == pytest.approx(0.29, abs=0.04)
    if burst_db < 30:  # or the radio's own ADC clips them
        ungated_db = snr_db - 10 * np.log10(1 + 0.257 * 10 ** (burst_db / 10))
        assert np.mean([each.ungated_db for each in found]) == pytest.approx(ungated_db, abs=0.25)


def test_the_noise_floor_and_a_links_gain_leave_the_bursts_out():
    rng = np.random.default_rng(2)
    floor = estimated(NoiseEstimator(), captured(rng, None, 20))
    assert floor.power[0] == pytest.approx(NOISE, rel=0.04)
    assert floor.burst_power == pytest.approx(100 * NOISE, rel=0.15)
    fit = estimated(PilotEstimator((PilotSource(SOURCE, PERIOD),), ("a",)), captured(rng, 20, 45))[
        "a"
    ]
    assert abs(fit.coefficients[0, 0, 0]) == pytest.approx(np.sqrt(100 * NOISE), rel=0.005)
    assert fit.noise[0] == pytest.approx(NOISE, rel=0.05) and not fit.gap


def test_the_converters_are_loaded_for_what_lies_between_the_bursts():
    received = captured(np.random.default_rng(3), 20, 45, converter=Converter(3))
    beta = 0.03744  # from Max's table
    expected = 100 / (1 + 101 * beta / (1 - beta))
    assert sinr_of(received).value_db == pytest.approx(10 * np.log10(expected), abs=0.25)
    assert not received.clipped
    assert received.level_dbfs[0] == pytest.approx(10 * np.log10(104 * NOISE), abs=0.2)


@pytest.mark.parametrize("burst_db", [0, 45])
def test_a_frame_over_the_whole_capture_shows_against_the_known_floor(burst_db):
    rng = np.random.default_rng(4)
    assert not captured(rng, 5, burst_db, spans=[(0, 1)]).bursts
    known = captured(rng, 5, burst_db, spans=[(0, 1)], known_floor=NOISE)
    assert known.bursts == ((0, known.streams.shape[1]),)


@pytest.mark.parametrize("snr_db", [33, 40, 60])
def test_the_benchs_own_overload_is_clipping_and_no_burst(snr_db):
    received = captured(np.random.default_rng(5), snr_db, known_floor=NOISE)
    assert received.clipped and not received.bursts


def test_added_noise_is_white_gaussian_seeded_and_hides_weaker_bursts():
    added = AddedNoise(7, (1.0, 4.0)).samples(2**16)
    assert np.cov(added) == pytest.approx(np.diag([1, 4]), abs=0.05)
    assert np.mean(np.abs(added[0]) ** 4) == pytest.approx(2, rel=0.05)
    assert abs(np.vdot(added[0, 1:], added[0, :-1])) / 2**16 < 0.02
    assert np.array_equal(added, AddedNoise(7, (1.0, 4.0)).samples(2**16))
    assert not captured(np.random.default_rng(6), 5, 12, added_noise=AddedNoise(1, (0.06,))).bursts
