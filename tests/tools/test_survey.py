import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import testbed
from testbed.analysis.carrier import with_carriers
from testbed.analysis.occupancy import look_at, split_tones
from testbed.bench.load import dump_bench
from testbed.bus import messages
from testbed.dsp.chain import SignalPlan
from testbed.errors import BusError, InputError, StorageError
from testbed.model.arrays import to_words
from testbed.model.survey import Tone
from testbed.node.launch import open_nodes
from testbed.records.sealed import seal
from testbed.records.survey import read_survey, survey_json
from testbed.tools.survey import plan_scan, survey_band
from tests.bus.helpers import PERIOD, Radios, sending
from tests.radio.helpers import at_uris, nodes_in_threads, small_bench, write_filter
from tests.tools.helpers import record_emissions

SAMPLE = Path(__file__).parents[1] / "samples" / "survey-1"
NOISE_DBM = -111.0  # in 1 MHz
OWN = {"dc_offset": True, "lo_leakage": True, "iq_imbalance": True, "crystal_ppm": 25}


def survey(bench, *range_and_time):
    return survey_band(bench, plan_scan(bench, *range_and_time), lambda text: None)


def between(found, values, low_hz, high_hz):
    edges_hz = found.edges_hz
    return np.array(values, float)[(edges_hz[:-1] >= low_hz) & (edges_hz[1:] <= high_hz)]


@pytest.mark.parametrize("burst_db", [6, 30, 60])  # the last clips hard
def test_a_burst_is_found_in_its_own_channels_for_its_own_time(burst_db):
    rng, count = np.random.default_rng(0), 2048 * 100
    noise, burst = rng.normal(size=(2, count, 2)) @ [1, 1j] / np.sqrt(2)
    frequencies = np.fft.fftfreq(count)
    burst = np.fft.ifft(np.fft.fft(burst) * (frequencies > 4 / 32) * (frequencies < 10 / 32))
    burst[2048 * 20 :] = 0
    tone = np.exp(-2j * np.pi * 50.3 / 256 * np.arange(count))
    samples = 0.01 * (noise + 10 ** (burst_db / 20) * burst + tone)
    look = look_at(to_words(samples[None], 12), 12, 256)
    assert look.occupancy[20:26] == pytest.approx(0.2, abs=0.02)
    assert not look.occupancy[:19].any() and not look.occupancy[27:].any()
    assert (look.clipped, look.overloaded) == (burst_db == 60, False)
    floor, tones = split_tones(look.steady)
    assert floor == pytest.approx(1e-4 / 256, rel=0.15)
    assert tones == [(pytest.approx(128 - 50.3, abs=0.1), pytest.approx(1e-4, rel=0.05))]


def test_the_radios_own_dc_and_leakage_are_no_signals():
    found = survey(
        small_bench("pluto", faults=OWN, user={"position_m": [0.3, 0]}), 2444e6, 2456e6, 0.01
    )
    for radio in found.radios:
        assert (radio.tones, radio.retakes, max(radio.occupancy)) == ([], 0, 0)
        assert radio.floor_dbm_per_mhz == pytest.approx([NOISE_DBM] * 24, abs=0.3)
    assert "beacon" in found.notes[0] and found.present is None


@pytest.mark.parametrize("spur_db", [-5, 75])  # the second clips, at 35 dB over full scale
def test_a_tone_is_heard_once_and_at_its_level_even_under_an_lo(spur_db):
    found = survey(small_bench("pluto", faults={**OWN, "spur_db": spur_db}), 2436e6, 2446e6, 0.01)
    for radio in found.radios:
        # At the range's ends, an image can fall on the DC of the only other tuning.
        (tone,) = [t for t in radio.tones if 2436.3e6 < t.frequency_hz < 2445.7e6]
        assert all(t.power_dbm < tone.power_dbm - 55 for t in radio.tones if t is not tone)
        assert tone.frequency_hz == pytest.approx(2441e6, abs=0.35e6)
        assert tone.power_dbm == pytest.approx(NOISE_DBM + spur_db, abs=0.5)
        assert (max(radio.occupancy), radio.retakes > 0) == (0, spur_db == 75)
    assert not found.present.quiet and found.present.near_clock_harmonic


def test_a_lone_beacon_is_always_caught_and_its_clipping_spreads_nowhere():
    found = survey(small_bench("pluto", faults={"wifi_beacon_db": 55}), 2467e6, 2478e6)
    for radio in found.radios:  # channel 11 ends at 2472 MHz
        inside = between(found, radio.occupancy, 2467e6, 2471.5e6)
        assert ((inside > 0.009) & (inside < 0.04)).all()
        loudest = between(found, radio.burst_dbm_per_mhz, 2467e6, 2471.5e6)
        assert loudest == pytest.approx(NOISE_DBM + 55 + 1.5, abs=2)
        assert not between(found, radio.occupancy, 2472.5e6, 2478e6).any()


def test_a_run_at_the_recommended_carrier_leaves_nothing_out(cli, tmp_path):
    (tmp_path / "bench.toml").write_text(dump_bench(small_bench("pluto", impairments="busy")))
    done = cli(
        "survey", "bench.toml", "--from-hz", 2468e6, "--to-hz", 2479e6, "--out", "s", "--json"
    )
    printed = json.loads(done.stdout)
    assert printed.items() >= survey_json(read_survey(tmp_path / "s")).items()
    assert (printed["format"], printed["recommended"]["quiet"]) == (1, True)
    assert {path.stem for path in (tmp_path / "s" / "figures").iterdir()} == {"occupancy", "level"}

    def left_out(carrier_hz):
        bench = small_bench("pluto", impairments="busy", rf={"carrier_hz": carrier_hz})
        result = testbed.run(bench, out=tmp_path / str(carrier_hz))
        return sum(result[way].get("excluded_share", 0) for way in ("uplink", "downlink"))

    assert left_out(printed["recommended"]["carrier_hz"]) == 0 < left_out(2469e6)


def made_up(low_hz, busy_hz=(), tones_hz=()):
    """20 MHz in which the second radio alone hears bursts over some spans, and some tones."""
    sample = read_survey(SAMPLE)
    centres_hz = low_hz + 500e3 * np.arange(0.5, 40)
    busy = sum((centres_hz > low) & (centres_hz < high) for low, high in busy_hz) + 0 * centres_hz
    quiet = {"occupancy": [0.0] * 40, "floor_dbm_per_mhz": [NOISE_DBM] * 40, "tones": []}
    tones = [Tone(frequency_hz=each, power_dbm=-100) for each in tones_hz]
    heard = quiet, quiet | {"occupancy": list(0.1 * busy), "tones": tones}
    radios = [
        radio.model_copy(update=each) for radio, each in zip(sample.radios, heard, strict=True)
    ]
    where = {"low_hz": low_hz, "high_hz": low_hz + 20e6, "channel_hz": 500e3}
    return sample.model_copy(update={**where, "radios": radios})


@pytest.mark.parametrize(
    ("carrier_hz", "heard", "best_hz", "quiet"),
    [
        (2450.2e6, {"low_hz": 2442e6}, 2450.2e6, True),
        (2440e6, {"low_hz": 2438e6}, 2442.5e6, True),  # off the multiple of 40 MHz
        (2450e6, {"low_hz": 2446e6, "tones_hz": [2449e6]}, 2453.5e6, True),  # in the mirror band
        (2450e6, {"low_hz": 2442e6, "busy_hz": [(0, 2455e6), (2459e6, 3e9)]}, 2457e6, True),
        (2450e6, {"low_hz": 2490e6, "busy_hz": [(0, 2500e6)]}, 2491.5e6, False),  # but legal
        (2450e6, {"low_hz": 2510e6}, None, None),
    ],
)
def test_the_recommendation(carrier_hz, heard, best_hz, quiet):
    best = with_carriers(small_bench(rf={"carrier_hz": carrier_hz}), made_up(**heard)).recommended
    assert (best and best.carrier_hz, best and best.quiet) == (best_hz, quiet)


@pytest.mark.parametrize("board", ["pluto", "pluto-2r2t", "fmcomms5"])
@pytest.mark.parametrize(
    ("carrier_hz", "band_hz"), [(915e6, (902e6, 928e6)), (2.44e9, (2.4e9, 2.5e9))]
)
def test_one_capture_outlasts_a_beacons_interval_in_the_carriers_band(board, carrier_hz, band_hz):
    bench = small_bench(board, rf={"carrier_hz": carrier_hz})
    scan = plan_scan(bench)
    (samples,) = scan.captures(scan.seconds)
    assert (scan.low_hz, scan.high_hz) == band_hz
    assert samples / scan.plan.sample_rate_hz > 0.1044
    assert samples * 4 * bench.stations[0].channels <= 2**24


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((2400, 2500), "tunes from"),
        ((float("nan"),), "tunes from"),
        ((2.45e9, 2.41e9), "above --from-hz"),
        ((None, None, 0), "--seconds"),
    ],
)
def test_a_bad_range_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        plan_scan(small_bench(), *arguments)


def test_a_node_that_is_tuned_to_listen_cannot_transmit():
    radios, elsewhere = Radios(bench := small_bench("pluto")), SignalPlan(915e6, 1e6, 4)
    with open_nodes(bench, open_radio=radios) as nodes:
        nodes.configure(bench.plan)
        nodes.push({"s": sending(1), "u": sending(1)})
        with pytest.raises(BusError, match="Send `tune` first"):
            nodes.scan({"s": 30.0}, PERIOD)
        nodes.push({"s": sending(1), "u": sending(1)})
        nodes.tune(elsewhere)
        assert not radios.loud()
        assert nodes.scan({"s": 30.0}, PERIOD)["s"].words.shape == (1, PERIOD, 2)
        with pytest.raises(BusError, match="not configured"):
            nodes.ask({"s": messages.Commit(number=nodes.number)}, messages.InForce)
        with pytest.raises(BusError, match="not configured"):
            nodes.push({"s": sending(1), "u": sending(1)})
        with pytest.raises(BusError, match="outside its own band"):
            nodes.configure(elsewhere)
        assert not radios.loud()


def test_a_node_of_bus_revision_1_is_named(monkeypatch):
    monkeypatch.setattr(messages, "REVISION", 1)
    with pytest.raises(InputError, match=r'"s" and "u" is too old for listening .*testbed doctor'):
        survey(small_bench())


@pytest.mark.libiio
@pytest.mark.parametrize("own_filter", [False, True])
def test_retuning_an_ad9361_emits_nothing(lab, monkeypatch, tmp_path, own_filter):
    keys = {"filter": str(write_filter(tmp_path / "f.ftr", rx=0.5))} if own_filter else {}
    lab = lab("pluto", station=keys)
    monkeypatch.setattr("testbed.tools.survey.open_nodes", nodes_in_threads)
    emitted = record_emissions(monkeypatch)
    # Far enough from the chips' first carrier that they would calibrate.
    found = survey(at_uris(lab.bench, lab.uris), 2300e6, 2304e6, 0.01)
    assert (emitted, found.radio_kind, found.recommended) == ([], "emulated", None)
    for radio in found.radios:
        assert np.array(radio.floor_dbm_per_mhz) == pytest.approx(NOISE_DBM, abs=0.5)
    lab.pyadi("u").tx_lo = 2_000_000_000
    assert "calibration" in emitted


def test_the_stored_sample_opens_and_is_drawn_again(cli, tmp_path):
    found = read_survey(SAMPLE)
    assert (found.recommended.carrier_hz, len(found.radios[0].occupancy)) == (2476.5e6, 44)
    shutil.copytree(SAMPLE, tmp_path / "old")
    cli("report", "old")
    assert "set carrier_hz = 2476.5e6" in (tmp_path / "old" / "report.html").read_text("utf-8")


def test_a_newer_or_damaged_survey_is_refused(tmp_path):
    path = tmp_path / "survey.json"
    path.write_bytes(seal(survey_json(read_survey(SAMPLE)) | {"format": 2}))
    with pytest.raises(InputError, match="format 2 is newer"):
        read_survey(tmp_path)
    path.write_text((SAMPLE / "survey.json").read_text().replace("2476500000", "2476000000"))
    with pytest.raises(StorageError, match="checksum"):
        read_survey(tmp_path)
