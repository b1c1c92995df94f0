"""A slice of benchmarks/accuracy.py, and proof that the measurement can fail."""

from dataclasses import replace

import numpy as np
import pytest

import testbed
from tests.trials import edited, errors_db, measure_accuracy, users_of
from tests.truth import Truth


@pytest.mark.parametrize(
    ("name", "bits", "target_db", "seed"),
    [("lab", 2, 0, 1), ("pluto", 3, 5, 2), ("lab", None, 10, 3)],
)
def test_open_loop_on_faultless_radios(name, bits, target_db, seed):
    found = measure_accuracy(name, bits, target_db, seed, impairments="none")
    assert np.abs(found.open_loop_db).max() < 0.5
    assert np.abs(found.excess_power_db).max() < 0.5


def test_closed_loop_on_typical_radios():
    points = [("pluto", 1, -3, 4), ("pluto", 2, 0, 5), ("pluto", 3, 5, 6), ("lab", 4, 10, 7)]
    runs = [measure_accuracy(*point, rounds=3) for point in points]
    for found in runs:
        assert np.abs(found.open_loop_db).max() < 0.5
        assert np.abs(found.last_round_db).max() < 0.25
    assert abs(np.median([found.excess_power_db for found in runs])) < 0.5
    assert np.concatenate([found.covered.ravel() for found in runs]).mean() >= 0.85


def test_a_solver_that_ignores_two_bit_converters_falls_short():
    result = testbed.run("lab", bits=2, target_db=5, ignore_quantization=True, record=False)
    assert errors_db(result).max() < -1
    assert users_of(result, "measured_db") == pytest.approx(
        users_of(result, "predicted_db"), abs=0.25
    )
    assert all(user["cause"].startswith("quantisation:") for user in result["uplink"]["users"])


def test_wrong_weights_fall_short():
    with testbed.Session("lab", record=False) as session:
        right = session.solve()
        swapped = {key: getattr(right, key)[..., ::-1] for key in ("combiners", "precoders")}
        session.push(replace(right, **swapped))
        record = session.measure()
    assert np.nanmax(errors_db(record)) < -3
    assert not users_of(record, "met").any()


def test_the_sounded_channel_is_the_true_one_within_its_uncertainty(tmp_path):
    result = testbed.run("lab", bits=2, target_db=0, seed=8, out=tmp_path)
    run = testbed.open_run(tmp_path)
    for direction, key in (("uplink", "H"), ("downlink", "H_downlink")):
        weights = run.weights(result["rounds"][0]["steps"][direction]["measurement"])
        true, found = Truth(run.bench).channel(weights, direction), run.arrays()[key]
        found = found * np.exp(1j * np.angle(np.sum(true * found.conj(), axis=1, keepdims=True)))
        # The noise floor that whitens the channel has its own error, of 0.3 %.
        allowed = 4 * np.hypot(run.arrays()[f"{key}_uncertainty"], 0.003 * np.abs(true))
        assert np.all(np.abs(found - true) < allowed)


@pytest.mark.parametrize(
    ("file", "total_dbm"), [("techtile_2cells", -28.456), ("renew_1cell", -25.162)]
)
def test_measured_channels(reference_data, file, total_dbm):
    channel = reference_data / "channels" / f"{file}.npz"
    result = testbed.run(
        "lab", channel=channel, impairments="none", bits=3, target_db=5, record=False
    )
    assert np.abs(errors_db(result)).max() < 0.5
    for direction in ("uplink", "downlink"):
        assert result[direction]["total_power_dbm"] == pytest.approx(total_dbm, abs=0.3)


def test_fifty_ppm_at_six_gigahertz():
    boards = {"board": "pluto-2r2t"}
    rf = {"carrier_hz": 5.8e9, "max_power_dbm": -8}
    bench = edited("pluto", {"crystal_ppm": 30}, boards, user=boards, rf=rf, experiment={"seed": 0})
    result = testbed.run(bench, record=False)
    offsets = result["offsets_ppm"]
    assert max(offsets.values()) - min(offsets.values()) > 45
    assert np.abs(errors_db(result)).max() < 0.5


def test_lloyd_max_bits_per_station_and_targets_per_user():
    targets = [0, 6]
    result = testbed.run(
        "pluto",
        bits=[2, 4],
        quantizer="lloyd-max",
        target_db=targets,
        sounding="full",
        record=False,
    )
    assert result["beta"] == pytest.approx([0.11748, 0.009501], rel=1e-3)
    assert users_of(result, "measured_db") == pytest.approx(np.array([targets] * 2), abs=0.3)
