import json
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from testbed.bench.load import bench_tables, build_bench, dump_bench
from testbed.bus.runtime import claim_radio
from testbed.errors import RadioError
from testbed.sim import air
from testbed.sim.radio import SimulatedRadio
from testbed.tools import doctor
from testbed.tools.air_check import air_warnings, check_air
from testbed.tools.doctor import check_links
from tests.radio.helpers import (
    TUNING,
    at_uris,
    dbfs,
    nodes_in_threads,
    record_requests,
    small_bench,
    tone,
)
from tests.tools.helpers import record_emissions


@pytest.mark.libiio
def test_it_looks_without_writing_and_warns_of_power_up_tones(lab, monkeypatch):
    lab, requests = lab("fmcomms2", rf={"carrier_hz": 915e6}), record_requests(monkeypatch)
    station, user = doctor.check_radios(at_uris(lab.bench, lab.uris))
    assert {words[0] for words in requests} <= {"PRINT", "ZPRINT", "VERSION", "TIMEOUT", "READ"}
    assert (station.mode, user.mode) == ("2r2t fdd", "1r1t fdd")
    assert station.serial == lab.emulator.air.radios["s"].serial
    assert station.problem is user.problem is None
    assert "DDS tones" in station.warnings[0]
    assert "matched for 2400-2500 MHz" in station.warnings[1]
    lab.driver("u", tuned=False)
    assert doctor.check_radios(at_uris(lab.bench, lab.uris))[1].warnings == ()


@pytest.mark.libiio
def test_the_command_names_every_radio_that_is_wrong(lab, cli, tmp_path):
    lab = lab()
    swapped = at_uris(lab.bench, {"s": lab.uris["u"], "u": lab.uris["s"]})
    (tmp_path / "bench.toml").write_text(dump_bench(swapped))
    done = cli("doctor", "bench.toml", "--links", "--json", status=1)
    report = json.loads(done.stdout)
    assert "testbed firmware" in report["radios"][0]["problem"]
    assert "is not a pluto" in report["radios"][1]["problem"]
    assert (len(report["problems"]), report["links"]) == (2, [])
    assert all(problem in done.stderr for problem in report["problems"])


def test_a_missing_libiio_matters_only_where_it_is_needed(monkeypatch):
    def missing():
        raise RadioError("install it")

    monkeypatch.setattr("testbed.radio.ad936x.driver.load_libiio", missing)
    bench = small_bench()
    assert doctor.check_libraries(bench)[-1].problem is None
    emulated = bench.model_copy(update={"radios": "emulated"})
    assert doctor.check_libraries(emulated)[-1].problem == "install it"


@pytest.mark.parametrize(("apart_m", "power_dbm"), [(3, -30), (0.1, 20)])
def test_the_link_check_measures_loss_and_offset_under_the_ceiling(apart_m, power_dbm):
    bench = small_bench(faults={"crystal_ppm": 25}, user={"position_m": [apart_m, 0]})
    truth = air.Air(bench)
    for link in check_links(bench, power_dbm, lambda text: None):
        loss_db = -20 * np.log10(np.abs(truth.paths[link.sender, link.receiver].taps))
        sender, receiver = (truth.radios[n].front_end.crystal for n in (link.sender, link.receiver))
        assert (link.heard, link.problem, link.power_dbm) == (2, None, min(power_dbm, -10))
        assert link.least_loss_db == pytest.approx(loss_db.min(), abs=0.3)
        assert link.most_loss_db == pytest.approx(loss_db.max(), abs=0.3)
        assert link.offset_ppm == pytest.approx(1e6 * (sender.mean - receiver.mean), abs=0.05)


def test_the_json_names_the_ends_of_a_link_as_format_1_does():
    report = doctor.diagnose(small_bench("pluto"), -30, lambda text: None, listen=False).as_json()
    ends = [list(link.items())[:2] for link in report["links"]]
    assert ends == [[("sender", "u"), ("listener", "s")], [("sender", "s"), ("listener", "u")]]


@pytest.mark.parametrize(
    "faults", [{"spur_db": 30}, {"spur_db": 60}, {"interferer_db": 45, "interferer_duty": 0.5}]
)
def test_the_link_check_holds_under_a_tone_or_bursts(faults):
    bench = small_bench(faults={"crystal_ppm": 25, **faults}, user={"position_m": [3, 0]})
    links, paths = check_links(bench, -45, lambda text: None), air.Air(bench).paths
    for link in links:
        loss_db = -20 * np.log10(np.abs(paths[link.sender, link.receiver].taps))
        assert link.heard == 2
        assert link.least_loss_db == pytest.approx(loss_db.min(), abs=0.3)
        assert link.most_loss_db == pytest.approx(loss_db.max(), abs=0.3)
    assert (max(link.excluded_share for link in links) > 0.2) == ("interferer_db" in faults)


def test_a_link_that_a_tone_drowns_blames_the_tone_before_the_power():
    for link in check_links(small_bench(faults={"spur_db": 80}), -80, lambda text: None):
        assert (link.heard, link.least_loss_db) == (0, None)
        assert link.problem.index("steady signal") < link.problem.index("--power-dbm")


@pytest.mark.parametrize(
    ("faults", "warned"),
    [
        ({}, []),
        ({"wifi_beacon_db": 20}, ["the carrier is busy"]),
        ({"interferer_db": 70, "interferer_duty": 0.9}, ["the carrier is busy"]),
        ({"spur_db": 10}, ["a steady tone of up to -101 dBm"]),  # the noise is at -111 dBm
        ({"spur_db": 70}, ["a steady tone of up to -41 dBm"]),
    ],
)
def test_it_warns_of_bursts_and_tones_and_of_nothing_else(faults, warned):
    own = {"dc_offset": True, "lo_leakage": True, "crystal_ppm": 25}
    warnings = list(air_warnings(check_air(small_bench("pluto", faults=own | faults))))
    assert len(warnings) == len(warned)
    assert all(map(str.startswith, warnings, warned))


def test_the_plain_command_warns_and_still_passes(cli):
    printed = cli("doctor", "pluto", "--impairments", "busy").stdout
    assert "Warning: the carrier is busy" in printed and "Warning: a steady tone" in printed
    assert "No problems found" not in printed


@pytest.mark.libiio
def test_listening_is_silent_and_can_be_left_out(lab, monkeypatch):
    lab, requests = lab("pluto"), record_requests(monkeypatch)
    bench, emitted = at_uris(lab.bench, lab.uris), record_emissions(monkeypatch)
    assert doctor.diagnose(bench, None, lambda text: None, listen=False).air == []
    assert "WRITE" not in {words[0] for words in requests}
    with monkeypatch.context() as patch:
        patch.setattr("testbed.control.rig.open_nodes", nodes_in_threads)
        found = doctor.diagnose(bench, None, lambda text: None)
    assert ([check.radio for check in found.air], found.warnings, emitted) == (["s", "u"], [], [])
    with claim_radio("s", lab.uris["s"], "a run"):
        found = doctor.diagnose(bench, None, lambda text: None)
    assert "is held by a run" in found.warnings[0] and not found.problems


def test_a_profiles_full_scale_moves_the_level_but_not_the_loss(add_board):
    add_board("deaf", "rx_full_scale_dbm = 12")
    bench = small_bench("deaf")
    truth = air.Air(bench)
    station, user = SimulatedRadio(truth, "s"), SimulatedRadio(truth, "u")
    for radio in (station, user):
        radio.configure(*TUNING)
    station.set_rx_gain([60])
    user.transmit(tone(amplitude=1024), [-10])
    loss_db = -20 * np.log10(np.abs(truth.paths["u", "s"].taps).item())
    assert dbfs(station.capture(4096)) == pytest.approx(7.5 - 6 - 10 - loss_db + 60 - 12, abs=0.1)
    up, _ = check_links(bench, -30, lambda text: None)
    assert up.least_loss_db == pytest.approx(loss_db, abs=0.3)


@pytest.mark.libiio
def test_a_profiles_full_scale_leaves_the_emulators_rssi_alone(add_board, lab):
    add_board("deaf", "rx_full_scale_dbm = 12")

    def rssi_db(board):
        opened = lab(board)
        opened.driver("s")
        opened.driver("u").transmit(tone(), [-10])
        return float(opened.pyadi("s")._ctrl.find_channel("voltage0").attrs["rssi"].value[:-3])

    assert rssi_db("deaf") == pytest.approx(rssi_db("pluto"), abs=0.25)


def test_the_link_check_finds_one_loose_cable(monkeypatch):
    draw = air.draw_paths

    def unplugged(*arguments):
        paths = draw(*arguments)
        taps = paths["u", "s"].taps * np.array([1, 0])[:, None, None]
        return paths | {("u", "s"): replace(paths["u", "s"], taps=taps)}

    monkeypatch.setattr(air, "draw_paths", unplugged)
    up, down = check_links(small_bench(impairments="typical"), -30, lambda text: None)
    assert 'link "u" → "s": nothing was heard on TX1 → RX2 at -30 dBm' in up.problem
    assert down.problem is None


@pytest.mark.libiio
def test_a_radio_behind_a_node_is_checked_through_it(lab, python, tmp_path):
    lab = lab()
    tables = bench_tables(at_uris(lab.bench, lab.uris))
    (tmp_path / "bench.toml").write_text(dump_bench(build_bench(tables, "node")))
    command = [*python, "-m", "testbed", "node", "bench.toml", "s", "--json"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as node:
        try:
            station = tables["cells"][0]["station"]
            del station["uri"]
            station["endpoint"] = json.loads(node.stdout.readline())["endpoint"]
            bench = build_bench(tables, "controller")
            remote, local = doctor.check_radios(bench)
            links = check_links(bench, -30, lambda text: None)
        finally:
            node.terminate()
    assert (remote.address, remote.problem, local.problem) == (station["endpoint"], None, None)
    assert remote.serial == lab.emulator.air.radios["s"].serial
    assert [link.heard for link in links] == [2, 2]


@pytest.mark.libiio
@pytest.mark.parametrize("has_serial", [True, False])
def test_one_radio_under_two_spellings_is_named(lab, has_serial):
    lab = lab("pluto")
    board = lab.emulator.boards["s"]
    board.xml = board.xml if has_serial else board.xml.replace(b"hw_serial", b"other")
    uris = {"s": lab.uris["s"], "u": lab.uris["s"].replace("127.0.0.1", "127.1")}
    station, user = doctor.check_radios(at_uris(lab.bench, uris))
    known_by = f"serial {station.serial}" if has_serial else "address 127.0.0.1"
    assert f'"s" and "u" are the same radio, {known_by}' in user.problem
    station, user = doctor.check_radios(at_uris(lab.bench, dict.fromkeys(uris, uris["s"])))
    assert (station.problem, user.problem, user.mode) == (None, None, "1 of 1r1t fdd")


@pytest.mark.libiio
def test_a_far_xo_correction_is_named_and_the_cables_are_not_blamed(lab, monkeypatch):
    monkeypatch.setattr("testbed.control.rig.open_nodes", nodes_in_threads)
    lab = lab("pluto")
    lab.emulator.boards["u"].phys[0].reference_hz = 40_007_000
    found = doctor.diagnose(at_uris(lab.bench, lab.uris), -30, lambda _: None, listen=False)
    assert "xo_correction was left at 40007000 Hz, +175 ppm" in found.radios[1].warnings[0]
    assert not found.problems and [link.heard for link in found.links] == [1, 1]
