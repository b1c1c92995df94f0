"""A radio of another family gets its own driver and its own figures, in every process."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.loopback_bench import local_nodes
from testbed.bench.checks import least_attenuation_db
from testbed.bench.load import parse_bench
from testbed.errors import BusError, InputError
from testbed.node.launch import open_nodes
from testbed.radio import boards, registry
from testbed.radio.boards import load_board
from testbed.sim.air import Air
from testbed.sim.radio import SimulatedRadio
from tests.bus.helpers import eventually, quiet, sending
from tests.radio import fake_family
from tests.radio.helpers import as_complex, tone

WITHOUT_DRIVER = """
format = 1
title = "A board"
family = "pluto"
channels = 1
chips = 1
carrier_hz = [70e6, 6000e6]
max_sample_rate_hz = 61.44e6
"""
PROFILE = f"""{WITHOUT_DRIVER}
driver = "fake"
word_bits = 14
rx_gains_db = [[6e9, 10, 90]]
rx_damage_dbm = -15
tx_power_dbm = [[1e9, 20]]
min_tx_gain_db = -40
tx_gain_step_db = 2
"""
BENCH = """
radios = "hardware"
rf = { connection = "radiating", max_power_dbm = -10 }
simulation = { impairments = "none" }
[[cells]]
name = "a"
station = { board = "fake", uri = "fake:1" }
users = [{ board = "fake", uri = "fake:2" }]
"""


@pytest.fixture(autouse=True)
def calls(tmp_path, monkeypatch):
    """Registers the family here and in every child process. Yields the driver's calls so far."""
    (tmp_path / "boards").mkdir()
    (tmp_path / "boards" / "fake.toml").write_text(PROFILE)
    (tmp_path / "bench.toml").write_text(BENCH)
    (tmp_path / "sitecustomize.py").write_text(f"import {fake_family.__name__} as f; f.register()")
    log = tmp_path / "calls"
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path}{os.pathsep}{Path(__file__).parents[2]}")
    monkeypatch.setenv("FAKE_LOG", str(log))
    monkeypatch.setenv("TESTBED_RUNTIME_DIR", str(tmp_path / "runtime"))
    monkeypatch.setitem(registry.DRIVERS, "fake", fake_family.__name__)
    monkeypatch.setattr(boards, "shipped_folder", lambda name: tmp_path)
    monkeypatch.setitem(sys.modules, "testbed.radio.ad936x.driver", None)
    yield lambda: sorted(log.read_text().splitlines())
    load_board.cache_clear()


def test_mute_direct_uses_its_driver(cli, calls):
    assert cli("mute", "bench.toml", "a1", "--direct").stdout == "Muted: a1.\n"
    assert calls() == ["mute a1 fake:2"]


def test_doctor_uses_its_driver_and_lists_its_libraries(cli, calls):
    report = json.loads(cli("doctor", "bench.toml", "--read-only", "--json").stdout)
    assert list(report)[:6] == ["format", "status", "problems", "libraries", "radios", "links"]
    names = [library["name"] for library in report["libraries"]]
    assert names == ["comp-testbed", "numpy", "scipy", "pyzmq", "libfake"]
    assert [radio["serial"] for radio in report["radios"]] == ["serial-a", "serial-a1"]
    assert calls() == ["inspect a fake:1", "inspect a1 fake:2"]


def test_firmware_asks_its_driver_even_if_the_family_is_pluto(cli):
    report = json.loads(cli("firmware", "bench.toml", "--json").stdout)
    assert (report["radios"], report["skipped"]) == ([], ["a", "a1"])


def test_the_node_command_uses_its_driver(tmp_path, calls):
    command = [sys.executable, "-m", "testbed", "node", "bench.toml", "a", "--json"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as node:
        try:
            assert json.loads(node.stdout.readline())["name"] == "a"
        finally:
            node.terminate()
    assert calls() == ["close a", "open a fake:1"]


def test_a_runs_nodes_keep_to_its_profile_and_are_rescued_by_its_driver(calls):
    bench = parse_bench(BENCH, "fake")
    with open_nodes(bench) as nodes:
        nodes.configure(bench.plan)
        # 20 dBm at full scale, less 20 dB of drive: -10 dB of gain is just at the ceiling.
        for weights, why in (
            (sending(1, tx_gain_db=(-9.0,)), "would send -8.0 dBm"),
            (sending(1, tx_gain_db=(-41.0,)), "from -40 to 0 dB"),
            (quiet(1, 5.0), "from 10 to 90 dB"),
        ):
            with pytest.raises(BusError, match=why):
                nodes.push({"a": quiet(1), "a1": weights})
        nodes.push({"a": quiet(1, 85.0), "a1": sending(1, tx_gain_db=(-11.0,))})
        assert {"rx_gain a 85.0", f"transmit a1 -12.0 {0.1 * 2**13:.2g}"} <= set(calls())
        os.kill(local_nodes(os.getpid())["a1"], signal.SIGKILL)
        eventually(lambda: "mute a1 fake:2" in calls())
        with pytest.raises(BusError, match="The radios are muted"):
            nodes.mute()


def test_the_emulator_does_not_stand_in_for_it(cli):
    for command in (["emulate"], ["doctor", "--radios", "emulated"]):
        errors = cli(*command, "bench.toml", status=2).stderr
        assert 'needs the driver "fake", and only AD936x boards can be emulated' in errors


def test_a_simulated_radio_has_its_word_size_and_power():
    air = Air(parse_bench(BENCH.replace("hardware", "simulated"), "fake"))
    station, user = SimulatedRadio(air, "a"), SimulatedRadio(air, "a1")
    for radio in (station, user):
        radio.configure(2.44e9, 4e6, 4e6)
    station.set_rx_gain([45])
    user.transmit(tone(amplitude=4096), [-19])
    level = np.abs(as_complex(station.capture(4096))).mean()
    path = np.abs(air.paths["a1", "a"].taps).item()
    assert level == pytest.approx(4096 * path * 10 ** ((20 - 20 + 45) / 20), rel=0.01)
    station.set_rx_gain([90])
    words = station.capture(4096)
    assert (words.min(), words.max()) == (-8192, 8191)
    with pytest.raises(InputError, match="-8192 to 8191"):
        user.transmit(tone(amplitude=8200), [-19])


def test_cables_are_judged_by_its_damage_level():
    two_ports_dbm = 20 + 20 * np.log10(2)
    assert least_attenuation_db(parse_bench(BENCH, "fake")) == pytest.approx(two_ports_dbm + 15)


def test_a_profile_that_names_no_driver_gets_the_ad936x_figures(tmp_path):
    (tmp_path / "boards" / "mine.toml").write_text(WITHOUT_DRIVER + "amplifier_db = 10")
    board = load_board("mine")
    assert (board.driver, board.word_bits, board.rx_damage_dbm) == ("ad936x", 12, 2.5)
    assert (board.min_tx_gain_db, board.tx_gain_step_db) == (-89.75, 0.25)
    ranges = [board.rx_gain_range_db(hz) for hz in (1.3e9, 1.31e9, 4e9, 4.01e9, 7e9)]
    assert ranges == [(-1, 73), (-3, 71), (-3, 71), (-10, 62), (-10, 62)]
    assert [board.tx_full_scale_dbm(hz) for hz in (0.1e9, 1.6e9, 6e9)] == [18, 17.75, 16.5]


@pytest.mark.parametrize(
    ("old", "new", "why"),
    [
        ('"fake"', '"usrp"', 'driver = "usrp" is unknown. Use one of: ad936x, fake'),
        ("word_bits = 14", "", "word_bits: Field required"),
        ("word_bits = 14", "word_bits = 18", "word_bits: .* 16"),
        ("rx_damage_dbm = -15", "rx_damage_dbm = nan", "rx_damage_dbm: .* finite"),
        ("chips = 1", "chips = 1\ncolour = 2", "colour"),
        ("format = 1", "format = 2", "Upgrade"),
        ("chips = 1", "chips", "line 6"),
    ],
)
def test_a_bad_profile_is_named_with_its_fault(tmp_path, old, new, why):
    (tmp_path / "boards" / "fake.toml").write_text(PROFILE.replace(old, new))
    with pytest.raises(InputError, match=f"fake.toml.*{why}"):
        parse_bench(BENCH, "fake")


def test_a_bad_profile_does_not_keep_other_radios_from_being_muted(tmp_path, cli, calls):
    (tmp_path / "boards" / "odd.toml").write_text(PROFILE.replace('"fake"', '"usrp"'))
    (tmp_path / "bench.toml").write_text(BENCH.replace('board = "fake"', 'board = "odd"', 1))
    errors = cli("mute", "bench.toml", status=1).stderr
    assert '"a" is NOT muted' in errors and 'driver = "usrp" is unknown' in errors
    assert calls() == ["mute a1 fake:2"]
