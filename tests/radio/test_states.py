"""Radios in the states that people leave them in, and boards that are not a stock Pluto."""

import errno
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from testbed.dsp.chain import SignalPlan
from testbed.errors import InputError, RadioError
from testbed.radio.ad936x import driver, libiio
from testbed.radio.ad936x.connection import Connection
from testbed.radio.boards import GENERIC, board_names, load_board
from testbed.radio.protocol import RadioConfig
from testbed.sim.iiod import phy as emulated
from testbed.sim.iiod.attributes import constant
from testbed.sim.iiod.server import Session
from tests.radio.helpers import (
    LOUD_DBFS,
    QUIET_DBFS,
    TUNING,
    as_complex,
    dbfs,
    noise,
    record_requests,
    tone,
)

pytestmark = pytest.mark.libiio


def config(lab, name="s", **changes):
    return replace(RadioConfig(name, lab.uris[name], lab.bench.radio(name).profile), **changes)


def rename(lab, model):
    board = lab.emulator.boards["s"]
    board.xml = re.sub(rb'(name="hw_model" value=")[^"]*', rb"\g<1>" + model.encode(), board.xml)


def level_dbfs(lab):
    """Of the station at its user, and of the user at the station."""
    station, user, levels = lab.driver("s"), lab.driver("u"), []
    for sender, receiver in ((station, user), (user, station)):
        sender.transmit(noise(sender.info.channels), [-10] * sender.info.channels)
        levels.append(dbfs(receiver.capture(4096)))
        sender.mute()
    station.close()
    user.close()
    return levels


@pytest.mark.parametrize("board", ["pluto", "fmcomms5"])
def test_a_sleeping_chip_is_woken_without_going_on_the_air(lab, board):
    lab = lab(board)
    sdr, phys = lab.pyadi("s"), lab.emulator.boards["s"].phys
    for phy in phys:
        phy.state = "sleep"
    with pytest.raises(OSError, match="Invalid argument"):
        sdr.tx_hardwaregain_chan0 = -80
    assert not driver.inspect(config(lab), 4e6).may_transmit
    station = lab.driver("s", tuned=False)
    assert {phy.state for phy in phys} == {"alert"}
    assert set(lab.on_air("s").tx_gain_db) == {-89.75}
    station.configure(*TUNING)
    station.transmit(noise(station.info.channels), [-10] * station.info.channels)
    assert dbfs(lab.driver("u").capture(1024)) > LOUD_DBFS
    phys[0].state = "sleep"
    with pytest.raises(RadioError, match="silenced from outside"):
        station.transmit(noise(station.info.channels), [-10] * station.info.channels)
    phys[0].state = "sleep"
    driver.mute(config(lab))
    assert not lab.on_air("s").chips[0].tx_lo_on


@pytest.mark.parametrize(
    ("device", "output", "name", "value"),
    [
        ("ad9361-phy", False, "rf_port_select", "B_BALANCED"),
        ("ad9361-phy", True, "rf_port_select", "B"),
        ("cf-ad9361-lpc", False, "calibscale", "0.1"),
        ("cf-ad9361-dds-core-lpc", True, "calibscale", "0.1"),
        ("cf-ad9361-dds-core-lpc", True, "calibphase", "1.0"),
    ],
)
def test_what_another_program_left_is_reset(lab, monkeypatch, device, output, name, value):
    lab = lab("fmcomms4")
    clean = level_dbfs(lab)
    lab.pyadi("s")._ctx.find_device(device).find_channel("voltage0", output).attrs[
        name
    ].value = value
    with monkeypatch.context() as patch:
        patch.setattr("testbed.radio.ad936x.leftovers._select_ports", lambda *_: None)
        patch.setattr("testbed.radio.ad936x.leftovers._reset_iq_corrections", lambda *_: None)
        assert level_dbfs(lab) != pytest.approx(clean, abs=1)
    assert level_dbfs(lab) == pytest.approx(clean, abs=0.3)


def test_a_port_that_the_firmware_has_locked_is_kept(lab, monkeypatch):
    lab = lab("fmcomms4")
    board = lab.emulator.boards["s"]
    board.phys[0].tx_output = "B"
    record_requests(monkeypatch, refuse=lambda words: "rf_port_select" in words)
    with pytest.raises(RadioError, match=r"refused to set .*rf_port_select"):
        lab.driver("s")
    lock = "adi,tx-rf-port-input-select-lock-enable"
    board.devices[0].debug[lock] = constant(1)
    board.xml = board.xml.replace(b"adi,2rx-2tx-mode-enable", lock.encode())
    assert lab.driver("s").settings.carrier_hz == pytest.approx(TUNING[0], abs=5)


@pytest.mark.parametrize("board", ["pluto", "fmcomms5"])
def test_a_leftover_xo_correction_is_named_and_reset(lab, board, caplog):
    lab = lab(board)
    phy = lab.emulator.boards["s"].phys[0]
    phy.reference_hz = 40_000_200  # a plausible trim is the owner's business
    lab.driver("s").close()
    assert (phy.reference_hz, driver.inspect(config(lab), 4e6).notes) == (40_000_200, ())
    lab.pyadi("s")._ctrl.attrs["xo_correction"].value = "40006000"
    assert "40006000 Hz, +150 ppm" in driver.inspect(config(lab), 4e6).notes[0]
    lab.driver("s")
    assert phy.reference_hz == 40_000_000
    assert "xo_correction was left at 40006000" in caplog.text


def test_a_stored_xo_correction_that_no_crystal_needs_is_a_problem(lab):
    lab = lab("pluto")
    board = lab.emulator.boards["s"]
    board.phys[0].reference_hz = 39_994_000
    board.xml = board.xml.replace(b'value="40000000"', b'value="39994000"')
    with pytest.raises(RadioError, match=r"xo_correction = 39994000, -150 ppm.*config\.txt"):
        driver.inspect(config(lab), 4e6)


def test_a_mute_hands_calibration_back_unless_the_radio_is_still_being_tuned(lab):
    lab = lab()
    lab.driver("s")
    phy = lab.emulator.boards["s"].phys[0]
    driver.mute(config(lab, in_use=True))
    assert phy.calib_mode == "manual_tx_quad"
    driver.mute(config(lab))
    assert phy.calib_mode == "auto"


@pytest.mark.parametrize("number", [errno.ETIMEDOUT, errno.EIO, errno.ENODEV])
def test_an_error_from_a_live_radio_is_no_lost_connection(lab, number, capfd):
    lab = lab()
    station, phy = lab.driver("s", tuned=False), lab.emulator.boards["s"].phys[0]
    phy.failure = number
    with pytest.raises(RadioError, match=r"refused to sample at 4000000 Hz: .*reference clock"):
        station.configure(*TUNING)
    phy.failure = None
    station.configure(*TUNING)
    phy.failure = number
    with pytest.raises(RadioError, match=r"refused to set .*frequency to '2410000000'"):
        station.configure(2.41e9, *TUNING[1:])
    station.close()
    assert (phy.calib_mode, phy.tx.powered_down) == ("auto", 1)
    assert capfd.readouterr().err == ""


def test_the_same_error_from_a_dead_radio_is_one(lab, monkeypatch, capfd):
    link = Connection("s", lab().uris["s"])

    def hang_up(session, words):
        raise EOFError

    monkeypatch.setattr(Session, "_answer", hang_up)
    with pytest.raises(RadioError, match="stopped answering"), link.doing("ask"):
        raise OSError(errno.EIO, "as USB reports it")
    link.close()
    assert link.lost and capfd.readouterr().err == ""


def test_libiio_is_heard_again_once_the_radios_are_closed():
    code = """if True:
        from contextlib import nullcontext, suppress
        from testbed.radio.ad936x import libiio
        for block in (libiio.hushed(), nullcontext()):
            with block, suppress(OSError):
                libiio.load_libiio().Context("xml:no such file")
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stderr.count("ERROR") == 1


@pytest.mark.parametrize(("system", "cure"), [("win32", "Windows"), ("darwin", "macOS")])
def test_a_missing_libiio_has_each_systems_cure(system, cure, monkeypatch, tmp_path):
    (tmp_path / "iio.py").write_text("raise TypeError")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "iio")
    monkeypatch.setattr("ctypes.util.find_library", lambda name: None)
    monkeypatch.setattr(sys, "platform", system)
    with pytest.raises(RadioError, match=cure) as refusal:
        libiio.load_libiio()
    assert "apt" not in str(refusal.value)


def test_an_lo_may_read_back_a_little_further_off_than_the_kernel_rounds(lab, monkeypatch):
    monkeypatch.setattr(emulated, "_lo_hz", lambda wanted_hz: wanted_hz - 8)
    assert lab().driver("s").settings.carrier_hz == TUNING[0] - 8


def test_leakage_and_image_stand_at_30_dbc_until_calibrated_near_the_lo(lab):
    faults = {"lo_leakage": True, "iq_imbalance": True}
    lab = lab("pluto", faults=faults, rf={"carrier_hz": 915e6})
    station, user = lab.driver("s"), lab.driver("u")
    for radio in (station, user):
        radio.configure(915e6, *TUNING[1:])
    user.set_rx_gain([30])

    def leakage_and_image_db():
        station.transmit(tone(amplitude=1024), [0])
        lines = np.abs(np.fft.fft(as_complex(user.capture(1024))[0]))
        full_scale = 4 * lines[128]  # the tone is half of it, and the FIR filter halves that
        return 20 * np.log10([lines[0] / full_scale, lines[-128] / lines[128]])

    assert leakage_and_image_db() == pytest.approx([-30, -30], abs=1.5)
    station.calibrate_quadrature()
    assert dbfs(user.capture(1024)) < QUIET_DBFS
    assert max(leakage_and_image_db()) < -45
    assert lab.emulator.boards["s"].phys[0].calib_mode == "manual_tx_quad"


@pytest.mark.parametrize("board", [name for name in board_names() if name != GENERIC])
def test_every_board_is_known_by_asking_it(lab, board, monkeypatch):
    lab, requests = lab(board), record_requests(monkeypatch)
    assert driver.identify("s", lab.uris["s"]).board == load_board(board)
    assert "WRITE" not in {words[0] for words in requests}


@pytest.mark.parametrize(
    ("real", "model", "found"),
    [
        ("pluto", "Pluto+ (Z7010/AD9363)", "pluto"),
        ("pluto-ad9364", "Analog Devices ANTSDR Rev.C (Z7020-AD9364)", "pluto-ad9364"),
        ("pluto-2r2t", "PlutoSky-R2", "pluto-2r2t"),
        ("pluto-2r2t", "LibreSDR Rev.5 (Z7020/AD9363)", "pluto-2r2t"),
        ("pluto-2r2t", "SignaSDRPro", "pluto-2r2t"),
        ("libresdr", "ANTSDR E310 (Z7020/AD9361)", "clone-2r2t"),
        ("fmcomms3", "", "fmcomms3"),
        ("fmcomms4", "", "fmcomms4"),
    ],
)
def test_a_clone_gets_the_profile_of_its_limits_whatever_its_name(lab, real, model, found):
    lab = lab(real)
    rename(lab, model)
    assert driver.identify("s", lab.uris["s"]).board.name == found
    assert lab.driver("s", board=load_board(found)).info.board == found


def test_the_rate_that_a_filter_allows_is_not_taken_for_the_boards(lab):
    lab = lab("libresdr")
    lab.driver("s").close()  # which leaves a filter that divides by four
    assert driver.identify("s", lab.uris["s"]).board.name == "libresdr"
    lab.driver("s").configure(2.44e9, 40e6, 20e6)


@pytest.mark.parametrize(
    ("real", "named", "plan", "why"),
    [
        ("pluto", "pluto", (5.8e9, 1e6, 4), r"carrier of 5.8e\+09 .* to 3.8e\+09"),
        ("pluto", "pluto-ad9364", (2.44e9, 8e6, 4), r"bandwidth .* to 2e\+07"),
        ("antsdr-e200", "fmcomms3", (2.44e9, 5e6, 8), r"sample rate .* to 3.072e\+07"),
    ],
)
def test_the_radios_own_limits_count_and_not_its_profiles(lab, real, named, plan, why):
    with pytest.raises(InputError, match=why):
        lab(real).driver("s", board=load_board(named), plan=SignalPlan(*plan))


def test_a_pluto_that_was_unlocked_reaches_5_8_ghz_under_the_stock_profile(lab):
    station = lab("pluto-ad9364").driver("s", board=load_board("pluto"))
    station.configure(5.8e9, 4e6, 30e6)
    assert station.settings.carrier_hz == pytest.approx(5.8e9, abs=5)
