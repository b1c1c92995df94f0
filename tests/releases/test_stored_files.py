"""What the releases wrote still opens, and what is written today still has all of its keys."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import testbed
from testbed.calibration.procedure import load_plans
from testbed.model.stored import plain
from testbed.radio import boards
from testbed.records.comparison import RunComparison
from testbed.records.export import export_run
from testbed.records.sweep import open_sweep
from testbed.report.calibration import write_calibration_report
from testbed.report.sweep import write_sweep_report

SAMPLES = Path(__file__).parents[1] / "samples"


def stored(name):
    return json.loads((SAMPLES / name).read_text("utf-8"))


def leaves(value, path=""):
    """Every value of a JSON document by its path, less those that say where its files were."""
    if isinstance(value, list):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {path: value}
    inner = (leaves(v, f"{path}/{k}") for k, v in value.items() if k not in ("folder", "report"))
    return {key: leaf for each in inner for key, leaf in each.items()}


def assert_still_holds(then, now, **tolerance):
    then, now = leaves(then), leaves(now)
    assert then.keys() <= now.keys()
    assert {key: now[key] for key in then} == pytest.approx(then, **tolerance)


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_comparison_of_stored_runs_is_the_same():
    comparison = RunComparison.of([SAMPLES / "run-1", SAMPLES / "run-wideband-1"])
    assert_still_holds(stored("compare-1.json"), plain(comparison.as_json()))


def test_a_what_if_is_the_same():
    again = testbed.replay(SAMPLES / "run-1", bits=2)
    assert_still_holds(stored("replay-1/result.json"), again, abs=1e-3)


def test_a_wideband_solution_is_the_same(cli):
    printed = cli("solve", SAMPLES / "solve-wideband-1", "--target-db", 0, "--json").stdout
    then, now = stored("solve-wideband-1/result.json"), json.loads(printed)
    assert_still_holds(then, now | {"channel": then["channel"]}, abs=1e-6)


def test_an_export_is_the_same(tmp_path):
    *tables, matlab = export_run(testbed.open_run(SAMPLES / "run-wideband-1"), tmp_path)
    assert len(tables) == 4
    for table in tables:
        assert rows(table) == rows(SAMPLES / "export-1" / table.name)
    then, now = (
        loadmat(each, simplify_cells=True) for each in (SAMPLES / "export-1/run.mat", matlab)
    )
    np.testing.assert_equal(*({k: v for k, v in m.items() if k[0] != "_"} for m in (now, then)))


def test_a_sweep_with_data_opens_and_a_missing_point_leaves_the_others_alone(tmp_path):
    folder = shutil.copytree(SAMPLES / "sweep-data-1", tmp_path / "s")
    then, first = rows(folder / "sweep.csv"), (folder / "points/000001.json").read_bytes()
    open_sweep(folder).write_table()
    assert_still_holds(then, rows(folder / "sweep.csv"))
    assert "Bit error rate" in write_sweep_report(folder).with_name("figures").joinpath(
        "errors-1.svg"
    ).read_text("utf-8")
    (folder / "points/000002.json").unlink()
    bench = open_sweep(folder).manifest.bench.model_copy(update={"calibration": None})
    _, again = testbed.sweep(bench, out=folder, resume=True, workers=1).points
    assert (folder / "points/000001.json").read_bytes() == first
    assert again["uplink_power_dbm"] == pytest.approx(float(then[1]["uplink_power_dbm"]), abs=0.1)


def test_a_calibrations_folder_opens_and_reports(tmp_path):
    run = testbed.open_run(SAMPLES / "calibration-run-1")
    assert run.verify() == [] and run.result == stored("calibration-run-1/result.json")
    assert "26.5900" in write_calibration_report(run.folder, tmp_path).read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "words"),
    [("doctor-1.json", ["doctor", "--links"]), ("firmware-1.json", ["firmware", "--out", "fw"])],
)
def test_the_tools_print_the_same(cli, name, words):
    printed = json.loads(cli(*words, SAMPLES / "run-payload-1", "--json").stdout)
    assert leaves(stored(name)).keys() <= leaves(printed).keys()


def test_a_plan_and_a_board_profile_open(tmp_path, monkeypatch):
    shutil.copy(SAMPLES / "plan-1.toml", tmp_path / "oscillator.toml")
    assert load_plans(tmp_path)["oscillator"].symbols == 8192
    (tmp_path / "boards").mkdir()
    shutil.copy(SAMPLES / "board-1.toml", tmp_path / "boards/sample.toml")
    monkeypatch.setattr(boards, "shipped_folder", lambda _: tmp_path)
    board = boards.load_board.__wrapped__("sample")
    assert (board.channels, board.chips) == (4, 2)


def test_a_session_of_trials_opens():
    run = testbed.open_run(SAMPLES / "run-trials-1")
    assert run.verify() == [] and run.result == stored("run-trials-1/result.json")
    shared = [(each.trial.name, each.trial.sounded_in_round) for each in run.rounds]
    assert shared == [("Coarse", 1), ("mrt, bits=2, trim=False", 1)]
