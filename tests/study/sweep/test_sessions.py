"""Sweeps on radios that stay open, and sweeps from Python."""

import json
import subprocess
import sys

import pytest

import testbed
from testbed.node.launch import open_nodes
from testbed.node.radios import simulated_radios
from tests.radio.helpers import at_uris, small_bench
from tests.study.sweep.helpers import table

GRID = {"bits": [2, 4], "method": ["optimal", "mrt"], "target_db": [0, 3, 40]}
SCRIPT = """
import json
from functools import partial
import testbed

def first_antennas(problem, count):
    beams = problem.H.copy()
    beams[:, count:] = 0
    return beams

methods = [partial(first_antennas, count=1), testbed.Trial(method=lambda p: p.H, name="All")]
table = testbed.sweep(
    "link", channel=[[[10], [10], [10], [10]]], bits="inf", method=methods, record=False
)
print(json.dumps(table))
"""


@pytest.fixture
def opened(monkeypatch):
    """Puts simulated radios behind a bench's addresses, and lists each time that they open."""
    benches = []

    def stand_in(bench):
        benches.append(bench)
        return open_nodes(bench, open_radio=simulated_radios(bench))

    monkeypatch.setattr("testbed.control.rig.open_nodes", stand_in)
    return benches


@pytest.fixture
def bench():
    return at_uris(small_bench(), {"s": "never:opened", "u": "nor:this"})


def test_real_radios_open_once_and_each_point_is_still_a_whole_run(opened, bench, tmp_path):
    result = testbed.sweep(bench, out=tmp_path, rounds=2, symbols=4096, **GRID)
    rows = result.points
    assert len(opened) == 1 and [row["point"] for row in rows] == list(range(1, 13))
    assert [row["status"] for row in rows] == [
        "met",
        "met",
        "infeasible",
        "met",
        "met",
        "diverged",
    ] * 2
    assert [row["sounded_at_point"] for row in rows[:2]] == [1, 1]
    for row in (row for row in rows if row["status"] == "met"):
        partner = rows[row["point"] + 2 if row["method"] == "optimal" else row["point"] - 4]
        run = testbed.open_run(tmp_path / row["run"])
        assert row["sounded_at_point"] == partner["sounded_at_point"]
        assert run.complete and run.verify() == [] and run.result.rounds_done == 2
        assert (run.result.bits, run.result.method) == (row["bits"], row["method"])
        assert run.result.uplink.total_power_dbm == row["uplink_power_dbm"]
        assert row["uplink_least_predicted_db"] == pytest.approx(row["target_db"], abs=0.3)
    again = testbed.replay(tmp_path / rows[10]["run"]).downlink
    assert again.users[0].measured_db == pytest.approx(rows[10]["downlink_least_measured_db"])
    assert again.solver_difference_db < 1e-3
    assert [float(row["target_db"]) for row in table(tmp_path)] == [r["target_db"] for r in rows]


def test_a_missing_method_is_measured_again_with_the_others_at_its_point(opened, bench, tmp_path):
    first = testbed.sweep(bench, out=tmp_path, method="optimal,mrt", target_db="0,3").points
    (tmp_path / "points/000004.json").unlink()
    rows = testbed.sweep(bench, out=tmp_path, resume=True).points
    assert [rows[0], rows[2]] == [first[0], first[2]]
    assert [row["sounded_at_point"] for row in rows] == [1, 2, 1, 2]
    assert [rows[1]["run"], rows[3]["run"]] == ["runs/000002-2", "runs/000004-2"]
    steps = [testbed.open_run(tmp_path / rows[n]["run"]).rounds[0].steps for n in (1, 3)]
    assert steps[0]["uplink"].pilots == steps[1]["uplink"].pilots


def test_a_sweep_does_not_go_on_with_an_edited_payload(opened, bench, tmp_path):
    (payload := tmp_path / "file").write_text("first")
    testbed.sweep(bench, out=tmp_path / "s", payload=payload)
    payload.write_text("other")
    with pytest.raises(testbed.InputError, match="content differs"):
        testbed.sweep(bench, out=tmp_path / "s", resume=True)


def test_a_keyword_cannot_raise_the_ceiling_of_real_radios(opened, bench):
    with pytest.raises(testbed.InputError, match="only the bench file can raise"):
        testbed.sweep(bench, max_power_dbm=-5, record=False)
    assert not opened


def test_a_scripts_own_functions_reach_the_workers(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    printed = subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, timeout=200)
    one, four = json.loads(printed)["points"]
    assert [one["method"], four["method"]] == ["__main__:first_antennas(count=1)", "All"]
    assert one["uplink_power_dbm"] - four["uplink_power_dbm"] == pytest.approx(6.02, abs=1)
    assert one["sounded_at_point"] == four["sounded_at_point"] == 1
    assert [path.name for path in tmp_path.iterdir()] == ["script.py"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bits": [3, 0]}, "1 to 12"),
        ({"bits": []}, "1 to 12"),
        ({"target_db": [[0, 5]]}, "numbers of dB"),
        ({"target_db": [float("nan")]}, "numbers of dB"),
        ({"method": []}, "at least one"),
        ({"method": [3]}, "unknown"),
        ({"compare": "zf"}, "no setting 'compare'"),
    ],
)
def test_a_wrong_list_is_refused(arguments, message):
    with pytest.raises(testbed.InputError, match=message):
        testbed.sweep("link", record=False, **arguments)
