"""The command among pipes, locales and scripts."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from testbed.bench.load import load_bench
from testbed.cli.main import build_app
from testbed.cli.output import print_json, progress
from testbed.errors import InputError


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def abandoned():
    """A pipe as `head` leaves it."""
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


@pytest.fixture
def launch(python):
    """Run the command with other streams, or in another environment."""

    def run(*arguments, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
        command = [*python, "-m", "testbed", *arguments]
        return subprocess.run(command, text=True, timeout=120, check=False, **options)

    return run


def invoke(*arguments):
    return CliRunner().invoke(build_app(), arguments, catch_exceptions=False)


@pytest.mark.parametrize(("name", "status"), [("pluto", 0), ("nosuch", 2)])
def test_a_reader_that_leaves_does_not_change_the_outcome(launch, abandoned, name, status):
    done = launch("init", name, "--json", stdout=abandoned)
    assert done.returncode == status
    assert "pipe" not in done.stderr.lower()


def test_work_whose_progress_nobody_reads_is_interrupted(launch, abandoned):
    done = launch("doctor", "pluto", "--json", stderr=abandoned)
    assert done.returncode == json.loads(done.stdout)["exit_status"] == 130


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_output_that_cannot_be_stored_is_a_failure(launch):
    with Path("/dev/full").open("w") as full:
        done = launch("init", "pluto", "--json", stdout=full)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "No space left" in done.stderr


def test_a_name_outside_the_locale_is_escaped(launch):
    done = launch("init", "pluto", "β", env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert done.returncode == 0 and r"\u03b2" in done.stdout


def test_a_usage_error_is_json_too(cli):
    answer = json.loads(cli("run", "pluto", "--rounds", "x", "--json", status=2).stdout)
    assert (answer["status"], answer["exit_status"]) == ("error", 2)
    assert "--rounds" in answer["error"]


def test_what_a_solver_prints_stays_out_of_the_json(capsys):
    with progress():
        print("step 1")
    print_json({"bits": 3})
    out, err = capsys.readouterr()
    assert (json.loads(out), err) == ({"bits": 3}, "step 1\n")


def test_no_summary_in_the_help_is_cut_off():
    commands = invoke("--help").stdout.partition("Commands:")[2]
    assert "calibrate" in commands and "..." not in commands


def test_init_takes_a_file_name():
    invoke("init", "lab", "benches/mine.toml")
    assert Path("benches/mine.toml").is_file()
    assert load_bench("benches/mine.toml").name == "lab"
    with pytest.raises(InputError, match="is a file"):
        invoke("init", "lab", "benches/mine.toml/inner")


def test_keys_go_in_one_place():
    with pytest.raises(InputError, match="Give one"):
        invoke("keys", "here", "--out", "there")


@pytest.fixture
def three_and_one():
    """A channel that does not say its cells: station 0 hears users 0 to 2, and station 1 user 3."""
    H = np.zeros((2, 4, 4), complex)
    H[0, :3, :3], H[1, 0, 3] = 100 * np.eye(3), 100
    H[:, 3] += 1e-3
    np.save("h.npy", H)
    return ("--channel", "h.npy", "--bits", "inf", "--target-db", "0", "--json")


def test_a_sweep_takes_the_users_of_unequal_cells_and_resumes_only_with_them(three_and_one):
    sweep = ("sweep", "lab", "--solver-only", "--workers", "1", "--out", "s", *three_and_one)
    (point,) = json.loads(invoke(*sweep, "--users-per-cell", "3,1").stdout)["points"]
    # Four links that do not interfere, each with 40 dB of SNR per mW.
    assert point["uplink_power_dbm"] == pytest.approx(10 * np.log10(4e-4), abs=1e-3)
    invoke(*sweep, "--resume", "--users-per-cell", "3,1")
    with pytest.raises(InputError, match="not started on this channel"):
        invoke(*sweep, "--resume", "--users-per-cell", "1,3")


def test_a_run_takes_the_users_of_unequal_cells(three_and_one):
    result = json.loads(invoke("run", "lab", *three_and_one, "--users-per-cell", "3,1").stdout)
    assert [user["cell"] for user in result["uplink"]["users"]] == ["a", "a", "a", "b"]
    with pytest.raises(InputError, match="describe a --channel file"):
        invoke("run", "lab", "--users-per-cell", "3,1")


def test_the_emulator_refuses_a_channel_of_the_same_shape_in_other_cells():
    H = np.ones(load_bench("lab").topology.channel_shape)
    np.savez("h.npz", H=H, users_per_cell=[3, 1])
    with pytest.raises(InputError, match=r"3/1 users, but these boards need.* and 2 users"):
        invoke("emulate", "lab", "--channel", "h.npz")


def test_the_help_imports_no_heavy_library(launch):
    # Python reads this variable as it starts, so the command gets a real process and no fork.
    done = launch("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and not {"numpy", "scipy", "pydantic"} & imported
