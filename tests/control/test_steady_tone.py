import pytest

import testbed
from testbed.errors import InfeasibleError, RadioError
from tests.radio.helpers import small_bench


@pytest.mark.parametrize(
    ("spur_db", "ceiling_dbm", "error"),
    [(60, -10, InfeasibleError), (20, -50, InfeasibleError), (80, -60, RadioError)],
)
def test_a_run_that_a_tone_stops_names_it_before_any_power(tmp_path, spur_db, ceiling_dbm, error):
    keys = {"rf": {"max_power_dbm": ceiling_dbm}, "user": {"position_m": [3, 0]}}
    with pytest.raises(error) as raised:
        testbed.run(small_bench(faults={"spur_db": spur_db}, **keys), out=tmp_path / "run")
    first, _, _ = str(raised.value).partition("raise")
    assert "steady signal" in first and "`testbed survey`" in first
