import io
import json
import os
import subprocess
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest
import zmq
from rich.console import Console

from testbed.bus.events import follow
from testbed.bus.runtime import runs
from testbed.errors import BusError
from testbed.model.events import Event, Phase, RoundEvent, Snapshot
from testbed.model.results import DirectionResult
from testbed.node.launch import open_nodes
from testbed.report.monitor import View
from tests.bus.helpers import PERIOD, bench_text, quiet, sending, small_bench

BENCH = small_bench()
ROUND_KEYS = ("round", "rounds", "uplink", "downlink")


def publish_round(nodes, number, measured_db, name="a1"):
    user = {
        "name": name,
        "target_db": 5.0,
        "predicted_db": np.float32(5),
        "measured_db": measured_db,
        "power_dbm": -40.0,
        "met": True,
    }
    way = DirectionResult(total_power_dbm=-40.0, solver_status="met", users=[user])
    nodes.publish(RoundEvent(round=number, rounds=9, uplink=way, downlink=way))


def shown(view, height=None):
    console = Console(file=io.StringIO(), width=80)
    console.print(view.render(height=height))
    return console.file.getvalue()


def test_a_late_monitor_sees_the_whole_state():
    view = View()
    with open_nodes(BENCH) as nodes, closing(follow(BENCH, None, 20, print)) as events:
        nodes.configure(BENCH.plan)
        nodes.push({"a": quiet(2, 70.0), "a1": sending(1, tx_gain_db=(0.0,))})
        nodes.capture(["a"], PERIOD, words=False)
        nodes.publish(Phase(text="Measuring"))
        publish_round(nodes, 1, 4.0, "[red]x")
        view.update(next(filter(None, events)).event)
        text = shown(view)
        for expected in (
            "weights 1 · Measuring",
            "Round 1",
            "transmitting",
            "CLIPPED",
            "-1.00",
            "[red]x",
        ):
            assert expected in text
        for number, measured_db in enumerate([5.0, float("nan"), 6.0], 2):
            publish_round(nodes, number, measured_db, "[red]x")
        while view.round != 4:
            view.update(next(filter(None, events)).event)
    assert "▁▄·▇" in shown(view)


def test_events_have_the_fields_of_bus_revision_1():
    def keys(value):
        return {k: keys(v) for k, v in value.items()} if isinstance(value, dict) else None

    sample = json.loads((Path(__file__).parents[1] / "samples" / "bus-1.json").read_text())
    old = {event["kind"]: event for event in sample["events"]}
    with ExitStack() as stack:
        with open_nodes(BENCH) as nodes:
            events = filter(None, stack.enter_context(closing(follow(BENCH, None, 20, print))))
            first = json.loads(next(events).line)
            nodes.configure(BENCH.plan)
            nodes.publish(Phase(text="Measuring"))
            with pytest.raises(BusError):
                nodes.push({"a": quiet(2), "a1": sending(1, tx_gain_db=(3.0,))})
            nodes.push({"a": quiet(2), "a1": sending(1)})
            nodes.capture(["a"], PERIOD, words=False)
            nodes.publish(RoundEvent(**{k: old["round"][k] for k in ROUND_KEYS}))
        new = {received.event.kind: json.loads(received.line) for received in events}
    last, new["snapshot"] = new["snapshot"], first
    assert keys(new) == keys(old)
    assert last["round"] == {key: old["round"][key] for key in ROUND_KEYS}
    assert last["phase"] == {"text": "Measuring"} and "fault" not in last
    assert last["nodes"] == {
        "a": {"board": "pluto-2r2t", "state": "muted", **new["capture"]["nodes"]["a"], "clips": 0},
        "a1": {"board": "pluto", "state": "muted"},
    }


def test_a_large_bench_fits_the_screen_with_its_worst_in_view():
    view = View()
    nodes = {f"n{i}": {"state": "lost" if i == 33 else "muted"} for i in range(35)}
    users = [{"name": f"u{i}", "target_db": 0, "measured_db": -3 * (i == 20)} for i in range(28)]
    last = {"round": 1, "rounds": 1, "uplink": {"users": users}, "downlink": {"users": users}}
    view.update(Snapshot(nodes=nodes, round=last))
    text = shown(view, 24)
    assert len(text.splitlines()) <= 24
    assert "n33" in text and "u20" in text


def test_runs_at_once_are_told_apart_and_leave_no_trace():
    said = []
    with open_nodes(BENCH), open_nodes(small_bench(name="other")), open_nodes(BENCH):
        newest, _, oldest = runs()
        assert newest.events != oldest.events
        with closing(follow(BENCH, None, 20, said.append)) as events:
            assert next(filter(None, events)).event.run == newest.run
    assert "--pid" in said[0]
    assert runs() == []
    with pytest.raises(BusError, match='no run of "small"'):
        next(follow(BENCH, None, 0, said.append))


def test_a_subscriber_that_never_reads_holds_nothing_up():
    with open_nodes(BENCH) as nodes, zmq.Context() as context, context.socket(zmq.SUB) as idle:
        idle.rcvhwm = 1
        idle.subscribe(b"")
        idle.connect(runs()[0].events)
        assert idle.poll(20_000)
        for _ in range(5000):
            nodes.publish(Event(kind="note", text="x" * 10_000))
        nodes.configure(BENCH.plan)


def test_a_shared_runtime_folder_gets_no_keys(tmp_path, monkeypatch):
    tmp_path.chmod(0o777)
    monkeypatch.setenv("TESTBED_RUNTIME_DIR", str(tmp_path))
    with open_nodes(BENCH):
        assert list(tmp_path.iterdir()) == []


def test_the_command_follows_a_run_to_its_end(python, tmp_path):
    (tmp_path / "bench.toml").write_text(bench_text())
    command = [*python, "-m", "testbed", "monitor", tmp_path, "--pid", str(os.getpid())]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as monitor:
        try:
            with open_nodes(BENCH) as nodes:
                publish_round(nodes, 1, 4.75)
                assert "round 1 of 9" in monitor.stdout.readline()
            rest = monitor.stdout.read()
            assert monitor.wait(20) == 0
        finally:
            monitor.kill()
    assert "4.75" in rest and rest.endswith("complete\n")
