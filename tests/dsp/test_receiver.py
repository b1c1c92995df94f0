"""Acquisition, sounding and SINR, on signals made here from their definitions."""

import numpy as np
import pytest
from scipy import signal

from testbed.dsp.arrival import MAX_CFO_BINS, find_arrival
from testbed.dsp.beacon import beacon_waveform, find_beacons
from testbed.dsp.chain import MARGIN
from testbed.dsp.pilots import Pilots
from testbed.dsp.response import fit_responses
from testbed.dsp.sinr import measure_sinr
from testbed.dsp.waveform import Waveforms
from testbed.model.band import SignalBand


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def arriving(spectrum, delay, offset=0.0, ppm=0.0, count=None):
    """Delay and resample a waveform by SciPy's chirp z-transform, which no receiver uses."""
    period = len(spectrum)
    n = np.arange(count or period + MARGIN)
    times = n * (1 + ppm * 1e-6) - delay
    turn = np.exp(2j * np.pi / period)
    series = signal.czt(np.fft.fftshift(spectrum), len(n), turn ** (1 + ppm * 1e-6), turn**delay)
    return series * np.exp(-1j * np.pi * times + 2j * np.pi * offset * n) / period


def fitted(streams, senders, floor=None):
    clear, required = np.ones(streams.shape[1], bool), list(senders)[:1]
    return fit_responses(streams.astype(np.complex64), clear, senders, required, floor)


def measured(stream, known, ppm=0.0):
    arrival = find_arrival(stream[None].astype(np.complex64), known, 0, ppm, MAX_CFO_BINS)
    return measure_sinr(arrival, known[0], SignalBand())


@pytest.mark.parametrize("offset", [-0.3, 0.0123, 0.3])
@pytest.mark.parametrize("snr_db", [-12, 30])
def test_a_beacon_is_found_anywhere_in_reach(offset, snr_db):
    beacon, rng = beacon_waveform(5), np.random.default_rng(0)
    stream = arriving(beacon.spectra()[0], 77.3, offset, count=4160) * 10 ** (snr_db / 20)
    (found,) = find_beacons((stream + noise(rng, 4160)).astype(np.complex64), [beacon], 0.42)
    assert found.cfo == pytest.approx(offset, abs=2e-5)


@pytest.mark.parametrize("other", ["nothing", "tone", "another beacon"])
def test_nothing_else_passes_for_the_beacon(other):
    stream = noise(np.random.default_rng(1), 4160)
    if other == "tone":
        stream += 30 * np.exp(0.3j * np.arange(4160))
    elif other == "another beacon":
        stream += 30 * arriving(beacon_waveform(6).spectra()[0], 3, count=4160)
    assert find_beacons(stream.astype(np.complex64), [beacon_waveform(5)], 0.42) == [None]


@pytest.mark.parametrize("common", [0, 30])
def test_noise_is_never_taken_for_a_pilot(common):
    rng, known = np.random.default_rng(2), Waveforms((1,), 1024).spectra()
    for _ in range(20):
        streams = noise(rng, 4, 1024 + MARGIN) + common * noise(rng, 1024 + MARGIN)
        assert find_arrival(streams.astype(np.complex64), known, 0, 0, 2) is None
        assert not fitted(streams, {"a": Pilots(np.fft.ifft(known), SignalBand())})


def test_the_channel_its_slope_and_its_uncertainty():
    rng, waveforms = np.random.default_rng(3), Waveforms((1, 2, 3), 2048)
    pilots, scores = Pilots(waveforms.samples(), SignalBand(), clock_ppm=40), []
    truth = np.array([[1, 0.05, 0], [0.5j, 0, 0.02], [-0.02, 0, 0]])
    x = np.fft.fftfreq(2048) / 0.48  # ±1 at the signal's edges
    legendre = np.array([np.ones_like(x), np.sqrt(3) * x, np.sqrt(5) * (3 * x**2 - 1) / 2])
    sent = (waveforms.spectra() * (truth @ legendre)).sum(axis=0)
    for _ in range(60):
        stream = arriving(sent, rng.uniform(0, 2048), 1e-4, 40) + 0.3 * noise(rng, 2048 + MARGIN)
        fit = fitted(stream[None], {"a": pilots})["a"]
        found = fit.coefficients[0] * np.exp(-1j * np.angle(np.vdot(truth, fit.coefficients[0])))
        assert not fit.gap and not fit.burst
        assert found == pytest.approx(truth, abs=0.03)
        scores.append(abs(found[2, 0] - truth[2, 0]) / fit.error[0, 2])
    assert np.mean(np.square(scores)) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize(("streams", "antennas"), [(4, 1), (1, 4), (12, 1)])
@pytest.mark.parametrize("seed", range(3))
def test_senders_50_db_apart_are_each_fitted_as_well_as_alone(seed, streams, antennas):
    rng, period, band = np.random.default_rng(seed), 4096, SignalBand()
    received, senders, truth = noise(rng, streams, period + MARGIN), {}, {}
    for index, level_db in enumerate([20, 40, 38, 5, -10, None]):
        waveforms = Waveforms(tuple(range(10 * index, 10 * index + antennas)), period)
        ppm, known_cfo = rng.uniform(-50, 50), rng.uniform(-0.5, 0.5) / period
        senders[index] = Pilots(waveforms.samples(), band, known_cfo, ppm)
        if level_db is not None:
            gains = np.exp(2j * np.pi * rng.uniform(size=(streams, antennas))) * 10 ** (
                level_db / 20
            )
            delay, cfo = rng.uniform(0, period), rng.uniform(-1.5, 1.5) / period
            received += [
                arriving(row, delay, known_cfo + cfo, ppm) for row in gains @ waveforms.spectra()
            ]
            truth[index] = gains, cfo
    fits = fitted(received, senders, floor=np.ones(streams))
    assert fits.keys() == truth.keys()
    scores = []
    for index, (gains, cfo) in truth.items():
        fit, found = fits[index], fits[index].coefficients[..., 0]
        found = found * np.exp(-1j * np.angle(np.vdot(gains, found)))
        assert not fit.gap and not fit.burst and not fit.excluded_share
        assert fit.noise == pytest.approx(1, rel=0.08)
        assert fit.error == pytest.approx(period**-0.5, rel=0.06)
        assert fit.cfo == pytest.approx(cfo, abs=0.05 / period)
        scores.append(np.abs((found - gains) / fit.error) ** 2)
    assert 0.4 < np.mean(scores) < 1.6


@pytest.mark.parametrize("period", [2048, 8192])
@pytest.mark.parametrize("seed", range(3))
def test_wideband_responses_with_echoes_are_fitted_down_to_the_noise(seed, period):
    rng, band = np.random.default_rng(seed), SignalBand(64, compact=True, terms=48)
    received, senders, truth = noise(rng, period + MARGIN), {}, {}
    for name in (1, 2):
        waveforms = Waveforms((name, name + 10), period, band.occupancy)
        ppm, cfo = rng.uniform(-50, 50), rng.uniform(-0.5, 0.5) / period
        senders[name], taps = (
            Pilots(waveforms.samples(), band, cfo, ppm),
            noise(rng, 2, 3) * [20, 9, 4],
        )
        on_bins, truth[name] = (
            taps @ np.exp(-2j * np.pi * np.outer([0, 0.7, 2.1], frequency))
            for frequency in (np.fft.fftfreq(period), band.frequencies)
        )
        sent = (waveforms.spectra() * on_bins).sum(axis=0)
        received += arriving(sent, rng.uniform(0, period), cfo, ppm)
    for name, fit in fitted(received[None], senders).items():
        errors = np.abs(fit.coefficients[0] @ band.basis(band.frequencies)) - np.abs(
            truth.pop(name)
        )
        assert fit.noise[0] == pytest.approx(1, abs=0.2)
        assert np.mean(errors[:, 1:-1] ** 2) < 48 / period  # the outermost two are less sure
    assert not truth


def test_a_cell_whose_carrier_has_drifted_is_found_by_the_power_that_is_left():
    rng, waveforms = np.random.default_rng(5), {n: Waveforms((n,), 8192) for n in (1, 2)}
    senders = {n: Pilots(each.samples(), SignalBand()) for n, each in waveforms.items()}
    stream = noise(rng, 8192 + MARGIN) + 10 * arriving(waveforms[1].spectra()[0], 100.5)
    stream += arriving(waveforms[2].spectra()[0], 3000.2, 41.3 / 8192)
    assert fitted(stream[None], senders).keys() == {1}
    drifted = fitted(stream[None], senders, floor=np.ones(1))[2]
    assert (drifted.signal[0], drifted.cfo * 8192) == pytest.approx((1, 41.3), abs=0.06)


@pytest.mark.parametrize("apart", [0, 3 / 256, 0.0371])
def test_a_weak_beacon_is_found_under_a_strong_one_even_on_its_comb(apart):
    beacons, rng = [beacon_waveform(seed) for seed in (5, 6, 7)], np.random.default_rng(0)
    stream = noise(rng, 4160) + 10 * arriving(beacons[0].spectra()[0], 77.3, 0.1, count=4160)
    stream += 0.7 * arriving(beacons[1].spectra()[0], 5.5, 0.1 + apart, count=4160)
    strong, weak, absent = find_beacons(stream.astype(np.complex64), beacons, 0.42)
    assert (strong.cfo, weak.cfo) == pytest.approx((0.1, 0.1 + apart), abs=2e-5)
    assert absent is None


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
