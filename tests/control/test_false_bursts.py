"""In a room with no bursts none is reported, whatever the bench itself sends."""

import pytest

import testbed
from tests.trials import DIRECTIONS, users_of


@pytest.mark.parametrize("seed", [0, 1])
def test_a_converter_calibration_finds_no_bursts(seed, cli, tmp_path):
    options = "--only", "converters", "--impairments", "none", "--seed", seed
    printed = cli("calibrate", "pluto", *options, "--out", tmp_path).stdout
    result = testbed.open_run(tmp_path).result
    assert "burst" not in printed and not result.get("excluded_share")


@pytest.mark.parametrize(
    "settings",
    [
        {"seed": 1, "subcarriers": 256, "bandwidth_hz": 10e6, "target_db": 16, "bits": "inf"},
        {"seed": 2, "subcarriers": 128, "bandwidth_hz": 10e6, "target_db": 25, "bits": "inf"},
        {"seed": 0, "target_db": -2, "bits": 1},
    ],
)
def test_frames_of_data_are_no_bursts(settings):
    result = testbed.run("link", modulation="qpsk", record=False, **settings)
    assert not any(result[direction]["excluded_share"] for direction in DIRECTIONS)
    assert not users_of(result, "bits_excluded").any()
