import csv
import json
import re
from dataclasses import replace

import numpy as np
import pytest

import testbed
from testbed.cli import experiments
from testbed.study.paper import figures
from testbed.study.paper.scenario import Scope
from tests.solver.helpers import cone_program

TINY = Scope(5, 1, 1, 1, (-5.0, 0.0, 5.0, 10.0, 20.0), (1,))


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper") / "out"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Scope, "of", lambda *given, quick: TINY)
        experiments.paper(workers=1, out=out)
    return out


def rows(folder, name, **wanted):
    with (folder / f"figures/{name}.csv").open(encoding="utf-8-sig", newline="") as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def column(rows, key):
    return np.array([float(row[key]) for row in rows])


def test_every_figure_has_its_data_beside_it(folder):
    result = json.loads((folder / "paper.json").read_text())
    assert (result["format"], result["seed"]) == (1, 5)
    assert list(result["figures"]) == ["power", "duality", "sinr", "convergence", "quantizers"]
    for name, curves in result["figures"].items():
        assert len(rows(folder, name)) == len(curves) <= len(rows(folder, f"{name}-drops"))
        assert (folder / f"figures/{name}.png").read_bytes().startswith(b"\x89PNG")
    page = (folder / "report.html").read_text()
    assert page.count("data:image/svg") == 5 and "Only 1 drop a point" in page
    assert re.search(r"totals are equal\.</td>.*?</td>.*?>yes<", page, re.DOTALL)


def test_both_totals_are_those_of_a_cone_program(folder):
    (row,) = rows(folder, "duality-drops", antennas="16", bits="3", target_db="0.0")
    least_mw = cone_program(TINY.channel((3, 3, 16), 0), 0.0, 0.034548).solve("CLARABEL")
    for way in ("uplink", "downlink"):
        assert 10 ** (float(row[f"{way}_power_dbm"]) / 10) == pytest.approx(least_mw, rel=1e-3)


def test_no_baseline_beats_the_optimum_and_the_workers_change_nothing(folder):
    best, own = (rows(folder, "power-drops", method=m) for m in ("q-icomp", "q-percell"))
    assert {"met", "diverged", "infeasible"} == {row["status"] for row in own}
    for ours, theirs in zip(best, own, strict=True):
        if theirs["status"] == "met":
            assert float(ours["power_dbm"]) < float(theirs["power_dbm"])
        else:
            assert theirs["power_dbm"] == ""
    here = [row.uplink_power_dbm or "" for row in figures.duality_rows(TINY, 0)]
    assert list(map(str, here)) == [r["uplink_power_dbm"] for r in rows(folder, "duality-drops")]


def test_the_iteration_reaches_the_optimum_and_the_distributed_one_comes_near(folder):
    users = rows(folder, "sinr-drops", method="q-icomp")
    best = testbed.solve(TINY.channel((7, 4, 64), 0), 0, 3, quantizer="lloyd-max")
    assert column(users, "sinr_db") == pytest.approx(np.zeros(28), abs=1e-6)
    assert column(users, "total_power_dbm") == pytest.approx(10 * np.log10(best.uplink_power.sum()))
    for pilots in (5, 20):
        sinr_db = column(rows(folder, "sinr-drops", method=f"distributed-{pilots}"), "sinr_db")
        assert 0.02 < sinr_db.std() < 0.4 and abs(sinr_db.mean()) < 0.2


def test_the_convergence_ends_where_the_distribution_is_taken(folder):
    steps = rows(folder, "convergence", method="distributed-20")
    users = column(rows(folder, "sinr-drops", method="distributed-20"), "sinr_db")
    least_db = column(steps, "least_sinr_db")
    assert least_db[-1] == pytest.approx(users.min()) and least_db[0] < least_db[-1] - 1


def test_the_model_flatters_a_one_bit_downlink(folder):
    users = rows(folder, "quantizers-drops", direction="downlink")
    gaps_db = column(users, "measured_db") - column(users, "model_db")
    assert len(users) == 9 + 4 and -1.5 < gaps_db.mean() < -0.05
    (lab,) = rows(folder, "quantizers", network="lab", direction="downlink")
    assert float(lab["mean_gap_db"]) == pytest.approx(gaps_db[9:].mean())


def test_drops_that_fail_are_counted_and_not_hidden():
    def user(method, drop, sinr_db, status, power_dbm):
        return figures.SinrRow(method, drop, 0, sinr_db, status, 1, power_dbm)

    users = [user("q-icomp", drop, 0, "met", 10 * drop) for drop in range(3)]
    users += [user("q-percell", 0, -2, "diverged", 1), user("q-percell", 1, 0, "met", 13)]
    users += [user("q-percell", 2, 0, "met", 21), user("distributed-5", 2, -0.4, "estimated", 20.5)]
    users += [figures.SinrRow("q-icomp", 3, None, None, "infeasible", None, None)]
    best, own, learnt = map(vars, figures.sinr_points(users))
    assert (best["drops"], best["left_out"], best["median_power_dbm"]) == (3, 1, 10)
    assert (own["diverged"], own["median_power_dbm"], own["median_extra_power_db"]) == (1, 21, 3)
    assert own["percentile_95_extra_power_db"] is None
    mean_db = 10 * np.log10((10**1.3 + 10**2.1) / (10 + 100))
    assert own["mean_power_excess_db"] == pytest.approx(mean_db)
    assert own["share_under_target"] == pytest.approx(1 / 3)
    assert (learnt["median_extra_power_db"], learnt["share_half_db_under"]) == (0.5, 0)


def test_the_scope():
    full = Scope.of(0, None, quick=False)
    assert full.drops >= 100 > full.distributed_drops
    assert not np.allclose(full.channel((1, 1, 2), 0), replace(full, seed=1).channel((1, 1, 2), 0))
    for seed, count, message in ((-1, None, "--seed -1"), (0, 0, "--drops 0")):
        with pytest.raises(testbed.InputError, match=message):
            Scope.of(seed, count, quick=True)
