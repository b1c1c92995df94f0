import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.errors import InputError
from testbed.radio.ad936x.filters import parse_filter, read_filter

HEAD = "# a comment\nTX 3 GAIN 0 INT 4\nRX 3 GAIN -12 DEC 4\n"
RATES = "RTX 1 1 1 1 1 1920000\nRRX 1 1 1 1 1 1920000\nBWTX 1600000\nBWRX 1500000\n"
TAPS = "".join(f"{n},{-n}\n" for n in range(32))
TEXT = HEAD + RATES + TAPS


@pytest.mark.parametrize(
    "data",
    [
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace(",", ", ").replace("\n", "  \n\n").encode(),
        TEXT.replace(",", "\t").lower().rstrip().encode(),
    ],
)
def test_it_reads_the_same_however_the_file_was_saved(data, tmp_path):
    (tmp_path / "f.ftr").write_bytes(data)
    fir = read_filter(tmp_path / "f.ftr")
    assert fir.text == TEXT.partition("\n")[2] + "\n"
    assert (fir.taps, fir.decimation, fir.sample_rate_hz) == (32, 4, 1_920_000)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "needs lines like"),
        (TAPS, "needs lines like"),
        (HEAD + TAPS + "1,1\n", "33 taps"),
        (HEAD + TAPS * 5, "160 taps"),
        (HEAD + "0.5,0.5\n" + TAPS, "line 4"),
        (HEAD + "40000,1\n" + TAPS, "16 bits"),
        (HEAD.replace("DEC 4", "DEC 3") + TAPS, "line 3"),
        (HEAD + HEAD + TAPS, "given once"),
        (TEXT.replace("1920000", "1", 1), "same sample rate"),
    ],
)
def test_a_broken_file_is_refused(text, complaint):
    with pytest.raises(InputError, match=f"f.ftr.*{complaint}"):
        parse_filter(text, "f.ftr")


@given(st.integers(0, len(TEXT)), st.text("019-,.;# \n\tTRX٣", max_size=8))
def test_damage_is_refused_or_gives_a_filter_that_reads_back(at, junk):
    try:
        fir = parse_filter(TEXT[:at] + junk + TEXT[at:], "f")
    except InputError:
        return
    assert parse_filter(fir.text, "f") == fir


@pytest.mark.libiio
@pytest.mark.parametrize(
    ("name", "board", "rate_hz", "loaded"),
    [
        ("61_44_28MHz.ftr", "fmcomms3", 61.44e6, "FIR Rx: 64,2 Tx: 64,2"),
        ("GSM.ftr", "pluto", 1e6, "FIR Rx: 128,4 Tx: 128,4"),
        ("LTE1p4_MHz.ftr", "fmcomms5", 1.92e6, "FIR Rx: 128,4 Tx: 128,4"),
    ],
)
def test_adis_own_files_load(lab, reference_data, name, board, rate_hz, loaded):
    lab, path = lab(board), reference_data / "filters" / name
    lab.pyadi("s").sample_rate = 600_000
    station = lab.driver("s", tuned=False, filter=path)
    station.configure(2.44e9, rate_hz, 1e6)
    assert station.settings.sample_rate_hz == pytest.approx(rate_hz, abs=2)
    assert station.settings.bandwidth_hz == 1e6
    assert lab.pyadi("s")._ctrl.attrs["filter_fir_config"].value == loaded
    phys = lab.emulator.boards["s"].phys
    assert all(phy.fir_enabled and phy.fir == read_filter(path) for phy in phys)


@pytest.mark.libiio
def test_a_filter_serves_only_its_own_rate_and_its_own_run(lab, tmp_path):
    lab, path = lab(), tmp_path / "f.ftr"
    path.write_text(TEXT)
    station = lab.driver("s", tuned=False, filter=path)
    with pytest.raises(InputError, match="designed for 1920000"):
        station.configure(2.44e9, 4e6, 4e6)
    station.configure(2.44e9, 1.92e6, 2e6)
    assert lab.emulator.boards["s"].phys[0].fir.taps == 32
    station.close()
    lab.driver("s", tuned=False).configure(2.44e9, 1.92e6, 2e6)
    assert lab.emulator.boards["s"].phys[0].fir.taps == 128
