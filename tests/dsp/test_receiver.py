"""Acquisition, sounding and SINR, on signals made here from their definitions."""

import numpy as np
import pytest
from scipy import signal

from testbed.dsp.arrival import MAX_CFO_BINS, beacon_waveform, find_arrival, find_beacon
from testbed.dsp.chain import MARGIN
from testbed.dsp.response import Pilots
from testbed.dsp.sinr import measure_sinr
from testbed.dsp.waveform import Waveforms
from testbed.model.band import SignalBand


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def arriving(spectrum, delay, offset=0.0, ppm=0.0, count=None):
    """By SciPy's chirp z-transform, which the receiver does not use."""
    period = len(spectrum)
    n = np.arange(count or period + MARGIN)
    times = n * (1 + ppm * 1e-6) - delay
    turn = np.exp(2j * np.pi / period)
    series = signal.czt(np.fft.fftshift(spectrum), len(n), turn ** (1 + ppm * 1e-6), turn**delay)
    return series * np.exp(-1j * np.pi * times + 2j * np.pi * offset * n) / period


def measured(stream, known, ppm=0.0):
    arrival = find_arrival(stream[None].astype(np.complex64), known, 0, ppm, MAX_CFO_BINS)
    return measure_sinr(arrival, known[0], SignalBand())


@pytest.mark.parametrize("offset", [-0.3, 0.0123, 0.3])
@pytest.mark.parametrize("snr_db", [-12, 30])
def test_a_beacon_is_found_anywhere_in_reach(offset, snr_db):
    beacon, rng = beacon_waveform(5), np.random.default_rng(0)
    stream = arriving(beacon.spectra()[0], 77.3, offset, count=4160) * 10 ** (snr_db / 20)
    found = find_beacon((stream + noise(rng, 4160)).astype(np.complex64), beacon, 0.42)
    assert found.cfo == pytest.approx(offset, abs=2e-5)


@pytest.mark.parametrize("other", ["nothing", "tone", "another beacon"])
def test_nothing_else_passes_for_the_beacon(other):
    stream = noise(np.random.default_rng(1), 4160)
    stream += 30 * np.exp(0.3j * np.arange(4160)) * (other == "tone")
    if other == "another beacon":
        stream += 30 * arriving(beacon_waveform(6).spectra()[0], 3, count=4160)
    assert find_beacon(stream.astype(np.complex64), beacon_waveform(5), 0.42) is None


@pytest.mark.parametrize("common", [0, 30])
def test_noise_is_never_taken_for_a_pilot(common):
    rng, known = np.random.default_rng(2), Waveforms((1,), 1024).spectra()
    for _ in range(20):
        streams = noise(rng, 4, 1024 + MARGIN) + common * noise(rng, 1024 + MARGIN)
        assert find_arrival(streams.astype(np.complex64), known, 0, 0, 2) is None


def test_the_channel_its_slope_and_its_uncertainty():
    rng, waveforms = np.random.default_rng(3), Waveforms((1, 2, 3), 2048)
    pilots, scores = Pilots(waveforms.samples(), SignalBand()), []
    terms = np.array([[1, 0.05, 0], [0.5j, 0, 0.02], [-0.02, 0, 0]])
    sent = (waveforms.spectra() * (terms @ SignalBand().basis(np.fft.fftfreq(2048)))).sum(axis=0)
    for _ in range(60):
        stream = arriving(sent, rng.uniform(0, 2048), 1e-4, 40) + 0.3 * noise(rng, 2048 + MARGIN)
        arrival = find_arrival(stream[None].astype(np.complex64), pilots.spectra, 0, 40, 2)
        fit = pilots.fit(arrival)
        found = fit.terms[0] * np.exp(-1j * np.angle(np.vdot(terms, fit.terms[0])))
        assert not fit.gap and not fit.burst
        assert found == pytest.approx(terms, abs=0.03)
        scores.append(abs(found[2, 0] - terms[2, 0]) / fit.error[0, 2])
    assert np.mean(np.square(scores)) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("sinr_db", [-10, 0, 25])
def test_sinr_is_unbiased_and_its_interval_covers(sinr_db):
    rng, known = np.random.default_rng(4), Waveforms((9,), 4096).spectra()
    clean = arriving(known[0], 1234.4, 3.3 / 4096, -45) * 10 ** (sinr_db / 20)
    results = [measured(clean + noise(rng, len(clean)), known, -45) for _ in range(150)]
    errors = np.array([result.value_db - sinr_db for result in results])
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(150)
    assert 0.9 <= np.mean([r.interval_db[0] <= sinr_db <= r.interval_db[1] for r in results]) < 1
    assert not any(result.gap or result.burst for result in results)


def test_wandering_phase_is_tracked_and_not_counted_as_noise():
    rng, known = np.random.default_rng(5), Waveforms((9,), 16384).spectra()
    wander = np.exp(0.6j * np.sin(np.linspace(0, 9, 16384 + MARGIN)))
    stream = 10 * arriving(known[0], 5.5) * wander + noise(rng, 16384 + MARGIN)
    assert measured(stream, known).value_db == pytest.approx(20, abs=0.15)


@pytest.mark.parametrize("where", [300, 8000, 16200])
@pytest.mark.parametrize("amplitude", [0.7, 10])
def test_a_slip_is_seen_wherever_it_is(where, amplitude):
    rng, known = np.random.default_rng(6), Waveforms((9,), 16384).spectra()
    stream = np.delete(
        arriving(known[0], 5.5, count=16384 + MARGIN + 20), np.s_[where : where + 20]
    )
    assert measured(amplitude * stream + noise(rng, len(stream)), known).gap


def test_a_phase_that_outruns_the_track_is_no_slip_and_no_burst():
    rng, known = np.random.default_rng(7), Waveforms((9,), 16384).spectra()
    for _ in range(10):
        walk = np.cumsum(np.cumsum(rng.normal(0, 1e-4, 16384 + MARGIN)))
        walk -= np.linspace(0, walk[-1], len(walk))
        stream = 2 * arriving(known[0], 5.5) * np.exp(1j * walk) + noise(rng, len(walk))
        found = measured(stream, known)
        assert not found.gap and not found.excluded_share
