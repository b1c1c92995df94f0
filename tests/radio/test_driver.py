import errno
import re
import socket
import subprocess
import sys
import types
import weakref

import numpy as np
import pytest

from testbed.errors import InputError, RadioError
from testbed.radio.ad936x.connection import Connection
from testbed.radio.ad936x.driver import Ad936xRadio, mute
from testbed.radio.ad936x.libiio import load_libiio
from testbed.radio.boards import GENERIC, board_names, load_board
from testbed.radio.protocol import RadioConfig
from testbed.sim.iiod.attributes import constant
from testbed.sim.iiod.emulator import Emulator
from testbed.sim.iiod.server import Session, serve
from tests.radio.helpers import (
    LOUD_DBFS,
    QUIET_DBFS,
    TUNING,
    dbfs,
    fresh,
    noise,
    record_requests,
    small_bench,
    tone,
    tune,
)

libiio = pytest.mark.libiio


def written(requests):
    return [words[-2] for words in requests if words[0] == "WRITE"]


def test_importing_the_driver_leaves_libiio_alone():
    code = (
        "import sys, testbed.radio.ad936x.driver; sys.exit(bool({'iio', 'adi'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("uri", ["", " ", "ip:", "usb:", "ip::30431", "pluto", "ip:a b", "ip:é"])
def test_an_address_that_could_start_a_search_never_reaches_libiio(uri, monkeypatch):
    monkeypatch.setattr(
        "testbed.radio.ad936x.connection.load_libiio", lambda: pytest.fail("reached libiio")
    )
    with pytest.raises(InputError, match="never searched"):
        Ad936xRadio(RadioConfig(name="s", uri=uri, board=load_board("pluto"), channels=1))
    with pytest.raises(InputError, match="never searched"):
        mute(RadioConfig("s", uri, load_board("pluto")))


@pytest.mark.parametrize(
    ("source", "found", "cure"),
    [
        ("raise ImportError", None, "pip install"),
        ("raise AttributeError('undefined symbol')", None, "not installed.*apt install libiio0"),
        ("raise AttributeError('undefined symbol')", "libiio.so.1", "1.x.*0.24 to 0.26"),
        ("version = (1, 0, 'tag')", "libiio.so.1", "libiio 1.0.*0.24 to 0.26"),
    ],
)
def test_a_missing_or_new_libiio_comes_with_its_cure(source, found, cure, monkeypatch, tmp_path):
    (tmp_path / "iio.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "iio", types.ModuleType("iio"))
    del sys.modules["iio"]
    monkeypatch.setattr("ctypes.util.find_library", lambda name: found)
    with pytest.raises(RadioError, match=cure):
        load_libiio()


@libiio
def test_an_unreachable_radio_is_named_with_the_cause():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        uri = f"ip:127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(RadioError, match=f'"s" at {uri} cannot be reached: connection refused'):
            Ad936xRadio(RadioConfig(name="s", uri=uri, board=load_board("pluto"), channels=1))


@libiio
@pytest.mark.parametrize("board", [name for name in board_names() if name != GENERIC])
def test_every_board_is_muted_on_connecting_and_then_heard(lab, board):
    lab = lab(board)
    station, user = lab.driver("s", tuned=False), lab.driver("u")
    assert not lab.on_air("s").tones
    assert set(lab.on_air("s").tx_gain_db) == {-89.75}
    assert station.info.serial == lab.emulator.air.radios["s"].serial
    station.configure(*TUNING)
    station.transmit(noise(station.info.channels), [-10] * station.info.channels)
    assert dbfs(user.capture(1024)) > LOUD_DBFS


@libiio
@pytest.mark.parametrize(
    ("real", "changes", "cure"),
    [
        ("pluto", {"board": load_board("pluto-2r2t")}, "has 1 channel.*testbed firmware"),
        ("pluto-2r2t", {"board": load_board("pluto"), "channels": 1}, 'board = "pluto-2r2t"'),
        ("fmcomms5", {"board": load_board("fmcomms3"), "channels": 2}, 'board = "fmcomms5"'),
        ("fmcomms3", {"board": load_board("pluto-2r2t")}, "is not a pluto-2r2t"),
        ("fmcomms3", {"serial": "1234"}, "expects 1234.*swapped"),
    ],
)
def test_the_wrong_radio_is_refused_and_left_silent(lab, real, changes, cure):
    lab = lab(real)
    with pytest.raises(RadioError, match=cure):
        lab.driver("s", **changes)
    assert not lab.on_air("s").tones
    assert set(lab.on_air("s").tx_gain_db) == {-89.75}


@libiio
def test_the_attenuators_and_the_dds_come_before_anything_else(lab, monkeypatch):
    lab, requests = lab("fmcomms5"), record_requests(monkeypatch)
    station = lab.driver("s")
    assert written(requests)[:22] == 4 * ["hardwaregain"] + 16 * ["scale"] + 2 * ["raw"]
    station.transmit(tone(4), [-10] * 4)
    requests.clear()
    station.transmit(tone(4), [-20] * 4)
    order = [w[-2] if w[0] == "WRITE" else w[0] for w in requests if w[0] != "READ"]
    assert order[:5] == [*4 * ["hardwaregain"], "CLOSE"]
    assert order[-5:] == ["WRITEBUF", *4 * ["hardwaregain"]]


@libiio
@pytest.mark.parametrize("board", ["pluto", "fmcomms5"])
def test_only_what_changed_is_written_and_phases_stay(lab, board, monkeypatch):
    lab = lab(board, impairments="typical")
    station = lab.driver("s")
    before, requests = lab.on_air("s"), record_requests(monkeypatch)
    station.configure(*TUNING)
    station.set_rx_gain(station.settings.rx_gain_db)
    assert set(written(requests)) == {"raw"}
    station.transmit(tone(station.info.channels), [-10] * station.info.channels)
    station.mute()
    assert np.array_equal(lab.on_air("s").tx_lo_phase, before.tx_lo_phase)
    assert np.array_equal(lab.on_air("s").rx_lo_phase, before.rx_lo_phase)


@libiio
def test_muting_goes_on_after_a_step_fails(lab, monkeypatch):
    lab = lab()
    station, user = lab.driver("s"), lab.driver("u")
    station.transmit(noise(2), [-10, -10])
    with monkeypatch.context() as patch:
        record_requests(patch, refuse=lambda words: words[-3:-1] == ["voltage0", "hardwaregain"])
        with pytest.raises(RadioError, match=r"refused to set.*may still be transmitting"):
            station.mute()
    assert lab.on_air("s").tx_gain_db.tolist() == [-10, -89.75]
    assert dbfs(user.capture(1024)) < QUIET_DBFS


@libiio
def test_muting_finishes_before_ctrl_c_gets_through(lab, monkeypatch):
    lab = lab()
    station, write, interruptions = lab.driver("s"), Connection.write, [KeyboardInterrupt]
    station.transmit(noise(2), [-10, -10])

    def interrupted(*arguments):
        if interruptions:
            raise interruptions.pop()
        write(*arguments)

    monkeypatch.setattr(Connection, "write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        station.mute()
    assert lab.on_air("s").spectrum is None
    assert set(lab.on_air("s").tx_gain_db) == {-89.75}


@libiio
def test_a_write_that_is_taken_but_not_held_is_an_error(lab, monkeypatch):
    lab = lab()
    monkeypatch.setattr(lab.emulator.boards["s"].phys[0].__class__, "set_tx_gain", lambda *_: None)
    deaf = Emulator(lab.bench)
    with serve(deaf) as uris, pytest.raises(RadioError, match=r"was set to -89.75 but reads -10"):
        mute(RadioConfig("s", uris["s"], load_board("pluto-2r2t")))
    assert not deaf.air.radios["s"].state.chips[0].tx_lo_on


@libiio
@pytest.mark.parametrize("board", ["pluto-2r2t", "fmcomms5"])
def test_mute_silences_a_buffer_that_someone_else_holds(lab, board):
    lab = lab(board)
    station, watcher = lab.driver("s"), tune(lab.pyadi("u"))
    count = station.info.channels
    station.transmit(noise(count), [-10] * count)
    assert dbfs(fresh(watcher)) > LOUD_DBFS
    mute(RadioConfig("s", lab.uris["s"], load_board("pluto")))
    assert dbfs(fresh(watcher)) < QUIET_DBFS
    assert lab.on_air("s").spectrum is None
    station.set_rx_gain([40] * count)
    assert station.settings.tx_gain_db == (-89.75,) * count
    with pytest.raises(RadioError, match="silenced from outside"):
        station.transmit(noise(count), [-10] * count)


@libiio
def test_closing_stops_the_lo_and_hands_calibration_back(lab):
    lab = lab()
    lab.driver("s").close()
    assert not lab.on_air("s").chips[0].tx_lo_on
    assert lab.pyadi("s")._ctrl.attrs["calib_mode"].value == "auto"
    lab.driver("s")
    assert lab.on_air("s").chips[0].tx_lo_on


@libiio
@pytest.mark.parametrize("antennas", [1, 3])
def test_ports_that_are_not_in_use_stay_silent(lab, antennas):
    lab = lab("fmcomms5", station={"antennas": antennas})
    station = lab.driver("s")
    station.transmit(noise(antennas), [-10] * antennas)
    assert not lab.on_air("s").spectrum[antennas:].any()
    assert set(lab.on_air("s").tx_gain_db[antennas:]) == {-89.75}
    assert station.capture(100).shape == (antennas, 100, 2)


@libiio
def test_words_reach_the_dacs_and_come_back_bit_for_bit(lab):
    lab = lab("fmcomms5")
    station, words = lab.driver("s"), noise(4, 256)
    words[:, :2] = [[-2048, 2047], [2047, -2048]]
    station.transmit(words, [-80] * 4)
    lab.pyadi("s").loopback = 1
    assert np.array_equal(station.capture(256), words)


@libiio
def test_a_short_capture_is_retaken(lab, monkeypatch):
    station, read, cuts = lab().driver("s"), Session._read_buffer, [0.5]

    def cut_short(self, device, size):
        if not cuts:
            return read(self, device, size)
        return read(self, device, str(int(int(size) * cuts.pop()))) + b"0\n"

    monkeypatch.setattr(Session, "_read_buffer", cut_short)
    assert station.capture(1024).shape == (2, 1024, 2)
    assert not cuts
    cuts += [0.5] * 8
    with pytest.raises(RadioError, match="lost samples in 8 captures"):
        station.capture(1024)


@libiio
def test_a_queue_that_fills_behind_a_capture_is_not_taken_for_a_gap(lab, monkeypatch):
    lab = lab()
    station, adc = lab.driver("s"), lab.emulator.boards["s"].adc
    next_block = adc.next_block

    def over_a_slow_link(timeout_s):
        block = next_block(timeout_s)
        adc.pause()
        return block

    monkeypatch.setattr(adc, "next_block", over_a_slow_link)
    requests = record_requests(monkeypatch)
    station.capture(1024)
    assert [words[0] for words in requests].count("READBUF") == 1
    assert any("data_available" in words for words in requests)


@libiio
def test_a_radio_that_goes_away_is_named_and_can_be_taken_back():
    bench, board = small_bench("fmcomms3"), load_board("fmcomms3")
    with serve(Emulator(bench)) as uris:
        station = Ad936xRadio(RadioConfig(name="s", uri=uris["s"], board=board, channels=2))
        station.configure(*TUNING)
        station.transmit(tone(2), [-10, -10])
    with pytest.raises(RadioError, match=r'radio "s".*stopped answering'):
        station.capture(1024)
    restarted = Emulator(bench)
    restarted.boards.pop("u")
    with serve(restarted, int(uris["s"].rpartition(":")[2])):
        assert restarted.air.radios["s"].state.tones
        station.mute()
        assert not restarted.air.radios["s"].state.tones
        station.configure(*TUNING)
        assert station.capture(1024).shape == (2, 1024, 2)
    with pytest.raises(RadioError, match="may still be transmitting"):
        station.close()
    station.close()


@libiio
def test_a_held_calibration_mode_reads_back_with_a_number(lab):
    lab = lab()
    mode = lab.pyadi("s")._ctrl.attrs["calib_mode"]
    mode.value = "manual_tx_quad"  # as a killed run leaves it
    assert mode.value == "manual_tx_quad 26"
    with pytest.raises(OSError, match="Invalid argument"):
        mode.value = mode.value
    lab.driver("s").close()
    assert mode.value == "auto"


@libiio
@pytest.mark.parametrize("fault", ["uncounted", "stuck", "refused", "no debugfs", "no count"])
def test_an_overflow_flag_that_says_nothing_is_ignored_aloud(lab, monkeypatch, caplog, fault):
    lab = lab()
    board = lab.emulator.boards["s"]
    adc, next_block = board.adc, board.adc.next_block

    def over_a_slow_link(timeout_s):
        block = next_block(timeout_s)
        adc.pause()
        return block

    if fault == "stuck":
        monkeypatch.setattr(adc.registers, "_status", set())
        monkeypatch.setattr("testbed.sim.iiod.fpga.monotonic", lambda: 0.0)
    else:
        monkeypatch.setattr(adc, "next_block", over_a_slow_link)
    if fault == "uncounted":
        board.devices[-1].buffer["data_available"] = constant(0)
    elif fault == "refused":
        record_requests(monkeypatch, refuse=lambda words: "direct_reg_access" in words)
    elif fault == "no debugfs":
        board.xml = re.sub(rb"<debug-attribute [^>]*>", b"", board.xml)
    elif fault == "no count":
        board.xml = re.sub(rb'<buffer-attribute name="data_available"[^>]*>', b"", board.xml)
    station = lab.driver("s")
    assert station.capture(256).shape == (2, 256, 2)
    requests = record_requests(monkeypatch)
    station.capture(256)
    assert [words[0] for words in requests].count("READBUF") == 1
    assert caplog.text.count("overflow flag is ignored") == 1


@libiio
def test_a_board_that_really_loses_samples_is_still_an_error(lab, caplog):
    station = lab(faults={"drop_probability": 1}).driver("s")
    with pytest.raises(RadioError, match="lost samples in 8 captures"):
        station.capture(256)
    assert not caplog.text


@libiio
def test_closing_frees_the_connection_at_once_as_usb_needs(lab):
    station = lab().driver("s")
    station.transmit(tone(2), [-10, -10])
    station.capture(64)
    context = weakref.ref(station._link.context)
    station.close()
    assert context() is None


def test_a_taken_usb_address_comes_with_its_cure(monkeypatch):
    def taken(uri):
        raise OSError(errno.EBUSY, "Device or resource busy")

    stand_in = types.SimpleNamespace(Context=taken)
    monkeypatch.setattr("testbed.radio.ad936x.connection.load_libiio", lambda: stand_in)
    with pytest.raises(RadioError, match=r"Only one program.*`ip:` address"):
        Connection("s", "usb:1.2.5")
