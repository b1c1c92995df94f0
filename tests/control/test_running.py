"""`run`, sessions and `replay`, as users call them."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

import testbed
from tests.trials import edited, errors_db, users_of


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """A run of two rounds, moved after it was made."""
    folder = tmp_path_factory.mktemp("runs")
    result = testbed.run("pluto", rounds=2, seed=3, out=folder / "here")
    (folder / "here").rename(folder / "there")
    return SimpleNamespace(result=result, folder=folder / "there")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_demo_prints_its_result_and_never_overwrites(cli, tmp_path):
    printed = json.loads(cli("demo", "--out", "run", "--json").stdout)
    assert printed == json.loads((tmp_path / "run" / "result.json").read_text())
    assert [printed[key] for key in ("format", "status", "radios", "bits")] == [
        1,
        "complete",
        "simulated",
        3,
    ]
    assert np.abs(errors_db(printed)).max() < 0.5
    with np.load(tmp_path / "run" / "solution.npz") as solution:
        assert solution["uplink_power"].shape == (2, 2)
        assert solution["combiners"].shape == solution["precoders"].shape == (2, 4, 2)
    before = contents(tmp_path)
    assert tmp_path / "run" / "report.html" in before
    cli("demo", "--out", "run", status=2)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere.toml"], "no such bench file"),
        (["lab", "--radios", "hardware"], "never touches real radios"),
        (["lab", "--bits", "0"], "1 to 12"),
        (["lab", "--method", "optimul"], "did you mean optimal"),
        (["lab", "--resume"], "--out"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(cli, tmp_path, arguments, message):
    assert message in cli("run", *arguments, status=2).stderr
    assert not list(tmp_path.iterdir())


def test_infeasible_targets_exit_with_3(cli):
    printed = json.loads(
        cli("run", "pluto", "--bits", 1, "--target-db", 10, "--json", status=3).stdout
    )
    assert printed["max_target_db"] < 10 * np.log10(2 * (1 - 0.36338) / 0.36338)


def test_a_seed_repeats(recorded):
    again = testbed.run("pluto", rounds=2, seed=3, record=False)
    assert np.array_equal(users_of(again, "measured_db"), users_of(recorded.result, "measured_db"))


def test_a_session_checks_what_it_is_given():
    with testbed.Session("pluto", record=False) as session:
        with pytest.raises(testbed.InputError, match="push"):
            session.measure()
        channels = session.sound()
        up, down = (testbed.solve(H, 5, bits=3) for H in (channels.uplink, channels.downlink))
        own = {
            "uplink_power": up.uplink_power,
            "combiners": up.combiners,
            "precoders": down.precoders,
        }
        for key, value, message in [
            ("uplink_power", up.uplink_power + 1, "over its ceiling"),
            ("combiners", up.combiners * np.nan, "not finite"),
            ("precoders", down.precoders[0], "shaped"),
        ]:
            with pytest.raises(testbed.InputError, match=message):
                session.push(SimpleNamespace(**own | {key: value}))
        session.push(SimpleNamespace(**own))
        assert np.abs(errors_db(session.measure())).max() < 0.5
    assert session.result["rounds_done"] == 1


def test_an_own_solver_runs_over_the_air():
    def louder(problem):
        return testbed.solve(problem.H, problem.target_db + 2, beta=problem.beta)

    result = testbed.run("pluto", method=louder, record=False)
    assert errors_db(result) == pytest.approx(2, abs=0.3)


def test_resuming_keeps_the_runs_own_settings(tmp_path):
    with (
        pytest.raises(KeyboardInterrupt),
        testbed.Session("pluto", bits=4, rounds=2, out=tmp_path) as session,
    ):
        session.push(session.solve())
        first = session.measure()
        raise KeyboardInterrupt
    assert testbed.open_run(tmp_path).result["status"] == "incomplete"
    with pytest.raises(testbed.InputError, match=r"experiment\.bits = 4, not 2"):
        testbed.run("pluto", bits=2, out=tmp_path, resume=True)
    result = testbed.run("pluto", out=tmp_path, resume=True)
    assert (result["status"], result["bits"], result["rounds_done"]) == ("complete", 4, 2)
    assert result["rounds"][0]["uplink"] == first["uplink"]
    assert result["rounds"][1]["sounded"]


def test_replay_reproduces_a_moved_run_and_leaves_it_alone(recorded):
    before = contents(recorded.folder)
    replayed = testbed.replay(recorded.folder)
    for live, again in zip(recorded.result["rounds"], replayed["rounds"], strict=True):
        for key in ("measured_db", "predicted_db"):
            assert users_of(again, key) == pytest.approx(users_of(live, key), abs=0.001)
        assert again["downlink"]["solver_difference_db"] < 0.001
    assert contents(recorded.folder) == before


def test_what_ifs_follow_the_model_and_never_show_a_downlink(recorded):
    live_db = users_of(recorded.result, "measured_db")[0]
    coarse = testbed.replay(recorded.folder, bits=1, method="optimal")
    measured_db = users_of(coarse, "measured_db")
    assert coarse["bits"] == 1 and np.all(measured_db[0] < live_db - 2)
    assert measured_db[0] == pytest.approx(users_of(coarse, "predicted_db")[0], abs=0.25)
    assert np.isnan(measured_db[1]).all()
    one_antenna = testbed.replay(recorded.folder, combiners=[[[1], [0]]] * 2)
    assert np.all(users_of(one_antenna, "measured_db")[0] < live_db)


def test_replay_names_a_damaged_capture_and_goes_on(recorded, tmp_path):
    folder = shutil.copytree(recorded.folder, tmp_path / "run")
    number = recorded.result["rounds"][0]["steps"]["uplink"]["measurement"]
    victim = next(folder.glob(f"steps/{number:06d}*/*.sigmf-data"))
    victim.write_bytes(b"\1" + victim.read_bytes()[1:-1] + b"\1")
    replayed = testbed.replay(folder)
    assert [record["round"] for record in replayed["rounds"]] == [2]
    assert victim.name in replayed["notes"][-1]


def test_thinned_runs_replay_the_rounds_they_kept(tmp_path):
    testbed.run(edited("link", recording={"every": 2}), rounds=3, out=tmp_path)
    assert [record["round"] for record in testbed.replay(tmp_path)["rounds"]] == [1, 3]


def test_a_recorded_channel_is_simulated_and_says_so(recorded, cli):
    result = json.loads(cli("run", "lab", "--channel", recorded.folder, "--json").stdout)
    assert "simulated on the channel recorded" in result["channel_source"]
    assert users_of(result, "power_dbm") == pytest.approx(
        users_of(recorded.result, "power_dbm"), abs=1.5
    )
    assert "never sent" in cli("replay", recorded.folder, "--target-db", 3, status=2).stderr


@pytest.mark.libiio
def test_a_bench_with_real_serials_can_be_emulated():
    bench = edited("link", station={"serial": "104473"})
    result = testbed.run(bench, radios="emulated", record=False)
    assert result["devices"]["a"]["serial"] != "104473"
    assert np.abs(errors_db(result)).max() < 0.5


def test_resuming_a_complete_run_touches_neither_radios_nor_folder(recorded, monkeypatch):
    before = contents(recorded.folder)
    monkeypatch.delattr("testbed.control.rig.open_nodes")
    assert testbed.run("pluto", out=recorded.folder, resume=True) == recorded.result
    assert contents(recorded.folder) == before
