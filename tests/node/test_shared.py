"""One board as a station and its users: one process, one connection, and silent on every path."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

import testbed
from benchmarks.loopback_bench import _free_ports, local_nodes
from testbed.bench.checks import least_attenuation_db
from testbed.bench.load import load_bench, parse_bench
from testbed.bench.templates import template
from testbed.bench.units import units
from testbed.errors import BusError, Error, InputError, RadioError
from testbed.node.launch import open_nodes
from testbed.node.radios import member_openers, mute_bench
from testbed.sim.air import Air
from testbed.sim.iiod.emulator import Emulator
from testbed.sim.iiod.server import serve
from testbed.sim.radio import SimulatedRadio
from tests.bus.helpers import eventually, quiet, sending
from tests.radio.helpers import TUNING, record_requests, tone

libiio = pytest.mark.libiio
BENCH = """
rf = {{ connection = "cabled", attenuation_db = 40, max_power_dbm = -10 }}
experiment = {{ target_db = 0 }}
[[cells]]
name = "a"
station = {{ board = "{board}", uri = "{uri}"{station} }}
users = [{users}]
"""


def text(board="pluto", users=1, station="", user="", uri="ip:127.0.0.1:1"):
    each = f'{{ board = "{board}", uri = "{uri}"{user} }}'
    return BENCH.format(board=board, uri=uri, station=station, users=", ".join([each] * users))


def misses_db(result):
    users = [user for way in ("uplink", "downlink") for user in result[way]["users"]]
    return [abs(user["measured_db"] - user["target_db"]) for user in users]


@contextmanager
def emulated(**keys):
    """Yields a bench file's text for a running emulated board, and that board's transceiver."""
    emulator = Emulator(parse_bench(text(**keys), "test"))
    with serve(emulator) as uris:
        assert len(set(uris.values())) == 1
        yield text(**keys, uri=uris["a"]), emulator.air.radios["a"]


def is_silent(board):
    return board.state.spectrum is None and set(board.state.tx_gain_db) == {-89.75}


@pytest.mark.parametrize(
    ("keys", "channels"),
    [
        ({}, {"a": [0], "a1": [0]}),
        ({"board": "pluto-2r2t", "station": ", antennas = 1"}, {"a": [0], "a1": [1]}),
        ({"board": "pluto-2r2t", "users": 2}, {"a": [0, 1], "a1": [0], "a2": [1]}),
        ({"board": "fmcomms5", "station": ", antennas = 3"}, {"a": [0, 1, 2], "a1": [3]}),
        ({"board": "fmcomms5", "user": ", first_channel = 3"}, {"a": [0, 1, 2, 3], "a1": [2]}),
    ],
)
def test_members_follow_one_another_and_overlap_only_if_they_must(keys, channels):
    (unit,) = units(parse_bench(text(**keys), "test"))
    assert {name: list(span) for name, span in unit.channels.items()} == channels


@pytest.mark.parametrize(
    ("wrong", "why"),
    [
        (text(users=2), "is used 3 times.*each user needs a channel of its own, and a pluto has 1"),
        (text(user=', filter = "f.ftr"'), "is used 2 times.*`filter` differs"),
        (text(user=", first_channel = 2"), "a pluto has 1"),
        (text(user=', shares_radio_with = "b"'), "has to name a radio.*: a[.]"),
        (text(user=', shares_radio_with = "a", endpoint = "5601"'), "only some have an `endpoint`"),
        (template("link") + "first_channel = 2", "for a board that is shared"),
        (template("loopback").replace("attenuation_db = 30", "attenuation_db = 0"), "destroy"),
        (template("loopback").replace("attenuation_db = 30", ""), "attenuation_db is required"),
    ],
)
def test_a_board_that_cannot_be_shared_or_is_unsafe_is_refused(wrong, why):
    with pytest.raises(InputError, match=why):
        parse_bench(wrong, "test")


def test_a_shared_port_counts_once_towards_the_damage_level():
    one, two = (least_attenuation_db(load_bench(name)) for name in ("loopback", "link"))
    assert (one, two - one) == pytest.approx((7.5 - 2.5, 20 * np.log10(2)), abs=0.05)


def test_each_share_keeps_its_own_gain_and_waveform():
    bench = parse_bench('radios = "simulated"' + text("pluto-2r2t", users=2), "test")
    air, (unit,) = Air(bench), units(bench)
    board = air.radios["a"]
    station, first, second = (
        opener() for opener in member_openers(unit, lambda: SimulatedRadio(air, "a")).values()
    )
    for radio in (station, first, second):
        radio.configure(*TUNING)
    station.set_rx_gain([10, 11])
    second.set_rx_gain([30])
    for radio, held in ((station, [10, 11]), (second, [10, 30]), (station, [10, 11])):
        assert len(radio.capture(64)) == radio.info.channels
        assert board.state.rx_gain_db.tolist() == held
    station.transmit(tone(2), [-5, -6])
    first.transmit(tone(count=512), [-10])
    second.transmit(tone(), [-20])
    assert station.settings.tx_gain_db == (-89.75, -89.75)  # so its node will not confirm
    station.mute()
    assert board.state.tx_gain_db.tolist() == [-10, -20]
    first.mute()
    assert board.state.tx_gain_db.tolist() == [-89.75, -20]
    assert not board.state.spectrum[0].any()
    first.close()
    assert is_silent(board)
    with pytest.raises(RadioError, match="released with the board that it shares"):
        second.transmit(tone(), [-20])


@pytest.mark.parametrize("name", ["loopback", "link"])
def test_the_smallest_benches_meet_their_targets(name, tmp_path):
    assert max(misses_db(testbed.run(name, out=tmp_path / "run"))) < 0.3


@libiio
@pytest.mark.parametrize(
    "keys", [{}, {"board": "fmcomms5", "station": ", antennas = 2", "users": 2}], ids=["1", "4"]
)
def test_one_address_is_one_connection_and_meets_its_targets(keys, tmp_path, monkeypatch):
    with emulated(**keys) as (bench, board):
        requests = record_requests(monkeypatch)
        result = testbed.run(parse_bench(bench, "test"), out=tmp_path / "run")
    assert max(misses_db(result)) < 0.3
    assert [words[0] for words in requests].count("PRINT") == 1
    assert is_silent(board) and not board.state.chips[0].tx_lo_on


@libiio
@pytest.mark.parametrize("fault", ["mute the station", signal.SIGKILL, signal.SIGSTOP])
def test_the_user_falls_silent_with_its_board(fault):
    with emulated() as (written, board):
        bench = parse_bench(written, "test")
        with open_nodes(bench) as nodes:
            (pid,) = local_nodes(os.getpid()).values()
            nodes.configure(bench.plan)
            nodes.push({"a": quiet(1), "a1": sending(1)})
            assert not is_silent(board)
            if isinstance(fault, str):
                assert mute_bench(bench, ["a"], direct=False) == ["a"]
                assert is_silent(board)
            else:
                os.kill(pid, fault)
            eventually(lambda: is_silent(board) and not board.state.chips[0].tx_lo_on)
            with pytest.raises(Error, match=r'node "a1?"'):
                nodes.push({"a": quiet(1), "a1": sending(1)})
        assert is_silent(board)


@libiio
def test_one_node_command_serves_the_whole_board(tmp_path):
    port, path = _free_ports(2), tmp_path / "bench.toml"
    keys = f', endpoint = "{port}"', f', endpoint = "{port + 1}", shares_radio_with = "a"'
    with emulated(station=keys[0], user=keys[1]) as (written, board):
        path.write_text(written)
        bench = load_bench(path)
        command = [sys.executable, "-m", "testbed", "node", path, "a", "--json"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as node:
            try:
                assert json.loads(node.stdout.readline())["endpoint"].endswith(str(port))
                for _ in range(2):
                    with open_nodes(bench) as nodes:
                        nodes.configure(bench.plan)
                        nodes.push({"a": quiet(1), "a1": sending(1)})
                        assert not is_silent(board)
                        mute_bench(bench, ["a"], direct=False)
                        assert is_silent(board)
                        with pytest.raises(BusError, match="muted by"):
                            nodes.push({"a": quiet(1), "a1": sending(1)})
            finally:
                node.terminate()
        assert node.returncode == 0 and not board.state.chips[0].tx_lo_on
