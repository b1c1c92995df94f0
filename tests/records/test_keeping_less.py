"""`[recording] every` in a room that moves, where a measurement may serve as a sounding."""

import pytest

import testbed
from tests.trials import edited, users_of


@pytest.mark.parametrize(("name", "downlink"), [("link", "sounded"), ("pluto", "reciprocal")])
def test_only_the_rounds_asked_for_keep_their_measurements(name, downlink, tmp_path):
    bench = edited(name, {"doppler_hz": 0.1}, {"shared_antennas": True}, recording={"every": 10})
    result = testbed.run(bench, downlink=downlink, rounds=12, symbols=8192, out=tmp_path)
    run = testbed.open_run(tmp_path)
    for direction in ("uplink", "downlink"):
        kept = [index for index, step in enumerate(run.steps(direction), 1) if step.kept]
        assert kept == [1, 11]
    soundings = {n for each in result.rounds for part in each.steps.values() for n in part.pilots}
    reused = {step.number for step in run.steps("uplink-as-pilots")}
    assert reused and reused <= soundings and run.verify() == []
    replayed = testbed.replay(tmp_path)
    assert [each.round for each in replayed.rounds] == [1, 11]
    expected = users_of(result["rounds"][10], "predicted_db")
    assert users_of(replayed, "predicted_db") == pytest.approx(expected, abs=1e-3)
