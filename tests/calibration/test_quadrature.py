import pytest

from testbed.bench.load import parse_bench
from testbed.bench.override import override
from testbed.bench.templates import template
from testbed.bus import messages as m
from testbed.calibration.calibrate import calibrate, chosen_plans
from testbed.errors import BusError
from testbed.node.launch import open_nodes
from testbed.records.calibration import read_records
from testbed.report.calibration import write_calibration_report
from tests.trials import edited


def at_915_mhz(name):
    # Without echoes, which would treat the tone and its image differently.
    bench = edited(name, {"delay_spread_ns": 0}, rf={"carrier_hz": 915e6})
    return override(bench, radios="emulated")


def test_it_is_offered_where_it_matters_and_never_run_unasked():
    for bench, offered in ((at_915_mhz("link"), True), (parse_bench(template("link"), ""), False)):
        plans, skipped = chosen_plans(bench, None, None)
        assert "quadrature" not in [plan.kind for plan in plans]
        assert any("--only quadrature" in line for line in skipped) == offered


def test_a_node_sends_no_burst_unless_its_own_bench_allows_it():
    bench = parse_bench(template("link"), "link")
    with open_nodes(bench) as nodes:
        nodes.configure(bench.plan)
        with pytest.raises(BusError, match=r"rf\.allow_calibration_burst"):
            nodes.ask({"a": m.CalibrateQuadrature()}, m.Done)


@pytest.mark.libiio
@pytest.mark.parametrize("name", ["link", "loopback"])
def test_it_warns_and_lowers_the_image_from_30_dbc(name, tmp_path, caplog):
    result = calibrate(at_915_mhz(name), only=["quadrature"], out=tmp_path)
    assert result["passed"] and "burst near full power" in caplog.text
    records, _ = read_records(tmp_path / "records")
    assert len(records) == 2
    for record in records:
        assert record.values.before_dbc == pytest.approx([-30], abs=1)
        assert record.values.check["image_dbc"][0] < -45
    if name == "link":
        assert "Transmit quadrature" in write_calibration_report(tmp_path).read_text()
