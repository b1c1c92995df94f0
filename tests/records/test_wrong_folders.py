"""A folder that is not what it was taken for is refused, and left as it was."""

import numpy as np
import pytest

import testbed
from testbed.bench.load import load_bench, template
from testbed.records.writer import RunWriter
from tests.records.made_up import calibration_header, make_run, run_header


@pytest.mark.parametrize(
    ("header", "bench", "message"),
    [
        (calibration_header, "pluto", "holds a calibration"),
        (run_header, "lab", 'bench "pluto", not of "lab"'),
        (run_header, "absent.toml", "no such bench file"),
    ],
)
def test_only_a_run_of_the_same_bench_resumes(tmp_path, header, bench, message):
    pluto = load_bench("pluto")
    RunWriter.create(tmp_path, pluto, header(pluto)).finish("incomplete")
    before = (tmp_path / "run.json").read_bytes()
    with pytest.raises(testbed.InputError, match=message):
        testbed.run(bench, out=tmp_path, resume=True)
    assert (tmp_path / "run.json").read_bytes() == before


def test_a_complete_run_stays_so_when_resuming_it_fails(tmp_path):
    make_run(tmp_path, rounds=1)
    RunWriter.resume(tmp_path).finish("incomplete", "the radios are off")
    run = testbed.open_run(tmp_path)
    assert (run.complete, run.result.get("error"), run.verify()) == (True, None, [])


def test_a_run_whose_channel_was_replaced_is_not_solved(tmp_path):
    make_run(tmp_path, rounds=1)
    H = testbed.read_channel(tmp_path)
    np.savez(tmp_path / "channel.npz", format=1, H=2 * H)
    with pytest.raises(testbed.StorageError, match=r"channel\.npz is damaged"):
        testbed.read_channel(tmp_path)


def test_a_run_without_a_channel_says_so(tmp_path):
    def forget(record, arrays):
        for name in [name for name in arrays if name.startswith(("H", "response", "subcarrier"))]:
            del arrays[name]

    make_run(tmp_path, rounds=1, edit=forget)
    with pytest.raises(testbed.InputError, match="holds no channel"):
        testbed.open_run(tmp_path).channel()


def test_a_sweep_is_named_as_one(tmp_path):
    (tmp_path / "sweep.json").touch()
    with pytest.raises(testbed.InputError, match="holds a sweep"):
        testbed.open_run(tmp_path)


def test_a_missing_channel_file_leaves_no_run_behind(tmp_path):
    text = template("pluto").replace('channel = "indoor"', 'channel_file = "absent.npz"')
    (tmp_path / "bench.toml").write_text(text)
    with pytest.raises(testbed.InputError, match=r"absent\.npz: no such file"):
        testbed.run(tmp_path, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
