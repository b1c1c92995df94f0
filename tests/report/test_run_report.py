import base64
import json
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest

from testbed.bench.load import load_bench
from testbed.errors import InputError
from testbed.model.stored import plain
from testbed.records.writer import RunWriter
from testbed.report import style
from testbed.report.channel_figures import beam_gain_db, channel_figure
from testbed.report.outcome import rounds_section, sinr_section
from testbed.report.round_figure import rounds_figure
from testbed.report.run import write_report
from testbed.report.sweep_figures import draw_sweep
from testbed.report.user_figures import antenna_power_figure, sinr_figure
from tests.records.made_up import make_round, make_run, named_bench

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
    second.update(measured_db=None, interval_db=None, met=False, power_dbm=-np.inf)
    record.update(notes=["a note"], unheard_links=["far to near"])
    arrays["H"][1, :, 0] = arrays["response"][0, :, 1] = 0


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    calibration = {"used": ["crystal of a"], "ignored": ["noise of b: stale"]}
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
    assert "ncomplete" not in text and "amaged" not in text


def test_a_damaged_run_on_calibrated_hardware(tmp_path):
    make_run(tmp_path, load_bench("pluto"), rounds=3, radios="hardware", power_units="calibrated")
    for name in ("rounds/000002.json", "rounds/000003.npz"):
        (tmp_path / name).write_bytes(b"")
    text = Parsed(write_report(tmp_path)).text
    for phrase in ("2 files damaged", "rounds/000002.json", "rounds/000003.npz", "real radios"):
        assert phrase in text
    assert "nominal" not in text and "imulated" not in text


def test_the_command_reports_a_run_that_never_finished_a_round(cli, tmp_path):
    RunWriter.create(tmp_path / "run", load_bench("lab"), {}).finish("incomplete", "a1 is deaf")
    path = json.loads(cli("report", "run", "--out", "page", "--json").stdout)["report"]
    text = Parsed(tmp_path / path).text
    assert "incomplete: 0 of 1 round finished" in text and "a1 is deaf" in text
    assert not (tmp_path / "run/report.html").exists()


def test_an_emulator_at_the_benchs_addresses_is_not_called_real(tmp_path):
    device = {"board": "pluto", "serial": "1", "channels": 1, "firmware": "emulated"}
    header = {"radios": "hardware", "devices": {"a1": device}}
    RunWriter.create(tmp_path, load_bench("pluto"), header).finish("incomplete")
    text = Parsed(write_report(tmp_path)).text
    assert "emulated radios" in text and "real radios" not in text.lower()


def test_a_calibration_keeps_its_own_report(tmp_path):
    RunWriter.create(tmp_path, load_bench("lab"), {}, kind="calibration").finish("complete")
    with pytest.raises(InputError, match="holds a calibration"):
        write_report(tmp_path)


def test_the_sinr_figure_plots_the_measured_values():
    record, _ = make_round(load_bench("lab"), 1)
    for axes, way in zip(sinr_figure(record, 2).axes, ("uplink", "downlink"), strict=True):
        lines = {line.get_label(): list(line.get_xdata()) for line in axes.lines}
        for label, key in (
            ("Measured, 95 % interval", "measured_db"),
            ("Predicted", "predicted_db"),
        ):
            assert lines[label] == [user[key] for user in record[way]["users"]]


def test_what_no_round_has_or_every_round_has_is_not_listed():
    bench = load_bench("pluto")
    rounds = [make_round(bench, number)[0] for number in (1, 2)]
    rounds[0]["notes"], rounds[1]["notes"] = ["always"], ["always", "once"]
    assert [row[-1] for row in rounds_section(rounds, "dBm").blocks[1].rows] == ["", "once"]
    for user in (*rounds[0]["uplink"]["users"], *rounds[0]["downlink"]["users"]):
        user.update(predicted_db=None, model_db=None, split=None)
    picture, table, _ = sinr_section(rounds[0], bench).blocks
    assert "Predicted" not in str(picture) + str(table.header)
    assert table.header[3] == "Measured (dB)"
    assert float(table.rows[0][3]) == round(rounds[0]["uplink"]["users"][0]["measured_db"], 2)


def test_no_line_of_a_sweep_leads_to_the_largest_target():
    row = {"status": "met", "source": "model", "power_units": "model"}
    for way in ("uplink", "downlink"):
        row |= {f"{way}_power_dbm": -30, f"{way}_least_model_db": 1}
    rows = [{**row, "target_db": target} for target in (0.0, 5.0, "max")]
    (line,) = draw_sweep([rows], "target_db", [], "model").axes[0].lines
    np.testing.assert_equal(line.get_ydata(), [-30, -30, np.nan, -30])


def test_flatness_is_that_of_each_users_own_link():
    response = np.ones((2, 2, 4, 2), complex)
    response[1, :, 2] = [[1, 1], [1j, 3j]]  # through the beam (1, j): amplitudes 2 and 4
    beams = np.ones((2, 2, 2), complex)
    beams[1, 1, 0] = 1j
    expected = np.zeros((4, 2))
    expected[2] = 10 * np.log10([4 / 10, 16 / 10])
    np.testing.assert_allclose(beam_gain_db(response, beams), expected, atol=1e-12)


def test_a_large_network_is_summarised():
    bench = load_bench("paper")
    record, arrays = make_round(bench, 1)
    drawn = channel_figure(arrays, bench).axes[0].images[0].get_array()
    assert drawn.shape == (28, 7)
    assert drawn[5, 2] == pytest.approx(10 * np.log10(np.mean(abs(arrays["H"][2, :, 5]) ** 2)))
    power = record["downlink"]["antenna_power_dbm"]
    figure = antenna_power_figure(power, list("abcdefg"), "dBm")
    np.testing.assert_equal(figure.axes[0].images[0].get_array().data, power)
    rounds = [{**plain(record), "round": number} for number in range(1, 501) if number != 7]
    assert b"Median user" in style.render(lambda: rounds_figure(rounds, "dBm"))
