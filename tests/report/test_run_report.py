import base64
import json
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest

from testbed.bench.load import load_bench
from testbed.cli.summary import print_calibration, print_result
from testbed.errors import InputError
from testbed.records.result import Result
from testbed.records.run import open_run, result_of
from testbed.records.sweep import Point
from testbed.records.writer import RunWriter
from testbed.report import band_figures, style
from testbed.report import run_figures as figures
from testbed.report.calibration import write_calibration_report
from testbed.report.run import write_report
from testbed.report.sweep import draw_sweep
from tests.records.made_up import (
    calibration_header,
    make_round,
    make_run,
    named_bench,
    round_content,
    run_header,
    unequal_bench,
)

NAMES = ["<script>x</script>", r"$\bad{$ & \$", "_用户", "{{ 7 * 7 }}"]
FIGURES = "sinr split rounds user-power antenna-power channel flatness spectra".split()  # noqa: SIM905


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def miss(record, arrays):
    first, second = record["uplink"]["users"][:2]
    first.update(measured_db=3.14, interval_db=[3.01, 3.27], met=False, cause="<i>clipping</i>")
    second.update(measured_db=None, interval_db=None, met=False, power_dbm=-300.0)
    record.update(notes=["a note"], unheard_links=["far to near"])
    arrays["H"][1, :, 0] = arrays["response"][0, :, 1] = 0


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    calibration = {
        "used": ["crystal of a"],
        "ignored": ["noise of b: stale"],
        "time_s": 0,
        "records": {},
    }
    folder = tmp_path_factory.mktemp("report")
    make_run(folder, named_bench(NAMES), edit=miss, calibration=calibration)
    with matplotlib.rc_context({"text.usetex": True, "font.size": 31}):
        path = write_report(folder)
        assert matplotlib.rcParams["font.size"] == 31
    return path


def test_the_page_is_self_contained_with_its_figures_beside_it(report):
    links = [link for link in Parsed(report).links if not link.startswith("#")]
    embedded = [base64.b64decode(link.removeprefix("data:image/svg+xml;base64,")) for link in links]
    assert embedded == [(report.parent / f"figures/{name}.svg").read_bytes() for name in FIGURES]


def test_names_stay_text_on_the_page_and_in_the_figures(report):
    page = Parsed(report)
    assert set(NAMES) <= set(page.texts) and not {"script", "i"} & page.tags
    for figure in ("sinr", "split", "rounds", "user-power", "channel", "flatness", "spectra"):
        texts = ElementTree.parse(report.parent / f"figures/{figure}.svg").getroot().itertext()
        assert set(NAMES) <= {text.lstrip("\u200b") for text in texts}, figure


def test_the_page_says_what_happened(report):
    text = Parsed(report).text
    for phrase in (
        *("nothing was transmitted", "Powers are nominal", "6 of 8", "3.01 to 3.27", "a note"),
        "uplink: 3.14 dB, for a target of 5.00 dB. Likely cause, <i>clipping</i>.",
        *("uplink: not measured", "far to near", "crystal of a", "noise of b: stale"),
    ):
        assert phrase in text
    assert "ncomplete" not in text and "amaged" not in text and "Retakes" not in text


def test_a_damaged_run_on_calibrated_hardware(tmp_path):
    make_run(tmp_path, load_bench("pluto"), rounds=3, radios="hardware", power_units="calibrated")
    for name in ("rounds/000002.json", "rounds/000003.npz"):
        (tmp_path / name).write_bytes(b"")
    text = Parsed(write_report(tmp_path)).text
    for phrase in ("2 files damaged", "rounds/000002.json", "rounds/000003.npz", "real radios"):
        assert phrase in text
    assert "nominal" not in text and "imulated" not in text


def test_the_command_reports_a_run_that_never_finished_a_round(cli, tmp_path):
    lab = load_bench("lab")
    RunWriter.create(tmp_path / "run", lab, run_header(lab)).finish("incomplete", "a1 is deaf")
    path = json.loads(cli("report", "run", "--out", "page", "--json").stdout)["report"]
    text = Parsed(tmp_path / path).text
    assert "incomplete: 0 of 1 round finished" in text and "a1 is deaf" in text
    assert not (tmp_path / "run/report.html").exists()


def test_an_emulator_at_the_benchs_addresses_is_not_called_real(tmp_path):
    device = {"board": "pluto", "serial": "1", "channels": 1, "firmware": "emulated"}
    make_run(tmp_path, load_bench("pluto"), rounds=0, radios="hardware", devices={"a1": device})
    text = Parsed(write_report(tmp_path)).text
    assert "emulated radios" in text and "real radios" not in text.lower()


def test_a_calibration_keeps_its_own_report_which_counts_its_retakes(tmp_path, capsys):
    lab = load_bench("lab")
    RunWriter.create(tmp_path, lab, calibration_header(lab, retakes={"burst": 2, "gap": 0})).finish(
        "complete"
    )
    with pytest.raises(InputError, match="holds a calibration"):
        write_report(tmp_path)
    assert {"Retakes", "2 burst"} <= set(Parsed(write_calibration_report(tmp_path)).texts)
    print_calibration(result_of(open_run(tmp_path)))
    assert "Retakes: 2 burst." in capsys.readouterr().out


def test_the_sinr_figure_plots_the_measured_values():
    bench = load_bench("lab")
    record, figure = round_content(bench, 1)[0], figures.sinr_figure(make_round(bench, 1)[0], bench)
    for axes, way in zip(figure.axes, ("uplink", "downlink"), strict=True):
        lines = {line.get_label(): list(line.get_xdata()) for line in axes.lines}
        for label, key in (
            ("Measured, 95 % interval", "measured_db"),
            ("Predicted", "predicted_db"),
            ("Model", "model_db"),
        ):
            assert lines[label] == [user[key] for user in record[way]["users"]]


def test_what_no_round_has_or_every_round_has_is_not_listed(tmp_path):
    def distributed(record, arrays):
        record["notes"] = ["always", "once"][: record["round"]]
        for user in (*record["uplink"]["users"], *record["downlink"]["users"]):
            user.update(predicted_db=None, model_db=None, split=None)
        del arrays["H"]

    bench = load_bench("pluto")
    page = Parsed(write_report(make_run(tmp_path, bench, steps=0, edit=distributed)))
    cells = [text for text in page.texts if text.strip()]
    assert (cells.count("always"), cells.count("once")) == (1, 2)
    assert "Predicted" not in page.text + (tmp_path / "figures/sinr.svg").read_text("utf-8")
    header = cells.index("User")
    assert cells[header + 3] == "Measured (dB)"
    measured_db = round_content(bench, 2)[0]["uplink"]["users"][0]["measured_db"]
    assert float(cells[header + 7 + 3]) == round(measured_db, 2)
    drawn = {path.stem for path in tmp_path.glob("figures/*")}
    assert drawn == set(FIGURES) - {"split", "channel", "flatness"}


def test_unequal_cells_and_retakes_on_the_page_and_in_the_terminal(tmp_path, capsys):
    def retake(record, arrays):
        record["uplink"]["retakes"] = {"gap": 1, "clipped": record["round"]}
        record["downlink"]["retakes"] = {"lost": record["round"] - 1}

    page = Parsed(write_report(make_run(tmp_path, unequal_bench(), steps=0, edit=retake)))
    assert "2 cells, with 3 and 1 users, and stations of 4 and 2 antennas" in page.text
    assert "8 of 8" in page.text and "not heard" not in page.text
    total = "uplink 3 clipped, 2 gap; downlink 1 lost"
    assert {total, "uplink 1 clipped, 1 gap"} <= set(page.texts)
    print_result(Result(result_of(open_run(tmp_path)), tmp_path))
    printed = capsys.readouterr().out
    assert f"Retakes in all rounds: {total}." in printed and printed.count(" a3 ") == 2


def test_no_figure_draws_padding():
    bench = unequal_bench()
    record, arrays = make_round(bench, 1)
    H, axes = arrays.channel.H, figures.channel_figure(arrays.channel, bench).axes[0]
    gains_db = 20 * np.log10(abs(np.vstack([H[0], H[1, :2]]).T))
    np.testing.assert_allclose(axes.images[0].get_array(), gains_db)
    assert list(axes.get_xticks()) == [1.5, 4.5]
    assert [line.get_ydata()[0] for line in figures.split_figure(record, bench).axes[0].lines] == [
        2.5
    ]
    lines = figures.antenna_power_figure(record, bench, "dBm").axes[0].lines
    assert [np.isfinite(line.get_ydata()).sum() for line in lines] == [4, 2]
    lines = band_figures.flatness_figure(arrays.channel, arrays.solution, bench).axes[0].lines
    assert [line.get_label() for line in lines] == ["a1", "a2", "a3", "b1"]
    own = abs(arrays.solution.combiners[1, :2, 0].conj() @ arrays.channel.response[1, :2, 3]) ** 2
    np.testing.assert_allclose(lines[3].get_ydata(), 10 * np.log10(own / own.mean()))


def test_a_stations_mean_gain_is_over_its_own_antennas(monkeypatch):
    monkeypatch.setattr(figures, "_MOST_DRAWN", 5)
    channel = make_round(unequal_bench(), 1)[1].channel
    drawn = figures.channel_figure(channel, unequal_bench()).axes[0].images[0].get_array()
    assert drawn[2, 1] == pytest.approx(10 * np.log10(np.mean(abs(channel.H[1, :2, 2]) ** 2)))


def test_no_line_of_a_sweep_leads_to_the_largest_target():
    user = {"name": "a1", "target_db": 1, "model_db": 1, "power_dbm": -30, "met": True}
    part = {"total_power_dbm": -30, "solver_status": "met", "users": [user]}
    point = {"antennas": 2, "bits": 3, "method": "zf", "seed": 0, "source": "model"}
    point |= {"status": "met", "uplink": part, "downlink": part}
    points = [Point(**point, target_db=target) for target in (0.0, 5.0, "max")]
    (line,) = draw_sweep([points], "target_db", []).axes[0].lines
    np.testing.assert_equal(line.get_ydata(), [-30, -30, np.nan, -30])


def test_flatness_is_that_of_each_users_own_link():
    response = np.ones((2, 2, 4, 2), complex)
    response[1, :, 2] = [[1, 1], [1j, 3j]]  # through the beam (1, j): amplitudes 2 and 4
    beams = np.ones((2, 2, 2), complex)
    beams[1, 1, 0] = 1j
    expected = np.zeros((4, 2))
    expected[2] = 10 * np.log10([4 / 10, 16 / 10])
    gain_db = band_figures.beam_gain_db(response, beams, load_bench("lab").topology)
    np.testing.assert_allclose(gain_db, expected, atol=1e-12)


def test_the_delay_profile_shows_an_echo_where_it_is():
    hz = np.arange(-27, 28) * 10e6 / 64
    H = np.ones((2, 2, 4, 55), complex)
    H[1, :, 2] += 0.1 * np.exp(-2j * np.pi * hz * 800e-9)
    delay_s, profile_db = band_figures.delay_profile(H, hz, load_bench("lab").topology)
    late = delay_s > 500e-9
    assert delay_s[late][profile_db[2, late].argmax()] == pytest.approx(800e-9, abs=15e-9)
    assert profile_db[2, late].max() == pytest.approx(-20, abs=0.2)
    assert np.nanmax(profile_db[0, late]) < -40


def test_a_large_network_is_summarised():
    bench = load_bench("paper")
    record, arrays = make_round(bench, 1)
    drawn = figures.channel_figure(arrays.channel, bench).axes[0].images[0].get_array()
    assert drawn.shape == (28, 7)
    assert drawn[5, 2] == pytest.approx(10 * np.log10(np.mean(abs(arrays.channel.H[2, :, 5]) ** 2)))
    drawn = figures.antenna_power_figure(record, bench, "dBm").axes[0].images[0].get_array()
    np.testing.assert_equal(drawn.data, record.downlink.antenna_power_dbm)
    rounds = [record.model_copy(update={"round": n}) for n in range(1, 501) if n != 7]
    assert b"Median user" in style.render(lambda: figures.rounds_figure(rounds, "dBm"))
