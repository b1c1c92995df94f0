"""Stated dBm against what the emulated ports really send, through the real driver."""

from collections import defaultdict

import numpy as np
import pytest

import testbed
from testbed.bus import messages as m
from testbed.calibration.calibrate import calibrate_power
from testbed.control.rig import open_rig
from testbed.dsp.chain import SignalPlan, Weights
from testbed.dsp.waveform import Waveforms
from testbed.errors import Error, InputError
from testbed.model.devices import FilterGain
from testbed.node.node import Node
from testbed.radio.ad936x.filters import assumed_gain
from testbed.records.calibration import read_records, write_record
from testbed.sim.transceiver import Transceiver
from testbed.tools.doctor import check_links
from tests.radio.helpers import at_uris, nodes_in_threads, write_filter

pytestmark = pytest.mark.libiio

CEILING_DBM = -20
AT_25_MS_PER_S = {"symbol_rate_hz": 5e6, "oversampling": 5}
FILTERS = {
    "loud": {"tx": 2, "rx": 2, "fields": (0, 0), "cutoff": 0.25},
    "weak": {"tx": 0.3, "rx": 0.5, "fields": (-6, -12)},
    "drooping": {"cutoff": 0.3},  # it cuts off the top third of the signal
}


@pytest.fixture
def sent_dbm(monkeypatch):
    """By radio, the true power on its ports each time that it began to send."""
    found, set_gain = defaultdict(list), Transceiver.set_tx_gain

    def watched(radio, gain_db):
        set_gain(radio, gain_db)
        if (spectrum := radio.state.spectrum) is not None and min(gain_db) > -89.75:
            mean_square = (abs(spectrum / spectrum.shape[1]) ** 2).sum(axis=1)
            gain = abs(radio.front_end.tx_response(2.44e9, np.array(gain_db))) ** 2
            found[radio.name].append(10 * np.log10(gain * mean_square + 1e-30))

    monkeypatch.setattr(Transceiver, "set_tx_gain", watched)
    return found


@pytest.fixture
def bench(lab, tmp_path, monkeypatch):
    """Makes a bench of an emulator's addresses. Its nodes run in threads, which start sooner."""

    def make(fir=None, **rf):
        own = {"filter": write_filter(tmp_path / f"{fir}.ftr", **FILTERS[fir])} if fir else {}
        if fir == "loud":
            rf["oversampling"] = 8  # 16-bit taps give gain only when narrow
        make.lab = lab(rf={"max_power_dbm": CEILING_DBM, **rf}, station=own, user=own)
        real = at_uris(make.lab.bench, make.lab.uris)
        brief = real.experiment.model_copy(update={"symbols": 4096, "pilot_symbols": 1024})
        return real.model_copy(update={"experiment": brief, "calibration": tmp_path / "store"})

    monkeypatch.setattr("testbed.control.rig.open_nodes", nodes_in_threads)
    return make


@pytest.fixture
def revision_1_nodes(monkeypatch):
    """They state no filter, and count none in their ceilings."""
    configure = Node._configure

    def silent(node, request):
        configure(node, request)
        node._filter = FilterGain()
        return m.Done()

    monkeypatch.setattr(Node, "_configure", silent)


def check_run(bench, sent_dbm):
    result = testbed.run(bench, record=False, target_db=0, bits="inf")
    assert result["uplink"]["total_power_dbm"] == pytest.approx(sent_dbm["u"][-1][0], abs=0.1)
    assert result["downlink"]["antenna_power_dbm"][0] == pytest.approx(sent_dbm["s"][-1], abs=0.1)


def check_ceiling(bench, sent_dbm, within_db):
    sent_dbm.clear()
    links = check_links(bench, 30, lambda _: None)
    loudest_dbm = max(np.max(each) for each in sent_dbm.values())
    assert CEILING_DBM - within_db < loudest_dbm < CEILING_DBM + 0.1
    return links


@pytest.mark.parametrize(
    ("fir", "rf"), [(None, {}), (None, AT_25_MS_PER_S), ("loud", {}), ("weak", {})]
)
def test_powers_ceilings_and_losses_are_true(bench, sent_dbm, fir, rf):
    real = bench(fir, **rf)
    check_run(real, sent_dbm)
    uplink, _ = check_ceiling(real, sent_dbm, 0.1)
    loss_db = -20 * np.log10(abs(bench.lab.emulator.air.paths["u", "s"].taps))
    assert uplink.least_loss_db == pytest.approx(loss_db.min(), abs=0.2)


@pytest.mark.parametrize(("fir", "under_db"), [(None, 6.2), ("loud", 0.1)])
def test_they_are_true_with_nodes_of_bus_revision_1(
    bench, sent_dbm, revision_1_nodes, fir, under_db
):
    real = bench(fir)
    check_run(real, sent_dbm)
    check_ceiling(real, sent_dbm, under_db)


def test_such_a_nodes_filter_has_to_be_at_hand(bench, revision_1_nodes):
    real = bench("loud")
    with nodes_in_threads(real) as nodes:
        nodes.configure(real.plan)
        real.radio("s").filter.unlink()
        with pytest.raises(InputError, match=r"does not state.*no such file.*upgrade"):
            testbed.control.rig.Rig(real, nodes, None, None)


def test_a_node_refuses_what_its_filter_would_lift_over_the_ceiling(bench):
    def push(rig, power_dbm):
        """Push weights as a controller of bus revision 1 does, which knows of no filter."""
        amplitude = np.full((1, 1), 10 ** ((power_dbm - 7.5 + 10) / 20), complex)
        sending = Weights((0,), (-10,), waveforms=Waveforms((1,), 1024), precoders=amplitude)
        rig.nodes.push({"s": Weights((0, 0), (-10, -10)), "u": sending})

    with open_rig(bench("loud"), None, None) as rig:
        push(rig, CEILING_DBM - 6.1)
        with pytest.raises(Error, match=r"would send -19\.0 dBm, over its ceiling"):
            push(rig, CEILING_DBM - 5)


@pytest.mark.parametrize("rate_hz", [0.6e6, 20e6, 20.1e6, 50e6, 61.44e6])
def test_the_gain_assumed_for_the_standard_filters_is_theirs(lab, rate_hz):
    radio, plan = lab("fmcomms5").driver("s", tuned=False), SignalPlan(2.44e9, rate_hz / 4, 4)
    radio.configure(plan.carrier_hz, rate_hz, 1e6)
    assert vars(radio.filter_gain(plan)) == pytest.approx(vars(assumed_gain(None, plan)), abs=0.05)


def read_meter(bench, sent_dbm, out, port="u:1"):
    def ask(prompt):
        return sent_dbm[port[0]][-1][int(port[-1]) - 1]

    return calibrate_power(bench, hold=port, ask=ask, out=out)


@pytest.mark.parametrize("fir", [None, "drooping"])
def test_a_perfect_radio_reads_nominal_on_a_meter(bench, sent_dbm, tmp_path, fir):
    real = bench(fir)
    assert read_meter(real, sent_dbm, tmp_path / "out")["passed"]
    (record,), _ = read_records(real.calibration)
    assert record.values.offset_db == pytest.approx(0, abs=0.02)
    assert record.device.radios == "emulated"


def test_a_band_that_the_filter_cuts_into_has_its_true_power(bench, sent_dbm):
    real = bench("drooping")
    check_run(real, sent_dbm)
    check_ceiling(real, sent_dbm, 1)
    assert assumed_gain(real.radio("u").filter, real.plan).tx_db < -1


def enter_readings(bench, tmp_path, offset_db):
    readings = dict.fromkeys(("s:1", "s:2", "u:1"), (-21 + offset_db, -31 + offset_db))
    calibrate_power(bench, readings=readings, out=tmp_path / "readings")


def opened(bench):
    with testbed.Session(bench, record=False) as session:
        levels = session._controller.rig.gains["u"]
    return session.result, levels


def test_a_record_serves_only_its_own_filter(bench, tmp_path):
    enter_readings(bench(), tmp_path, 1)
    result, levels = opened(bench())
    assert result["power_units"] == "calibrated"
    assert levels.full_scale_dbm == pytest.approx([7.5 - 6.02 + 1], abs=0.03)
    result, levels = opened(bench("weak"))
    assert result["power_units"] == "nominal"
    assert "another filter" in result["calibration"]["ignored"][0]
    assert levels.ceiling_dbm == pytest.approx(CEILING_DBM - 1, abs=0.03)


@pytest.mark.parametrize(
    ("radios", "offset_db", "fir", "full_scale_dbm"),
    [
        ("hardware", -5.5, None, 7.5 - 5.5),
        ("emulated", 0.5, None, 7.5 - 5.5),  # that emulator's filters had no gain
        ("hardware", 0.5, None, None),  # it must have had another filter
        ("hardware", -5.5, "weak", None),
    ],
)
def test_a_reading_that_names_no_filter_counts_it_once_or_is_ignored(
    bench, tmp_path, monkeypatch, radios, offset_db, fir, full_scale_dbm
):
    monkeypatch.setattr("testbed.model.devices.RadioInfo.radio_kind", lambda *_: radios)
    real = bench(fir)
    enter_readings(real, tmp_path, offset_db)
    for record in read_records(real.calibration)[0]:
        write_record(real.calibration, record.model_copy(update={"filter": None}))
    result, levels = opened(real)
    if full_scale_dbm is None:
        assert result["power_units"] == "nominal"
        assert "Calibrate again" in result["calibration"]["ignored"][0]
    else:
        assert result["power_units"] == "calibrated"
        assert levels.full_scale_dbm == pytest.approx([full_scale_dbm], abs=0.03)
