"""Sweeps whose points can be held up or killed, through a researcher's own solver."""

import csv
import os
import time
from pathlib import Path

import numpy as np

from testbed.control.preparation import GivenChannel
from testbed.study.sweep.plan import Request
from testbed.study.sweep.run import run_sweep

SOLVER = "tests.study.sweep.helpers:solver"
ROOT = Path(__file__).parents[3]
# One user and four antennas: 20 dB of SNR per mW on each.
ONE_USER = np.full((1, 4, 1), 10 + 0j)
TARGETS = [0.0, 1.0, 2.0, 3.0, 4.0]


def solver(problem):
    """Matched beams. A file in the folder ORDERS, named after a target, says what else to do."""
    folder, target = Path(os.environ["ORDERS"]), f"{problem.target_db.max():g}"
    with (folder / "calls").open("a") as calls:
        calls.write(f"{target} {os.getpid()}\n")
    print("a solver may print")
    if (folder / f"die-once-{target}").exists():
        (folder / f"die-once-{target}").unlink()
        os.kill(os.getpid(), 9)
    if (folder / f"die-{target}").exists():
        os.kill(os.getpid(), 9)
    if (folder / f"raise-{target}").exists():
        raise ZeroDivisionError("as ordered")
    while (folder / f"hold-{target}").exists():
        time.sleep(0.02)
    return problem.H.copy()


def calls(orders):
    """(target, process) for each call of `solver`."""
    lines = (orders / "calls").read_text().splitlines() if (orders / "calls").exists() else []
    return [tuple(map(int, line.split())) for line in lines]


def sweep_own_solver(out, **how):
    request = Request({"method": [SOLVER], "target_db": TARGETS, "bits": ["inf"]}, True)
    return run_sweep("lab", request, print, channel=GivenChannel.of(ONE_USER), out=out, **how)


def table(folder):
    with (folder / "sweep.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def assert_all_solved(folder):
    rows = table(folder)
    assert [float(row["target_db"]) for row in rows] == TARGETS
    powers_dbm = [float(row["uplink_power_dbm"]) for row in rows]
    np.testing.assert_allclose(powers_dbm, np.array(TARGETS) - 10 * np.log10(400))


def wait_for(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "waited in vain"
        time.sleep(0.02)


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False
