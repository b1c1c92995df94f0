import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

import testbed
from testbed.control.preparation import GivenChannel
from testbed.study.sweep.plan import Request
from testbed.study.sweep.run import run_sweep
from tests.study.sweep.helpers import (
    ONE_USER,
    ROOT,
    SOLVER,
    alive,
    assert_all_solved,
    calls,
    sweep_own_solver,
    table,
    wait_for,
)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_sweep_keeps_its_points_and_leaves_no_worker(stop, orders, no_workers, tmp_path):
    np.save(tmp_path / "h.npy", ONE_USER)
    (orders / "hold-3").touch()
    out = tmp_path / "s"
    words = f"sweep lab --solver-only --channel h.npy --bits inf --method {SOLVER} --workers 1"
    with subprocess.Popen(
        [sys.executable, "-m", "testbed", *words.split(), "--target-db=0,1,2,3,4", "--out=s"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            wait_for(lambda: (out / "points/000003.json").exists() and calls(orders)[-1][0] == 3)
            with pytest.raises(testbed.InputError, match="another process"):
                sweep_own_solver(out, resume=True)
            os.killpg(process.pid, stop)
            printed, said = process.communicate(timeout=60)
        finally:
            process.kill()
    wait_for(lambda: not alive(calls(orders)[-1][1]))
    assert "Traceback" not in said and not printed
    if stop == signal.SIGINT:
        assert process.returncode == 130 and "--resume goes on" in said
        assert len(table(out)) >= 2
    (orders / "hold-3").unlink()
    (orders / "calls").unlink()
    (out / "points/000001.json").write_text("{")
    run_sweep("lab", Request({}), print, out=out, resume=True, workers=1)
    assert {target for target, _ in calls(orders)} == {0, 3, 4}
    assert_all_solved(out)


def test_dead_workers_lose_no_point_and_failures_are_tried_again(orders, tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.study.pool.ATTEMPTS", 2)
    for order in ("die-once-1", "raise-2", "die-4"):
        (orders / order).touch()
    sweep_own_solver(tmp_path / "s", workers=1)
    rows = table(tmp_path / "s")
    assert [row["status"] for row in rows] == ["met", "met", "failed", "met", "failed"]
    assert "ZeroDivisionError" in rows[2]["message"] and "worker died" in rows[4]["message"]
    for order in ("raise-2", "die-4"):
        (orders / order).unlink()
    sweep_own_solver(tmp_path / "s", workers=1, resume=True)
    assert_all_solved(tmp_path / "s")


@pytest.mark.parametrize(
    ("bench", "asked", "how", "message"),
    [
        ("pluto", Request({"target_db": [0.0]}), {}, "this --target-db"),
        ("pluto", Request({"seed": [1]}), {}, "this --seed"),
        ("pluto", Request({}, True), {}, "this --solver-only"),
        ("pluto", Request({}, settings={"rounds": 3}), {}, "this --rounds"),
        ("pluto", Request({}), {"channel": GivenChannel.of(ONE_USER)}, "this channel"),
        ("lab", Request({}), {}, "started with name = pluto"),
        ("pluto", Request({}), {"resume": False}, "not empty"),
    ],
)
def test_a_sweep_resumes_only_as_itself(bench, asked, how, message, tmp_path):
    out = shutil.copytree(ROOT / "tests/samples/sweep-1", tmp_path / "s")
    with pytest.raises(testbed.InputError, match=message):
        run_sweep(bench, asked, print, out=out, **{"resume": True, **how})
