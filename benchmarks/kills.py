"""Kills real runs at random moments, and resumes each: `python -m benchmarks.kills [KILLS]`."""

import json
import random
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from testbed.records.files import is_empty
from testbed.records.run import open_run
from testbed.records.sealed import Record

ROUNDS = 10


def command(folder: Path, rounds: int) -> list[str]:
    options = ["--rounds", str(rounds), "--out", str(folder), "--json"]
    return [sys.executable, "-m", "testbed", "run", "pluto", *options]


def kill(folder: Path, rounds: int, delay_s: float, after: str = "") -> list[Record]:
    """Kills a run `delay_s` after a progress line with `after` in it; returns the rounds left."""
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(command(folder, rounds), text=True, **pipes) as process:
        said = ""
        while after not in said:
            said += (line := process.stderr.readline())
            assert line, said
        time.sleep(delay_s)
        process.kill()
        said += process.stderr.read()
    # The run's own word for what it had finished, which owes nothing to the folder.
    begun = max(map(int, re.findall(r"Round (\d+) of", said)), default=1)
    finished = rounds if "Drawing the report" in said else begun - 1
    if not folder.exists() or is_empty(folder):
        assert finished == 0
        return []
    run = open_run(folder)
    assert finished <= len(run.rounds) <= finished + 1, f"{finished} finished: {run}"
    assert not run.complete or len(run.rounds) == rounds
    assert run.verify() == []
    return run.rounds


def check_resumed(folder: Path, rounds: int, before: list[Record]) -> None:
    run = open_run(folder)
    assert run.complete and run.verify() == []
    assert [record["round"] for record in run.rounds] == list(range(1, rounds + 1))
    assert run.rounds[: len(before)] == before
    assert json.loads((folder / "result.json").read_text()) == run.result
    for direction in ("uplink", "downlink"):
        assert all(user["met"] for record in run.rounds for user in record[direction]["users"])


def main(kills: int = 20) -> None:
    rng = random.Random(0)
    with tempfile.TemporaryDirectory() as scratch:
        start = time.time()
        subprocess.run(command(Path(scratch), ROUNDS), capture_output=True, check=True)
        duration_s = open_run(scratch).rounds[-1]["time_s"] - start
    for count in range(1, kills + 1):
        with tempfile.TemporaryDirectory() as scratch:
            folder, delay_s = Path(scratch) / "run", rng.uniform(0, 1.05 * duration_s)
            before = kill(folder, ROUNDS, delay_s)
            resume = [*command(folder, ROUNDS), "--resume"]
            done = subprocess.run(resume, capture_output=True, text=True, check=False)
            assert done.returncode == 0, done.stderr
            check_resumed(folder, ROUNDS, before)
        print(f"{count:3}: killed at {delay_s:5.2f} s, {len(before):2} rounds kept", flush=True)
    print(f"All {kills} resumed to {ROUNDS} rounds, and none lost or repeated one.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
