"""The pilot finder against captures whose truth is known."""

import numpy as np
import pytest

from tests.records.foreign.helpers import (
    PILOTS,
    find,
    noise,
    ofdm,
    place,
    qpsk,
    shaped,
    through,
    zadoff_chu,
)

GAINS = np.array([10, 5j])  # 20 and 14 dB over the noise
GAINS_DB = 20 * np.log10(np.abs(GAINS))


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.mark.parametrize("looped", [False, True])
@pytest.mark.parametrize("kind", PILOTS)
def test_every_whole_frame_of_any_waveform_is_found(rng, kind, looped):
    pilot = PILOTS[kind](rng)
    n, total = len(pilot), 3 * len(pilot) + len(pilot) // 2
    starts = [n // 4, 2 * n + n // 4 + 3]
    if looped:
        starts = list(range(n // 4 - n, total, n))
    # In a looped chirp, a large offset cannot be told from a delay.
    offset = 0.1 / n if looped and kind in ("zadoff-chu", "chirp") else -0.083
    capture = through(place(pilot, starts, total), GAINS, [0.1, -0.2], offset)
    found = find(capture + noise(rng, 2, total) + 30 - 10j, pilot)

    if looped and kind == "ten repeats":  # a loop of this has no frames, only periods
        assert found and all((one.start - starts[1]) % 16 == 0 for one in found)
    else:
        assert [one.start for one in found] == [at for at in starts if 0 <= at <= total - n]
        assert all(one.valid for one in found)
    for one in found:
        assert one.cfo_hz * n == pytest.approx(offset * n, abs=0.1 if kind == "chirp" else 0.03)
        assert one.snr_db == pytest.approx(GAINS_DB, abs=0.3 + 15 / np.sqrt(n))
        assert one.gain_db[:, 0] == pytest.approx(GAINS_DB, abs=0.1 + 4 / np.sqrt(n))


def test_channel_and_delay_match_the_truth_on_each_antenna(rng):
    pilot = np.concatenate([np.zeros(20), 0.01 * qpsk(rng, 400), np.zeros(50)])
    gains, delays = 3000 * np.exp(2j * np.pi * rng.random(4)), [0.0, 0.4, 2.75, 40.5]
    capture = through(place(pilot, [200], 1000), gains, delays, 0.013) + noise(rng, 4, 1000)
    [one] = find(capture, pilot)
    assert one.start + one.delay_samples[:, 0] == pytest.approx(np.add(delays, 200), abs=0.1)
    truth = gains * np.exp(2j * np.pi * 0.013 * one.start)
    assert one.channel[:, 0] == pytest.approx(truth, rel=0.02)


def test_echoes_count_as_signal(rng):
    pilot, taps = qpsk(rng, 512), np.array([20, 0, 10j, 0, 0, 0, -8, 0, 0, 5])
    [one] = find(np.convolve(place(pilot, [100], 900), taps)[:900] + noise(rng, 900), pilot)
    assert one.start == 100
    assert one.snr_db[0] == pytest.approx(10 * np.log10(np.sum(np.abs(taps) ** 2)), abs=0.6)


@pytest.mark.parametrize(("n", "snr_db"), [(64, 3), (256, -5), (1024, -11), (4096, -15)])
def test_weak_frames_are_found_at_a_large_offset(rng, n, snr_db):
    pilot, measured = qpsk(rng, n), []
    for _ in range(4):
        capture = through(place(pilot, [n // 2], 2 * n), 10 ** (snr_db / 20), 0.2, 0.05)
        [one] = find(capture + noise(rng, 2 * n), pilot)
        assert (one.start, one.valid) == (n // 2, True)
        measured.append(one.snr_db[0])
    assert np.mean(measured) == pytest.approx(snr_db, abs=1)


@pytest.mark.parametrize("kind", [kind for kind in PILOTS if kind != "long"])
def test_nothing_is_found_in_noise_or_in_other_signals(rng, kind):
    pilot, total = PILOTS[kind](rng), 2500
    chirps = {"zadoff-chu": zadoff_chu(29, 139), "chirp": pilot.conj()}
    backgrounds = [
        np.zeros(total),
        np.resize(chirps.get(kind, PILOTS[kind](rng)), total),  # the wrong pilot, looped
        shaped(rng, total, 8),
        np.ones(total),
        10 * noise(rng, total) * (rng.random(total) < 0.01),
    ]
    for background in backgrounds:
        assert find(through(background, GAINS, 0.3, 0.02) + noise(rng, 2, total), pilot) == []


def test_a_shared_preamble_is_not_the_pilot(rng):
    pilot, other = qpsk(rng, 800), qpsk(rng, 800)
    other[:180] = pilot[:180]
    assert find(through(place(other, [100], 1200), GAINS) + noise(rng, 2, 1200), pilot) == []


@pytest.mark.parametrize("capture", [np.zeros(600), np.ones(600), np.ones(1)])
def test_nothing_is_found_in_a_constant(rng, capture):
    assert find(capture + 0j, qpsk(rng, 100)) == []


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_a_clean_pilot_is_found_in_itself_at_any_scale(rng, scale):
    pilot = qpsk(rng, 100)
    [one] = find(scale * pilot, pilot)
    assert (one.start, one.valid) == (0, True)
    assert one.channel[0, 0] == pytest.approx(scale, rel=1e-4)


def test_pilots_that_share_samples_and_a_radio_make_one_frame(rng):
    first, second, absent = (qpsk(rng, 800) for _ in range(3))
    second[:500] = first[:500]
    H = np.array([[30, 1j], [-3, 20j]])
    capture = sum(
        through(place(wave, [150], 1200), gains, 0.3, 0.004)
        for wave, gains in zip((first, second), H.T, strict=True)
    )
    [one] = find(capture + noise(rng, 2, 1200), first, absent, second)
    assert (one.start, one.pilots, one.valid) == (150, (0, 2), True)
    assert one.channel == pytest.approx(H * np.exp(2j * np.pi * 0.004 * 150), abs=0.35)


@pytest.mark.parametrize(("start", "offset"), [(300, -0.02), (100, 0.0105)])
def test_overlapping_pilots_from_two_radios_are_separated(rng, start, offset):
    weak, strong = qpsk(rng, 512), qpsk(rng, 512)
    capture = through(place(weak, [100], 1000), GAINS, 0.3, 0.01) + noise(rng, 2, 1000)
    capture += through(place(strong, [start], 1000), 4 * GAINS, 0.1, offset)
    one, other = find(capture, weak, strong)
    assert (one.start, one.pilots, other.start, other.pilots) == (100, (0,), start, (1,))
    assert (one.cfo_hz, other.cfo_hz) == pytest.approx((0.01, offset), abs=3e-5)
    assert one.snr_db == pytest.approx(GAINS_DB, abs=1)
    assert other.snr_db == pytest.approx(GAINS_DB + 12, abs=1)


@pytest.mark.parametrize("kind", ["cyclic shifts", "in turn"])
def test_pilots_made_from_one_sequence_are_kept_apart(rng, kind):
    base = zadoff_chu(25, 139) if kind == "cyclic shifts" else np.r_[qpsk(rng, 200), np.zeros(200)]
    pilots = base, np.roll(base, 40 if kind == "cyclic shifts" else 200)
    H = np.array([[10, 3], [5, 20]])
    capture = sum(through(place(p, [250], 1000), h) for p, h in zip(pilots, H.T, strict=True))
    [one] = find(capture + noise(rng, 2, 1000), *pilots)
    assert one.start == 250
    assert np.abs(one.channel) == pytest.approx(H, abs=0.4)


def test_distortion_that_repeats_is_not_noise(rng):
    pilot = ofdm(rng, 512)
    sent = pilot - 0.04 * pilot * np.abs(pilot) ** 2
    found = find(through(np.tile(sent, 3), 100, 0, 0.01) + noise(rng, 1536), pilot)
    distortion = sent - pilot * np.vdot(pilot, sent) / 512
    for one in found:
        assert one.snr_db[0] == pytest.approx(one.gain_db[0, 0], abs=1)
        error_db = 10 * np.log10(1 + np.mean(np.abs(100 * distortion) ** 2))
        assert one.sinad_db[0] == pytest.approx(one.gain_db[0, 0] - error_db, abs=0.7)
    assert len(found) == 3


def test_a_drifting_clock_is_followed_and_is_no_slip(rng):
    n = 8192
    pilot = ofdm(rng, n)
    spectrum = np.fft.fft(pilot)
    fine = 32 * np.fft.ifft(np.r_[spectrum[: n // 2], np.zeros(31 * n), spectrum[n // 2 :]])
    times = (np.arange(n + 1000) - 500) * (1 + 150e-6)
    sent = np.interp(32 * times % len(fine), np.arange(len(fine)), fine)
    [one] = find(through(sent, 18, 0, 0.02) + noise(rng, len(sent)), pilot)
    assert one.valid
    assert one.snr_db[0] == pytest.approx(20 * np.log10(18), abs=0.3)


def test_frames_across_the_joins_between_pieces_are_found_once(rng):
    pilot, total = qpsk(rng, 200), 10_000  # with 32 antennas, five pieces
    starts = list(range(30, total - 200, 200))
    capture = through(place(pilot, starts, total), np.full(32, 3), 0, 0.01)
    found = find(capture + noise(rng, 32, total), pilot)
    assert [one.start for one in found if one.valid] == starts == [one.start for one in found]


def test_the_search_keeps_within_the_offset_it_is_given(rng):
    pilot = qpsk(rng, 256)
    capture = through(place(pilot, [100], 600), 10, 0, 0.05) + noise(rng, 600)
    assert [one.start for one in find(capture, pilot, max_cfo_hz=0.06)] == [100]
    assert find(capture, pilot, max_cfo_hz=0.01) == find(capture, pilot, max_cfo_hz=0) == []
