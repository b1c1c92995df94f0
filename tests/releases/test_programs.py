"""Benches and programs that ran with a release still run."""

import numpy as np
import pytest

import testbed
from tests.radio.helpers import small_bench
from tests.trials import errors_db


@pytest.mark.parametrize("carrier_hz", [2400e6, 903e6, 433.2e6])
def test_a_carrier_at_the_lower_edge_of_a_band_runs_with_a_warning(carrier_hz, caplog):
    result = testbed.run("link", carrier_hz=carrier_hz, record=False)
    assert np.abs(errors_db(result)).max() < 0.3
    assert "outside that band" in result.notes[0] and caplog.text.count("outside that band") == 1


def test_a_buffer_is_counted_for_the_channels_in_use():
    two = small_bench("fmcomms5", station={"antennas": 2})
    result = testbed.run(two, symbols=262144, record=False)
    assert result.uplink.symbols == 262144 and np.abs(errors_db(result)).max() < 0.1
    with pytest.raises(testbed.InputError, match="Give at most 131072"):  # three stream as four
        testbed.run(small_bench("fmcomms5", station={"antennas": 3}), symbols=262144, record=False)


def test_a_plan_still_has_its_shift():
    plan = small_bench().plan
    # A crystal that is 10 ppm fast at 2441 MHz is 24.41 kHz high, of a 1 MHz symbol rate.
    assert [plan.shift(0), plan.shift(offset_ppm=10)] == pytest.approx([1, 1 - 0.02441], abs=1e-6)
