"""The faultless radio against the link budget."""

import numpy as np
import pytest

from tests.sim.helpers import RATE, Bare, decibels, line


def test_a_tone_arrives_as_the_link_budget_says():
    bare = Bare()
    bare.send("a1", amplitude=0.5, gain_db=-20)
    expected_db = 7.5 - 6.02 - 20 + decibels(bare.path("a1", "a")[:, 0]) + 40
    assert decibels(line(bare.hear("a", 40), 512)) == pytest.approx(expected_db, abs=0.05)


def test_noise_is_thermal_plus_the_noise_figure():
    power_db = 10 * np.log10(np.mean(np.abs(Bare().hear("a", 71, 2**16)) ** 2, axis=1))
    assert power_db == pytest.approx(-174 + 10 * np.log10(RATE) + 3 + 71, abs=0.08)


def test_samples_are_12_bit_and_clip():
    bare = Bare()
    bare.send("a1", gain_db=0)
    words = np.round(bare.hear("a", 71).real * 2048)
    assert (words.min(), words.max()) == (-2048, 2047)


def test_gains_move_in_their_real_steps():
    bare = Bare()
    bare.send("a1", gain_db=-10.2)
    bare.hear("a1", 30.9)
    settings = bare.radios["a1"].settings
    assert (settings.tx_gain_db, settings.rx_gain_db) == ((-10.25,), (31.0,))


def test_every_capture_has_its_own_start_and_phase():
    bare = Bare()
    bare.send("a1", cycles=[0, 1], amplitude=0.4)
    heard = np.array([bare.hear("a")[0] for _ in range(24)])
    phase, start = line(heard, 0), line(heard, 1) / line(heard, 0)
    for values in (phase, start):
        assert abs(np.mean(values / np.abs(values))) < 0.5


def test_a_seed_repeats_and_another_differs():
    first, again, other = (Bare(seed=seed).hear("a", 71) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
