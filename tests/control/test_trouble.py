"""Benches that misbehave: what the loop does, and what it says."""

import numpy as np
import pytest

import testbed
from testbed.analysis.sinr import Reading
from testbed.control.outer_loop import OuterLoop
from testbed.dsp.sinr import Sinr
from testbed.sim.radio import SimulatedRadio
from tests.trials import DIRECTIONS, edited, errors_db, users_of


def causes(result):
    users = [user for record in result["rounds"] for d in DIRECTIONS for user in record[d]["users"]]
    return {user["cause"].split(":")[0] for user in users if not user["met"]}


def two_cells(own_db, cross_db, antennas=2):
    phases = np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=(2, antennas, 2)))
    return phases * 10 ** (np.where(np.eye(2), own_db, cross_db)[:, None] / 20)


def test_a_missing_pilot_is_an_error_that_names_the_link():
    H = two_cells(40, 20)
    H[1, :, 1] *= 1e-7
    with pytest.raises(testbed.RadioError, match='link "b" → "b1": the pilot was not found'):
        testbed.run("pluto", channel=H, record=False)


def test_a_weak_cross_link_is_recorded_and_the_run_goes_on():
    result = testbed.run("pluto", channel=two_cells(40, -60), record=False)
    assert set(result["unheard_links"]) == {'"a1" → "b"', '"b1" → "a"', '"a" → "b1"', '"b" → "a1"'}
    assert np.abs(errors_db(result)).max() < 0.3


def test_dropped_samples_are_retaken_and_never_averaged_in(tmp_path):
    bench = edited("pluto", {"drop_probability": 0.2}, recording={"captures": "none"})
    result = testbed.run(bench, rounds=4, out=tmp_path)
    steps = testbed.open_run(tmp_path).steps()
    discarded = [step for step in steps if step.purpose.endswith("-discarded")]
    counted = [r[d]["retakes"] for r in result["rounds"] for d in DIRECTIONS]
    assert {"uplink-discarded", "downlink-discarded"} & {step.purpose for step in discarded}
    assert sum(sum(each.values()) for each in counted) == sum(len(s.receivers) for s in discarded)
    assert sum(each.get("gap", 0) for each in counted) > 4
    assert max(np.abs(errors_db(record)).max() for record in result["rounds"]) < 0.3


def test_bursts_are_left_out_and_not_chased():
    bench = edited("pluto", {"interferer_db": 15, "interferer_duty": 0.1})
    result = testbed.run(bench, rounds=5, record=False)
    assert not causes(result)
    assert max(np.abs(users_of(record, "correction_db")).max() for record in result["rounds"]) < 0.2


def test_a_moving_channel_is_sounded_again():
    result = testbed.run(edited("pluto", {"doppler_hz": 0.03}), rounds=10, record=False)
    assert sum(record["sounded"] for record in result["rounds"]) > 1
    assert np.mean([np.abs(errors_db(record)) < 0.5 for record in result["rounds"]]) > 0.9


def test_a_channel_that_moves_too_fast_is_named():
    assert causes(testbed.run(edited("pluto", {"doppler_hz": 1}), record=False)) == {"drift"}


def test_a_channel_that_is_not_flat_is_named():
    bench = edited("pluto", {"delay_spread_ns": 300})
    result = testbed.run(bench, bits="inf", target_db=20, record=False)
    assert causes(result) == {"channel not flat"}


def test_the_attenuators_floor_is_named(tmp_path):
    np.savez(tmp_path / "H.npz", H=two_cells(158, 130))
    bench = edited(
        "pluto",
        {"lo_leakage": False},
        simulation={"channel": "file", "channel_file": str(tmp_path / "H.npz")},
    )
    assert causes(testbed.run(bench, target_db=0, record=False)) == {"attenuator floor"}


def test_a_low_ceiling_is_infeasible_and_the_target_offered_works():
    bench = edited("pluto", rf={"max_power_dbm": -62})
    with pytest.raises(testbed.InfeasibleError) as refusal:
        testbed.run(bench, target_db=10, record=False)
    assert refusal.value.binding
    result = testbed.run(bench, target_db="max", rounds=2, record=False)
    assert users_of(result, "target_db") == pytest.approx(refusal.value.max_target_db, abs=0.5)
    assert np.abs(errors_db(result)).max() < 0.5
    assert users_of(result, "power_dbm")[0].max() <= -62
    assert np.max(result["downlink"]["antenna_power_dbm"]) <= -62


def test_a_baseline_under_a_low_ceiling_reports_its_miss():
    bench = edited("pluto", rf={"max_power_dbm": -62})
    assert causes(testbed.run(bench, target_db=10, method="zf", record=False)) == {"power ceiling"}


def test_clipping_is_named_and_the_next_round_recovers(monkeypatch):
    with testbed.Session("pluto", record=False) as session:
        session.push(session.solve())
        with monkeypatch.context() as patch:
            loud = SimulatedRadio.capture
            patch.setattr(SimulatedRadio, "capture", lambda *a: (loud(*a) * 40).clip(-2048, 2047))
            clipped = session.measure()
        session.push(session.solve())
        recovered = session.measure()
    assert causes({"rounds": [clipped]}) == {"clipping"}
    assert np.isnan(users_of(clipped, "measured_db")).all()
    assert recovered["sounded"] and np.abs(errors_db(recovered)).max() < 0.3


@pytest.mark.parametrize("bias_db", [0.0, -0.8])
def test_feedback_removes_a_bias_and_does_not_chase_noise(bias_db):
    rng, feedback = np.random.default_rng(0), OuterLoop(200)
    for _ in range(10):
        seen_db = bias_db + rng.normal(0, 0.05, 200)
        feedback.update(
            [Reading("", "", False, Sinr(v, 0.05, False, False)) for v in seen_db], np.zeros(200)
        )
    assert feedback.correction_db.mean() == pytest.approx(-bias_db, abs=0.01)
    assert feedback.correction_db.std() < 0.025


def test_an_interruption_mutes_even_if_the_session_stays_open(monkeypatch):
    sending = set()
    transmit, mute = SimulatedRadio.transmit, SimulatedRadio.mute
    monkeypatch.setattr(SimulatedRadio, "transmit", lambda r, *a: sending.add(r) or transmit(r, *a))
    monkeypatch.setattr(SimulatedRadio, "mute", lambda r: sending.discard(r) or mute(r))

    def interrupt(*arguments):
        assert sending
        raise KeyboardInterrupt

    with testbed.Session("pluto", record=False) as session:
        session.push(session.solve())
        monkeypatch.setattr("testbed.control.measurement.read_users", interrupt)
        with pytest.raises(KeyboardInterrupt):
            session.measure()
        assert not sending


def test_a_built_in_bench_shares_its_antennas_when_asked_for_reciprocity():
    result = testbed.run("pluto", downlink="reciprocal", record=False)
    assert np.abs(errors_db(result)).max() < 0.5
