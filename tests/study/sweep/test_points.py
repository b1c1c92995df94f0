import json
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import testbed
from testbed.bench.load import load_bench, template
from testbed.bench.override import override, reshape
from testbed.control.preparation import GivenChannel
from testbed.model.network import Topology
from testbed.records.sealed import _digest, read_sealed, seal
from testbed.records.sweep import Sweep, SweepResult, open_sweep
from testbed.records.tables import median_power_dbm
from testbed.report.sweep import write_sweep_report
from testbed.sim.scenario import modelled_channels
from testbed.study.sweep.plan import Request, parse_grid, plan_sweep
from testbed.study.sweep.points import all_points
from testbed.study.sweep.run import run_sweep
from tests.records.made_up import gaussian, unequal_bench
from tests.study.sweep.helpers import ONE_USER, ROOT, table

BETA = {"1": 1 - 2 / np.pi, "3": 0.03744, "inf": 0}


def points(folder, bench, request, H=None):
    """A sweep's points, run in this process."""
    plan = plan_sweep(bench, request, None if H is None else GivenChannel.of(H))
    nothing_done = Sweep(folder, SimpleNamespace(grid=request.grid), {})
    return [point for task in plan.tasks(nothing_done) for _, point in all_points(task)]


def test_the_command_matches_the_closed_form_for_one_user(cli, tmp_path):
    np.save(tmp_path / "h.npy", ONE_USER)
    grid = ("--bits", "1,3,inf", "--target-db", "-5,7", "--antennas", "2,4")
    done = cli("sweep", "lab", "--solver-only", "--channel", "h.npy", *grid, "--out", "s", "--json")
    rows = table(tmp_path / "s")
    for row in rows:
        # SINR = λ α N g / (λ β g + 1), for a gain of g on each of N antennas.
        beta, count = BETA[row["bits"]], int(row["antennas"])
        target = 10 ** (float(row["target_db"]) / 10)
        power_mw = target / (100 * ((1 - beta) * count - target * beta))
        if power_mw < 0:
            assert (row["status"], row["uplink_power_dbm"]) == ("infeasible", "")
            limit_db = 10 * np.log10(count * (1 - beta) / beta)
            assert float(row["max_target_db"]) == pytest.approx(limit_db, abs=0.02)
            continue
        for way in ("uplink", "downlink"):
            assert 10 ** (float(row[f"{way}_power_dbm"]) / 10) == pytest.approx(power_mw, rel=1e-3)
            assert (row["source"], row[f"{way}_least_measured_db"]) == ("model", "")
    result = json.loads(done.stdout)
    assert len(rows) == len(result["points"]) == 12
    assert (result["counts"]["met"], result["counts"]["infeasible"]) == (11, 1)
    page = (tmp_path / result["report"]).read_text()
    assert "nothing was measured" in page and 'src="data:image/svg' in page


def test_workers_change_nothing_and_a_point_is_a_run(tmp_path):
    request = Request({"seed": [3, 4]}, settings={"impairments": "none"})
    for workers in (1, 2):
        run_sweep("link", request, print, out=tmp_path / str(workers), workers=workers)
    assert (tmp_path / "1/sweep.csv").read_bytes() == (tmp_path / "2/sweep.csv").read_bytes()
    alone = testbed.run("link", seed=4, impairments="none", record=False)
    first, second = (float(row["downlink_least_measured_db"]) for row in table(tmp_path / "1"))
    assert first != second == min(user["measured_db"] for user in alone["downlink"]["users"])


@pytest.mark.parametrize("name", ["pluto", "paper"])
def test_the_modelled_channel_is_what_faultless_radios_sound(name):
    bench = load_bench(name)
    if name == "paper":
        bench = reshape(bench, Topology.equal(1, 2, 2), lift_ceiling=True)
    bench = override(bench, bits="inf", impairments="none", seed=2)
    with testbed.Session(bench, record=False) as session:
        sounded = session.sound()
    for model, heard in zip(
        modelled_channels(bench), (sounded.uplink, sounded.downlink), strict=True
    ):
        assert abs(abs(heard) - abs(model)).max() < 0.05 * abs(model).max()


def test_the_largest_target_is_set_by_the_ceilings_of_the_bench(tmp_path):
    (tmp_path / "b.toml").write_text(template("lab").replace("= -10 ", "= -20 "))
    request = Request({"target_db": ["max"], "bits": ["inf"]}, True)
    (record,) = points(tmp_path, tmp_path / "b.toml", request, ONE_USER)
    # The user's one antenna binds; the station, with four, gets the same target.
    for way in ("uplink", "downlink"):
        assert record.of(way).users[0].model_db == pytest.approx(10 * np.log10(4), abs=0.02)


def test_unequal_cells_are_solved_cut_and_resumed_as_they_are(no_workers, tmp_path):
    H = 30 * gaussian(np.random.default_rng(0), 2, 4, 4)
    H[1, 2:] = 0
    np.savez(tmp_path / "h.npz", H=H, antennas_per_cell=[4, 2], users_per_cell=[3, 1])
    channel = GivenChannel.of(tmp_path / "h.npz")
    for antennas, grid in (("mixed", {}), ("2", {"antennas": [2]})):
        out, request = tmp_path / antennas, Request({"target_db": [-5.0], **grid}, True)
        run_sweep("lab", request, print, channel=channel, out=out, workers=1)
        (out / "points/000001.json").unlink()
        sweep = run_sweep("lab", Request({}), print, out=out, resume=True, workers=1)
        stations = [H[0, : 2 if grid else 4], H[1, :2]]
        least_mw = testbed.solve(stations, -5, 3, users_per_cell=[3, 1]).uplink_power.sum()
        (row,) = table(out)
        assert (row["antennas"], row["uplink_users_met"]) == (antennas, "4")
        assert float(row["uplink_power_dbm"]) == pytest.approx(10 * np.log10(least_mw))
        assert "2 cells, 3 and 1 users" in write_sweep_report(sweep.folder).read_text("utf-8")
    with pytest.raises(testbed.InputError, match="has 2 at its smallest station"):
        plan_sweep("lab", Request({"antennas": [3]}), channel)


def test_a_point_of_unequal_cells_is_measured(tmp_path):
    (point,) = points(tmp_path, unequal_bench(), Request({"target_db": [0.0]}))
    assert (point.status, point.antennas) == ("met", "mixed"), point.message
    assert [user.name for user in point.downlink.users] == ["a1", "a2", "a3", "b1"]


def test_a_baseline_that_diverges_is_a_row_with_that_status(tmp_path):
    H = np.array([[[10, 10], [10, 9]]], complex)
    request = Request({"method": ["mrt", "zf"], "bits": ["inf"]}, True)
    assert [point.status for point in points(tmp_path, "lab", request, H)] == ["diverged", "met"]


def test_the_distributed_method_draws_its_pilots_from_the_seed(tmp_path):
    request = Request({"method": ["distributed"], "seed": [1, 2]}, True)
    first, again = (points(tmp_path, "lab", request, ONE_USER) for _ in range(2))
    records = [first[0], *again]
    assert [record.status for record in records] == ["met"] * 3
    assert records[0].uplink == records[1].uplink != records[2].uplink


def test_hard_channels_cannot_drop_out_of_a_median():
    def median(*statuses):
        return median_power_dbm((status, dbm) for dbm, status in enumerate(statuses))

    assert median("met", "met", "infeasible") == 1
    assert median("diverged", "met", "met") == 2
    assert median("met", "missed") is None
    assert median("failed", "failed", "met") == 2
    assert median("failed") is None


def test_lists_and_ranges():
    grid = parse_grid(seed="7, 0-2,1", bits="1-2,INF", target_db="-2.5,max", method=None)
    assert grid == {"seed": [7, 0, 1, 2], "bits": [1, 2, "inf"], "target_db": [-2.5, "max"]}


@pytest.mark.parametrize(
    ("lists", "how", "message"),
    [
        ({"seed": "5-1"}, {}, "rising ranges"),
        ({"seed": "0-4000000000"}, {}, "at most 100,000"),
        ({"seed": "0-99999", "bits": "1,2"}, {}, "200,000 points"),
        ({"bits": "3,13"}, {}, "1 to 12"),
        ({"bits": "3,"}, {}, "1 to 12"),
        ({"target_db": "0,nan"}, {}, "numbers of dB"),
        ({"target_db": "0,500"}, {}, "-60 to 100"),
        ({"method": "zf,optimel"}, {}, "did you mean optimal"),
        ({"antennas": "2,5"}, {"channel": GivenChannel.of(ONE_USER)}, "the channel has 4"),
        ({}, {"workers": 0}, "1 or more"),
        ({}, {"workers": 2, "scheduler": "x"}, "Leave it out"),
        ({}, {"resume": True}, "add --out"),
    ],
)
def test_bad_input_is_named_before_anything_is_written(lists, how, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(testbed.InputError, match=message):
        run_sweep("lab", Request(parse_grid(**lists)), print, **how)
    assert not list(tmp_path.iterdir())


def test_options_of_the_radios_are_refused_without_radios():
    with pytest.raises(testbed.InputError, match="leave --rounds out"):
        plan_sweep("lab", Request({}, True, {"rounds": 2}), None)


@pytest.mark.parametrize("address", ["", "udp://127.0.0.1:1", "127.0.0.1", "tls://127.0.0.1:99999"])
def test_a_malformed_scheduler_address_is_refused(address, tmp_path):
    pytest.importorskip("distributed")
    with pytest.raises(testbed.InputError, match="HOST:PORT"):
        run_sweep("lab", Request({}), print, out=tmp_path / "s", scheduler=address)


def test_a_scheduler_without_dask_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(testbed.InputError, match=r"comp-testbed\[cluster\]"):
        run_sweep("lab", Request({}), print, out=tmp_path / "s", scheduler="anywhere")
    assert not (tmp_path / "s").exists()


def test_the_stored_sample_opens_and_a_newer_one_is_refused(tmp_path):
    folder = shutil.copytree(ROOT / "tests/samples/sweep-1", tmp_path / "s")
    written = (folder / "sweep.csv").read_bytes()
    open_sweep(folder).write_table()
    lines = zip(written.splitlines(), (folder / "sweep.csv").read_bytes().splitlines(), strict=True)
    assert all(now.startswith(then + b",") for then, now in lines)  # new columns come last
    rows = SweepResult(open_sweep(folder)).points
    assert [(row["target_db"], row["status"]) for row in rows] == [(0, "met"), (40, "infeasible")]
    assert rows[0]["uplink_least_measured_db"] == pytest.approx(0, abs=0.3)
    for name in ("points/000002.json", "sweep.json"):
        assert open_sweep(folder).unfinished() == ([2] if name == "sweep.json" else [])
        (folder / name).write_bytes(seal(read_sealed(folder / name) | {"source": "guessed"}))
    with pytest.raises(testbed.StorageError, match=r"sweep\.json is damaged.*source: Input"):
        open_sweep(folder)
    newer = {"format": 2}
    (folder / "sweep.json").write_text(json.dumps({**newer, "sha512": _digest(newer)}))
    with pytest.raises(testbed.InputError, match="format 2 is newer"):
        open_sweep(folder)
