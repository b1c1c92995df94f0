"""Small files in other labs' layouts, through the command line.

Captures hold `pilot.npy` at sample 300, 5 kHz off and with 60 dB of gain, at 1 MS/s. Channels hold
`reference.npy`, on subcarrier 0 if they have several, which needs -30.31 dBm at 3 bits and 5 dB.
"""

import json
import logging
import re
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import testbed
from testbed.cli import main
from testbed.records.channels import read_channel_file

CASES = Path(__file__).with_name("cases")
REFERENCE = np.load(CASES / "reference.npy")


class Answer(NamedTuple):
    status: int
    json: dict
    said: str


@pytest.fixture
def command(monkeypatch, capsys, caplog):
    """Runs a command line among the cases, in this process, with --json."""
    monkeypatch.chdir(CASES)
    monkeypatch.setattr(main, "guard_streams", lambda: None)
    monkeypatch.setattr(main.signal, "signal", lambda *_: None)
    caplog.set_level(logging.WARNING)

    def run(line):
        caplog.clear()
        monkeypatch.setattr(sys, "argv", ["testbed", *shlex.split(line), "--json"])
        with pytest.raises(SystemExit) as stop:
            main.main()
        out, err = capsys.readouterr()
        return Answer(stop.value.code, json.loads(out), err + caplog.text)

    return run


def total_dbm(answer):
    return pytest.approx(answer.json["uplink"]["total_power_dbm"], abs=0.005)


def suggested(answer, option):
    """The last value that the error gives for an option, as a shell would take it."""
    return re.findall(rf"{option} (?:'[^']+'|[\w,:=]+)", answer.json["error"])[-1]


@pytest.mark.parametrize("dtype", ["", "--dtype ci16_le", "--dtype cf32_le"])
@pytest.mark.parametrize("name", ["iq_int16.wav", "iq_float32.wav", "baseband.bb", "osc_vsa.txt"])
def test_a_capture_with_a_header_gives_its_start_and_rate(command, name, dtype):
    found = command(f"sound {name} --pilot pilot.npy {dtype}").json
    (frame,) = found["detections"]
    assert (found["rate_hz"], found["samples"], frame["start"]) == (1e6, 800, 300)
    assert frame["cfo_hz"] == pytest.approx(5000, abs=20)
    assert frame["gain_db"] == [[pytest.approx(60, abs=0.1)]]


@pytest.mark.parametrize("var", ["", "--var '*voltage*'"])
def test_the_oscilloscopes_variables_are_two_antennas(command, var):
    (frame,) = command(f"sound osc_save.mat --pilot pilot.npy --rate 1M {var}").json["detections"]
    assert frame["start"] == 300
    assert frame["cfo_hz"] == pytest.approx(5000, abs=20)
    assert np.ravel(frame["gain_db"]) == pytest.approx([60, 54], abs=0.1)


@pytest.mark.parametrize(
    "arguments",
    [
        "parts.h5",
        "parts.h5 --var H_r,H_i",
        "classic.nc",
        "classic.nc --var csi_real,csi_imag --axes antennas,users",
        "sionna_cfr.npy --axes batch,rx,antennas,tx,users,symbol,tone --slice tone=0",
        "downlink_rx_tx.npy --axes users,antennas",
        "users_antennas_tones.npy --axes users,antennas,subcarriers --slice subcarriers=0",
        "nan_tones.npy --axes cells,subcarriers,antennas,users --slice subcarriers=0",
    ],
)
def test_other_layouts_give_the_reference(command, arguments):
    answer = command(f"solve {arguments}")
    assert total_dbm(answer) == -30.31
    assert "read as a network of 1 cell with 8 antennas and 2 users" in answer.said


def test_half_of_a_pair_gets_a_note(command):
    for part in ("H_i", "H_r"):
        answer = command(f"solve parts.h5 --var {part}")
        assert "--var H_r,H_i" in answer.said and "--var H_r,H_i" in answer.json["notes"][0]
    assert total_dbm(answer) == -24.19


@pytest.mark.parametrize("name", ["per_user_structs.mat", "sionna_cfr.npy", "nan_tones.npy"])
def test_following_the_suggestions_leads_to_the_reference(command, name):
    line = f"solve {name}"
    for option in ("--var", "--axes")[name.endswith(".npy") :]:
        answer = command(line)
        assert answer.status == 2
        line += f" {suggested(answer, option)}"
    answer = command(line)
    assert answer.status == 0 and f"on {answer.json['shape']['subcarriers']} subc" in answer.said
    assert total_dbm(command(f"{line} --slice subcarriers=0")) == -30.31


def test_a_cell_array_suggests_its_first_cell(command):
    assert "--var 'csi_scaled{1}'" in command("solve cell_of_records.mat --var csi_scaled").said
    line = "solve cell_of_records.mat --var 'csi_scaled{1}'"
    axes = suggested(command(line), "--axes")
    assert total_dbm(command(f"{line} {axes} --slice subcarriers=0")) == -30.31


def test_touchstone_files_keep_their_frequencies(command):
    refused = command("solve cables.s4p")
    assert refused.status == 2 and "5 frequencies of 4 × 4" in refused.said
    solved = command(f"solve cables.s4p {suggested(refused, '--ports')}")
    assert solved.status == 0 and "--snr-db" in solved.said
    band = read_channel_file(CASES / "cables.s4p", ports="1,2:3,4")
    assert band.centre_hz == 2.44e9
    assert band.subcarrier_hz.tolist() == [-1e7, -5e6, 0, 5e6, 1e7]
    assert band.uplink[0, :, :, 0].tolist() == [
        [-0.006572 + 0.016989j, 0.000213 - 0.002343j],
        [-0.008829 - 0.011208j, 0.006826 - 0.003938j],
    ]
    assert "20 frequencies of 2 × 2" in command("solve cable.s2p").said
    assert testbed.read_channel(CASES / "cable.s2p")[0, 0, 0, 0] == 0.020582 + 0.001488j


@pytest.mark.parametrize(
    ("arguments", "note", "shape"),
    [
        (
            "downlink_rx_tx.npy --axes rx,tx",
            "took rx for the stations' antennas",
            "1 cell with 2 antennas and 8 users",
        ),
        (
            "square_bs_ue.npy --axes bs,ue",
            "took bs for cells",
            "4 cells, each with 1 antenna and 1 user",
        ),
        ("users_antennas_tones.npy", "(2, 8, 30)", "2 cells, each with 8 antennas and 15 users"),
    ],
)
def test_what_was_assumed_is_shown_with_an_error_too(command, arguments, note, shape):
    for target, status in (("5", 3), ("-20", 0)):
        answer = command(f"solve {arguments} --target-db {target}")
        assert answer.status == status and note in answer.said and shape in answer.said
        assert status == 0 or shape in answer.json["error"]


def test_guard_tones_are_left_out_and_counted(command):
    axes = "cells,subcarriers,antennas,users"
    assert "subcarrier(s) 1 and 15" in command(f"solve nan_tones.npy --axes {axes}").said
    band = read_channel_file(CASES / "nan_tones.npy", axes=axes)
    assert band.subcarrier_numbers == [0, *range(2, 15), *range(16, 30)]
    assert np.array_equal(band.uplink[..., 0], REFERENCE) and np.isfinite(band.uplink).all()
    with pytest.raises(testbed.InputError, match="guard tone"):
        testbed.read_channel(CASES / "nan_tones.npy", axes=axes, select="subcarriers=15")


def test_path_loss_units_point_to_snr_db(command, tmp_path):
    solved = command("solve pathloss.npy")
    assert "-109.9 dB" in solved.said and "--snr-db 30" in solved.said
    assert "--snr-db" not in command("solve pathloss.npy --snr-db 30").said
    refused = command(f"run lab --channel pathloss.npy --out {tmp_path / 'out'}")
    assert refused.status == 2 and "cables" not in refused.said and not any(tmp_path.iterdir())
    assert "--snr-db 30" in refused.json["error"] and "8 antennas and 2 users" in refused.said
