"""Which records a run uses, and what it says of the others."""

import json
import re
import shutil
import time
from pathlib import Path

import pytest

import testbed
from testbed.bench.load import bench_tables, build_bench
from testbed.bench.override import override
from testbed.calibration.calibrate import calibrate
from testbed.calibration.procedure import KINDS, load_plans
from testbed.control.stored_calibration import DAY_S, identify, select
from testbed.errors import InputError
from testbed.model.calibration import Check
from testbed.model.devices import RadioInfo
from testbed.records.calibration import read_records, write_record
from testbed.records.sealed import seal
from tests.calibration.helpers import plans, records_of, shared

SAMPLE = Path(__file__).parents[1] / "samples" / "calibration-1"


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("records")
    bench = shared("pluto", folder / "store", cells=1, symbols=16384)
    calibrate(bench, only=["oscillator", "noise", "converters", "compression"], out=folder / "out")
    return bench


@pytest.fixture
def bench(stored, tmp_path):
    shutil.copytree(stored.calibration, tmp_path / "store")
    return stored.model_copy(update={"calibration": tmp_path / "store"})


def account(bench, out, **settings):
    with testbed.Session(bench, out=out, **settings) as session:
        pass
    return session.result["calibration"]


def rewrite(bench, kind, name, values=(), **changes):
    record = records_of(bench.calibration, kind)[name]
    changes["values"] = type(record.values)(**record.values.model_dump() | dict(values))
    return write_record(bench.calibration, record.model_copy(update=changes))


def test_a_run_names_and_stores_what_it_used(bench, tmp_path):
    result = testbed.run(bench, out=tmp_path / "run")
    files = sorted(path.name for path in bench.calibration.iterdir())
    shutil.rmtree(bench.calibration)
    kept = testbed.open_run(tmp_path / "run").result["calibration"]
    assert sorted(kept["records"]) == sorted(line.split(": ")[1] for line in kept["used"]) == files
    assert len(files) == 7 and not kept["ignored"] and not result["notes"]
    assert result["power_units"] == "nominal"


def test_a_run_that_disagrees_with_its_records_says_so(bench, tmp_path):
    floor = records_of(bench.calibration, "noise")["a1"].values.noise_dbfs
    rewrite(bench, "noise", "a1", {"noise_dbfs": [[row[0] - 4] for row in floor]})
    offset_ppm = records_of(bench.calibration, "oscillator")["a1"].values.offset_ppm
    rewrite(bench, "oscillator", "a1", {"offset_ppm": offset_ppm + 5})
    rewrite(bench, "converters", "a", {"dac": {"bits": 3, "beta": 0.06, "uncertainty": 0}})
    rewrite(bench, "compression", "a", {"start_dbfs": -25.0})
    bench = build_bench(bench_tables(bench) | {"recording": {"captures": "all"}}, "kept")
    result = testbed.run(bench, out=tmp_path / "run")
    notes = " ".join(result["notes"])
    assert float(re.search(r"noise floor is ([-+][\d.]+)", notes)[1]) == pytest.approx(4, abs=0.2)
    assert "is -5.0 ppm from its record" in notes and "β = 0.06" in notes
    assert testbed.replay(result.folder)["notes"] == result["notes"]
    run = testbed.open_run(result.folder)
    sent = [run.weights(step.number)["a"].precoders for step in run.steps()]
    assert max((abs(p) ** 2).sum(axis=1).max() for p in sent if p is not None) < 10**-2.5


def test_stale_failed_damaged_and_newer_records_are_named(bench, tmp_path):
    rewrite(bench, "noise", "a", time_s=time.time() - 8 * DAY_S)
    rewrite(bench, "noise", "a1", checks=(Check(what="", error=2, limit=1, unit="dB"),))
    damaged = rewrite(bench, "oscillator", "a1")
    damaged.write_text(damaged.read_text().replace("ppm", "ppb", 1))
    newer = rewrite(bench, "converters", "a")
    newer.write_bytes(seal({"format": 3}))
    (bench.calibration / "other.json").write_bytes(seal({"kind": "noise"}))
    told = account(bench, tmp_path / "run")
    assert len(told["used"]) == 3 and len(told["ignored"]) == 5
    for words in (
        '"a" (noise) is ignored: it is stale, 8 days old',
        '"a1" (noise) is ignored: it failed its check',
        f"{damaged.name} is damaged",
        f"{newer.name}: format 3 is newer",
        "other.json is damaged",
    ):
        assert any(words in line for line in told["ignored"]), words


@pytest.mark.parametrize(
    ("settings", "rf", "reason"),
    [
        ({"seed": 5}, {}, "another radio, serial"),
        ({"impairments": "none"}, {}, "other impairments"),
        ({}, {"carrier_hz": 2.45e9}, "another frequency or rate, 2440 MHz"),
        ({}, {"oversampling": 8}, "another frequency or rate"),
    ],
)
def test_other_radios_and_tunings_do_not_get_them(bench, tmp_path, settings, rf, reason):
    bench = bench.model_copy(update={"rf": bench.rf.model_copy(update=rf)})
    told = account(bench, tmp_path / "run", **settings)
    assert not told["used"] and not told["records"]
    assert len(told["ignored"]) == 2 and all(reason in line for line in told["ignored"])


def test_a_resumed_run_keeps_to_the_records_it_began_with(bench, tmp_path):
    with pytest.raises(KeyboardInterrupt), testbed.Session(bench, out=tmp_path / "run"):
        raise KeyboardInterrupt
    shutil.rmtree(bench.calibration)
    assert len(account(bench, tmp_path / "run", resume=True)["used"]) == 7


def as_hardware(bench, uri, serials):
    """Only described: no radio is opened."""
    tables = bench_tables(bench) | {"radios": "hardware"}
    tables["cells"][0]["station"]["uri"], tables["cells"][0]["users"][0]["uri"] = uri, "usb:1.9"
    real = build_bench(tables, "real")
    pairs = zip(real.all_radios, serials, strict=True)
    return real, identify(real, {r.name: RadioInfo(r.board, s, r.channels) for r, s in pairs})


def test_a_simulated_record_never_serves_hardware_even_with_its_serial(stored):
    found = records_of(stored.calibration, "noise")
    real, devices = as_hardware(stored, "usb:1.2", [found[n].device.serial for n in ("a", "a1")])
    valid, refusals = select(real, devices, [*found.values()], KINDS, time.time())
    assert valid == {"a": [], "a1": []} and "simulated and not hardware" in refusals[0]


@pytest.mark.parametrize("serials", [("", "x"), ("clone", "clone")])
def test_without_a_serial_of_its_own_a_radio_goes_by_address_for_a_week(stored, serials):
    real, devices = as_hardware(stored, "usb:1.2", serials)
    record = records_of(stored.calibration, "compression")["a"]
    record = record.model_copy(update={"device": devices["a"]})

    def serves(devices, days):
        return bool(select(real, devices, [record], KINDS, record.time_s + days * DAY_S)[0]["a"])

    assert record.plan["valid_days"] > 8 and serves(devices, 6) and not serves(devices, 8)
    assert not serves(as_hardware(stored, "usb:1.3", serials)[1], 0)


def test_a_record_follows_its_radio_to_another_name(stored):
    record = records_of(stored.calibration, "noise")["a1"]
    valid, _ = select(stored, {"renamed": record.device}, [record], KINDS, record.time_s)
    assert valid == {"renamed": [record]}


def test_ratios_from_two_calibrations_are_not_mixed(bench, tmp_path):
    calibrate(bench, only=["reciprocity"], out=tmp_path / "out")
    rewrite(bench, "reciprocity", "a1", calibration="another")
    told = account(bench, tmp_path / "run", downlink="reciprocal")
    assert len(told["used"]) == 7 and "not all of these radios" in told["ignored"][0]


def test_format_1_still_opens():
    records, problems = read_records(SAMPLE)
    assert not problems and {record.kind for record in records} == KINDS.keys() - {"quadrature"}
    for record in records:
        assert record.passed == json.loads((SAMPLE / record.file_name).read_text())["passed"]


def test_a_run_still_uses_format_1(tmp_path, monkeypatch):
    records, _ = read_records(SAMPLE)
    monkeypatch.setattr(time, "time", lambda: records[-1].time_s)
    bench = override(shared("pluto", SAMPLE, cells=1), downlink="reciprocal")
    result = testbed.run(bench, record=False)
    assert len(result["calibration"]["used"]) == len(records) and not result["notes"]
    assert result["rounds"][0]["reciprocity"]["source"] == "records"
    assert result["power_units"] == "calibrated" and result["downlink"]["users"][0]["met"]


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"noise": "format = 2"}, "format 2 is newer"),
        ({"noise": "limit = 1"}, "limit is unknown"),
        ({"noise": "symbols = 5000"}, "power of two"),
        ({"noise": "step_db = 0"}, "from 1 to 30"),
        ({"noise": "limit_db = nan"}, "Give a number"),
        ({"noise": "wiring = 3"}, "Give text"),
        ({"noise": "limit_db ="}, "not valid TOML"),
        ({"nosie": ""}, "one or more of .*oscillator"),
    ],
)
def test_a_bad_plan_is_refused(tmp_path, files, words):
    with pytest.raises(InputError, match=words):
        load_plans(plans(tmp_path / "plans", **files))


def test_format_2_names_its_filter():
    records, problems = read_records(SAMPLE.with_name("calibration-2"))
    assert not problems and {record.kind for record in records} == {"oscillator", "power"}
    for record in records:
        assert record.filter.name == "standard"
        assert record.filter.tx_db == pytest.approx(-6.02, abs=0.02)
