"""A 4-antenna station of three users beside a 2-antenna station of one."""

from dataclasses import replace

import numpy as np
import pytest

import testbed
from testbed.bench.load import bench_tables, build_bench
from testbed.bench.override import override, reshape
from testbed.calibration.calibrate import calibrate
from testbed.control.preparation import GivenChannel, prepare_bench
from testbed.model.network import Topology
from tests.trials import DIRECTIONS, edited, errors_db, users_of
from tests.truth import Truth


def unequal(**tables):
    experiment = {"bits": 3, "target_db": 0} | tables.pop("experiment", {})
    content = bench_tables(edited("lab", experiment=experiment, **tables))
    big, small = content["cells"]
    big["users"].append({"name": "a3", "board": "pluto", "position_m": [-2.0, 0.4]})
    small["station"]["board"], small["users"] = "pluto-2r2t", small["users"][:1]
    return build_bench(content, "unequal")


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return testbed.run(unequal(), out=tmp_path_factory.mktemp("unequal"))


@pytest.mark.parametrize("direction", DIRECTIONS)
def test_every_user_truly_lands_on_target_at_the_least_power(result, direction):
    run = testbed.open_run(result.folder)
    weights = run.weights(result["rounds"][0]["steps"][direction]["measurement"])
    truth = Truth(run.bench)
    assert truth.sinr_db(weights, direction) == pytest.approx(0, abs=0.25)
    assert np.abs(errors_db(result)).max() < 0.5
    least_mw = truth.optimum(weights, direction, 0).uplink_power.sum()
    assert result[direction]["total_power_dbm"] == pytest.approx(10 * np.log10(least_mw), abs=0.3)


@pytest.mark.libiio
def test_it_holds_through_the_real_driver():
    assert np.abs(errors_db(testbed.run(unequal(), radios="emulated", record=False))).max() < 0.5


def test_stored_arrays_are_padded_with_zeros_beside_the_sizes(result):
    with np.load(result.folder / "solution.npz") as stored:
        assert [*stored["antennas_per_cell"], *stored["users_per_cell"]] == [4, 2, 3, 1]
        assert (stored["uplink_power"] > 0).tolist() == [[True] * 3, [True, False, False]]
        assert np.count_nonzero(stored["precoders"], axis=(1, 2)).tolist() == [12, 2]
    assert [len(row) for row in result["downlink"]["antenna_power_dbm"]] == [4, 2]
    for H in (testbed.read_channel(result.folder), testbed.open_run(result.folder).channel()):
        assert testbed.solve(H, 0, 3).users_per_cell == (3, 1)
    with np.load(result.folder / "channel.npz") as stored:
        assert stored["format"] == 2


@pytest.mark.parametrize(
    ("stated", "users"),
    [({"format": 1}, (2, 2)), ({"users_per_cell": [2, 2]}, (2, 2)), ({}, (3, 1))],
)
def test_a_file_takes_the_benchs_cells_only_if_it_states_none(tmp_path, stated, users):
    bench = reshape(unequal(), Topology((4, 4), (3, 1)), lift_ceiling=False)
    np.savez(tmp_path / "a.npz", H=np.ones((2, 4, 4)), **stated)
    prepared = prepare_bench(bench, GivenChannel.of(tmp_path / "a.npz"))
    assert prepared.topology.users_per_cell == users


def test_targets_in_rows_that_are_not_the_cells_are_refused():
    assert override(unequal(), target_db=[[1, 2, 3], [4, 0, 0]]).target_db.tolist() == [1, 2, 3, 4]
    with pytest.raises(testbed.InputError, match=r"shaped \(2, 2\), but the cells have \(3, 1\)"):
        override(unequal(), target_db=[[1, 2], [3, 4]])


def test_it_replays_and_is_simulated_again_on_its_own_channel(result):
    replayed = testbed.replay(result.folder)
    assert errors_db(replayed) == pytest.approx(errors_db(result), abs=1e-3)
    assert replayed["downlink"]["solver_difference_db"] < 1e-3
    assert errors_db(testbed.replay(result.folder, bits="inf", method="optimal"))[0].min() > 0
    H = np.asarray(testbed.read_channel(result.folder))
    for bench, channel in (("pluto", result.folder), (unequal(), [H[0], H[1, :2]])):
        again = testbed.run(bench, channel=channel, target_db=0, record=False)
        assert [user["cell"] for user in again["uplink"]["users"]] == list("aaab")
        assert np.abs(errors_db(again)).max() < 0.5


@pytest.mark.parametrize("method", ["q-percell", "zf", "distributed"])
def test_other_methods_land_on_target(method):
    learning = {"pilots": 200, "steps": 20, "downlink_steps": 12}
    bench = unequal(experiment={"symbols": 16384}, distributed=learning)
    assert np.abs(errors_db(testbed.run(bench, method=method, record=False))).max() < 0.5


def test_the_chains_ratios_are_measured_by_a_calibration_and_by_a_run(tmp_path):
    bench = unequal(station={"shared_antennas": True}, recording={"captures": "none"})
    bench = bench.model_copy(update={"calibration": tmp_path / "records"})
    assert calibrate(bench, only=["reciprocity"], out=tmp_path / "calibration")["passed"]
    result = testbed.run(bench, downlink="reciprocal", record=False)
    # Without records of the receive and transmit gains too, the run has to measure for itself.
    assert result["rounds"][0]["reciprocity"]["source"] == "measured"
    assert np.abs(errors_db(result)).max() < 0.5


def test_own_weights_are_padded_too_and_nothing_in_the_padding_is_dropped():
    with testbed.Session(unequal(experiment={"symbols": 4096}), record=False) as session:
        solution = session.solve()
        assert session.channels.uplink.shape == (2, 4, 4)
        assert testbed.solve(session.channels.downlink, 0, 3).users_per_cell == (3, 1)
        with pytest.raises(testbed.InputError, match=r"not zero at \(1, 1\)"):
            session.push(replace(solution, uplink_power=solution.uplink_power + 1e-9))
        session.push(replace(solution, uplink_power=solution.uplink_power / 2))
        assert users_of(session.measure(), "measured_db")[0].max() < -1.5
