import json

import numpy as np
import pytest

from testbed.errors import InputError
from testbed.solver.solve import solve
from tests.solver.test_distributed_station import small_channel

QUICK = {"method": "distributed", "pilots": 100, "steps": 40}


def test_both_directions_meet_the_target_near_the_least_power():
    H = small_channel()
    found, best = solve(H, 3, 3, **QUICK), solve(H, 3, 3)
    assert (found.method, found.status, found.steps) == ("distributed", "met", 40)
    assert found.uplink_sinr_db == pytest.approx(3, abs=0.4)
    assert found.downlink_sinr_db == pytest.approx(3, abs=1e-3)
    assert 1 <= found.downlink_power.sum() / best.downlink_power.sum() < 1.05


def test_antenna_ceilings_hold_and_are_named():
    H = small_channel()
    ceiling_mw = solve(H, 3, 3).antenna_power.max() / 4
    found = solve(H, 3, 3, max_antenna_power_dbm=10 * np.log10(ceiling_mw), **QUICK)
    assert found.antenna_power.max() == pytest.approx(ceiling_mw)
    assert found.status == "missed" and "antenna" in found.binding[0]


def test_an_impossible_target_is_a_result():
    assert solve(small_channel(), 25, 2, **QUICK).status == "diverged"


def test_a_converters_own_beta_stands_for_it():
    by_bits = solve(small_channel(), 3, 2, quantizer="lloyd-max", **QUICK)
    by_beta = solve(small_channel(), 3, beta=0.1175, **QUICK)
    assert np.array_equal(by_bits.uplink_power, by_beta.uplink_power)


def test_the_largest_target_is_the_networks():
    found = solve(small_channel(), "max", 3, max_user_power_dbm=-20, **QUICK)
    best = solve(small_channel(), "max", 3, max_user_power_dbm=-20)
    assert found.status == "met" and np.array_equal(found.target_db, best.target_db)


def test_ignoring_quantisation_falls_short():
    found = solve(small_channel(), 3, 1, ignore_quantization=True, **QUICK)
    assert found.uplink_sinr_db.max() < 1.5


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"method": "distributed", "beta": 0.1}, "give bits"),
        ({"method": "distributed", "seed": -1}, "seed -1"),
        ({"method": "mrt", "pilots": 5}, "only the distributed method"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, named):
    with pytest.raises(InputError, match=named):
        solve(small_channel(), 3, **options)


def test_the_command_takes_pilots_steps_and_a_seed(cli, tmp_path):
    np.savez(tmp_path / "h.npz", H=small_channel())
    flags = ("--method", "distributed", "--pilots", 100, "--steps", 40, "--seed", 7, "--json")
    result = json.loads(cli("solve", "h.npz", *flags).stdout)
    expected = solve(small_channel(), 5, 3, seed=7, **QUICK)
    assert (result["pilots"], result["seed"], result["steps"]) == (100, 7, 40)
    assert result["uplink"]["total_power_dbm"] == pytest.approx(
        10 * np.log10(expected.uplink_power.sum())
    )
