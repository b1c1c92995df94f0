"""The writer, stopped at every point at which it touches the disk."""

import errno
import itertools
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from testbed.bench.load import load_bench
from testbed.errors import InputError, StorageError
from testbed.records.files import is_empty
from testbed.records.run import open_run
from testbed.records.writer import RunWriter
from tests.records.made_up import make_round, make_step, round_content, run_header

BENCH = load_bench("pluto")
HEADER = run_header(BENCH)
STEP = make_step(BENCH, 1)
ROUNDS = [make_round(BENCH, number) for number in (1, 2)]


def carry_on(writer, done):
    if writer.next_step == 1:
        writer.add_step(STEP)
    for record, arrays in ROUNDS[writer.next_round - 1 :]:
        writer.add_round(record, arrays)
        done.append(record.round)
    writer.finish("complete")


def check_and_resume(folder, finished):
    if is_empty(folder):
        assert finished == 0
        writer = RunWriter.create(folder, BENCH, HEADER)
    else:
        run = open_run(folder)
        assert len(run.rounds) in (finished, finished + 1) and run.verify() == []
        assert not run.complete or finished == 2
        writer = RunWriter.resume(folder)
        assert (writer.sessions, writer.bench, writer.header) == (1, BENCH, HEADER)
    carry_on(writer, [])
    run = open_run(folder)
    assert run.complete and run.verify() == [] and not list(folder.rglob(".partial*"))
    assert [record["uplink"] for record in run.rounds] == [
        round_content(BENCH, number)[0]["uplink"] for number in (1, 2)
    ]
    assert json.loads((folder / "result.json").read_text()) == run.result
    with np.load(folder / "solution.npz") as solution:
        np.testing.assert_equal(solution["combiners"], ROUNDS[1][1].solution.combiners)


def test_the_folder_resumes_from_every_state_that_a_kill_can_leave(tmp_path, monkeypatch):
    done, states = [], []

    def snapshot(descriptor):
        states.append((shutil.copytree(tmp_path / "run", tmp_path / str(len(states))), len(done)))

    # Every write and every rename is followed by a sync.
    monkeypatch.setattr(os, "fsync", snapshot)
    carry_on(RunWriter.create(tmp_path / "run", BENCH, HEADER), done)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    assert len(states) > 50
    for folder, finished in states:
        check_and_resume(folder, finished)


@pytest.mark.parametrize("lasting", [True, False], ids=["full disk", "ctrl-c"])
def test_a_failure_at_any_write_keeps_the_finished_rounds(tmp_path, monkeypatch, lasting):
    for limit in itertools.count(0, 2 if lasting else 3):
        folder, done, writer, calls = tmp_path / str(limit), [], None, itertools.count()
        folder.mkdir()

        def sync(descriptor, limit=limit, calls=calls):
            call = next(calls)
            if lasting and call >= limit:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            if call == limit:
                raise KeyboardInterrupt

        monkeypatch.setattr(os, "fsync", sync)
        try:
            carry_on(writer := RunWriter.create(folder, BENCH, HEADER), done)
            break
        except (StorageError, KeyboardInterrupt) as error:
            assert not lasting or "No space left" in str(error)
            if writer:
                assert writer.finish("incomplete", "stopped")["rounds_done"] >= len(done)
        assert not list(folder.rglob(".partial*"))
        monkeypatch.setattr(os, "fsync", lambda descriptor: None)
        check_and_resume(folder, len(done))
    assert limit > 50


def test_one_writer_at_a_time_until_it_is_killed(tmp_path):
    RunWriter.create(tmp_path, BENCH, HEADER).finish("incomplete")
    script = (
        "import sys, pathlib; from testbed.records.files import lock_folder;"
        "lock = lock_folder(pathlib.Path(sys.argv[1])); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(InputError, match="another process"):
            RunWriter.resume(tmp_path)
        other.kill()
    assert RunWriter.resume(tmp_path).finish("complete")["status"] == "complete"
