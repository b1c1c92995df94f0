import html
import json
import re

import pytest
from typer.testing import CliRunner

import testbed
from testbed.bench.load import dump_bench, template
from testbed.cli.main import build_app
from testbed.errors import InputError
from tests.calibration.helpers import plans, shared


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bench.toml").write_text(dump_bench(shared("pluto", cells=1)))
    return "bench.toml"


def calibrate(*arguments):
    return CliRunner().invoke(build_app(), ["calibrate", *arguments], catch_exceptions=False)


def test_it_stores_records_beside_the_bench_and_draws_each_result(cli, bench, tmp_path):
    plans(tmp_path / "plans", receive="span_db = 4", transmit="step_db = 30", noise="step_db = 8")
    result = json.loads(cli("calibrate", bench, "--plans", "plans", "--json", "--out", "o").stdout)
    assert result == json.loads((tmp_path / "o" / "result.json").read_text())
    assert result["passed"] and result["status"] == "complete"
    beside = {path.name: path.read_bytes() for path in (tmp_path / "calibration").iterdir()}
    assert beside == {
        entry["file"].split("/")[1]: (tmp_path / "o" / entry["file"]).read_bytes()
        for entry in result["results"]
    }
    page = (tmp_path / "o" / "report.html").read_text()
    assert page.count("<img") == 7 and not re.search(r'(src|href)="(?!data:|#)', page)
    assert all(plan["wiring"][:20] in html.unescape(page) for plan in result["plans"].values())


def test_a_failed_check_is_shown_and_sets_the_exit_status(bench, tmp_path):
    plans(tmp_path / "plans", oscillator="limit_ppm = 1e-9")
    done = calibrate(bench, "--only", "oscillator", "--plans", "plans")
    assert done.exit_code == 1 and "FAIL: offset from the users' pilots" in done.stdout


def test_a_built_in_bench_writes_to_its_own_folder_only(bench, tmp_path):
    assert calibrate("pluto", "--meter", "b:2", "--seconds", "0.01", "--out", "held").exit_code == 0
    assert [step.transmitters for step in testbed.open_run("held").steps()] == [("b",)] * 2
    done = calibrate("pluto", "--reading", "b:2=-15.5,-25.4", "--out", "read")
    assert "-0.50 ± 0.20 dB" in done.stdout and len([*tmp_path.glob("read/records/*")]) == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bench.toml", "held", "read"]


def test_wiring_touches_nothing(bench, tmp_path):
    assert "circulator" in calibrate(bench, "--wiring").stdout
    assert "circulator" in calibrate("lab", "--wiring").stdout
    (tmp_path / "bench.toml").write_text(template("lab"))
    assert "reciprocity is left out" in calibrate(bench, "--wiring").stdout
    assert [path.name for path in tmp_path.iterdir()] == ["bench.toml"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--only nosie", "one or more of .*oscillator"),
        ("--only reciprocity", "shared_antennas"),
        ("--meter a", "a:1, a:2"),
        ("--meter a:1 --seconds inf", "0.01 to 600"),
        ("--seconds 3", "Add --meter"),
        ("--reading a:1=-15", "needs two readings"),
        ("--reading -15,-25", "each port once"),
        ("--meter a:1 --only noise", "one at a time"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(bench, tmp_path, arguments, words):
    (tmp_path / "bench.toml").write_text(template("pluto"))
    with pytest.raises(InputError, match=words):
        calibrate(bench, *arguments.split())
    assert not (tmp_path / "runs").exists()


@pytest.mark.libiio
def test_emulated_radios_have_records_of_their_own(bench):
    assert calibrate(bench, "--radios", "emulated", "--only", "reciprocity").exit_code == 0
    with testbed.Session(bench, record=False, downlink="reciprocal") as session:
        pass
    assert "emulated and not simulated" in session.result["calibration"]["ignored"][0]
