"""Small files in the layouts of instruments and simulators, through the command line.

Captures hold `control.npy`, or its first antenna: `pilot.npy` at sample 200, at 2 MS/s.
"""

from pathlib import Path

import numpy as np
import pytest

import testbed
from tests.records.foreign import test_cases

FILES = Path(__file__).with_name("instruments")
CONTROL = np.load(FILES / "control.npy")
PATHS = "paths.hdf5 --var 'channel_*.coeff_re,channel_*.coeff_im'"
command = test_cases.command


@pytest.fixture(autouse=True)
def among_the_files(command, monkeypatch):
    monkeypatch.chdir(FILES)


@pytest.mark.parametrize(
    ("name", "var", "antennas"),
    [
        ("plain.mat", "rx", 2),
        ("with_object.mat", "rx", 2),
        ("key_value.csv", None, 1),
        ("array.sigmf-collection", None, 2),
        ("array.sigmf-collection", "array-0", 1),
        ("two.cfile", None, 2),
    ],
)
def test_a_capture_gives_the_frame_and_its_rate(command, name, var, antennas):
    found = command(f"sound {name} --pilot pilot.npy {f'--var {var}' if var else ''}").json
    (frame,) = found["detections"]
    assert (found["rate_hz"], found["samples"], frame["start"]) == (2e6, 600, 200)
    assert frame["cfo_hz"] == pytest.approx(11975, abs=10)
    assert np.ravel(frame["gain_db"]) == pytest.approx([-10.4, -14.0][:antennas], abs=0.1)
    assert testbed.read_capture(name, var=var).read() == pytest.approx(CONTROL[:antennas])


@pytest.mark.parametrize("dtype", ["", "--dtype cf32_le"])
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("blocks.iqw", "IQW"),
        ("old.iq.tar", "iq-tar"),
        ("two.cfile.hdr", "only GNU Radio's header"),
        ("vna.csv", "a row for each frequency"),
    ],
)
def test_what_is_not_read_as_samples_is_named(command, name, words, dtype):
    answer = command(f"sound {name} --pilot pilot.npy --rate 2M {dtype}")
    assert answer.status == 2 and words in answer.json["error"]


@pytest.mark.parametrize("name", ["vna.csv", "vna_no_end.csv"])
def test_an_analysers_rows_are_subcarriers(command, name):
    assert test_cases.total_dbm(command(f"solve {name} --snr-db 30")) == -24.26
    expected = 0.01 * np.exp(-1j * np.pi / 8 * np.arange(8)).reshape(1, 1, 1, 8)
    assert testbed.read_channel(name) == pytest.approx(expected, abs=1e-8)


def test_a_sweep_is_run_at_the_benchs_carrier(command, tmp_path):
    line = f"run link --channel band_pass.s2p --snr-db 60 --bandwidth-hz 1e6 --out {tmp_path}/a"
    answer = command(line)
    assert "carrier of 2.44 GHz" in answer.said
    hz, real, imaginary = np.loadtxt("band_pass.s2p", usecols=(0, 3, 4), unpack=True)
    gain = real**2 + imaginary**2
    expected_db = 60 + 10 * np.log10(np.interp(2.441e9, hz, gain) / gain.mean())
    # The simulated radios' own gains and noise figures are each a dB or so from nominal.
    sounded_db = 20 * np.log10(abs(testbed.read_channel(tmp_path / "a").item()))
    assert sounded_db == pytest.approx(expected_db, abs=2)
    assert command(f"{line} --resume").status == 0


@pytest.mark.parametrize("how", ["", "--solver-only"])
def test_a_grid_keeps_its_bandwidth_and_carrier(command, tmp_path, how):
    channel = "--channel band_pass.s2p --snr-db 60 --bandwidth-hz 1e6"
    line = f"sweep link {channel} --bits 3 {how} --out {tmp_path}/a"
    answer = command(line)
    assert answer.status == 0 and "carrier of 2.44 GHz" in answer.said
    (point,) = answer.json["points"]
    # 5 dB of SINR through 3 bits takes 5.7 dB of SNR, and the gain at 2.441 GHz is 73.4 dB.
    assert point["uplink_power_dbm"] == pytest.approx(5.7 - 73.4, abs=1.5)
    assert command(f"{line} --resume").status == 0


@pytest.mark.parametrize(
    "arguments",
    [
        "paths.hdf5",
        PATHS,
        f"{PATHS} --axes users,subcarriers,antennas",
        "paths.hdf5 --var 'channel_*.coeff_*' --axes users,subcarriers,antennas --slice users=:2",
        "paths.hdf5 --var channel_1.coeff_re,channel_1.coeff_im --axes antennas,users",
    ],
)
def test_paths_pass_for_no_other_axis(command, arguments):
    answer = command(f"solve {arguments}")
    assert answer.status == 2 and "name it paths in --axes" in answer.said
    assert "give --axes" not in answer.said


def test_paths_add_up_to_the_channel(command):
    assert test_cases.total_dbm(command(f"solve {PATHS} --axes users,paths,antennas")) == -25.97
    H = testbed.read_channel("paths.hdf5", var="*.coeff_re,*.coeff_im", axes="users,paths,antennas")
    assert pytest.approx(np.load("paths_summed.npy"), abs=1e-4) == H


def test_a_sounders_axes_are_not_guessed(command):
    line = "sound frames.hdf5 --pilot pilot.npy --rate 2M"
    error = command(line).json["error"]
    assert "interleaved" in error and ",samples" not in error
    named = "--axes frame,cell,user,antennas,interleaved --slice frame=0,user=0"
    (frame,) = command(f"{line} {named}").json["detections"]
    assert frame["start"] == 200 and frame["cfo_hz"] == pytest.approx(11975, abs=10)
    assert np.diff(np.ravel(frame["gain_db"])) == pytest.approx([-3.6], abs=0.1)
