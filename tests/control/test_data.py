"""Runs that carry data: the data receiver beside the SINR, files, and what the record holds."""

import csv
import gc
import weakref

import numpy as np
import pytest

import testbed
from testbed.analysis.data import Demodulator
from testbed.dsp.ofdm import bit_error_rate
from tests.trials import DIRECTIONS, edited, errors_db, users_of


def random_file(folder, size):
    path = folder / "sent.bin"
    path.write_bytes(np.random.default_rng(size).bytes(size))
    return path


def evm_gain_db(result):
    """(2, users): the SINR that the EVM stands for, less the measured one."""
    return -20 * np.log10(users_of(result, "evm_percent") / 100) - users_of(result, "measured_db")


def evm_notes(result, direction):
    return [note for note in result.notes if "the EVM" in note and f"the {direction} " in note]


@pytest.mark.parametrize(("seed", "subcarriers"), [(0, 64), (1, 64), (2, 64), (3, 1)])
def test_a_steady_tone_costs_the_data_no_more_than_it_costs_the_sinr(seed, subcarriers):
    settings = {"bits": "inf", "target_db": 16, "modulation": "qpsk", "impairments": "busy"}
    result = testbed.run("link", seed=seed, subcarriers=subcarriers, record=False, **settings)
    assert users_of(result, "met").all() and users_of(result, "ber").max() < 1e-4
    for direction, (gain_db,) in zip(DIRECTIONS, evm_gain_db(result), strict=True):
        assert gain_db > -1.5
        assert len(evm_notes(result, direction)) == (abs(gain_db) > 1)


@pytest.mark.parametrize(
    ("faults", "settings", "words"),
    [
        ({"spur_db": 15}, {}, "better than the SINR: the data receiver cancels a steady tone"),
        ({"delay_spread_ns": 1000}, {}, "better than the SINR: the data receiver equalises echoes"),
        ({}, {"symbols": 1024}, "worse than the SINR: the frame is too short"),
        ({"doppler_hz": 3}, {"symbols": 4096, "size": 9000}, "the link changed during the others"),
    ],
)
def test_a_note_says_why_the_evm_and_the_sinr_differ(faults, settings, words, tmp_path):
    bench, settings = edited("pluto", faults, simulation={"impairments": "none"}), dict(settings)
    if size := settings.pop("size", None):
        settings["payload"] = random_file(tmp_path, size)
    result = testbed.run(bench, bits=6, target_db=15, modulation="qpsk", record=False, **settings)
    assert any(words in note for note in result.notes), result.notes
    for direction, gains_db in zip(DIRECTIONS, evm_gain_db(result), strict=True):
        assert bool(evm_notes(result, direction)) == (np.abs(gains_db).max() > 1)


@pytest.mark.parametrize(("subcarriers", "seed"), [(16, 0), (128, 1), (256, 0), (256, 2)])
def test_data_measures_the_sinr_that_arrives_on_any_number_of_subcarriers(subcarriers, seed):
    result = testbed.run(
        "link", subcarriers=subcarriers, modulation="qpsk", symbols=65536, seed=seed, record=False
    )
    assert abs(errors_db(result).mean()) < 0.1
    # The bit errors are a second witness. The data receiver's own estimates cost it a little.
    at_target = bit_error_rate("qpsk", 10**0.5)
    assert users_of(result, "ber").mean() == pytest.approx(1.03 * at_target, rel=0.08)


@pytest.mark.parametrize(("wander_hz", "seed"), [(50, 0), (50, 1), (300, 2)])
def test_a_long_capture_measures_as_a_short_one_under_a_wandering_carrier(
    wander_hz, seed, tmp_path
):
    bench = edited("link", {"frequency_wander_hz": wander_hz})
    settings = {"bits": 6, "target_db": 20, "seed": seed, "record": False}
    short = testbed.run(bench, **settings)
    long = testbed.run(bench, payload=random_file(tmp_path, 20_000), **settings)
    assert long.uplink.symbols == 8 * short.uplink.symbols
    assert users_of(long, "measured_db") == pytest.approx(users_of(short, "measured_db"), abs=0.2)


def test_a_long_file_holds_only_a_few_frames_at_a_time(tmp_path, monkeypatch):
    steps, most_held, add = [], [], Demodulator.add

    def counting(self, step):
        steps.append(weakref.ref(step))
        gc.collect(0)
        most_held.append(sum(each() is not None for each in steps))
        add(self, step)

    monkeypatch.setattr(Demodulator, "add", counting)
    settings = {"bits": 6, "target_db": 20, "symbols": 4096, "out": tmp_path / "run"}
    result = testbed.run("link", payload=random_file(tmp_path, 8000), **settings)
    assert len(steps) > 20 and max(most_held) <= 3
    assert not users_of(result, "payload_bytes_wrong").any()
    steps.clear()
    assert not users_of(testbed.replay(result.folder), "payload_bytes_wrong").any()
    assert len(steps) > 20 and max(most_held) <= 4


def test_a_file_over_the_limit_is_refused_before_anything_is_sent(tmp_path):
    with pytest.raises(testbed.InputError, match=r"1,048,577 bytes.* 1 to 1,048,576"):
        testbed.run("link", payload=random_file(tmp_path, 2**20 + 1), out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.fixture(scope="module")
def under_bursts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bursts")
    settings = {"bits": 6, "target_db": 20, "impairments": "busy", "symbols": 32768, "rounds": 2}
    return testbed.run("link", payload=random_file(folder, 9000), out=folder / "run", **settings)


def test_each_file_says_how_many_of_its_bytes_are_wrong(under_bursts):
    sent = np.fromfile(under_bursts.folder.parent / "sent.bin", np.uint8)
    for record in under_bursts.rounds:
        for direction in DIRECTIONS:
            (path,) = under_bursts.folder.glob(f"payload/{record.round:06d}-{direction}-*")
            wrong = np.count_nonzero(np.fromfile(path, np.uint8) != sent)
            (user,) = record.of(direction).users
            assert (user.payload_bytes, user.payload_bytes_wrong) == (9000, wrong)
            assert user.ber < wrong / 9000 / 8  # the bursts are in the file, and not in the BER
            words = f'whole on the {direction} of user "a1": errors spoilt {wrong:,} of its 9,000'
            assert any(words in note for note in record.notes)


def test_the_wrong_bytes_are_in_every_view_of_a_run(under_bursts, cli, tmp_path):
    folder, wrong = under_bursts.folder, users_of(under_bursts, "payload_bytes_wrong")
    words = f"{int(wrong[1, 0]):,} of 9,000 bytes wrong"
    printed = cli("replay", folder).stdout
    assert words in printed and "Files in all rounds: 0 of 4 arrived whole" in printed
    cli("report", folder)
    assert words in (folder / "report.html").read_text()
    cli("export", folder, "--out", tmp_path)
    with (tmp_path / "users.csv").open() as table:
        assert int(list(csv.DictReader(table))[-1]["payload_bytes_wrong"]) == wrong[1, 0]
    what_if = testbed.replay(folder, bits=2)
    assert what_if.uplink.users[0].payload_bytes_wrong > wrong[0, 0]
    assert what_if.downlink.users[0].payload_bytes_wrong is None
    assert not any("downlink of user" in note for note in what_if.notes)


def test_a_sweep_counts_the_wrong_bytes_of_each_point(tmp_path):
    payload = random_file(tmp_path, 500)
    points = testbed.sweep("link", bits=6, target_db=[3, 20], payload=payload, record=False).points
    assert points[0]["uplink_payload_bytes_wrong"] > 100
    assert points[1]["uplink_payload_bytes_wrong"] == points[1]["downlink_payload_bytes_wrong"] == 0


def likeness(sent, received):
    """The largest correlation coefficient of two periodic signals, at any delay."""
    products = np.fft.ifft(np.fft.fft(received[: len(sent)]) * np.fft.fft(sent).conj())
    return np.abs(products).max() / np.linalg.norm(sent) / np.linalg.norm(received[: len(sent)])


def test_a_recorded_waveform_is_the_one_that_went_on_the_air(tmp_path):
    own = np.exp(0.5j * np.pi * np.random.default_rng(0).integers(4, size=(2, 3000)))
    settings = {"bits": "inf", "target_db": 20, "impairments": "none", "symbols": 4096}
    with testbed.Session("pluto", modulation="16qam", out=tmp_path, **settings) as session:
        session.run([testbed.Trial()])
        session.push(session.solve())
        session.send("uplink", own)
    run = testbed.open_run(tmp_path)
    for purpose in ("uplink", "uplink-streams"):
        step = run.step(run.steps(purpose)[0].number)
        waveforms = step.weights["b1"].waveforms
        assert likeness(waveforms.samples()[0], step.captures["b"].streams[0]) > 0.7
        assert np.fft.ifft(waveforms.only(0).spectra()) == pytest.approx(waveforms.samples(), 1e-3)
    assert waveforms.samples()[0, :3000] == pytest.approx(own[1], abs=1e-6)
