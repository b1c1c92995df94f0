"""Targets near the limit, pauses, fades, and sessions that are used after an error."""

import numpy as np
import pytest

import testbed
from testbed.control.gain_control import GainControl
from testbed.control.rig import open_rig
from testbed.dsp.disturbance import antenna_correlation
from testbed.sim.propagation import Path
from testbed.sim.radio import SimulatedRadio
from tests.trials import DIRECTIONS, edited, errors_db, pause, users_of


def quick(faults=None, symbols=4096, **tables):
    return edited("pluto", faults, experiment={"symbols": symbols, "pilot_symbols": 4096}, **tables)


def causes(record):
    return {u["cause"].split(":")[0] for d in DIRECTIONS for u in record[d]["users"] if u["cause"]}


@pytest.mark.parametrize("bits", [1, "inf"])
def test_the_target_that_a_refusal_offers_is_accepted_and_met(bits):
    settings = {"bits": bits, "record": False}
    with pytest.raises(testbed.InfeasibleError) as refusal:
        testbed.run(quick(), target_db=70, **settings)
    offered_db = refusal.value.max_target_db
    assert f"works is {offered_db:.2f} dB" in str(refusal.value)
    result = testbed.run(quick(), target_db=offered_db, **settings)
    assert users_of(result, "predicted_db") == pytest.approx(offered_db, abs=0.2)
    assert np.abs(errors_db(result)).max() < 0.5


def test_drifting_crystals_lose_no_link_and_no_round(airs, tmp_path):
    def dawdle(text):
        if text.startswith(("Sounding", "Measuring")):
            pause(airs[0], 25 if "Sounding" in text else 250)

    bench = quick({"crystal_drift_ppm_per_s": 0.06})
    result = testbed.run(bench, progress=dawdle, out=tmp_path)
    assert result["unheard_links"] == []
    assert np.abs(errors_db(result)).max() < 0.5
    replayed = testbed.replay(tmp_path)
    assert users_of(replayed, "predicted_db") == pytest.approx(users_of(result, "predicted_db"))


def test_a_fade_in_mid_run_is_recorded_and_the_run_goes_on(airs):
    with testbed.Session(quick(rf={"max_power_dbm": -50}), record=False) as session:
        session.push(session.solve())
        session.measure()
        path = airs[0].paths["a1", "a"]
        airs[0].paths["a1", "a"] = Path(path.taps / 6, path.later, path.delays_s)
        session.sound()
        session.push(session.solve())
        faded = session.measure()
        path = airs[0].paths["b1", "b"]
        airs[0].paths["b1", "b"] = Path(path.taps / 8, path.later, path.delays_s)
        worse = session.measure()
    assert worse["uplink"]["users"][1]["cause"].startswith("drift")
    assert [faded[d]["solver_status"] for d in DIRECTIONS] == ["infeasible", "met"]
    assert causes(faded) == {"power ceiling"}
    assert np.all(users_of(faded, "target_db") == 5)
    assert users_of(faded, "measured_db") == pytest.approx(users_of(faded, "predicted_db"), abs=0.5)
    assert users_of(faded, "power_dbm")[0].max() <= -50


@pytest.mark.parametrize(
    ("faults", "settings", "cause"),
    [
        ({"delay_spread_ns": 0}, {"bits": "inf", "target_db": 39}, "phase noise"),
        ({}, {"target_db": -20}, "too few symbols"),
    ],
)
def test_what_is_not_drift_is_not_called_so(faults, settings, cause):
    assert causes(testbed.run(quick(faults, 1024), record=False, **settings)) == {cause}


@pytest.mark.parametrize("antennas", [1, 2, 4, 64])
def test_a_common_source_is_told_from_the_antennas_own_noise(antennas):
    noise = np.random.default_rng(0).normal(size=(antennas + 1, 2048)).view(complex)
    own = noise[1:] * np.arange(1, antennas + 1)[:, None]
    assert antenna_correlation(own) is None
    assert (antenna_correlation(own + 2 * antennas * noise[0]) is not None) == (antennas > 1)


def test_weights_do_not_outlive_an_interrupted_sounding(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with testbed.Session(quick(), record=False) as session:
        session.push(session.solve())
        monkeypatch.setattr("testbed.control.sounding.measure_links", interrupt)
        with pytest.raises(KeyboardInterrupt):
            session.sound()
        with pytest.raises(testbed.InputError, match="push"):
            session.measure()
    with pytest.raises(testbed.InputError, match="only once"), session:
        pass


def test_a_sounding_does_not_outlive_a_gain_that_fell_just_before_an_error(monkeypatch):
    capture, reduce = SimulatedRadio.capture, GainControl.reduce_rx_gain
    with testbed.Session(quick(), record=False) as session:
        session.push(session.solve())
        with monkeypatch.context() as patch:
            # Both stations clip. The first one's gain falls, and the second has none left.
            patch.setattr(SimulatedRadio, "capture", lambda *a: capture(*a) * 0 + 2047)
            patch.setattr(
                GainControl, "reduce_rx_gain", lambda *a, **k: a[1] == "a" and reduce(*a, **k)
            )
            with pytest.raises(testbed.RadioError, match='"b" clips whatever its gain'):
                session.measure()
        with pytest.raises(testbed.InputError, match="push"):
            session.measure()
        session.push(session.solve())
        record = session.measure()
    assert record["levels"]["a"]["rx_gain_db"] == 63
    assert np.abs(errors_db(record)).max() < 0.5


def test_the_time_of_a_stage_that_was_cut_short_still_counts():
    with open_rig(quick(), None, None) as rig:
        with pytest.raises(KeyboardInterrupt), rig.stage("learn", "Learning"):
            raise KeyboardInterrupt
        assert list(rig.timing_s) == ["learn"]
