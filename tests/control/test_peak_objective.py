"""Methods that keep the peak low are ranked by it, wherever they are set side by side."""

import numpy as np
import pytest

import testbed
from testbed.records.comparison import standings
from testbed.report.comparison import comparison_figure


def peak_dbm(part):
    return max(map(max, part.antenna_power_dbm))


@pytest.mark.parametrize("seed", [0, 1])
def test_a_baseline_is_ranked_by_its_peak_and_both_powers_are_shown(seed, cli, tmp_path):
    options = "--objective", "peak", "--compare", "q-percell", "--symbols", 4096, "--seed", seed
    printed = cli("run", "lab", *options, "--out", tmp_path).stdout
    result = testbed.open_run(tmp_path).result
    own, baseline = result.downlink, result.compared[0].downlink
    assert baseline.total_power_dbm < own.total_power_dbm
    extra_db = peak_dbm(baseline) - peak_dbm(own)
    assert extra_db > 0.3
    row = [line.split() for line in printed.splitlines() if "q-percell" in line][-1]
    expected = baseline.total_power_dbm, peak_dbm(baseline), extra_db
    assert [float(cell) for cell in row[1:4]] == pytest.approx(expected, abs=0.006)
    assert "Extra peak (dB)" in printed


def test_trials_of_both_objectives_are_ranked_by_the_first_ones():
    trials = [testbed.Trial(objective=objective) for objective in ("peak", "total")]
    with testbed.Session("lab", symbols=4096, record=False) as session:
        peak, total = session.run(trials)
    listed = standings([session.result])
    assert listed[-1].extra_db == pytest.approx(peak_dbm(total.downlink) - peak_dbm(peak.downlink))
    axes = comparison_figure(listed, "dBm").axes[2]
    drawn = [line.get_xdata()[0] for line in axes.lines]
    assert drawn == pytest.approx([peak_dbm(peak.downlink), peak_dbm(total.downlink)])
    assert "Hardest-driven antenna" in axes.get_xlabel()


@pytest.mark.parametrize("solver_only", [True, False])
def test_a_sweep_has_the_peak_beside_the_total(solver_only):
    settings = {"objective": "peak", "solver_only": solver_only, "record": False}
    best, baseline = testbed.sweep("lab", method=["optimal", "q-percell"], **settings).points
    assert best["downlink_peak_power_dbm"] < baseline["downlink_peak_power_dbm"] - 0.3
    # The peak of eight antennas lies between their mean and their sum.
    over_mean_db = best["downlink_peak_power_dbm"] - best["downlink_power_dbm"] + 10 * np.log10(8)
    assert -1e-6 < over_mean_db < 3
