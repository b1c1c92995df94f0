import time

import numpy as np
import pytest

import testbed
from testbed.calibration.calibrate import calibrate, calibrate_power
from testbed.calibration.meter import parse_dbm
from testbed.errors import InputError
from testbed.sim.air import Air
from tests.calibration.helpers import shared
from tests.trials import errors_db
from tests.truth import Truth

PORTS = ("a:1", "a:2", "a1:1")


@pytest.fixture
def meter(monkeypatch):
    """Gives the true power on each port that is sending, in dBm."""
    airs, build = [], Air.__init__
    monkeypatch.setattr(Air, "__init__", lambda air, bench: airs.append(air) or build(air, bench))

    def read():
        found = {}
        for name, radio in airs[-1].radios.items():
            if (state := radio.state).spectrum is not None:
                gain = abs(radio.front_end.tx_response(2.44e9, state.tx_gain_db)) ** 2
                powers = gain * (abs(state.spectrum / state.spectrum.shape[1]) ** 2).sum(axis=1)
                found |= {f"{name}:{n + 1}": 10 * np.log10(p) for n, p in enumerate(powers) if p}
        return found

    return read


@pytest.fixture
def bench(tmp_path):
    return shared("pluto", tmp_path / "store", {"chain_gain_db": 3}, "all", cells=1)


def test_with_every_port_read_a_runs_dbm_are_the_true_ones(bench, meter, tmp_path):
    for port in PORTS:
        with testbed.Session(bench, record=False) as partly:
            pass
        assert partly.result["power_units"] == "nominal"
        ignored = partly.result["calibration"]["ignored"]
        if port == PORTS[0]:
            assert not ignored
        else:
            assert f"Still to do: {port}" in ignored[0]

        def ask(prompt, port=port):
            assert [*meter()] == [port] and port in prompt
            return meter()[port]

        out = tmp_path / port.replace(":", "-")
        assert calibrate_power(bench, hold=port, ask=ask, out=out)["passed"]
        assert not meter()
    result = testbed.run(bench, out=tmp_path / "run", downlink="reciprocal")
    assert result["power_units"] == "calibrated" and abs(errors_db(result)).max() < 0.5
    run = testbed.open_run(result.folder)
    sent = run.weights(result["rounds"][0]["steps"]["downlink"]["measurement"])["a"]
    front = Truth(bench).air.radios["a"].front_end
    amplitude = front.tx_response(2.44e9, np.array(sent.tx_gain_db)) * sent.precoders[:, 0]
    true_dbm = 10 * np.log10((1 - sent.converter.beta) * abs(amplitude) ** 2)
    assert abs(20 * np.log10(abs(front._tx_chain))).max() > 0.5
    assert result["downlink"]["antenna_power_dbm"][0] == pytest.approx(true_dbm, abs=0.02)
    assert testbed.replay(run)["downlink"]["solver_difference_db"] < 0.001


def test_a_port_known_to_be_loud_is_kept_under_the_ceiling(bench, tmp_path):
    calibrate_power(bench, readings={"a1:1": (-11, -21)}, out=tmp_path / "read")
    run = testbed.open_run(calibrate(bench, only=["compression"], out=tmp_path / "out").folder)
    sent = [run.weights(s.number)["a1"] for s in run.steps() if s.transmitters == ("a1",)]
    nominal_dbm = max(7.5 + w.tx_gain_db[0] + 20 * np.log10(abs(w.precoders[0, 0])) for w in sent)
    # The sweep ends some 4.5 dB under the drive that would reach the ceiling.
    assert -21 < nominal_dbm < bench.rf.max_power_dbm - 4 - 4.5
    levels = testbed.run(bench, record=False)["rounds"][0]["levels"]
    assert levels["a1"]["ceiling_dbm"] == pytest.approx(levels["a"]["ceiling_dbm"] - 4)


def test_the_tone_ends_on_time_while_the_prompt_waits(bench, meter, tmp_path):
    def ask(prompt):
        deadline = time.monotonic() + 60
        while meter():
            assert time.monotonic() < deadline
            time.sleep(0.01)
        return -15.0

    assert calibrate_power(bench, hold="a1", ask=ask, hold_s=0.05, out=tmp_path / "out")["results"]


def test_an_interrupted_prompt_mutes_and_stores_nothing(bench, meter, tmp_path):
    def ask(prompt):
        assert meter()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        calibrate_power(bench, hold="a:2", ask=ask, out=tmp_path / "out")
    assert not meter() and not [*bench.calibration.iterdir()]


@pytest.mark.parametrize("pair", [(-15.2, -23.0), (-35.0, -45.0)])
def test_readings_that_cannot_be_right_fail(bench, tmp_path, pair):
    assert calibrate_power(bench, readings={"a:1": pair}, out=tmp_path / "out")["passed"] is False


def test_readings_as_people_type_them():
    assert {parse_dbm(text) for text in ("-15.5", " −15,5 dBm\n", "- 15.5DBM")} == {-15.5}
    for text in ("", "nan", "-15 mW"):
        with pytest.raises(InputError, match="not a reading"):
            parse_dbm(text)
