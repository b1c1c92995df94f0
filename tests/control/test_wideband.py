"""Wideband runs and data, on simulated radios. `benchmarks/wideband.py` has the full grids."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import testbed
from testbed.bus import messages
from testbed.dsp.chain import transmit_words
from tests.trials import DIRECTIONS, edited, eighths_db, errors_db, loss_db, users_of

WIDE = {"bandwidth_hz": 10e6, "subcarriers": 64}


def echoing(name="pluto", **tables):
    return edited(name, {"delay_spread_ns": 100}, **tables)


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wide")
    return testbed.run(echoing(), modulation="qpsk", rounds=2, seed=1, out=folder, **WIDE)


def test_subcarriers_reach_the_target_where_one_beam_cannot():
    settings = {"bits": 4, "target_db": 10, "record": False}
    narrow = testbed.run(echoing("lab"), bandwidth_hz=10e6, symbols=4096, **settings)
    assert errors_db(narrow).max() < -2
    for direction in DIRECTIONS:
        for user in narrow[direction]["users"]:
            assert user["cause"].startswith("channel not flat") and "--subcarriers" in user["cause"]
    wide = testbed.run(echoing("lab"), **settings, **WIDE)
    assert np.abs(errors_db(wide)).max() < 0.3 and eighths_db(wide).min() > -1


@pytest.mark.parametrize(("name", "seed"), [("pluto", 0), ("lab", 4)])  # a spur between subcarriers
def test_a_spur_and_wifi_leave_no_part_of_the_band_short(name, seed):
    result = testbed.run(echoing(name), seed=seed, impairments="busy", record=False, **WIDE)
    assert np.abs(errors_db(result)).max() < 0.3 and eighths_db(result).min() > -1


def test_the_downlink_follows_from_the_uplink_across_the_band():
    bench = echoing(station={"shared_antennas": True})
    result = testbed.run(bench, downlink="reciprocal", record=False, **WIDE)
    assert np.abs(errors_db(result)).max() < 0.3


def test_the_arrays_have_subcarriers_last_and_their_mean_is_what_is_sent(recorded):
    solution, channel = (
        np.load(recorded.folder / f"{name}.npz") for name in ("solution", "channel")
    )
    assert solution["combiners"].shape == solution["precoders"].shape == (2, 2, 1, 55)
    assert channel["H"].shape == channel["H_uncertainty"].shape == (2, 2, 2, 55)
    assert solution["subcarrier_hz"] == pytest.approx(np.arange(-27, 28) * 10e6 / 64)
    run = testbed.open_run(recorded.folder)
    for direction in DIRECTIONS:
        density = solution[f"{direction}_subcarrier_power"]
        assert density.mean(axis=2) == pytest.approx(solution[f"{direction}_power"])
    weights = run.weights(recorded["rounds"][-1]["steps"]["uplink"]["measurement"])["a1"]
    words = transmit_words(run.bench.plan, weights).astype(float) / 2048
    full_dbm = recorded["rounds"][-1]["levels"]["a1"]["full_scale_dbm"][0] + weights.tx_gain_db[0]
    sent_dbm = 10 * np.log10(2 * np.mean(words**2)) + full_dbm
    assert sent_dbm == pytest.approx(recorded["uplink"]["users"][0]["power_dbm"], abs=0.1)


def test_a_replay_gives_the_same_and_coarser_converters_give_more_errors(recorded):
    again = testbed.replay(recorded.folder)
    for key in ("measured_db", "subcarrier_db", "ber", "evm_percent"):
        assert users_of(again, key) == pytest.approx(users_of(recorded, key), abs=1e-4)
    assert again["uplink"]["solver_difference_db"] < 1e-3
    coarse = testbed.replay(recorded.folder, bits=1, method="optimal")
    for was, now in zip(recorded["uplink"]["users"], coarse["uplink"]["users"], strict=True):
        assert now["ber"] > 1.5 * was["ber"] and now["evm_percent"] > was["evm_percent"]
    assert list(coarse.constellations) == ["uplink"]
    assert coarse["downlink"]["users"][0].get("ber") is None


def test_the_report_the_export_and_a_replays_page_show_the_data(recorded, cli, tmp_path):
    cli("report", recorded.folder, "--out", "page")
    drawn = {path.stem for path in (tmp_path / "page/figures").iterdir()}
    assert {"subcarriers", "delays", "constellations", "channel"} <= drawn
    cli("export", recorded.folder, "--out", "sheets")
    with (tmp_path / "sheets/users.csv").open(encoding="utf-8-sig") as file:
        rates = [float(row["ber"]) for row in csv.DictReader(file)]
    assert rates[-4:] == users_of(recorded, "ber").ravel().tolist()
    cli("replay", recorded.folder, "--bits", "1", "--out", "coarse")
    picture = (tmp_path / "coarse/figures/constellations.svg").read_text("utf-8")
    assert "Recorded uplink, a1" in picture and "Replayed uplink, a1" in picture
    assert "downlink" not in picture


def test_a_sweep_counts_bit_errors_against_the_target(cli, tmp_path):
    options = "--target-db", "2,8", "--bits", "5", "--modulation", "qpsk", "--subcarriers", "16"
    done = cli("sweep", "link", *options, "--workers", "1", "--out", "grid", "--json")
    rates = [point["uplink_ber"] for point in json.loads(done.stdout)["points"]]
    assert rates == pytest.approx(special.ndtr(-(10 ** (np.array([2, 8]) / 20))), rel=0.35)
    assert "Closed form" in (tmp_path / "grid/figures/errors-1.svg").read_text("utf-8")


def test_a_wideband_run_resumes_and_its_channel_can_be_run_again(tmp_path):
    with testbed.Session(echoing(), rounds=2, out=tmp_path, **WIDE) as session:
        session.push(session.solve())
        session.measure()
    result = testbed.run(echoing(), out=tmp_path, resume=True)
    assert result["rounds_done"] == 2 and np.abs(errors_db(result)).max() < 0.3
    again = testbed.run("pluto", channel=tmp_path, subcarriers=64, impairments="none", record=False)
    assert users_of(again, "power_dbm") == pytest.approx(users_of(result, "power_dbm"), abs=0.3)


def test_a_channel_file_sets_the_bandwidth_and_the_power_is_its_optimum(tmp_path):
    rng, hz = np.random.default_rng(0), np.arange(-32, 32) * 20e6 / 64
    taps = rng.normal(size=(1, 4, 2, 5, 2)).view(complex)[..., 0] * 10 * 0.6 ** np.arange(5)
    H = taps @ np.exp(-2j * np.pi * np.outer(np.arange(5) * 35e-9 + 400e-9, hz))
    np.savez(tmp_path / "H.npz", H=H, subcarrier_hz=hz)
    settings = {"subcarriers": 64, "impairments": "none", "bits": "inf", "record": False}
    result = testbed.run("lab", channel=tmp_path / "H.npz", **settings)
    least_mw = testbed.solve(H[..., 5:60], 5).uplink_power.sum() * 55 / 64
    assert np.abs(errors_db(result)).max() < 0.3
    assert result["uplink"]["total_power_dbm"] == pytest.approx(10 * np.log10(least_mw), abs=0.25)


@pytest.mark.parametrize(
    ("modulation", "settings"),
    [
        ("qpsk", {"target_db": 3}),
        ("16qam", {"target_db": 13, "bits": 5, **WIDE}),
        ("64qam", {"target_db": 21, "bits": 7, "bandwidth_hz": 10e6, "subcarriers": 128}),
    ],
)
def test_the_bit_error_rate_is_that_of_the_measured_sinr(modulation, settings):
    result = testbed.run("pluto", modulation=modulation, record=False, **settings)
    assert np.abs(loss_db(result)).max() < 0.7
    low, high = np.moveaxis(users_of(result, "ber_interval"), -1, 0)
    bits = users_of(result, "bits_sent").astype(int)
    wrong = np.rint(users_of(result, "ber") * bits).astype(int)
    # At each end of the interval, a count at least this extreme has a binomial chance of 2.5 %.
    assert special.bdtrc(wrong - 1, bits, low) == pytest.approx(0.025, rel=1e-4)
    assert special.bdtr(wrong, bits, high) == pytest.approx(0.025, rel=1e-4)
    evm_db = -20 * np.log10(users_of(result, "evm_percent") / 100)
    assert evm_db == pytest.approx(users_of(result, "measured_db"), abs=0.7)


@pytest.mark.parametrize(("symbols", "most_db", "noted"), [(2048, 1, True), (4096, 0.5, False)])
def test_a_short_frame_loses_only_what_its_few_pilots_cost(symbols, most_db, noted):
    short = edited("link", experiment={"symbols": symbols})
    result = testbed.run(short, modulation="qpsk", target_db=3, seed=4, record=False)
    assert loss_db(result).max() < most_db
    assert ("few pilots" in "".join(result["notes"])) == noted


def test_a_file_of_several_frames_arrives_whole(tmp_path):
    (sent := tmp_path / "picture.png").write_bytes(
        bytes(1000) + np.random.default_rng(0).bytes(4001)
    )
    bench = edited("pluto", experiment={"symbols": 8192})
    result = testbed.run(bench, payload=sent, bits=6, target_db=17, out=tmp_path / "run")
    decoded = sorted((result.folder / "payload").glob("*.png"))
    assert len(decoded) == 4 and all(path.read_bytes() == sent.read_bytes() for path in decoded)
    assert (users_of(result, "bits_sent") >= 8 * 5001).all() and not users_of(result, "ber").any()
    assert users_of(testbed.replay(result.folder), "bits_sent") == pytest.approx(
        users_of(result, "bits_sent")
    )


@pytest.mark.parametrize("direction", DIRECTIONS)
def test_own_packets_come_back_aligned_and_are_not_taken_for_bursts(direction):
    rng = np.random.default_rng(0)
    streams = rng.normal(size=(2, 6000, 2)).view(complex)[..., 0] * (np.arange(6000) % 2000 < 900)
    with testbed.Session("pluto", bits="inf", target_db=18, record=False) as session:
        session.push(session.solve())
        heard = session.send(direction, streams)
        for bad, words in ((streams * 2, "mean power"), (streams[:1], "each of the 2 users")):
            with pytest.raises(testbed.InputError, match=words):
                session.send(direction, bad)
    error_db = 10 * np.log10(np.mean(np.abs(heard.samples - streams) ** 2, axis=1))
    assert heard.clear.all() and error_db == pytest.approx([-18, -18], abs=1)


def test_own_wideband_weights_are_sent_as_given():
    with testbed.Session("pluto", bits="inf", record=False, **WIDE) as session:
        solved = session.solve()
        assert session.channels.uplink.shape == (2, 2, 2, 55)
        assert len(session.channels.subcarrier_hz) == 55
        density = solved.uplink_subcarrier_power * np.where(np.arange(55) < 27, 1, 0.5)
        with pytest.raises(testbed.InputError, match="not the mean"):
            session.push(replace(solved, uplink_subcarrier_power=density))
        session.push(replace(solved, uplink_subcarrier_power=density, uplink_power=density.mean(2)))
        by_subcarrier = users_of(session.measure(), "subcarrier_db")[0]
    assert by_subcarrier[:, :26].mean() - by_subcarrier[:, 28:].mean() == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"bandwidth_hz": 12e6}, r"--bandwidth-hz\) = 1.2e\+07 is too wide.*at most 1e\+07"),
        ({"subcarriers": 2}, "1 for narrowband, or 4 to 256"),
        ({"subcarriers": 64, "method": "distributed"}, "distributed method is narrowband"),
        ({"payload": "absent.bin"}, "absent.bin"),
    ],
)
def test_what_cannot_run_is_refused_before_anything_starts(settings, words, tmp_path):
    with pytest.raises(testbed.InputError, match=words):
        testbed.run("lab", out=tmp_path / "run", **settings)
    assert not (tmp_path / "run").exists()


def test_a_length_that_no_buffer_holds_is_refused_with_the_longest():
    with pytest.raises(testbed.InputError, match=r"experiment.symbols = 262144.*at most 131072"):
        edited("lab", experiment={"symbols": 262144})


@pytest.mark.parametrize("settings", [WIDE, {"modulation": "qpsk"}, {"added_noise_db": 3}])
def test_an_older_node_is_named_when_a_run_needs_more(settings, monkeypatch):
    monkeypatch.setattr(messages, "REVISION", 2)
    with pytest.raises(testbed.InputError, match=r'nodes "a", .* is too old for'):
        testbed.run("pluto", record=False, **settings)


def test_a_measured_wifi_channel_is_served_near_its_optimum(reference_data):
    path = reference_data / "channels" / "ubilocate_wideband.npz"
    H = testbed.read_channel(path)
    total_mw = testbed.solve(H, 5, bits=3).uplink_power.sum()
    assert 10 * np.log10(total_mw) == pytest.approx(-21.932, abs=1e-3)

    result = testbed.run("lab", channel=path, subcarriers=64, impairments="none", record=False)
    assert np.abs(errors_db(result)).max() < 0.5
    # The run plans with an equivalent model of its 55 subcarriers. The optimum here needs none: it
    # is that of all 64, of which the 9 at the edges are asked for next to nothing.
    target_db = np.full((2, 64), -60.0)
    target_db[:, 5:60] = 5
    least_mw = testbed.solve(H, target_db, bits=3).uplink_power.sum()
    for way in DIRECTIONS:
        assert result[way]["total_power_dbm"] == pytest.approx(10 * np.log10(least_mw), abs=0.3)
    # Trimming would hide a wrong equivalent model from the powers, but not from the model's SINRs.
    assert users_of(result, "model_db") == pytest.approx(users_of(result, "measured_db"), abs=0.3)
