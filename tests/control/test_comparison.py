"""Other methods beside a run's own, and stored runs side by side."""

import csv
import json
from types import SimpleNamespace

import numpy as np
import pytest

import testbed
from tests.trials import DIRECTIONS, edited, eighths_db, errors_db, users_of
from tests.truth import Truth

METHODS = ["q-percell", "zf", "ignore-quantization"]


@pytest.fixture(scope="module")
def edge(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "edge"
    result = testbed.run("edge", compare=METHODS, rounds=2, out=folder)
    return SimpleNamespace(result=result, folder=folder, run=testbed.open_run(folder))


def by_method(record):
    return {each["method"]: each for each in record["compared"]}


def extra_db(record, method):
    other = by_method(record)[method]
    return np.array(
        [other[d]["total_power_dbm"] - record[d]["total_power_dbm"] for d in DIRECTIONS]
    )


def test_coordination_saves_power_at_the_edge_and_ignoring_the_converters_misses(edge):
    first = edge.result["rounds"][0]
    assert list(by_method(first)) == METHODS
    for met in first, by_method(first)["q-percell"], by_method(first)["zf"]:
        assert np.abs(errors_db(met)).max() < 0.3
    assert extra_db(first, "q-percell")[0] > 3
    assert errors_db(by_method(first)["ignore-quantization"]).max() < -0.4


@pytest.mark.parametrize("method", ["q-percell", "zf"])
def test_the_extra_power_is_what_the_solver_finds_on_the_sounded_channel(edge, method):
    H = testbed.read_channel(edge.folder)
    own, other = (testbed.solve(H, 5, bits=3, method=m).uplink_power for m in ("optimal", method))
    solved_db = 10 * np.log10(other.sum() / own.sum())
    assert extra_db(edge.result["rounds"][0], method)[0] == pytest.approx(solved_db, abs=0.3)


def test_each_method_is_measured_on_its_own_weights(edge):
    truth = Truth(edge.run.bench)
    for other in edge.result["compared"]:
        for way, measured_db in zip(DIRECTIONS, users_of(other, "measured_db"), strict=True):
            true_db = truth.sinr_db(edge.run.weights(other["steps"][way]), way)
            assert measured_db == pytest.approx(true_db, abs=0.2)


def test_another_method_leads_each_round(edge):
    def order(record):
        steps = {each["method"]: each["steps"]["uplink"] for each in record["compared"]}
        steps["optimal"] = record["steps"]["uplink"]["measurement"]
        return sorted(steps, key=steps.get)

    assert [order(each) for each in edge.result["rounds"]] == [
        ["optimal", *METHODS],
        [*METHODS, "optimal"],
    ]


def test_a_replay_gives_every_method_again(edge):
    again = testbed.replay(edge.folder)
    for was, now in zip(edge.result["compared"], again["compared"], strict=True):
        assert users_of(now, "measured_db") == pytest.approx(users_of(was, "measured_db"), abs=1e-3)
    coarser = testbed.replay(edge.folder, bits=1)
    assert "compared" not in coarser and "left out" in coarser["notes"][-1]


def test_the_export_and_the_report_show_them(edge, cli, tmp_path):
    cli("export", edge.folder, "--out", "sheets")
    with (tmp_path / "sheets" / "compared.csv").open(encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if row["round"] == "2"]
    stated = [users_of(each, "measured_db") for each in edge.result["compared"]]
    assert [float(row["measured_db"]) for row in rows] == pytest.approx(np.ravel(stated), abs=1e-3)
    cli("report", edge.folder, "--out", "page")
    page = (tmp_path / "page" / "report.html").read_text()
    assert "Methods compared" in page and "ignore-quantization" in page


def matched(problem):
    return np.stack([H[:, [cell]] for cell, H in enumerate(problem.H)])


def test_your_own_function_is_compared_and_a_run_with_it_resumes(tmp_path):
    settings = {"compare": [matched, "mrt"], "target_db": -3, "rounds": 2, "out": tmp_path}
    settings["symbols"] = 4096
    with testbed.Session("pluto", **settings) as session:
        session.push(session.solve())
        session.measure()
    result = testbed.run("pluto", resume=True, **settings)
    own, mrt = result["compared"]
    assert result["rounds_done"] == 2 and "matched" in own["method"]
    assert users_of(own, "power_dbm") == pytest.approx(users_of(mrt, "power_dbm"), abs=1e-6)


def test_a_method_that_cannot_meet_the_targets_says_so_and_spoils_nothing():
    result = testbed.run("edge", compare="mrt", record=False)
    assert np.abs(errors_db(result)).max() < 0.3
    (mrt,) = result["compared"]
    assert mrt["uplink"]["solver_status"] != "met" and errors_db(mrt).min() < -0.5


def test_wideband_beams_are_compared():
    bench = edited("pluto", {"delay_spread_ns": 100})
    wide = {"bandwidth_hz": 10e6, "subcarriers": 32, "target_db": 0}
    result = testbed.run(bench, compare="zf", record=False, **wide)
    assert np.abs(errors_db(result["compared"][0])).max() < 0.3
    assert eighths_db(result["compared"][0]).min() > -1
    assert extra_db(result, "zf").min() > -1e-6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--compare", "zff"], "did you mean zf"),
        (["--compare", "zf,zf"], "twice"),
        (["--compare", "distributed"], "testbed compare"),
        (["--compare", "zf", "--method", "distributed"], "testbed compare"),
    ],
)
def test_a_wrong_list_is_refused_before_anything_starts(cli, tmp_path, arguments, message):
    assert message in cli("run", "edge", *arguments, status=2).stderr
    assert not list(tmp_path.iterdir())


def test_stored_runs_are_set_side_by_side_with_what_differs(edge, cli, tmp_path):
    other = testbed.run("edge", method="zf", bits=4, out=tmp_path / "fine")
    printed = json.loads(cli("compare", edge.folder, "fine", "--json").stdout)
    assert printed["differences"] == {
        "experiment.bits": [3, 4],
        "experiment.method": ["optimal", "zf"],
        "experiment.rounds": [2, 1],
        "experiment.compare": [METHODS, []],
    }
    uplink = {each["label"]: each for each in printed["methods"] if each["direction"] == "uplink"}
    rounds_mw = [10 ** (each["uplink"]["total_power_dbm"] / 10) for each in edge.result["rounds"]]
    extra = other["uplink"]["total_power_dbm"] - 10 * np.log10(np.mean(rounds_mw))
    assert uplink["fine: zf"]["extra_db"] == pytest.approx(extra)
    assert uplink["edge: ignore-quantization"]["met"] < uplink["edge: optimal"]["met"] == 4
    assert "experiment.bits" in (tmp_path / printed["report"]).read_text()
    assert "q-percell, zf, ignore-quantization" in cli("compare", edge.folder, "fine").stdout


def test_comparing_needs_two_runs(edge, cli):
    assert "two or more" in cli("compare", edge.folder, edge.folder, status=2).stderr
    assert "nowhere" in cli("compare", edge.folder, "nowhere", status=2).stderr
