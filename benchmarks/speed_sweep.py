"""A sweep on emulated radios, against the release that opened and sounded them for each point."""

import csv
import tempfile
from pathlib import Path

from benchmarks.speed_release import ROOT, checkout, python_from
from benchmarks.timing import Figure
from testbed.bench.load import dump_bench, load_bench
from testbed.bench.override import override
from testbed.node.radios import local_uris
from tests.radio.helpers import at_uris

RELEASE = "59077d7"
GRID = ("--bits", "3,4", "--method", "optimal,q-percell", "--target-db", "0,2.5,5")


def _sweep_s(source, folder, *words):
    with tempfile.TemporaryDirectory() as out:
        command = "-m", "testbed", "sweep", *words, *GRID, "--out", out
        seconds = python_from(source, folder, *command)[1]
        with Path(out, "sweep.csv").open(encoding="utf-8-sig") as table:
            assert [row["status"] for row in csv.DictReader(table)] == ["met"] * 12
    return seconds


def measure():
    with tempfile.TemporaryDirectory() as folder:
        sources = ROOT, checkout(RELEASE, folder)
        times_s = [_sweep_s(each, folder, "lab", "--radios", "emulated") for each in sources]
        yield Figure("12 points on lab, --radios emulated", RELEASE, *times_s, faster_by=4)
        lab = override(load_bench("lab"), radios="emulated")
        with local_uris(lab) as uris:
            Path(folder, "bench.toml").write_text(dump_bench(at_uris(lab, uris)))
            times_s = [_sweep_s(each, folder, "bench.toml") for each in sources]
        yield Figure("12 points on an emulator's addresses", RELEASE, *times_s, faster_by=4)
