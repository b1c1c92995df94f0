"""Unfinished runs go on as the same experiment, whichever release began them."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import testbed
from testbed.bench.load import load_bench
from testbed.bench.override import override
from testbed.node.launch import open_nodes
from testbed.node.radios import local_uris, simulated_radios
from testbed.records.sealed import read_sealed, seal
from tests.radio.helpers import at_uris, small_bench
from tests.trials import errors_db

SAMPLES = Path(__file__).parents[1] / "samples"
ADDRESSES = {"s": "never:opened", "u": "nor:this"}


def begin(bench, folder, **settings):
    """Leave a run with one of its two rounds done, and return the note on its interruption."""
    with (
        pytest.raises(KeyboardInterrupt) as stop,
        testbed.Session(bench, out=folder, rounds=2, **settings) as session,
    ):
        session.push(session.solve())
        session.measure()
        raise KeyboardInterrupt
    return stop.value.__notes__[0]


@pytest.fixture
def stand_in(monkeypatch):
    """Puts simulated radios behind a bench's addresses."""
    monkeypatch.setattr(
        "testbed.control.rig.open_nodes", lambda b: open_nodes(b, open_radio=simulated_radios(b))
    )


@pytest.mark.libiio
def test_a_format_1_run_with_a_calibration_resumes_on_the_same_emulator(tmp_path):
    folder = shutil.copytree(SAMPLES / "run-emulator-1", tmp_path / "run")
    stored = load_bench(folder)
    with local_uris(override(stored, radios="emulated")) as uris:
        bench = at_uris(stored, uris).model_copy(update={"calibration": tmp_path / "none"})
        result = testbed.run(bench, out=folder, resume=True)
    assert (result.status, result.rounds_done, result.radios) == ("complete", 2, "emulated")
    assert len(result.calibration.used) == 4 and np.abs(errors_db(result)).max() < 0.5


@pytest.mark.parametrize(
    "settings",
    [
        {"bandwidth_hz": 2e6},
        {"bandwidth_hz": 8e6, "subcarriers": 8},
        {"carrier_hz": 915e6, "oversampling": 8, "max_power_dbm": -20},
    ],
)
def test_a_run_on_addresses_resumes_with_the_rf_that_its_options_set(stand_in, tmp_path, settings):
    bench = at_uris(small_bench(), ADDRESSES)
    assert "--resume goes on" in begin(bench, tmp_path, symbols=4096, **settings)
    began = testbed.open_run(tmp_path).bench.rf
    result = testbed.run(bench, out=tmp_path, resume=True)
    assert result.rounds_done == 2 and np.abs(errors_db(result)).max() < 0.5
    step = testbed.open_run(tmp_path).step(result.rounds[1].steps["uplink"].measurement)
    assert began != bench.rf and step.settings["s"].carrier_hz == pytest.approx(began.carrier_hz)


@pytest.mark.parametrize("changed", [{"carrier_hz": 2.45e9}, {"max_power_dbm": -30}])
def test_a_change_to_the_files_own_rf_still_stops_it(stand_in, tmp_path, changed):
    begin(at_uris(small_bench(), ADDRESSES), tmp_path, bandwidth_hz=2e6, symbols=1024)
    with pytest.raises(testbed.InputError, match=f"rf.{next(iter(changed))} = .* bench now has"):
        testbed.run(at_uris(small_bench(rf=changed), ADDRESSES), out=tmp_path, resume=True)


@pytest.mark.parametrize("with_checksum", [True, False])
def test_a_run_goes_on_only_with_the_same_bytes(tmp_path, with_checksum):
    folder, text = tmp_path / "run", (SAMPLES / "run-payload-1.txt").read_bytes()
    (payload := tmp_path / "message.txt").write_bytes(text)
    if with_checksum:
        begin("link", folder, payload=payload, target_db=12, symbols=4096)
    else:
        shutil.copytree(SAMPLES / "run-payload-1", folder)
    resume = partial(testbed.run, folder, out=folder, resume=True)
    for other in (text.replace(b"dog", b"cat", 1), text[:-1], text + b"\n"):
        payload.write_bytes(other)
        with pytest.raises(testbed.InputError, match="content differs"):
            resume(payload=payload)
        if with_checksum:  # the run names this very file
            with pytest.raises(testbed.InputError, match="content differs"):
                resume()
    (moved := tmp_path / "moved.txt").write_bytes(text)
    assert resume(payload=moved).rounds_done == 2
    (received,) = folder.glob("payload/000002-uplink-*")
    assert np.mean(np.frombuffer(received.read_bytes(), "B") != np.frombuffer(text, "B")) < 0.02


def test_a_payload_cannot_join_a_run_that_began_without_one(tmp_path):
    begin("link", tmp_path / "run", modulation="qpsk", symbols=1024)
    (tmp_path / "file").write_text("late")
    with pytest.raises(testbed.InputError, match="without a payload"):
        testbed.run("link", out=tmp_path / "run", resume=True, payload=tmp_path / "file")


def test_a_run_that_stored_no_name_for_its_partial_resumes_with_it(tmp_path):
    method = partial(lambda problem, gain: gain * problem.H, gain=2)
    begin("link", tmp_path, method=method, symbols=1024)
    manifest = read_sealed(tmp_path / "run.json")
    manifest["bench"]["experiment"]["method"] = manifest["header"]["method"] = "functools:partial"
    (tmp_path / "run.json").write_bytes(seal(manifest))
    assert testbed.run("link", out=tmp_path, resume=True, method=method).rounds_done == 2


def test_resuming_is_not_advised_where_it_would_end_the_same_way(tmp_path):
    with pytest.raises(testbed.InfeasibleError) as refusal:
        testbed.run("link", target_db=40, out=tmp_path)
    with pytest.raises(testbed.InputError, match="cannot be met") as replay:
        testbed.replay(tmp_path)
    with pytest.raises(testbed.InputError, match="not empty") as again:
        testbed.run("link", out=tmp_path)
    assert "resume" not in f"{refusal.value.__notes__} {replay.value} {again.value}"
