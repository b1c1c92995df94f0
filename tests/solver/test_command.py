import json
from pathlib import Path

import numpy as np
import pytest

from testbed.errors import InfeasibleError
from testbed.model.network import Topology
from testbed.records.channels import ChannelFile
from testbed.records.solved import SolveSettings
from testbed.solver.solve import solve
from testbed.study.modelled import solve_separately
from tests.solver.helpers import channel

SAMPLE = Path(__file__).parents[1] / "samples" / "solve-1"
H, H_DOWNLINK = (channel(np.random.default_rng(seed), 2, 2, 6) for seed in (0, 1))


@pytest.fixture(autouse=True)
def channel_file(tmp_path):
    np.savez(tmp_path / "h.npz", H=H)


def test_solves_stores_and_never_overwrites(cli, tmp_path):
    result = json.loads(cli("solve", "h.npz", "--out", "out", "--json").stdout)
    assert result == json.loads((tmp_path / "out/result.json").read_text())
    assert (result["bits"], result["outcome"]) == (3, "met")
    with np.load(tmp_path / "out/solution.npz") as stored:
        np.testing.assert_allclose(stored["precoders"], solve(H, 5, 3).precoders)
    assert "nothing is ever overwritten" in cli("solve", "out", "--out", "out", status=2).stderr


def test_an_impossible_target_is_status_3_and_writes_nothing(cli, tmp_path):
    done = cli("solve", "h.npz", "--max-user-power-dbm=-30", "--out", "out", "--json", status=3)
    error = json.loads(done.stdout)
    assert error["max_target_db"] == solve(H, "max", 3, max_user_power_dbm=-30).target_db[0, 0]
    assert "user 0" in error["binding"]
    assert not (tmp_path / "out").exists()


def test_an_own_solver_from_the_current_folder(cli, tmp_path):
    source = "def first(problem):\n    print('chatter')\n    return problem.H[..., :2]\n"
    (tmp_path / "mine.py").write_text(source)
    done = cli("solve", "h.npz", "--method", "mine:first", "--bits", "2,inf")
    assert "diverges" in done.stdout
    assert "chatter" in done.stderr
    assert "chatter" not in done.stdout


def test_the_stored_sample_still_opens_and_solves_the_same(cli):
    stored = json.loads((SAMPLE / "result.json").read_text())
    result = json.loads(cli("solve", SAMPLE, "--json").stdout)
    assert stored.keys() <= result.keys()
    assert result["separate_downlink"]
    for direction in ("uplink", "downlink"):
        assert result[direction]["users"][1] == pytest.approx(stored[direction]["users"][1])


def test_separate_channels_share_one_largest_target():
    limits = [solve(links, "max", 3).target_db[0, 0] for links in (H, H_DOWNLINK)]
    stored, settings = ChannelFile(H, H_DOWNLINK, Topology.equal(2, 2, 6)), SolveSettings(bits=3)
    found = solve_separately(stored, "max", settings)
    assert found.target_db[0, 0] == min(limits) < max(limits)
    np.testing.assert_allclose(found.precoders, solve(H_DOWNLINK, min(limits), 3).precoders)
    with pytest.raises(InfeasibleError, match="link: a target of 40 dB") as caught:
        solve_separately(stored, 40, settings)
    assert caught.value.max_target_db == min(limits)


def test_unequal_cells_from_a_file_and_from_the_folder_that_it_writes(cli, tmp_path):
    np.savez(tmp_path / "bare.npz", H=H * (np.arange(6) < [[6], [4]])[..., None])
    text = cli("solve", "bare.npz", "--users-per-cell", "3,1", "--target-db=-3", "--out", "out")
    assert "2 × 3/1 × 6/4" in text.stdout
    result = json.loads(cli("solve", "out", "--target-db=-3", "--json").stdout)
    expected = solve([H[0], H[1, :4]], -3, 3, users_per_cell=[3, 1])
    assert (result["antennas_per_cell"], result["users_per_cell"]) == ([6, 4], [3, 1])
    assert [user["cell"] for user in result["uplink"]["users"]] == [0, 0, 0, 1]
    last_dbm = result["downlink"]["users"][3]["power_dbm"]
    assert last_dbm == pytest.approx(10 * np.log10(expected.downlink_power[1, 0]))
    with np.load(tmp_path / "out/solution.npz") as stored:
        np.testing.assert_allclose(stored["precoders"], expected.precoders)
        assert stored["users_per_cell"].tolist() == [3, 1]
    assert "add up" in cli("solve", "bare.npz", "--users-per-cell", "3,2", status=2).stderr
