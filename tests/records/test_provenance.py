"""A bench of addresses that lead to an emulator or a simulator never passes for real radios."""

import json
from dataclasses import replace

import pytest

import testbed
from testbed.bench.load import dump_bench
from testbed.calibration.calibrate import calibrate
from testbed.cli.summary import print_result
from testbed.node.launch import open_nodes
from testbed.node.radios import simulated_radios
from testbed.records.export import export_run
from testbed.records.manifest import MANIFEST
from testbed.records.sealed import read_sealed, seal
from testbed.records.sweep import SweepResult, open_sweep
from testbed.report.run import write_report
from testbed.report.sweep import describe, write_sweep_report
from testbed.sim.radio import SimulatedRadio
from testbed.study.sweep.plan import Request
from testbed.study.sweep.run import run_sweep
from tests.radio.helpers import at_uris, small_bench

BENCH = at_uris(small_bench(), {"s": "never:opened", "u": "nor:this"})


@pytest.fixture
def stand_in(monkeypatch):
    """Puts simulated radios behind the addresses. Call it with the firmware that they report."""
    info = SimulatedRadio.info.fget
    monkeypatch.setattr(
        "testbed.control.rig.open_nodes", lambda b: open_nodes(b, open_radio=simulated_radios(b))
    )
    return lambda firmware: monkeypatch.setattr(
        SimulatedRadio, "info", property(lambda radio: replace(info(radio), firmware=firmware))
    )


def edit(path, **changes):
    path.write_bytes(seal(read_sealed(path) | changes))


def relabel_as_hardware(folder):
    """Label a run as older versions did whenever its bench listed addresses."""
    edit(
        folder / MANIFEST, header=read_sealed(folder / MANIFEST)["header"] | {"radios": "hardware"}
    )


@pytest.mark.parametrize(("firmware", "kind"), [("emulated", "emulated"), ("v0.39", "hardware")])
def test_a_run_and_a_calibration_say_what_they_found(stand_in, tmp_path, capsys, firmware, kind):
    stand_in(firmware)
    result = testbed.run(BENCH, out=tmp_path / "run")
    assert json.loads((result.folder / "result.json").read_text())["radios"] == kind
    captures = [json.loads(path.read_text()) for path in result.folder.glob("steps/*/*.sigmf-meta")]
    assert captures
    assert all(each["global"]["core:hw"].startswith(f"{kind} radio") for each in captures)
    print_result(result)
    assert ("not a measurement of real air" in capsys.readouterr().out) == (kind != "hardware")

    relabel_as_hardware(result.folder)
    users, *_ = export_run(testbed.open_run(result.folder), tmp_path / "export")
    assert users.read_text().splitlines()[1].endswith(kind)
    replayed = testbed.replay(result.folder)
    assert replayed["radios"] == kind
    # These rounds know no filter, like those of older versions.
    assert any("6.02 dB too high" in note for note in replayed["notes"]) == (kind == "hardware")

    assert calibrate(BENCH, only=["oscillator"], out=tmp_path / "cal")["radios"] == kind
    records = [json.loads(path.read_text()) for path in tmp_path.glob("cal/records/*")]
    assert {record["device"]["radios"] for record in records} == {kind}


def test_a_simulated_node_at_an_address_is_no_real_radio(stand_in, tmp_path):
    folder = testbed.run(BENCH, out=tmp_path / "run").folder
    assert "were simulated" in write_report(folder).read_text(encoding="utf-8")


def test_monitors_are_told_too():
    with open_nodes(BENCH, open_radio=simulated_radios(BENCH)) as nodes:
        assert nodes._events._state.radios == "simulated"


def test_a_run_is_not_resumed_on_another_kind_of_radio(stand_in, tmp_path):
    stand_in("v0.39")
    with pytest.raises(KeyboardInterrupt), testbed.Session(BENCH, out=tmp_path / "run"):
        raise KeyboardInterrupt
    stand_in("emulated")
    with pytest.raises(testbed.InputError, match=r"began on hardware.*now lead to emulated"):
        testbed.run(BENCH, out=tmp_path / "run", resume=True)


def test_a_sweep_says_what_it_found_even_if_an_older_version_called_it_hardware(stand_in, tmp_path):
    stand_in("emulated")
    (tmp_path / "b.toml").write_text(dump_bench(BENCH))
    out = tmp_path / "sweep"
    sweep = run_sweep(tmp_path / "b.toml", Request({"target_db": [0.0, 90.0]}), print, out=out)
    assert [point.status for point in sweep.in_order()] == ["met", "infeasible"]
    stored = [out / "sweep.json", *out.glob("points/*")]
    assert [read_sealed(path)["source"] for path in stored] == ["emulated"] * 3
    assert "hardware" not in (out / "sweep.csv").read_text()
    for path in stored:
        edit(path, source="hardware")
    sweep = open_sweep(out)
    assert "emulated radios" in describe(sweep) and SweepResult(sweep).source == "emulated"
    assert "real radios" not in write_sweep_report(out).read_text(encoding="utf-8").lower()
