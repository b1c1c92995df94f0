"""When a survey advises a move, and surveys that need care to be right."""

import json

import numpy as np
import pytest

from testbed.analysis.carrier import with_carriers
from testbed.bench.load import load_bench
from testbed.bench.override import override
from testbed.model.survey import RadioSurvey, Survey, Tone
from testbed.sim.air import Air
from testbed.sim.radio import SimulatedRadio
from testbed.tools.survey import plan_scan, survey_band
from tests.radio.helpers import at_uris, nodes_in_threads, small_bench, write_filter

NOISE_DBM = -111.0  # in 1 MHz


def survey(bench, *range_and_time):
    return survey_band(bench, plan_scan(bench, *range_and_time), lambda text: None)


def judged(here, there, tone=None, listened_s=0.105, carrier_hz=2450e6):
    """Judge 10 MHz whose halves have these occupancies. The carrier lies in the first."""
    tones = [Tone(frequency_hz=tone[0], power_dbm=NOISE_DBM + tone[1])] if tone else []
    radio = RadioSurvey(
        name="s",
        board="pluto",
        serial="",
        occupancy=[here] * 10 + [there] * 10,
        floor_dbm_per_mhz=[NOISE_DBM] * 20,
        burst_dbm_per_mhz=[None] * 20,
        tones=tones,
        retakes=0,
        overloaded=False,
    )
    heard = Survey(
        bench="test",
        radio_kind="hardware",
        time_s=0,
        low_hz=carrier_hz - 2e6,
        high_hz=carrier_hz + 8e6,
        channel_hz=500e3,
        listened_s=listened_s,
        used_hz=3e6,
        radios=[radio],
        present=None,
        recommended=None,
        notes=[],
    )
    return with_carriers(small_bench(rf={"carrier_hz": carrier_hz}), heard)


@pytest.mark.parametrize(
    ("air", "saving_db", "advised"),
    [
        ({"here": 0.15, "there": 0.14}, 0.2, False),
        ({"here": 0.2, "there": 0.1}, 2.0, False),  # Traffic varies this much in 0.1 s,
        ({"here": 0.2, "there": 0.1, "listened_s": 2}, 2.0, True),  # but not in 2 s.
        ({"here": 0.5, "there": 0.1}, 8.0, True),
        ({"here": 0.015, "there": 0}, 0.3, True),  # Away from beacons, nothing is retaken.
        ({"here": 0.003, "there": 0}, 0.1, False),
        ({"here": 0, "there": 0, "tone": (2451e6, 0)}, 3.0, True),  # It doubles the noise.
        ({"here": 0, "there": 0, "tone": (2451e6, -10)}, 0.4, False),
        ({"here": 0, "there": 0, "carrier_hz": 2440e6}, 0.0, True),  # off the clock's multiple
        ({"here": 0.1, "there": 0.3, "carrier_hz": 2440e6}, 0.0, False),  # but not into more Wi-Fi
    ],
)
def test_a_move_is_advised_only_if_it_pays(air, saving_db, advised):
    found = judged(**air)
    assert (found.move.saving_db, found.move.advised) == (saving_db, advised)
    assert (found.recommended != found.present) == advised == ("set carrier_hz" in found.verdict)
    assert f"{saving_db:.1f} dB" in found.verdict


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_no_move_pays_within_one_wifi_channel(seed):
    bench = override(load_bench("link"), impairments="busy", seed=seed)
    found = survey(bench, 2438e6, 2443e6)
    assert found.recommended == found.present and not found.present.quiet
    assert not found.move.advised and found.move.saving_db < 1


@pytest.mark.parametrize(("to_hz", "advised"), [(2443e6, False), (2451e6, True)])
def test_the_terminal_the_json_and_the_page_give_the_same_advice(to_hz, advised, cli, tmp_path):
    band = "--from-hz", 2438e6, "--to-hz", to_hz, "--seconds", 0.03
    said = cli("survey", "link", "--impairments", "busy", *band, "--out", "air").stdout
    stored = json.loads((tmp_path / "air" / "survey.json").read_text())
    assert stored["move"]["advised"] == advised
    assert (stored["recommended"]["carrier_hz"] > 2447e6) == advised  # where channel 6 ends
    for text in said, (tmp_path / "air" / "report.html").read_text("utf-8"):
        assert f"{abs(stored['move']['saving_db']):.1f} dB" in text
        assert ("set carrier_hz" in text) == advised != ("no move within this range pays" in text)


def test_a_scan_hears_the_same_whichever_radio_sets_its_gain_first():
    def heard(order):
        air = Air(small_bench("pluto", impairments="busy"))
        radios, words = {name: SimulatedRadio(air, name) for name in "su"}, {}
        for radio in radios.values():
            radio.configure(2440e6, 4e6, 4e6)
        radios["s"].set_rx_gain([20])
        radios["s"].capture(4096)  # This radio's clock is now the later one.
        radios["s"].mute()
        for name in order:
            radios[name].set_rx_gain([30])
            words[name] = radios[name].capture(4096)
        return np.array([words["s"], words["u"]])

    assert np.array_equal(heard("su"), heard("us"))


def test_a_seeded_survey_of_a_busy_lab_repeats():
    bench = override(load_bench("link"), impairments="busy", seed=1)
    first, *others = (survey(bench, 2438e6, 2443e6, 0.02).radios for _ in range(3))
    assert others == [first, first]


@pytest.mark.libiio
def test_a_survey_through_a_filter_for_the_narrow_if_plan(lab, monkeypatch, tmp_path):
    # The filter passes what a run needs, 10.4 of the 15 MHz on each side, and little more.
    keys = {"filter": str(write_filter(tmp_path / "f.ftr", cutoff=0.4, factor=2))}
    lab = lab("pluto", station=keys, rf={"symbol_rate_hz": 10e6})
    assert lab.bench.plan.oversampling == 3
    monkeypatch.setattr("testbed.tools.survey.open_nodes", nodes_in_threads)
    found = survey(at_uris(lab.bench, lab.uris), 2425e6, 2455e6, 0.002)
    for radio in found.radios:
        assert np.array(radio.floor_dbm_per_mhz) == pytest.approx(NOISE_DBM, abs=0.7)
        assert not radio.tones
