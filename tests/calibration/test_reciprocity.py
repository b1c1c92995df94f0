import numpy as np
import pytest

import testbed
from testbed.analysis.reciprocity import Exchange, fit_ratios
from testbed.bench.load import bench_tables, build_bench
from testbed.calibration.calibrate import calibrate
from testbed.records.calibration import write_record
from testbed.sim import air
from tests.calibration.helpers import (
    calibrated,
    measure_downlink,
    plans,
    ratio_errors,
    record_errors,
    records_of,
    rms,
    run_errors,
    shared,
)
from tests.trials import errors_db, users_of


@pytest.fixture(scope="session")
def lab(tmp_path_factory):
    """One FMComms5 and two users."""
    folder = tmp_path_factory.mktemp("reciprocity")
    own = plans(folder / "plans", receive="span_db = 18", transmit="step_db = 12")
    return calibrated("lab", folder, 1, own, cells=1)


def with_tables(bench, **tables):
    return build_bench(bench_tables(bench) | tables, bench.name)


def purposes(folder):
    return [step.purpose for step in testbed.open_run(folder).steps()]


def test_the_recorded_ratios_are_the_chains(lab):
    _, result = lab
    gain_db, phase_deg = record_errors(result.folder)
    assert result["passed"]
    assert rms(gain_db) < 0.1 and rms(phase_deg) < 1


def test_records_outlast_a_power_cycle_but_for_the_second_chip(lab, tmp_path):
    bench = with_tables(lab[0], recording={"captures": "all"})
    result = testbed.run(bench, out=tmp_path, downlink="reciprocal", bits=4, target_db=10)
    used = result["rounds"][0]["reciprocity"]
    assert used["source"] == "records" and not result["notes"]
    assert purposes(tmp_path).count("chips") == 1
    assert not {"downlink-pilots", "reciprocity"} & set(purposes(tmp_path))
    gain_db, phase_deg = run_errors(tmp_path)
    assert rms(gain_db) < 0.1 and rms(phase_deg) < 1
    assert abs(errors_db(result)).max() < 0.5

    stored = records_of(bench.calibration, "reciprocity")["a"]
    turned = np.exp(1j * np.radians(used["ratios"]["a"]["phase_deg"][2]))
    assert abs(np.angle(turned / np.exp(1j * np.radians(stored.values.phase_deg[2])))) > 0.2
    assert (
        result["calibration"]["records"][stored.file_name]["values"] == stored.values.model_dump()
    )

    replayed = testbed.replay(tmp_path)
    for key in ("measured_db", "predicted_db"):
        assert users_of(replayed, key) == pytest.approx(users_of(result, key), abs=0.001)
    assert replayed["downlink"]["solver_difference_db"] < 0.001


def test_a_record_that_no_longer_fits_is_noticed(lab, tmp_path):
    for kind in ("receive", "transmit", "reciprocity"):
        for record in records_of(lab[0].calibration, kind).values():
            if (kind, record.radio) == ("reciprocity", "a"):
                record.values.phase_deg[1] += 25
            write_record(tmp_path / "store", record)
    bench = with_tables(lab[0], calibration=tmp_path / "store")
    result = testbed.run(bench, record=False, downlink="reciprocal")
    assert result["rounds"][0]["reciprocity"]["source"] == "measured"
    assert "no longer agrees" in result["notes"][0]
    assert abs(errors_db(result)).max() < 0.5


def test_gains_beyond_the_tables_are_not_guessed(lab, tmp_path):
    for record in records_of(lab[0].calibration, "reciprocity").values():
        write_record(tmp_path, record)
    result = testbed.run(
        with_tables(lab[0], calibration=tmp_path), record=False, downlink="reciprocal"
    )
    assert result["rounds"][0]["reciprocity"]["source"] == "measured"
    assert "do not reach the gains" in result["notes"][0]


@pytest.mark.parametrize(
    ("name", "bits", "target_db", "rounds"), [("lab", 3, 5, 1), ("pluto", 2, 0, 5)]
)
def test_with_no_record_a_run_measures_the_ratios(name, bits, target_db, rounds):
    done = measure_downlink(shared(name), bits, target_db, rounds)
    assert done.source == "measured" and done.margin_db > 2
    assert rms(done.ratio_errors[0]) < 0.1 and rms(done.ratio_errors[1]) < 1
    assert abs(done.open_loop_db).max() < 0.5
    assert abs(done.last_round_db).max() < 0.25


def test_without_calibration_the_downlink_fails(tmp_path):
    bench = shared("pluto", captures="all")
    result = testbed.run(bench, out=tmp_path, downlink="uncalibrated")
    uplink, downlink = errors_db(result)
    assert abs(uplink).max() < 0.5 and downlink.min() < -3
    assert result["downlink"]["users"][downlink.argmin()]["cause"].startswith("reciprocity")
    assert errors_db(testbed.replay(tmp_path)) == pytest.approx(errors_db(result), abs=0.001)


def test_perfect_chains_need_no_calibration():
    result = testbed.run(shared("pluto"), record=False, downlink="uncalibrated", impairments="none")
    assert abs(errors_db(result)).max() < 0.25


def test_antennas_that_are_not_shared_fail_the_check(tmp_path, monkeypatch):
    draw = air.draw_paths
    monkeypatch.setattr(air, "draw_paths", lambda _, faults: draw(separate, faults))
    bench = shared("lab", cells=1)
    tables = bench_tables(bench)
    tables["cells"][0]["station"]["shared_antennas"] = False
    separate = build_bench(tables, "separate")
    assert calibrate(bench, only=["reciprocity"], out=tmp_path)["passed"] is False


@pytest.mark.parametrize("seed", range(3))
def test_the_fit_is_exact_whatever_each_links_phase(seed):
    bench, rng = shared("lab"), np.random.default_rng(seed)
    true = {
        radio.name: np.exp(rng.normal(0, 0.3, radio.channels) + 7j * rng.random(radio.channels))
        for radio in bench.all_radios
    }
    users = np.array([true[user.name][0] for user in bench.users])
    quotient = np.array([true[station.name][:, None] / users for station in bench.stations])
    quotient *= np.exp(7j * rng.random((2, 1, 4)))
    weight = rng.uniform(1, 100, quotient.shape)
    quotient[0, :, 3], weight[0, :, 3] = 1, 0
    nominal = {name: np.ones(len(ratio), complex) for name, ratio in true.items()}
    fit = fit_ratios(bench, Exchange(quotient, weight), nominal)
    errors = ratio_errors([fit.ratios[name] / true[name] for name in true])
    assert np.abs(np.concatenate(errors)).max() < 1e-8
