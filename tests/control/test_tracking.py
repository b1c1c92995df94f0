"""Sounding everyone at once, and following a room. `benchmarks/motion.py` has the long runs."""

import threading

import numpy as np
import pytest

import testbed
from testbed.analysis.estimators import NoiseEstimator
from testbed.analysis.retakes import observe_all
from testbed.bus import messages as m
from testbed.model.band import SignalBand
from testbed.records.writer import write_step
from testbed.sim.radio import SimulatedRadio
from tests.trials import DIRECTIONS, edited, errors_db, pause, steps_by_round, users_of


def moving(name, doppler_hz, **keys):
    return edited(name, {"doppler_hz": doppler_hz, "transfer_time": True}, **keys)


def ages_s(result):
    return np.array([[r[way]["channel_age_s"] for way in DIRECTIONS] for r in result["rounds"]])


def all_errors_db(result):
    return np.abs([errors_db(record) for record in result["rounds"]])


def test_a_first_round_takes_ten_steps_and_a_moving_room_four():
    result = testbed.run(moving("lab", 0.05), rounds=6, record=False)
    assert steps_by_round(result)[0] == 10 and steps_by_round(result)[2:] == [4] * 4
    assert all_errors_db(result)[2:].max() < 0.35
    # A direction is measured straight after its pilots: their 0.5 MB, an upload and the analysis.
    assert ((ages_s(result)[2:] > 0.02) & (ages_s(result)[2:] < 0.08)).all()
    assert not any("faster" in note for record in result["rounds"] for note in record["notes"])


def test_in_a_still_room_the_channel_is_not_sounded_again_and_grows_old():
    result = testbed.run(moving("pluto", 0), rounds=3, record=False)
    assert steps_by_round(result)[1:] == [2, 2]
    assert (np.diff(ages_s(result), axis=0) > 0.04).all()


@pytest.mark.parametrize(("downlink", "steps"), [("sounded", 3), ("reciprocal", 2)])
def test_a_slow_room_is_sounded_by_the_uplinks_data_and_that_replays(downlink, steps, tmp_path):
    bench = moving("pluto", 0.012, station={"shared_antennas": True}, recording={"every": 100})
    result = testbed.run(bench, rounds=14, downlink=downlink, out=tmp_path)
    before, last = result["rounds"][-2:]
    assert last["sounded"] and all_errors_db(result).max() < 0.5
    run, (sounding,) = testbed.open_run(tmp_path), set(last["steps"]["uplink"]["pilots"])
    numbers = [record["steps"]["downlink"]["measurement"] for record in (before, last)]
    purposes = [step.purpose for step in run.steps() if numbers[0] < step.number <= numbers[1]]
    assert len(purposes) - purposes.count("uplink-as-pilots") == steps  # those were not sent again
    measurement = run.weights(before["steps"]["uplink"]["measurement"])
    assert run.weights(sounding)["a1"].waveforms == measurement["a1"].waveforms
    assert run.samples(sounding, "a").size


def test_a_round_that_was_sounded_by_data_replays_to_the_same_prediction(tmp_path):
    result = testbed.run(moving("link", 0.04), rounds=12, out=tmp_path)
    purposes = {step.number: step.purpose for step in testbed.open_run(tmp_path).steps()}
    assert "uplink" in {purposes[r["steps"]["uplink"]["pilots"][0]] for r in result["rounds"]}
    for again, record in zip(testbed.replay(tmp_path)["rounds"], result["rounds"], strict=True):
        assert users_of(again, "predicted_db") == pytest.approx(
            users_of(record, "predicted_db"), abs=1e-3
        )
        assert again["uplink"]["channel_age_s"] == record["uplink"]["channel_age_s"]


def test_a_room_that_is_too_fast_is_called_so():
    result = testbed.run(moving("pluto", 3), rounds=3, record=False)
    assert errors_db(result).min() < -0.5
    assert any("faster than the loop can follow" in note for note in result["notes"])


def test_after_a_long_pause_the_cells_that_drifted_apart_are_still_sounded(monkeypatch):
    airs, start = [], SimulatedRadio.__init__
    monkeypatch.setattr(
        SimulatedRadio,
        "__init__",
        lambda radio, air, name: (airs.append(air), start(radio, air, name))[1],
    )
    with testbed.Session(moving("pluto", 0.002), record=False) as session:
        for seconds in (0, 60, 0):
            pause(airs[0], seconds)
            session.push(session.solve())
            record = session.measure()
    assert record["sounded"] and not record["unheard_links"]
    assert np.abs(errors_db(record)).max() < 0.3


def test_a_sender_that_would_drown_another_behind_coarse_adcs_sounds_apart():
    H = np.zeros((2, 8, 2), complex)
    H[0, :, 0], H[1, :, 1] = 30 * np.exp(2j * np.pi * np.arange(8) / 4), 30
    H[0, :, 1] = 30 * 32 * np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=8))
    settings = {"channel": H, "target_db": -18, "bits": 2, "record": False}
    result = testbed.run("pluto", **settings)
    assert len(set(result["rounds"][0]["steps"]["uplink"]["pilots"])) == 2
    assert any("sent in 2 groups" in note for note in result["notes"])
    assert users_of(result, "measured_db") == pytest.approx(-18, abs=0.5)
    together = testbed.run("pluto", **{**settings, "bits": "inf", "symbols": 1024})
    assert len(set(together["rounds"][0]["steps"]["uplink"]["pilots"])) == 1


def test_radios_are_muted_only_where_a_step_needs_it(monkeypatch):
    calls, mute = [], SimulatedRadio.mute
    monkeypatch.setattr(SimulatedRadio, "mute", lambda radio: (calls.append(radio), mute(radio)))
    marks = {}
    testbed.run(
        "link", rounds=3, record=False, progress=lambda text: marks.update({text: len(calls)})
    )
    # The user falls silent for the downlink, and both at the round's end.
    assert (
        marks["Round 3 of 3: measuring the uplink"] - marks["Round 2 of 3: measuring the uplink"]
        == 3
    )


def test_a_disk_that_fails_behind_a_step_ends_the_run_muted(tmp_path, monkeypatch):
    def fail(folder, step, *_):
        if step.purpose == "uplink-pilots":
            raise testbed.StorageError("the disk is full.")
        write_step(folder, step, *_)

    monkeypatch.setattr("testbed.records.writer.write_step", fail)
    with testbed.Session("link", out=tmp_path) as session:
        with pytest.raises(testbed.StorageError, match="disk is full"):
            session.sound()
        nodes = session._controller.rig.nodes
        states = nodes.ask(dict.fromkeys(nodes.info, m.Status()), m.State)
        assert {state.state for state in states.values()} == {"muted"}
        with pytest.raises(testbed.InputError, match="call sound"):
            session.channels  # noqa: B018


def test_an_interrupt_as_a_worker_starts_leaves_no_thread_behind(monkeypatch):
    started, start = [], threading.Thread.start

    def interrupted(thread):
        start(thread)
        started.append(thread)
        raise KeyboardInterrupt

    monkeypatch.setattr(threading.Thread, "start", interrupted)
    with pytest.raises(KeyboardInterrupt):
        observe_all({"a": NoiseEstimator(SignalBand())}, {})
    started[0].join(10)
    assert not started[0].is_alive()
