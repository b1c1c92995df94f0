import math

import pytest

from testbed.bench.checks import band_warning, is_legal_carrier, least_attenuation_db
from testbed.bench.load import load_bench
from testbed.errors import InputError
from tests.radio.helpers import small_bench, write_filter


def cabled(attenuation_db, board="pluto-2r2t", ceiling_dbm=-10, **keys):
    rf = {"connection": "cabled", "attenuation_db": attenuation_db, "max_power_dbm": ceiling_dbm}
    return small_bench(board, rf=rf, **keys)


def test_the_chips_own_bursts_count_however_low_the_ceiling():
    # Three ports at 7.5 dBm, in phase, against a damage level of 2.5 dBm.
    least_db = 7.5 + 20 * math.log10(3) - 2.5
    assert least_attenuation_db(cabled(40, ceiling_dbm=-80)) == pytest.approx(least_db, abs=0.02)
    cabled(15, ceiling_dbm=-80)
    with pytest.raises(InputError, match=r"could destroy.*\+3.0 dBm.*at least 15 dB"):
        cabled(14, ceiling_dbm=-80)


def test_ports_that_are_not_in_use_count_too():
    assert least_attenuation_db(cabled(40, "fmcomms5", station={"antennas": 1})) == pytest.approx(
        7.5 + 20 * math.log10(5) - 2.5, abs=0.02
    )


def test_a_high_ceiling_counts_with_its_peaks():
    with pytest.raises(InputError, match="at least 18 dB"):
        cabled(17, ceiling_dbm=0)


def test_a_cabled_bench_must_state_its_attenuation():
    with pytest.raises(InputError, match=r"attenuation_db is required.*15 dB"):
        cabled(None)


@pytest.mark.parametrize(("name", "least_db"), [("pluto", 21), ("lab", 27)])
def test_the_manuals_figures(name, least_db):
    assert math.ceil(least_attenuation_db(load_bench(name))) == least_db


@pytest.mark.parametrize("carrier_hz", [915e6, 2401.5e6, 2498.5e6])
def test_the_ism_bands_are_open(carrier_hz):
    assert band_warning(small_bench(rf={"carrier_hz": carrier_hz})) is None
    assert is_legal_carrier(small_bench(), carrier_hz)


@pytest.mark.parametrize("carrier_hz", [1575.42e6, 2399e6, 2499e6, 927e6, 433.92e6])
def test_radiating_anywhere_else_has_to_be_asked_for(carrier_hz):
    with pytest.raises(InputError, match="allow_outside_ism"):
        small_bench(rf={"carrier_hz": carrier_hz})
    assert not is_legal_carrier(small_bench(), carrier_hz)
    assert is_legal_carrier(small_bench(rf={"allow_outside_ism": True}), carrier_hz)
    small_bench(rf={"carrier_hz": carrier_hz, "connection": "cabled", "attenuation_db": 40})


@pytest.mark.parametrize("carrier_hz", [2399.5e6, 2400e6, 2401.4e6, 903e6, 433.2e6])
def test_a_signal_inside_a_band_with_its_image_outside_gets_a_warning(carrier_hz):
    warning = band_warning(small_bench(rf={"carrier_hz": carrier_hz}))
    assert f"{carrier_hz / 1e6 - 1.5:g} MHz" in warning
    assert not is_legal_carrier(small_bench(), carrier_hz)  # so a survey never advises it
    assert (
        band_warning(small_bench(rf={"carrier_hz": carrier_hz, "allow_outside_ism": True})) is None
    )


def test_a_legal_carrier_is_one_that_every_board_reaches():
    assert not is_legal_carrier(small_bench(), 5.8e9)  # its user is a stock Pluto
    assert is_legal_carrier(small_bench(user={"board": "fmcomms4"}), 5.8e9)


@pytest.mark.parametrize(("gain", "peak_dbm"), [(0.25, 10.5), (1, 10.5), (2, 16.52)])
def test_a_filters_gain_counts_and_its_loss_does_not(tmp_path, gain, peak_dbm):
    own = {"filter": write_filter(tmp_path / "f.ftr", tx=gain, cutoff=0.25)}
    bench = cabled(40, ceiling_dbm=0, station=own, user=own)
    least_db = peak_dbm + 20 * math.log10(3) - 2.5
    assert least_attenuation_db(bench) == pytest.approx(least_db, abs=0.1)
