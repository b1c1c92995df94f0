"""Whole runs among other people's signals. `benchmarks/busy.py` has the full grid."""

from dataclasses import replace

import numpy as np
import pytest

import testbed
from testbed.sim.radio import SimulatedRadio
from tests.trials import (
    DIRECTIONS,
    FAULT_CASES,
    causes_of,
    edited,
    errors_db,
    measure_accuracy,
    users_of,
    wifi,
)


def notes(result, text):
    return [note for note in result["notes"] if text in note]


@pytest.mark.parametrize(("name", "level_db"), [("lab", 0), ("pluto", 20), ("pluto", 45)])
def test_the_target_holds_in_heavy_traffic_and_nothing_is_hidden(name, level_db):
    found = measure_accuracy(name, 3, 5, seed=1, impairments="busy", faults=wifi(level_db, 0.3))
    assert np.abs(found.open_loop_db).max() < 0.3
    result = found.result
    assert 0.1 < users_of(result, "excluded_share").mean() < 0.6
    assert (users_of(result, "ungated_db") < users_of(result, "measured_db")).all()
    assert notes(result, "bursts from outside") and notes(result, "steady signal")
    assert all(0.1 < result[direction]["excluded_share"] < 0.6 for direction in DIRECTIONS)


def test_a_quiet_room_leaves_nothing_out():
    result = testbed.run("pluto", record=False)
    assert not result["notes"] and not users_of(result, "excluded_share").any()
    assert np.array_equal(users_of(result, "ungated_db"), users_of(result, "measured_db"))


def test_a_busy_run_repeats_with_its_seed_and_replays_from_its_captures(tmp_path):
    result = testbed.run("pluto", impairments="busy", added_noise_db=6, out=tmp_path)
    again = testbed.run("pluto", impairments="busy", added_noise_db=6, record=False)
    for other in (again, testbed.replay(tmp_path)):
        for key in ("measured_db", "ungated_db", "excluded_share", "predicted_db"):
            assert users_of(other, key) == pytest.approx(users_of(result, key), abs=1e-4)


def test_stations_learn_between_the_frames():
    bench = edited("pluto", wifi(20, 0.1), distributed={"downlink_steps": 12})
    result = testbed.run(bench, method="distributed", impairments="busy", record=False)
    assert np.abs(errors_db(result)).max() < 0.5
    assert result["uplink"]["retakes"]["burst"] > 0


def test_added_noise_runs_above_an_interferer_that_hardly_pauses():
    quiet = testbed.run("pluto", record=False)
    bench = edited("pluto", {"interferer_db": 12, "interferer_duty": 0.9})
    result = testbed.run(bench, added_noise_db=28, record=False)
    assert np.abs(errors_db(result)).max() < 0.5 and result["added_noise_db"] == 28
    for direction in DIRECTIONS:
        alone_dbm, part = quiet[direction]["total_power_dbm"], result[direction]
        assert part["total_power_dbm"] == pytest.approx(alone_dbm + 28, abs=0.6)
        assert part["total_power_without_added_noise_dbm"] == pytest.approx(alone_dbm, abs=0.6)


def test_crowded_air_makes_for_longer_captures_and_a_suggestion():
    bench = edited(
        "pluto", {"interferer_db": 12, "interferer_duty": 0.9}, experiment={"symbols": 8192}
    )
    result = testbed.run(bench, record=False)
    assert max(result[direction]["symbols"] for direction in DIRECTIONS) == 8 * 8192
    assert np.abs(errors_db(result)).max() < 0.5
    assert notes(result, "--added-noise-db 2")


def test_combiners_steer_away_from_a_steady_signal():
    quiet = testbed.run("lab", record=False)
    result = testbed.run(edited("lab", {"interferer_db": 10, "interferer_duty": 1}), record=False)
    assert np.abs(errors_db(result)).max() < 0.3
    cost_db = [result[d]["total_power_dbm"] - quiet[d]["total_power_dbm"] for d in DIRECTIONS]
    assert cost_db[0] < 5 and cost_db[1] == pytest.approx(10.4, abs=0.5)


def test_a_strong_tone_is_named_before_more_power_is_advised():
    bench = edited("pluto", {"spur_db": 70}, rf={"max_power_dbm": -40})
    with pytest.raises(testbed.RadioError, match=r"steady signal.*testbed survey") as error:
        testbed.run(bench, record=False)
    assert "max_power_dbm" not in str(error.value)


def test_cells_in_two_pairs_end_up_on_one_carrier():
    gain_db = np.kron([[0, -16], [-16, 0]], np.ones((2, 2))) - 12 + 2 * np.eye(4)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=(4, 4, 4)))
    H = phases * 10 ** (gain_db[:, None] / 20)
    result = testbed.run("pluto", channel=H, bits="inf", target_db=15, record=False)
    assert not result["unheard_links"] and not result["notes"]
    assert np.abs(errors_db(result)).max() < 0.3


def test_cells_that_cannot_hear_each_other_are_named():
    result = testbed.run("pluto", channel=np.diag([100.0, 100.0])[:, None] + 1e-6, record=False)
    assert notes(result, 'ties station "b" to station "a"')


@pytest.mark.parametrize("case", FAULT_CASES[:1] + FAULT_CASES[2:4] + FAULT_CASES[5:6], ids=str)
def test_a_fault_alone_is_named(case):
    counts = causes_of(case, "pluto", 0) + causes_of(case, "pluto", 1)
    assert counts[case.cause] and counts.keys() <= {case.cause, "unknown"}


def measured_after(change, airs, faults=None):
    with testbed.Session(edited("pluto", faults), record=False) as session:
        session.push(session.solve())
        change(airs[0])
        return session.measure()


def causes(record):
    return {u["cause"].split(":")[0] for d in DIRECTIONS for u in record[d]["users"] if u["cause"]}


def with_faults(**faults):
    return lambda air: setattr(air, "faults", replace(air.faults, **faults))


def scale_paths(gain):
    def change(air):
        air.paths = {ends: replace(path, taps=path.taps * gain) for ends, path in air.paths.items()}

    return change


@pytest.mark.parametrize("faults", [{"interferer_db": 5, "interferer_duty": 1}, {"spur_db": 5}])
def test_a_steady_signal_that_starts_after_the_sounding_is_an_interferer(airs, faults):
    assert causes(measured_after(with_faults(**faults), airs)) == {"interferer"}


def test_bursts_during_the_sounding_do_not_make_motion_an_interferer(airs):
    record = measured_after(scale_paths(0.8), airs, {"interferer_db": 20, "interferer_duty": 0.2})
    assert causes(record) == {"drift"}


def test_a_user_far_over_its_target_is_noted_and_the_loops_correction_is_named(airs):
    with testbed.Session("pluto", record=False) as session:
        records = []
        for gain in (1.25, 0.8):
            session.push(session.solve())
            scale_paths(gain)(airs[0])
            records.append(session.measure())
    assert len(notes(records[0], "over its target")) == 2
    assert causes(records[1]) == {"correction"}


def test_a_miss_with_no_evidence_is_unknown(monkeypatch):
    capture, rng = SimulatedRadio.capture, np.random.default_rng(0)

    def with_noise_in_the_band(radio, count):
        spectrum = rng.normal(size=(count, 2)).view(complex)[:, 0]
        noise = np.fft.ifft(spectrum * (abs(np.fft.fftfreq(count) - 0.25) < 0.1), norm="ortho")
        return capture(radio, count) + (40 * noise[:, None].view(float)).astype(np.int16)

    with testbed.Session("pluto", record=False) as session:
        session.push(session.solve())
        monkeypatch.setattr(SimulatedRadio, "capture", with_noise_in_the_band)
        assert causes(session.measure()) == {"unknown"}
