import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.dsp.chain import SignalPlan, Weights, transmit_words
from testbed.dsp.waveform import Waveforms
from testbed.errors import InputError
from testbed.model.arrays import from_words
from testbed.radio.ad936x.filters import parse_filter, read_filter
from testbed.sim.iiod.fir import MEMORY, filter_loop, filter_stream, parse_fir
from tests.radio.helpers import write_filter

HEAD = "# a comment\nTX 3 GAIN 0 INT 4\nRX 3 GAIN -12 DEC 4\n"
RATES = "RTX 1 1 1 1 1 1920000\nRRX 1 1 1 1 1 1920000\nBWTX 1600000\nBWRX 1500000\n"
TAPS = "".join(f"{n},{-n}\n" for n in range(32))
TEXT = HEAD + RATES + TAPS


@pytest.mark.parametrize(
    "data",
    [
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("a comment", "Dämpfung … 5 µs").encode("cp1252"),
        TEXT.replace("a comment", "フィルタ表").encode("shift-jis"),
        TEXT.replace("TX 3", "TX 1").encode(),
        TEXT.replace(",", ", ").replace("\n", "  \n\n").encode(),
        TEXT.replace(",", "\t").lower().rstrip().encode(),
    ],
)
def test_it_reads_the_same_however_the_file_was_saved(data, tmp_path):
    (tmp_path / "f.ftr").write_bytes(data)
    fir = read_filter(tmp_path / "f.ftr")
    assert fir.text == TEXT.partition("\n")[2] + "\n"
    assert (len(fir.tx_taps), fir.decimation, fir.sample_rate_hz) == (32, 4, 1_920_000)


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


def test_a_code_page_outside_a_comment_is_refused_with_its_line(tmp_path):
    (tmp_path / "f.ftr").write_bytes(TEXT.replace("\n1,-1", "\n1,\u20131").encode("cp1252"))
    with pytest.raises(InputError, match="line 9"):
        read_filter(tmp_path / "f.ftr")


@given(
    st.integers(0, 2**32),
    st.sampled_from([-6, 0]),
    st.sampled_from([-12, -6, 0, 6]),
    st.tuples(*[st.sampled_from([1, 2, 4])] * 2),
    st.sampled_from([4, 5, 8]),
)
def test_its_gain_is_what_the_emulator_gives_the_signal(seed, tx_db, rx_db, factors, oversampling):
    taps = np.random.default_rng(seed).integers(-3000, 3000, (32, 2))
    text = f"TX 3 GAIN {tx_db} INT {factors[0]}\nRX 3 GAIN {rx_db} DEC {factors[1]}\n"
    text += "".join(f"{tx},{rx}\n" for tx, rx in taps)
    plan, chip = SignalPlan(2.44e9, 1e6, oversampling), parse_fir(text)
    gain = parse_filter(text, "f").gain(plan, "f")
    beam = np.full((1, 1), 0.02, complex)
    words = transmit_words(
        plan, Weights((0,), (0,), waveforms=Waveforms((1,), 1024), precoders=beam)
    )
    signal = from_words(words, 12)
    sent = filter_loop(signal, [chip.tx])
    heard = filter_stream(np.hstack([signal[:, -MEMORY:], signal]), [chip.rx])
    true_db = [10 * np.log10(np.var(each) / np.var(signal)) for each in (sent, heard)]
    assert [gain.tx_db, gain.rx_db] == pytest.approx(true_db, abs=0.1)
    assert gain.tx_peak_db >= max(gain.tx_db, gain.tx_centre_db)
    assert gain.tx_peak_db == pytest.approx(20 * np.log10(abs(chip.tx.gains(4096)).max()), abs=0.01)


def test_a_filter_that_stops_the_signal_is_refused(tmp_path):
    fir = read_filter(write_filter(tmp_path / "f.ftr", cutoff=0.04))
    with pytest.raises(InputError, match="almost none of the signal"):
        fir.gain(SignalPlan(2.44e9, 1e6, 4), "f")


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
    assert all(phy.fir_enabled and phy.fir == parse_fir(path.read_text()) for phy in phys)


@pytest.mark.libiio
def test_a_filter_serves_only_its_own_rate_and_its_own_run(lab, tmp_path):
    lab, path = lab(), tmp_path / "f.ftr"
    path.write_text(TEXT)
    station = lab.driver("s", tuned=False, filter=path)
    with pytest.raises(InputError, match="designed for 1920000"):
        station.configure(2.44e9, 4e6, 4e6)
    station.configure(2.44e9, 1.92e6, 2e6)
    assert len(lab.emulator.boards["s"].phys[0].fir.tx.taps) == 32
    station.close()
    lab.driver("s", tuned=False).configure(2.44e9, 1.92e6, 2e6)
    assert len(lab.emulator.boards["s"].phys[0].fir.tx.taps) == 128
