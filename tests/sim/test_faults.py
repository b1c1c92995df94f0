"""Each fault alone, against its closed form."""

import numpy as np
import pytest

from tests.sim.helpers import CARRIER, LOOP, RATE, Bare, decibels, frequency_hz, line
from tests.trials import pause


def test_one_crystal_moves_both_the_carrier_and_the_clock():
    bare = Bare(crystal_ppm=25)
    sent, heard = (bare.air.radios[name].front_end.crystal.mean for name in ("a1", "a"))
    assert 1e-6 < abs(sent - heard) <= 50e-6
    bare.send("a1", cycles=[-1024, 1024], amplitude=0.4)
    row = bare.hear("a", count=2**16)[0]
    for tone_hz in (-1e6, 1e6):
        expected_hz = (CARRIER + tone_hz) * (1 + sent) / (1 + heard) - CARRIER
        assert frequency_hz(row, tone_hz) == pytest.approx(expected_hz, abs=0.1)


def test_crystals_drift_no_faster_than_stated():
    bare = Bare(crystal_drift_ppm_per_s=0.5)
    crystals = [bare.air.radios[name].front_end.crystal for name in ("a1", "a")]
    assert max(abs(crystals[0].error(t + 1) - crystals[0].error(t)) for t in range(600)) == (
        pytest.approx(0.5e-6, rel=1e-3)
    )
    bare.send("a1")
    row = bare.hear("a", count=2**18)[0]
    early_hz, late_hz = (frequency_hz(half, 5e5, 3e5) for half in np.split(row, 2))
    slope = np.diff([crystals[0].error(t) - crystals[1].error(t) for t in (0, 0.08)])[0] / 0.08
    assert late_hz - early_hz == pytest.approx(CARRIER * slope * 2**17 / RATE, rel=0.02)


def test_phase_noise_adds_in_power_over_the_two_radios():
    bare = Bare(phase_noise_deg=2)
    bare.send("a1", cycles=0, gain_db=-5)
    row = bare.hear("a", 35, 2**16)[0]
    assert np.degrees(np.angle(row / row.mean()).std()) == pytest.approx(2 * np.sqrt(2), rel=0.04)


def chain_ratio(bare, gain_db=40):
    """The second receive chain over the first, with the air taken out."""
    heard = line(bare.hear("a", gain_db), 512) / bare.path("a1", "a")[:, 0]
    return heard[1:] / heard[0]


def test_each_chain_has_its_own_gain_and_phase():
    ratios = []
    for seed in range(30):
        bare = Bare(seed=seed, chain_gain_db=1, chain_phase=True)
        bare.send("a1")
        ratios.append(chain_ratio(bare)[0])
    assert np.abs(decibels(ratios)).max() <= 2.01
    assert decibels(ratios).std() == pytest.approx(np.sqrt(2 / 3), rel=0.3)
    assert abs(np.mean(np.exp(1j * np.angle(ratios)))) < 0.4


@pytest.mark.parametrize(("gain_db", "step_deg"), [(25, 2.7), (32, -3.5), (41, 0), (50, -15)])
def test_receive_phase_steps_with_gain(gain_db, step_deg):
    bare = Bare(rx_phase_steps=True)
    bare.send("a1")
    turned = chain_ratio(bare, [40, gain_db]) / chain_ratio(bare, [40, gain_db - 1])
    assert np.degrees(np.angle(turned[0])) == pytest.approx(step_deg, rel=0.31, abs=0.1)


def test_transmit_phase_moves_in_proportion_to_attenuation():
    bare = Bare(tx_phase_deg_per_db=1)
    tone = np.zeros((2, LOOP, 2), np.int16)
    tone[1] = np.round(
        1000 * np.stack([f(np.pi * np.arange(LOOP) / 2) for f in (np.cos, np.sin)], 1)
    )
    tone[0] = np.round(tone[1] * [0.5, -0.5]) + np.array([500, 0])
    angles = []
    for gain_db in (0, -10, -20):
        bare.radios["a"].transmit(tone, [-10, gain_db])
        row = bare.hear("a1", 35)[0]
        # This product of three tones is free of the capture's unknown start and phase.
        angles.append(np.angle(line(row, 1024) * line(row, -1024) / line(row, 0) ** 2))
    first, second = np.degrees(np.diff(np.unwrap(angles)))
    assert 0.5 < abs(first) <= 10
    assert second == pytest.approx(first, abs=0.2)


def test_the_noise_figure_rises_as_gain_falls():
    bare = Bare(noise_figure_rise=True)
    high, low = (np.mean(np.abs(bare.hear("a", gain, 2**16)) ** 2) for gain in (71, 51))
    assert 10 * np.log10(low / high) + 20 == pytest.approx(10 * np.log10(1.297), abs=0.1)


def test_retuning_scrambles_the_chips_but_not_one_chips_channels():
    bare, ratios = Bare("lab", phase_scramble=True), []
    for _ in range(12):
        for carrier_hz in (2.41e9, CARRIER):
            bare.radios["a"].configure(carrier_hz, RATE, RATE)
        bare.send("a1")
        ratios.append(chain_ratio(bare))
    assert np.abs(np.mean(ratios, axis=0)) == pytest.approx([1, 0, 0], abs=0.55)
    assert np.abs(np.angle(ratios)[:, 0]).max() < 0.01


def test_the_dc_offset():
    assert decibels(Bare(dc_offset=True).hear("a", 60).mean(axis=1)) == pytest.approx(-50, abs=0.3)


@pytest.mark.parametrize(("gain_db", "leak_dbc"), [(0, -49.4), (-40, -32)])
def test_lo_leakage_matches_the_data_sheet(gain_db, leak_dbc):
    bare = Bare(lo_leakage=True)
    for name in ("a", "b", "b1"):
        board = bare.air.radios[name]
        board.tune([type(chip)(**{**vars(chip), "tx_lo_on": False}) for chip in board.state.chips])
    bare.send("a1", amplitude=1, gain_db=gain_db)
    heard = bare.hear("a", 28 - gain_db, 2**18)[0]
    assert decibels(line(heard, 0) / line(heard, 512)) == pytest.approx(leak_dbc, abs=0.7)


def test_iq_imbalance_leaves_an_image():
    bare = Bare(iq_imbalance=True)
    bare.send("a1", gain_db=-5)
    one_side = abs(0.002 + 1j * np.radians(0.2)) / 2
    heard = np.array([bare.hear("a", 35)[0] for _ in range(40)])
    # The two ends' images meet at a random phase, so their powers add.
    power = np.mean(np.abs(line(heard, -512) / line(heard, 512)) ** 2)
    assert power == pytest.approx(2 * one_side**2, rel=0.3)


@pytest.mark.parametrize("amplitude", [0.2, 0.6, 0.875, 1.0])
def test_compression_follows_rapps_curve(amplitude):
    heard = []
    for compression in (True, False):
        bare = Bare(compression=compression)
        bare.send("a1", amplitude=amplitude)
        heard.append(abs(line(bare.hear("a"), 512)[0]))
    assert heard[0] / heard[1] == pytest.approx((1 + amplitude**4) ** -0.25, abs=2e-3)


def test_multipath_has_the_stated_delay_spread():
    change, power = 0, 0
    for seed in range(60):
        bare = Bare("lab", seed, delay_spread_ns=30)
        bare.send("a1", cycles=[512, 1536], amplitude=0.4)
        heard = bare.hear("a", count=LOOP)
        # Magnitudes, since the capture's start turns the two tones against each other.
        change += np.sum((np.abs(line(heard, 512)) - np.abs(line(heard, 1536))) ** 2)
        power += np.sum(np.abs(line(heard, 512)) ** 2)
    assert change / power == pytest.approx((2 * np.pi * 30e-9 * 1e6) ** 2 / 2, rel=0.25)


def test_a_moving_channel_decorrelates_as_a_cosine():
    paths = [Bare("lab", seed, doppler_hz=2).air.paths["a", "b"] for seed in range(20)]
    now, later = (np.array([path.at(t) for path in paths]).ravel() for t in (0, 1 / 12))
    assert np.vdot(now, later).real / np.vdot(now, now).real == pytest.approx(0.5, abs=0.12)
    bare = Bare(doppler_hz=5)
    bare.send("a1")
    levels_db = [decibels(line(bare.hear("a"), 512)[0]) for _ in range(12)]
    assert np.ptp(levels_db) > 1


def test_the_interferer_has_its_level_and_duty():
    bare = Bare(interferer_db=10, interferer_duty=0.25)
    blocks = np.mean(np.abs(bare.hear("a1", 71, 2**21)[0]).reshape(-1, 512) ** 2, axis=1)
    loud = blocks > 6 * blocks.min()
    assert loud.mean() == pytest.approx(0.25, abs=0.07)
    assert np.median(blocks[loud]) / np.median(blocks[~loud]) == pytest.approx(11, rel=0.05)


def over_the_noise(bare, name="a1", count=2**22):
    """The power of each 32 µs, against that of the quiet ones."""
    blocks = np.mean(np.abs(bare.hear(name, 50, count)[0]).reshape(-1, 128) ** 2, axis=1)
    return blocks / np.median(blocks)


def test_wifi_beacons_have_their_level_interval_and_length():
    blocks = over_the_noise(Bare(wifi_beacon_db=20))
    edges = np.flatnonzero(np.diff(blocks > 10))[int(blocks[0] > 10) :] * 32e-6
    assert np.diff(edges[::2]) == pytest.approx(102.4e-3, abs=1e-4)
    assert edges[1] - edges[0] == pytest.approx(1.5e-3, abs=0.5e-3 + 32e-6)
    assert np.median(blocks[blocks > 10]) == pytest.approx(101, rel=0.1)


def test_wifi_traffic_has_its_duty_and_keeps_to_its_channels():
    bare = Bare(wifi_traffic_db=20, wifi_traffic_duty=0.3)
    assert np.mean(over_the_noise(bare) > 10) == pytest.approx(0.3, abs=0.04)
    bare.radios["a1"].configure(2.4495e9, RATE, RATE)  # between channels 6 and 11
    assert over_the_noise(bare, count=2**19).max() < 2


def test_a_spur_has_its_level_and_lies_in_the_signals_band():
    row = Bare(spur_db=15).hear("a1", 71, 2**16)[0]
    spectrum = np.abs(np.fft.fft(row * np.hanning(len(row)))) ** 2
    peak = spectrum.argmax()
    assert 0.5e6 < peak * RATE / len(row) < 1.5e6
    tone = spectrum[peak - 4 : peak + 5].sum()
    assert 10 * np.log10(tone / ((spectrum.sum() - tone) / 4)) == pytest.approx(15, abs=0.2)


def test_the_frequency_wanders_as_a_random_walk():
    bare, found_hz = Bare(frequency_wander_hz=200), []
    bare.send("a1")
    for _ in range(150):
        pause(bare.air, 0.25)
        found_hz.append(frequency_hz(bare.hear("a")[0], 500e3))
    # Two radios walk, for a quarter of a second.
    assert np.diff(found_hz).std() == pytest.approx(200 * np.sqrt(2 * 0.26), rel=0.2)


def test_a_moving_path_swings_the_level_by_its_own_size():
    bare, levels = Bare(moving_path_db=-20, moving_path_hz=1), []
    bare.send("a1")
    for _ in range(60):
        pause(bare.air, 0.01)
        levels.append(abs(line(bare.hear("b1", 50, LOOP)[0], 512)))
    assert np.ptp(levels) / 2 / np.mean(levels) == pytest.approx(0.1, rel=0.1)


def test_transfers_take_the_time_of_their_bytes():
    def elapsed_s(transfer_time):
        bare = Bare(transfer_time=transfer_time)
        bare.hear("a1", count=2**18)
        bare.radios["a"].transmit(np.ones((2, 2**20, 2), np.int16), [-80, -80])
        bare.hear("a1")
        return bare.air._cursors["a1"].time_s

    # The upload outlasts the other radio's download, which goes on beside it.
    assert elapsed_s(True) - elapsed_s(False) == pytest.approx(
        2**23 / 25e6 - 2**18 / RATE, abs=0.02
    )


def test_dropped_samples_break_a_tones_phase_that_often():
    bare = Bare(drop_probability=0.4)
    bare.send("a1", cycles=333, gain_db=-5)
    rows = np.array([bare.hear("a", 35, LOOP)[0] for _ in range(100)])
    jumps = np.abs(np.angle(rows[:, 1:] / rows[:, :-1]) - 2 * np.pi * 333 / LOOP) > 0.1
    assert jumps.sum(axis=1).max() == 1
    assert jumps.sum() == pytest.approx(40, abs=13)
