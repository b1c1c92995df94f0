import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from testbed.cli.main import build_app
from testbed.errors import InputError
from testbed.offline.sound_file import DetectionsFile
from testbed.records.channels import read_channel
from tests.records.foreign.helpers import noise, ofdm, place, qpsk, through

H = np.array([[300, 100j], [150j, 300], [-200, 200]])
APP = build_app()


@pytest.fixture(autouse=True)
def pilot(tmp_path, monkeypatch):
    """Two users send the same pilot in turn, twice, 20 kHz off at 1 MS/s."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    wave = ofdm(rng, 512)
    capture = 10 * noise(rng, 3, 3000)
    for starts, gains in zip(([100, 1500], [612, 2012]), H.T, strict=True):
        capture += through(place(wave, starts, 3000), gains, 0, 0.02)
    np.round(capture.T.copy().view(float)).astype("<i2").tofile("capture.bin")
    np.save("capture.npy", capture)
    np.savetxt("pilot.csv", np.c_[wave.real, wave.imag], delimiter=",", header="real,imag")
    return wave


def sound(arguments):
    return CliRunner().invoke(APP, ["sound", *arguments.split()], catch_exceptions=False)


def test_from_a_raw_capture_to_detections_a_plot_and_a_channel(cli):
    reading = "capture.bin --pilot pilot.csv --rate 1M --dtype ci16_le --antennas 3"
    done = cli(*f"sound {reading} --out found --tx-power-dbm -10 --json".split())
    result = json.loads(done.stdout)
    assert result == json.loads(Path("found/detections.json").read_text())
    assert [one["start"] for one in result["detections"]] == [100, 612, 1500, 2012]
    for one, gains in zip(result["detections"], [*H.T, *H.T], strict=True):
        assert one["valid"]
        assert one["cfo_hz"] == pytest.approx(20e3, abs=20)
        assert one["snr_db"] == pytest.approx(20 * np.log10(np.abs(gains) / 10), abs=0.7)
    assert Path("found/detections.png").read_bytes().startswith(b"\x89PNG")
    with np.load("found/channel.npz") as stored:
        assert stored["format"] == 1
    measured = read_channel("found")[0]
    assert np.abs(measured) == pytest.approx(np.abs(H) / 10 * 10**0.5, rel=0.08)
    assert np.angle(measured / measured[0] / (H / H[0])) == pytest.approx(0 * H.real, abs=0.02)

    sample = json.loads((Path(__file__).parents[1] / "samples/sound-1/detections.json").read_text())
    assert sample["format"] == result["format"]
    assert set(sample) <= set(result)
    assert set(sample["detections"][0]) <= set(result["detections"][0])


def test_detections_of_format_1_open_whole():
    text = (Path(__file__).parents[1] / "samples/sound-1/detections.json").read_text()
    assert DetectionsFile.model_validate_json(text).model_dump() == json.loads(text)


def test_gains_that_cannot_be_told_apart_are_stored_as_null():
    rng = np.random.default_rng(3)
    first, second = qpsk(rng, 600), qpsk(rng, 600)
    second[:400] = first[:400]
    sent = place(first + 2 * second, [100], 900)
    sent[500:] = 0
    np.save("stopped.npy", 20 * sent + noise(rng, 900))
    np.save("two.npy", [first, second])
    sound("stopped.npy --pilot two.npy --rate 1e6 --out found")
    [one] = DetectionsFile.model_validate_json(Path("found/detections.json").read_text()).detections
    assert (one.start, one.problems, one.gain_db) == (100, ["partial"], [[None, None]])


@pytest.mark.parametrize(("rule", "users"), [("pilots", 1), ("frames", 4)])
def test_what_a_user_is_can_be_chosen(rule, users):
    np.savez("H.npz", format=1, H=H)  # the command's own earlier channel gives way
    done = sound(f"capture.npy --pilot pilot.csv --rate 1e6 --out H.npz --users {rule}")
    assert "4 frame(s), 4 valid" in done.stdout
    assert read_channel("H.npz").shape == (1, 3, users)


def test_the_wrong_pilot_gives_no_detections_and_no_channel():
    np.save("wrong.npy", qpsk(np.random.default_rng(1), 300))
    done = sound("capture.npy --pilot wrong.npy --rate 1e6 --json --plot none.svg")
    assert (done.exit_code, json.loads(done.stdout)["detections"]) == (0, [])
    assert Path("none.svg").exists()
    with pytest.raises(InputError, match="no valid frame"):
        sound("capture.npy --pilot wrong.npy --rate 1e6 --out H.npz")
    assert not Path("H.npz").exists()


def test_pilots_by_variable_and_at_another_rate(pilot):
    spectrum = np.fft.fft(pilot)
    twice = np.fft.ifft(np.r_[spectrum[:256], np.zeros(512), spectrum[256:]])
    np.savez("pilots.npz", unused=qpsk(np.random.default_rng(1), 200), used=twice, fs=2e6)
    done = sound(
        "capture.npy --pilot pilots.npz --pilot-var unused --pilot-var used --rate 1e6 --json"
    )
    found = json.loads(done.stdout)["detections"]
    assert [(one["start"], one["pilots"]) for one in found[:2]] == [(100, [1]), (612, [1])]
    assert "resampled" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--pilot pilot.csv", "no sample rate.*--rate"),
        ("--pilot pilot.csv --rate fast", "--rate fast"),
        ("--pilot pilot.csv --rate 0", "positive"),
        ("--pilot pilot.csv --rate nan", "positive"),
        ("--pilot pilot.csv --pilot pilot.csv --rate 1", "same waveform"),
        ("--pilot absent.npy --rate 1", "no such file"),
        ("--pilot capture.bin --rate 1", "--pilot-dtype"),
        ("--pilot silent.npy --rate 1", "0 samples apart from silence"),
        ("--pilot huge.npy --rate 1", "limit is 262,144"),
        ("--pilot silent.npz --rate 1 --out silent.npz", "overwrite the input"),
        ("--pilot pilot.csv --rate 1 --out run", "holds other results"),
        ("--pilot pilot.csv --rate 1 --out run/channel.npz", "holds other results"),
        ("--pilot pilot.csv --rate 1 --out mine.npz", "holds other results"),
        ("--pilot pilot.csv --rate 1 --plot a.doc", r"\.png"),
        ("--pilot pilot.csv --rate 1 --out H.npz --cells 2", "do not split"),
    ],
)
def test_bad_input_names_the_cure(arguments, message):
    np.save("silent.npy", np.zeros(100))
    np.save("huge.npy", np.ones(262_145, np.int8))
    Path("run").mkdir()
    Path("run/result.json").touch()
    np.savez("run/channel.npz", format=1, H=H)
    np.savez("mine.npz", H=H)
    with pytest.raises(InputError, match=message):
        sound(f"capture.npy {arguments}")
