"""Folders that the controller wrote: killed ones, and one kept from format 1."""

import json
import random
from pathlib import Path

import numpy as np
import pytest
import sigmf

import testbed
from benchmarks.kills import check_resumed, kill
from testbed.records.export import export_run
from testbed.report.run import write_report

SAMPLE = Path(__file__).parents[1] / "samples" / "run-1"


@pytest.mark.parametrize("after", ["Starting", "Round 2 of 3: measuring the downlink"])
def test_a_killed_run_resumes(tmp_path, after):
    before = kill(tmp_path / "run", 3, random.Random(after).uniform(0, 0.15), after)
    testbed.run("pluto", out=tmp_path / "run", rounds=3, resume=True)
    check_resumed(tmp_path / "run", 3, before)


def test_the_sample_of_format_1_opens():
    run = testbed.open_run(SAMPLE)
    assert run.complete and run.verify() == [] and run.bench.shape == (1, 1, 2)
    assert run.result["uplink"]["users"][0]["measured_db"] == pytest.approx(5.1156, abs=1e-4)
    assert run.channel().shape == (1, 2, 1)
    assert [step.kept for step in run.steps("uplink")] == [True, False]
    assert run.step(run.steps("uplink")[0].number).captures["a"].streams.shape[0] == 1


def test_the_samples_stored_pilot_is_in_its_capture_and_follows_from_its_seed():
    run = testbed.open_run(SAMPLE)
    step = run.step(run.steps("uplink-pilots")[0].number)
    waveforms = step.weights["a1"].waveforms
    recordings = [sigmf.sigmffile.fromfile(str(p)) for p in SAMPLE.glob("waveforms/*-meta")]
    (pilot,) = (
        recording.read_samples()
        for recording in recordings
        if recording.get_global_field("testbed:seed") == waveforms.seeds[0]
    )
    np.testing.assert_allclose(pilot, waveforms.samples()[0], atol=1e-5)
    heard = step.captures["a"].streams[0, : step.period]
    match = abs(np.fft.ifft(np.fft.fft(heard) * np.fft.fft(pilot).conj()))
    assert match.max() > 0.5 * np.linalg.norm(heard) * np.linalg.norm(pilot)


def test_the_sample_reports_and_exports(tmp_path):
    assert "4.78 to 5.45" in write_report(SAMPLE, tmp_path).read_text("utf-8")
    assert "5.1155" in export_run(testbed.open_run(SAMPLE), tmp_path)[0].read_text("utf-8")


def test_the_sample_of_unequal_cells_opens_reports_and_exports(tmp_path):
    run = testbed.open_run(SAMPLE.with_name("run-unequal-1"))
    assert run.verify() == [] and run.result == json.loads((run.folder / "result.json").read_text())
    assert run.result["uplink"]["users"][2]["measured_db"] == pytest.approx(0.1177, abs=1e-4)
    assert run.result["uplink"]["retakes"] == {"gap": 1}
    assert len(run.rounds[0]["steps"]["uplink"]["learning"]) == 3
    assert run.arrays()["users_per_cell"].tolist() == [3, 1]
    assert "with 3 and 1 users" in write_report(run.folder, tmp_path).read_text("utf-8")
    assert len(export_run(run, tmp_path)[2].read_text("utf-8").splitlines()) == 1 + 4 + 2


def test_the_sample_of_wideband_data_and_a_compared_method_opens_reports_and_exports(tmp_path):
    run = testbed.open_run(SAMPLE.with_name("run-wideband-1"))
    assert run.verify() == [] and run.result == json.loads((run.folder / "result.json").read_text())
    (own,), (other,) = (each["uplink"]["users"] for each in (run.result, *run.result["compared"]))
    assert [own["measured_db"], other["measured_db"]] == pytest.approx([9.9151, 9.9889], abs=1e-4)
    assert run.channel().shape == (1, 1, 1, len(own["subcarrier_db"])) and own["ber"] > 0
    page = write_report(run.folder, tmp_path).read_text("utf-8")
    assert all(title in page for title in ("Methods compared", "Across the band", "Data"))
    assert tmp_path / "compared.csv" in export_run(run, tmp_path)
