import csv
import json

import numpy as np
import pytest
from scipy.io import loadmat

from testbed.errors import InputError
from testbed.records.export import export_run
from testbed.records.run import open_run
from testbed.records.tables import spreadsheet_text
from tests.records.made_up import make_run, named_bench, round_content, unequal_bench

NAMES = ["=1+1", "007", 'Zoë, "用户"', "a1"]


def lose_one(record, arrays):
    record["downlink"]["users"][1].update(measured_db=None, interval_db=None, met=False, cause="x")


def table(path):
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    "name",
    ["=A1", "+1", "-2", "@x", " =1", "007", "1e5", "1-2", "TRUE", "Mar1", "SEPT 2", "'x", "＝1"],
)
def test_what_a_spreadsheet_would_convert_is_marked_as_text(name):
    assert spreadsheet_text(name) == f"'{name}"


@pytest.mark.parametrize("name", ["a1", "Zoë", "用户", "mark", "true north", "a=b"])
def test_other_names_are_left_alone(name):
    assert spreadsheet_text(name) == name


def test_the_command_exports_every_round(cli, tmp_path):
    bench = named_bench(NAMES)
    make_run(tmp_path / "run", bench, steps=0, edit=lose_one, status="incomplete")
    done = cli("export", "run", "--out", "sheets", "--json")
    assert len(json.loads(done.stdout)["files"]) == 4 and "incomplete" in done.stderr
    record, arrays = round_content(bench, 2)
    measured = [user["measured_db"] for user in record["uplink"]["users"]]

    rows = table(tmp_path / "sheets/users.csv")
    assert len(rows) == 2 * 2 * 4
    assert [row["user"] for row in rows[8:12]] == ["'=1+1", "'007", *NAMES[2:]]
    assert [float(row["measured_db"]) for row in rows[8:12]] == measured
    assert float(rows[8]["power_dbm"]) == record["uplink"]["users"][0]["power_dbm"] < 0
    lost = [rows[13][key] for key in ("direction", "measured_db", "met", "cause", "radios")]
    assert lost == ["downlink", "", "0", "x", "simulated"]
    last = table(tmp_path / "sheets/antennas.csv")[-1]
    assert float(last["power_dbm"]) == record["downlink"]["antenna_power_dbm"][1][3]
    assert [row["sounded"] for row in table(tmp_path / "sheets/rounds.csv")] == ["1", "0"]

    mat = loadmat(tmp_path / "sheets/run.mat", simplify_cells=True)
    assert list(mat["users"]) == NAMES
    np.testing.assert_equal(mat["H"], arrays["H"])
    np.testing.assert_equal(mat["uplink"]["measured_db"][1], measured)
    assert np.isnan(mat["downlink"]["measured_db"][:, 1]).all()


def test_unequal_cells_export_no_padding_as_a_number(tmp_path):
    bench = unequal_bench()
    export_run(open_run(make_run(tmp_path / "run", bench, rounds=1, steps=0)), tmp_path)
    four, two = round_content(bench, 1)[0]["downlink"]["antenna_power_dbm"]
    rows = table(tmp_path / "antennas.csv")
    assert [row["station"] + row["antenna"] for row in rows] == ["a1", "a2", "a3", "a4", "b1", "b2"]
    assert [float(row["power_dbm"]) for row in rows] == four + two
    assert [row["cell"] for row in table(tmp_path / "users.csv")] == list("aaab" * 2)
    mat = loadmat(tmp_path / "run.mat", simplify_cells=True)
    np.testing.assert_equal(mat["downlink"]["antenna_power_dbm"], [four, [*two, np.nan, np.nan]])
    assert (list(mat["antennas_per_cell"]), list(mat["users_per_cell"])) == ([4, 2], [3, 1])


def test_retakes_add_columns_at_the_end_only_if_there_are_any(tmp_path):
    def retake(record, arrays):
        record["downlink"]["retakes"] = {"gap": 3} if record["round"] == 2 else {}

    for name, edit in (("plain", None), ("retaken", retake)):
        export_run(open_run(make_run(tmp_path / name, steps=0, edit=edit)), tmp_path / name)
    plain, retaken = (table(tmp_path / name / "rounds.csv") for name in ("plain", "retaken"))
    assert list(plain[0])[-1] == "radios" and list(retaken[0])[:8] == list(plain[0])
    assert [row["downlink_retakes_gap"] for row in retaken] == ["0", "3"]
    assert sum(int(count) for row in retaken for count in list(row.values())[8:]) == 3


def test_damage_is_named_and_the_rest_exported(cli, tmp_path):
    make_run(tmp_path / "run", rounds=3, steps=0)
    for name in ("000001.json", "000003.npz"):
        (tmp_path / "run/rounds" / name).unlink()
    warned = cli("export", "run").stderr
    assert "000001.json is damaged" in warned and "000003.npz is damaged" in warned
    mat = loadmat(tmp_path / "run/export/run.mat", simplify_cells=True)
    assert list(mat["rounds"]) == [2, 3] and "H" not in mat


def test_a_run_without_rounds_is_refused(tmp_path):
    with pytest.raises(InputError, match="no finished round"):
        export_run(open_run(make_run(tmp_path, rounds=0)), tmp_path / "export")
