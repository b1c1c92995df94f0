"""Gains that fall to an overload, say what that cost, and come back."""

import numpy as np
import pytest

import testbed
from testbed.bench.load import load_bench
from testbed.control.gain_control import GainControl
from testbed.sim.radio import SimulatedRadio
from tests.trials import edited, errors_db, users_of


def one_round(session):
    session.push(session.solve())
    return session.measure()


def test_gain_lost_to_passing_overloads_is_named_and_then_restored(monkeypatch):
    capture = SimulatedRadio.capture
    with testbed.Session(edited("pluto", experiment={"symbols": 4096}), record=False) as session:
        before = one_round(session)
        for _ in range(4):
            session.push(session.solve())
            with monkeypatch.context() as patch:
                patch.setattr(SimulatedRadio, "capture", lambda *a: capture(*a) * 0 + 2047)
                assert session.measure()["uplink"]["retakes"] == {"clipped": 6}
        deaf, after = one_round(session), one_round(session)
    assert [r["levels"]["a"]["rx_gain_db"] for r in (before, deaf, after)] == [71, 39, 71]
    cost_db = users_of(deaf, "power_dbm")[0, 0] - users_of(before, "power_dbm")[0, 0]
    stated_db = float(deaf["notes"][0].split("costs ")[1].split()[0])
    assert 'radio "a" runs 32 dB under' in deaf["notes"][0]
    assert cost_db > 3 and stated_db == pytest.approx(cost_db, abs=0.7)
    assert users_of(after, "power_dbm") == pytest.approx(users_of(before, "power_dbm"), abs=0.5)
    assert not after["notes"] and np.abs(errors_db(after)).max() < 0.5


def test_an_overload_that_keeps_coming_back_is_waited_out_ever_longer():
    gains, waits = GainControl(load_bench("pluto")), []
    for _ in range(3):
        gains.back_off(["a"])
        waits.append(0)
        while not gains.restorable_db("a"):
            gains.note_measurement({"a": -50.0})
            waits[-1] += 1
        gains.restore(["a"])
    assert waits == [1, 2, 4] and gains["a"].rx_gain_db == 71


@pytest.mark.parametrize(("level_dbfs", "gain_db"), [(-16, 63), (-20, 68), (-40, 71)])
def test_gain_comes_back_only_as_far_as_the_signal_leaves_room(level_dbfs, gain_db):
    gains = GainControl(load_bench("pluto"))
    gains.back_off(["a"])
    gains.note_measurement({"a": level_dbfs})
    gains.restore(["a"])
    assert gains["a"].rx_gain_db == gain_db
