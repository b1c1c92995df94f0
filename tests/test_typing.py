"""A type checker and an editor understand a user's program."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import testbed

ROOT = Path(__file__).parents[1]
PROGRAM = """
from functools import partial
from pathlib import Path

import numpy as np

import testbed


def matched(problem: testbed.Problem, gain: float) -> object:
    return gain * problem.H if problem.direction == "uplink" else problem.uncertainty


result = testbed.run("pluto", bits=[2, 3], carrier_hz=915e6, faults={"spur_db": 3}, out=Path("a"))
power_dbm: float = result.uplink.total_power_dbm + result["downlink"]["total_power_dbm"]
sinr_db: float | None = result.rounds[0].downlink.users[0].measured_db
with testbed.Session("lab", symbols=4096, compare=["zf", partial(matched, gain=2)]) as session:
    coarse, fine = session.run([testbed.Trial(bits=2), testbed.Trial(method="zf", name="ZF")])
    name: str = fine.trial.name
    session.push(session.solve(target_db=3))
    met: bool | None = session.measure().uplink.users[0].met
table = testbed.sweep("pluto", bits=range(1, 4), target_db=np.arange(3), trim=False)
rows = table.points
solution = testbed.solve(testbed.read_channel("a"), 5, bits=3)
steps: int = solution.steps + testbed.open_run("a").result.rounds_done
replayed: bool = testbed.replay("a", bits=2).replayed

testbed.run("pluto", bitz=3)  # bitz
testbed.run("pluto", rounds="many")  # rounds
testbed.Sesion("lab")  # Sesion
testbed.Session("lab", carrier=1e9)  # carrier
testbed.Trial(target=3)  # target
testbed.sweep("lab", sed=[1])  # sed
testbed.replay("a", bit=2)  # bit
testbed.solve(np.ones((1, 1, 1)), 5, methd="zf")  # methd
testbed.read_capture("a", rat=1)  # rat
result.uplnk  # uplnk
result.uplink.users[0].measured  # measured
coarse.downlink.total_power  # total_power
session.measure().note  # note
testbed.open_run("a").rounds[0].sonded  # sonded
testbed.open_run("a").header.bitz  # bitz
table.pionts  # pionts
solution.precoder  # precoder
"""


def test_mypy_rejects_each_misspelling_and_nothing_else(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    # From the checkout, mypy finds the package and the cache that `make lint` has left.
    command = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout
    errors = {int(n): text for n, text in re.findall(r"program\.py:(\d+): error: (.*)", printed)}
    lines = enumerate(PROGRAM.splitlines(), 1)
    wrong = {number: line.partition("  # ")[2] for number, line in lines if "  # " in line}
    assert errors.keys() == wrong.keys(), printed
    assert [word for number, word in wrong.items() if f'"{word}"' not in errors[number]] == []


@pytest.mark.parametrize("name", ["run", "Session", "sweep", "replay", "solve", "Trial"])
def test_a_signature_lists_its_keywords_and_can_be_read(name):
    signature = inspect.signature(getattr(testbed, name))
    assert {"bits", "method", "quantizer"} <= signature.parameters.keys()
    assert all(each.kind is not each.VAR_KEYWORD for each in signature.parameters.values())
    assert max(len(str(each)) for each in signature.parameters.values()) < 100
