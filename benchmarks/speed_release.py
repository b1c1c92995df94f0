"""Large simulated benches against the first release, which is taken from this clone's history."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import tomli_w

from benchmarks.speed_stages import grown_tables
from benchmarks.timing import Figure

FIRST_RELEASE = "172cf64"
ROOT = Path(__file__).parents[1]
ROUND = """
import sys, testbed
print(sum(testbed.run(sys.argv[1], record=False)["rounds"][0]["timing_s"].values()))
"""


def checkout(commit, folder):
    """A copy of a commit of this clone, byte-compiled as an installed package is."""
    (source := Path(folder, commit)).mkdir()
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "x"], input=archive, cwd=source, check=True)
    for each in (source, ROOT):
        compileall.compile_dir(each / "testbed", quiet=1)
    return source


def python_from(source, folder, *arguments):
    """The output and the wall time of Python, with the package from `source`."""
    start, command = time.perf_counter(), [sys.executable, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
    return done.stdout, time.perf_counter() - start


def measure():
    with tempfile.TemporaryDirectory() as folder:
        old = checkout(FIRST_RELEASE, folder)
        command = "-m", "testbed", "run", "paper"
        times_s = [python_from(source, folder, *command)[1] for source in (ROOT, old)]
        yield Figure("testbed run paper", "the first release", *times_s, faster_by=3)
        for cells, aim in ((10, 4), (20, 6)):
            (bench := Path(folder, "bench.toml")).write_text(tomli_w.dumps(grown_tables(cells)))
            times_s = [
                float(python_from(each, folder, "-c", ROUND, bench)[0]) for each in (ROOT, old)
            ]
            work = f"a first round on {3 * cells} simulated radios"
            yield Figure(work, "the first release", *times_s, faster_by=aim)
