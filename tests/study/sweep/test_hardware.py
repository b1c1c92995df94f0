"""A bench of real radios, with simulated ones standing in behind its nodes."""

from contextlib import contextmanager

import pytest

import testbed
from testbed.bench.load import template
from testbed.bench.override import override
from testbed.node.launch import open_nodes
from testbed.study.sweep.plan import Request
from testbed.study.sweep.run import run_sweep
from tests.study.sweep.helpers import table


def write_bench(path, label):
    first, *rest = template("pluto").replace('"typical"', '"none"').split('# uri = "ip:HOST"')
    path.write_text(first + "".join(f'uri = "{label}:{n}"{part}' for n, part in enumerate(rest)))
    return path


def test_a_radio_failure_stops_the_sweep_and_resuming_finishes_it(tmp_path, monkeypatch):
    events = []

    @contextmanager
    def stand_in(bench):
        seed = bench.experiment.seed
        events.append(f"open{seed}")
        if seed == 1 and bench.stations[0].uri.startswith("before"):
            raise testbed.RadioError("unplugged")
        with open_nodes(override(bench, radios="simulated")) as nodes:
            yield nodes
        events.append(f"close{seed}")

    monkeypatch.setattr("testbed.control.rig.open_nodes", stand_in)
    bench, out = write_bench(tmp_path / "b.toml", "before"), tmp_path / "s"
    request = Request({"seed": [0, 1, 2]})
    with pytest.raises(testbed.InputError, match="one after another"):
        run_sweep(bench, request, print, out=out, workers=2)
    with pytest.raises(testbed.RadioError, match="unplugged") as stop:
        run_sweep(bench, request, print, out=out)
    assert "1 of 3 points are kept" in stop.value.__notes__[0]
    assert [row["status"] for row in table(out)] == ["met", "failed"]

    bench.write_text(bench.read_text().replace("= -10 ", "= -30 "))
    with pytest.raises(testbed.InputError, match=r"rf\.max_power_dbm"):
        run_sweep(bench, request, print, out=out, resume=True)
    run_sweep(write_bench(bench, "after"), request, print, out=out, resume=True)
    assert " ".join(events) == "open0 close0 open1 open2 close2 open1 close1"
    rows = table(out)
    assert [row["run"] for row in rows] == ["runs/000001", "runs/000002", "runs/000003"]
    kept = testbed.open_run(out / rows[1]["run"]).result
    assert kept["uplink"]["total_power_dbm"] == float(rows[1]["uplink_power_dbm"])
