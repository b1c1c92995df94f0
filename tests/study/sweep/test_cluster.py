"""A real Dask scheduler and workers, every port on loopback."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import testbed
from tests.study.sweep.helpers import assert_all_solved, calls, sweep_own_solver, table, wait_for

# Left alone, Dask may find its own address by routing toward a public one.
ON_LOOPBACK = """
import runpy, sys, distributed.utils
distributed.utils._get_ip = lambda *where, **family: "127.0.0.1"
runpy.run_module(sys.argv.pop(1), run_name="__main__")
"""


@pytest.fixture
def cluster(orders, tmp_path, monkeypatch):
    """The scheduler's address and process, with two workers on their way."""
    utils = pytest.importorskip("distributed.utils")
    monkeypatch.setattr(utils, "_get_ip", lambda *where, **family: "127.0.0.1")
    file, processes = tmp_path / "scheduler.json", []
    common = ("--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0")

    def start(role, *words):
        command = [sys.executable, "-c", ON_LOOPBACK, f"distributed.cli.dask_{role}", *common]
        processes.append(
            subprocess.Popen(
                [*command, f"--scheduler-file={file}", *words],
                cwd=tmp_path,
                env={**os.environ, "DASK_TEMPORARY_DIRECTORY": str(tmp_path)},
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
        )

    try:
        start("scheduler", "--port=0")
        for _ in range(2):
            start("worker", "--no-nanny", "--nthreads=1")
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        yield json.loads(file.read_text())["address"], processes[0]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_survives_a_worker_and_a_sweep_survives_the_scheduler(cluster, orders, tmp_path):
    address, scheduler = cluster
    (orders / "die-once-2").touch()
    sweep_own_solver(tmp_path / "s", scheduler=address)
    assert len({process for target, process in calls(orders) if target == 2}) == 2
    assert_all_solved(tmp_path / "s")

    (orders / "hold-4").touch()
    out = tmp_path / "t"
    with ThreadPoolExecutor(1) as thread:
        sweep = thread.submit(sweep_own_solver, out, scheduler=address)
        try:
            wait_for(lambda: any(out.glob("points/0*.json")))
        finally:
            scheduler.kill()
        with pytest.raises(testbed.BusError, match="was lost"):
            sweep.result(timeout=120)
    assert 1 <= len(table(out)) < 5
    (orders / "hold-4").unlink()
    sweep_own_solver(out, resume=True, workers=1)
    assert (out / "sweep.csv").read_bytes() == (tmp_path / "s/sweep.csv").read_bytes()
