"""Each result against the simulator's truth or a closed form, and each check made to fail."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, optimize

import testbed
from testbed.calibration.calibrate import calibrate
from testbed.dsp import converters
from testbed.sim.air import Air
from tests.calibration.helpers import plans, records_of, rms, shared
from tests.truth import BETA, Truth

SMALL = {"cells": 1, "users": 1}


@pytest.fixture(scope="session")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("procedures")
    own = plans(folder / "plans", receive="span_db = 24", transmit="step_db = 8")
    result = calibrate(shared("pluto", **SMALL), plans=own, out=folder / "out")
    assert result["passed"] and len(result["results"]) == 13
    truth = Truth(testbed.open_run(result.folder).bench)

    def found(kind):
        records = records_of(result.folder / "records", kind)
        assert records
        return [(r.values.model_dump(), truth.air.radios[name]) for name, r in records.items()]

    return found


def test_oscillator_offsets(done):
    (_, station), (values, user) = done("oscillator")
    true_ppm = 1e6 * (user.front_end.crystal.error(0.1) - station.front_end.crystal.error(0.1))
    assert abs(true_ppm) > 1
    assert values["offset_ppm"] == pytest.approx(true_ppm, abs=0.005)


def test_noise_floors_are_within_their_uncertainty(done):
    scores = []
    for values, radio in done("noise"):
        for gain_db, floor_dbfs in zip(values["setting_db"], values["noise_dbfs"], strict=True):
            gains_db, front = np.full(radio.channels, gain_db), radio.front_end
            true = front.rx_noise_mw(2.44e9, gains_db, 1e6) * abs(front.rx_response(gains_db)) ** 2
            true_dbfs = 10 * np.log10(true + 1 / 24 / 2048**2)
            scores += list((floor_dbfs - true_dbfs) / values["uncertainty_db"])
    assert 0.7 < rms(scores) < 1.3


def test_what_is_under_the_converters_step_is_left_out(tmp_path):
    bench = shared("pluto", **SMALL)
    quiet = bench.model_copy(update={"rf": bench.rf.model_copy(update={"max_power_dbm": -50})})
    result = calibrate(quiet, only=["noise", "receive"], impairments="none", out=tmp_path)
    noise, receive = (
        records_of(tmp_path / "records", k)["a"].values.model_dump() for k in ("noise", "receive")
    )
    assert result["passed"] and 30 < noise["setting_db"][0] < 45
    assert receive["setting_db"][0] < 40 and np.abs(receive["gain_db"]).max() < 0.25


@pytest.mark.parametrize("kind", ["receive", "transmit"])
def test_gain_and_phase_follow_the_chains(done, kind):
    for values, radio in done(kind):
        front, settings = radio.front_end, np.outer(values["setting_db"], np.ones(radio.channels))
        assert np.ptp(settings) >= 24
        true = np.array(
            [
                front.rx_response(s) if kind == "receive" else front.tx_response(2.44e9, s)
                for s in settings
            ]
        ) / 10 ** (settings / 20)
        true /= true[-1]
        true_deg = np.angle(true / true[:, :1], deg=True)
        assert radio.channels == 1 or np.ptp(true_deg) > 1
        for key, error, unit, most in (
            ("gain", values["gain_db"] - 20 * np.log10(abs(true)), "db", 0.05),
            ("phase", values["phase_deg"] - true_deg, "deg", 0.4),
        ):
            assert rms(error) < most
            assert np.all(abs(error) <= 4 * np.array(values[f"{key}_uncertainty_{unit}"]) + 1e-3)


def test_compression_starts_where_a_soft_limiter_does(done):
    def gain_db(drive_dbfs):
        # Bussgang's gain of Rapp's curve, over a Gaussian signal's exponential power.
        power = 10 ** (drive_dbfs / 10)
        gain, _ = integrate.quad(lambda u: u * np.exp(-u) / (1 + (power * u) ** 2) ** 0.25, 0, 40)
        return 20 * np.log10(gain)

    true_dbfs = optimize.brentq(lambda drive: gain_db(drive) + 0.1, -20, -5)
    for values, _ in done("compression"):
        assert abs(values["start_dbfs"] - true_dbfs) < 3 * values["uncertainty_db"] < 1.5


def test_beta_is_that_of_the_table(done):
    ((values, _),) = done("converters")
    true = np.array([BETA[bits] for bits in values["bits"]])
    assert np.all(abs(values["adc_beta"] - true) < 4 * np.array(values["adc_uncertainty"]))
    assert abs(values["dac"]["beta"] - BETA[3]) < 4 * values["dac"]["uncertainty"] < 0.15 * BETA[3]


def _crystal_jumps(front, monkeypatch):
    front.crystal = replace(front.crystal, mean=front.crystal.mean + 0.5e-6)


def _noise_rises(front, monkeypatch):
    monkeypatch.setattr(front, "_rx_chain", front._rx_chain * 1.2)


def _phase_step_moves(front, monkeypatch):
    front._steps_deg[1, -1] += 8


def _attenuator_turns(front, monkeypatch):
    front._tx_deg_per_db[1] += 0.2


def _compression_ends(front, monkeypatch):
    monkeypatch.setattr(front, "tx_distort", lambda samples: samples)


def _quantiser_is_overloaded(front, monkeypatch):
    true_rms = converters._rms
    monkeypatch.setattr(converters, "_rms", lambda row: 0.6 * true_rms(row))


def _cable_is_moved(front, monkeypatch):
    front._tx_chain[1] *= np.exp(0.15j)


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        ("oscillator", _crystal_jumps),
        ("noise", _noise_rises),
        ("receive", _phase_step_moves),
        ("transmit", _attenuator_turns),
        ("compression", _compression_ends),
        ("converters", _quantiser_is_overloaded),
        ("reciprocity", _cable_is_moved),
    ],
)
def test_a_radio_that_changes_before_the_check_fails_it(kind, fault, tmp_path, monkeypatch):
    airs, build = [], Air.__init__
    monkeypatch.setattr(Air, "__init__", lambda air, bench: airs.append(air) or build(air, bench))

    def progress(text):
        if text.startswith("Checking") and airs:
            fault(airs.pop().radios["a"].front_end, monkeypatch)

    own = plans(
        tmp_path / "plans", receive="span_db = 23", transmit="step_db = 12", noise="step_db = 6"
    )
    bench = shared("pluto", tmp_path / "store", **SMALL)
    result = calibrate(bench, only=[kind], plans=own, out=tmp_path / "out", progress=progress)
    assert result["status"] == "complete" and result["passed"] is False
    assert not records_of(tmp_path / "store", kind)["a"].passed
    if kind in ("noise", "receive", "transmit", "compression"):
        assert records_of(tmp_path / "store", kind)["a1"].passed


def test_an_interruption_keeps_the_finished_records_and_their_captures(tmp_path):
    def progress(text):
        if text.startswith("Noise"):
            raise KeyboardInterrupt

    bench = shared("pluto", tmp_path / "store", captures="all", **SMALL)
    with pytest.raises(KeyboardInterrupt):
        calibrate(bench, out=tmp_path / "out", progress=progress)
    run = testbed.open_run(tmp_path / "out")
    assert not run.complete and not run.verify()
    first, last = records_of(tmp_path / "store", "oscillator")["a1"].steps
    behind = [step for step in run.steps() if first <= step.number <= last]
    assert len(behind) == 5 and all(s.kept and s.purpose.startswith("oscillator") for s in behind)
