import json

import pytest

import testbed
from testbed.bench.load import build_bench, load_bench, parse_bench
from testbed.bench.units import units
from testbed.errors import InputError
from testbed.radio.boards import load_board
from testbed.radio.protocol import Identity
from testbed.sim.iiod.emulator import Emulator
from testbed.sim.iiod.server import serve
from testbed.tools.describe import ask_radios, bench_text
from tests.radio.helpers import nodes_in_threads, record_requests


def described(boards, like=None):
    radios = [
        Identity(f"ip:192.0.2.{n}", load_board(board), 'a "model"\n', f"serial{n}", "")
        for n, board in enumerate(boards.split(), 1)
    ]
    return parse_bench(bench_text(radios, like), "test")


@pytest.mark.parametrize(
    ("boards", "like", "name", "cells"),
    [
        ("pluto", None, "loopback", [[1, 1]]),
        ("fmcomms5", "loopback", "loopback", [[1, 1]]),
        ("pluto pluto", None, "link", [[1, 2]]),
        ("pluto libresdr pluto", None, "bench", [[2, 1, 3]]),
        ("pluto pluto pluto pluto", None, "bench", [[1, 3], [2, 4]]),
        ("pluto-2r2t pluto pluto-2r2t pluto", "pluto", "pluto", [[1, 2], [3, 4]]),
        ("fmcomms5 fmcomms3 pluto pluto pluto", None, "bench", [[1, 3, 4], [2, 5]]),
    ],
)
def test_the_radios_with_most_channels_become_stations(boards, like, name, cells):
    bench = described(boards, like)
    found = [[int(r.uri[-1]) for r in (cell.station, *cell.users)] for cell in bench.cells]
    assert (bench.name, bench.radios, found) == (name, "hardware", cells)
    assert all(radio.serial == f"serial{radio.uri[-1]}" for radio in bench.all_radios)


def test_any_one_board_is_looped_back_by_one_cable_that_is_checked():
    bench = described("pluto-2r2t")
    assert units(bench)[0].channels == {"a": range(1), "a1": range(1)}
    assert (bench.rf.connection, bench.rf.attenuation_db) == ("cabled", 30)


@pytest.mark.parametrize(("like", "why"), [("link", "takes 2 radio"), ("paper", "simulator")])
def test_a_bench_that_the_radios_cannot_be_is_refused(like, why):
    with pytest.raises(InputError, match=why):
        described("pluto", like)


@pytest.mark.libiio
def test_one_radio_at_two_addresses_is_refused(lab):
    uri = lab().uris["u"]
    assert len(ask_radios([uri, uri])) == 1
    with pytest.raises(InputError, match="are one radio, serial"):
        ask_radios([uri, uri.replace("127.0.0.1", "127.1")])


@pytest.mark.libiio
def test_the_command_only_reads_and_its_bench_runs_at_5_8_ghz(cli, tmp_path, monkeypatch):
    cell = {
        "name": "c",
        "station": {"name": "s", "board": "pluto-ad9364"},
        "users": [{"name": "u", "board": "antsdr-e200"}],
    }
    rf = {"connection": "radiating", "max_power_dbm": -10, "carrier_hz": 5.8e9}
    with serve(Emulator(build_bench({"rf": rf, "cells": [cell]}, "test"))) as uris:
        requests = record_requests(monkeypatch)
        answer = json.loads(cli("init", "--uri", uris["s"], uris["u"], "mine", "--json").stdout)
        assert [radio["board"] for radio in answer["radios"]] == ["pluto-ad9364", "antsdr-e200"]
        assert "WRITE" not in {words[0] for words in requests}
        path = tmp_path / answer["bench"]
        path.write_text(path.read_text().replace("2.44e9", "5.8e9"))
        monkeypatch.setattr("testbed.control.rig.open_nodes", nodes_in_threads)
        result = testbed.run(load_bench(tmp_path / "mine"), out=tmp_path / "run")
    for direction in ("uplink", "downlink"):
        assert result[direction]["users"][0]["measured_db"] == pytest.approx(5, abs=0.3)
