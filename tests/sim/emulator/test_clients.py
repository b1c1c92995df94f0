"""Other people's programs against the emulator, unmodified."""

import ctypes
import shutil
import socket
import subprocess
from ctypes.util import find_library

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.radio.helpers import (
    LOUD_DBFS,
    QUIET_DBFS,
    as_complex,
    dbfs,
    fresh,
    is_one_tone,
    noise,
    open_lab,
    peak_hz,
    tone,
    tune,
)

libiio = pytest.mark.libiio
utilities = pytest.mark.skipif(not shutil.which("iio_info"), reason="libiio-utils is not installed")


def utility(program, uri, *arguments, **keys):
    done = subprocess.run(
        [program, "-u", uri, *arguments], capture_output=True, check=True, timeout=60, **keys
    )
    assert b"ERROR" not in done.stderr and b"validity" not in done.stderr
    return done.stdout


@libiio
@utilities
def test_iio_info_and_iio_attr(lab):
    lab = lab("fmcomms5")
    text = utility("iio_info", lab.uris["s"]).decode()
    assert "cf-ad9361-A (buffer capable)" in text
    assert "voltage7:  (input, index: 7, format: le:S12/16>>0)" in text
    assert all("multichip_sync" in line for line in text.splitlines() if "ERROR" in line)
    utility("iio_attr", lab.uris["u"], "-c", "ad9361-phy", "RX_LO", "frequency", "915000000")
    assert lab.pyadi("u").rx_lo == pytest.approx(915e6, abs=5)


@libiio
@utilities
def test_iio_readdev_and_iio_writedev(lab):
    lab = lab()
    station = lab.driver("s")
    station.transmit(tone(2), [-10, -10])
    tune(lab.pyadi("u"))
    data = utility("iio_readdev", lab.uris["u"], "-b", "1024", "-s", "4096", "cf-ad9361-lpc")
    samples = as_complex(np.frombuffer(data, "<i2").reshape(4096, 2))
    assert peak_hz(samples) == 500e3
    assert is_one_tone(samples)
    arguments = "-b", "1024", "-s", "2048", "cf-ad9361-dds-core-lpc"
    utility("iio_writedev", lab.uris["u"], *arguments, input=tone(1, 2048).tobytes())
    assert lab.emulator.boards["u"].dac.pushes == 2


@libiio
@pytest.mark.parametrize("mode", ["slow_attack", "fast_attack", "hybrid"])
def test_a_first_script_hears_its_own_tone(lab, mode):
    sdr = lab(impairments="typical").pyadi("u")
    sdr.sample_rate = 1e6
    sdr.rx_lo = sdr.tx_lo = 915_000_000
    sdr.rx_rf_bandwidth = sdr.tx_rf_bandwidth = 1_000_000
    sdr.gain_control_mode_chan0, sdr.tx_cyclic_buffer = mode, True
    sdr.tx(2**14 * np.exp(2j * np.pi * np.arange(1000) / 10))
    for _ in range(3):
        samples = sdr.rx()
    assert peak_hz(samples, 1e6) == pytest.approx(100e3, abs=1e3)
    assert dbfs(samples) == pytest.approx(-13, abs=2.5)
    assert mode in repr(sdr)


@libiio
@pytest.mark.parametrize(("board", "channel"), [("pluto", 0), ("fmcomms3", 1), ("fmcomms5", 3)])
@pytest.mark.parametrize("frequency_hz", [500_000, -250_000])
def test_a_dds_tone_has_its_frequency_and_level(lab, board, channel, frequency_hz):
    lab = lab(board)
    sdr, watcher = tune(lab.pyadi("s")), tune(lab.pyadi("u"))
    if board == "fmcomms5":
        sdr.tx_lo_chip_b = sdr.tx_lo
    sdr.dds_single_tone(frequency_hz, 0.5, channel)
    heard = fresh(watcher)
    path_db = 20 * np.log10(abs(lab.emulator.air.paths["s", "u"].taps[0, channel, 0]))
    assert peak_hz(heard) == frequency_hz
    assert is_one_tone(heard)
    # The tone is 6 dB under full scale, and pyadi-iio's filter takes another 6.
    assert dbfs(heard) == pytest.approx(7.5 - 10 - 12 + path_db + 40, abs=0.2)


@libiio
def test_rssi_grows_as_the_signal_falls(lab):
    lab = lab()
    sdr, watcher = tune(lab.pyadi("s")), tune(lab.pyadi("u"))
    sdr.dds_single_tone(500_000, 0.5)
    strong_db = watcher._get_iio_attr("voltage0", "rssi", False)
    sdr.tx_hardwaregain_chan0 = -22
    assert watcher._get_iio_attr("voltage0", "rssi", False) == pytest.approx(
        strong_db + 12, abs=0.5
    )


@libiio
def test_digital_loopback_is_exact(lab):
    sdr, wave = lab().pyadi("u"), as_complex(noise())[0]
    sdr.loopback, sdr.tx_cyclic_buffer = 1, True
    sdr.tx(16 * wave)
    assert np.array_equal(sdr.rx(), wave)
    sdr.tx_destroy_buffer()
    sdr.dds_single_tone(3_840_000, 0.5)
    assert peak_hz(fresh(sdr), 30.72e6) == 3_840_000


@libiio
def test_iq_corrections_scale_and_mix_a_running_buffer(lab):
    lab = lab()
    sdr, watcher = tune(lab.pyadi("u")), tune(lab.pyadi("s"))
    sdr.tx_cyclic_buffer = True
    sdr.tx(16 * as_complex(tone())[0])
    i, q = (sdr._txdac.find_channel(f"voltage{n}", True).attrs for n in (0, 1))

    def image_db():
        spectrum = np.abs(np.fft.fft(fresh(watcher)[0]))
        return 20 * np.log10(spectrum[-128] / spectrum[128])

    assert image_db() < -40
    q["calibscale"].value = "0.5"  # cos + 0.5j·sin has an image of 1/3
    assert image_db() == pytest.approx(-9.54, abs=0.1)
    q["calibscale"].value, i["calibphase"].value = "1", "0.5"  # and this one of 0.5 / |2 - 0.5j|
    assert image_db() == pytest.approx(-12.3, abs=0.1)
    assert (i["calibphase"].value, q["calibphase"].value) == ("0.500000", "0.000000")


@libiio
def test_a_buffer_that_is_not_cyclic_plays_once(lab, monkeypatch):
    lab, now_s = lab(), [0.0]
    monkeypatch.setattr("testbed.sim.iiod.fpga.monotonic", lambda: now_s[0])
    sdr, watcher = tune(lab.pyadi("u")), tune(lab.pyadi("s"))
    for _ in range(2):
        sdr.tx(16 * as_complex(noise(1, 4000))[0])
    now_s[0] = 1.9e-3
    assert dbfs(fresh(watcher)[0]) > LOUD_DBFS
    now_s[0] = 2.1e-3
    assert dbfs(fresh(watcher)[0]) < QUIET_DBFS
    assert sdr._txdac.reg_read(0x80000088) == 1


@libiio
def test_a_plutos_fpga_divides_the_rate_by_eight(lab):
    sdr = tune(lab().pyadi("u"))
    sdr.rx_dec8_filter_en = sdr.tx_int8_filter_en = sdr.tx_cyclic_buffer = True
    sdr.tx(16 * as_complex(tone())[0])
    assert sdr.rx_dec8_filter_en
    assert peak_hz(fresh(sdr), 500e3) == 62_500
    sdr.rx_dec8_filter_en = False
    assert peak_hz(fresh(sdr)) == 62_500


@libiio
def test_xo_correction_takes_out_the_crystals_error(lab):
    lab = lab(faults={"crystal_ppm": 25})
    sdrs = {name: tune(lab.pyadi(name)) for name in "su"}
    sdrs["s"].dds_single_tone(500_000, 0.5)
    assert peak_hz(fresh(sdrs["u"])) != 500e3
    for name, sdr in sdrs.items():
        error = lab.emulator.air.radios[name].front_end.crystal.mean
        sdr._ctrl.attrs["xo_correction"].value = str(round(40e6 * (1 + error)))
    assert peak_hz(fresh(sdrs["u"])) == 500e3


@libiio
@pytest.mark.skipif(not find_library("ad9361"), reason="libad9361 is not installed")
def test_adis_own_library_sets_a_rate_and_synchronises_the_chips(lab):
    lab, library = lab("fmcomms5"), ctypes.CDLL(find_library("ad9361"))
    sdr = lab.pyadi("s")
    for phy in (sdr._ctrl, sdr._ctrl_b):
        assert library.ad9361_set_bb_rate(phy._device, ctypes.c_ulong(1_000_000)) == 0
    assert [chip.sample_rate_hz for chip in lab.on_air("s").chips] == pytest.approx([1e6, 1e6])
    assert lab.on_air("s").skew != 0
    assert library.ad9361_fmcomms5_multichip_sync(sdr.ctx._context, 3) == 0
    assert lab.on_air("s").skew == 0


def talk(uri, request):
    """Sends everything, hangs up, and returns all that came back."""
    with socket.create_connection(("127.0.0.1", int(uri.rpartition(":")[2])), 60) as client:
        client.sendall(request)
        client.shutdown(socket.SHUT_WR)
        with client.makefile("rb") as replies:
            return replies.read()


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        (b"BINARY\r\nZPRINT\r\n\r\nTIMEOUT 2500\r\nEXIT\r\nVERSION\r\n", b"-22\n-22\n0\n"),
        (b"READ iio:device9 x\r\nREAD iio:device0 x\r\n", b"-19\n-2\n"),
        (
            b"READ iio:device0 INPUT voltage9 rssi\r\nREAD iio:device0 ensm_mode\r\n",
            b"-6\n4\nfdd\0\n",
        ),
        (b"WRITE iio:device0 x 2\r\n1\0GETTRIG iio:device2\r\n", b"-2\n-2\n"),
        (b"READ iio:device0 INPUT temp0\r\n", b"12\n\0\0\0\x0635000\0\0\0\n"),
        (b"READBUF iio:device2 8\r\nOPEN iio:device2 0 00000003\r\n", b"-9\n-22\n"),
    ],
)
def test_the_protocol_byte_for_byte(lab, request_, reply):
    assert talk(lab().uris["u"], request_) == reply


def test_a_client_that_vanishes_has_its_buffer_closed(lab):
    lab = lab()
    request = b"OPEN iio:device1 4 00000003 CYCLIC\r\nWRITEBUF iio:device1 16\r\n" + b"\x11" * 16
    assert talk(lab.uris["u"], request) == b"0\n0\n16\n"
    assert lab.on_air("u").spectrum is None
    assert talk(lab.uris["u"], request) == b"0\n0\n16\n"


@pytest.fixture(scope="module")
def shared_lab():
    with open_lab() as lab:
        yield lab


@settings(max_examples=150)
@given(data=st.data())
def test_any_value_for_any_attribute_gets_an_answer_and_the_radio_goes_on(shared_lab, data):
    paths = [
        f"{device.name} {'OUTPUT' if channel.output else 'INPUT'} {channel.id} {name}"
        for device in shared_lab.emulator.boards["u"].devices
        for channel in device.channels
        for name in channel.attributes
    ]
    value = data.draw(
        st.text("019-+.e dBx\n\0é", max_size=6) | st.integers().map(str) | st.floats().map(str)
    ).encode()
    path = data.draw(st.sampled_from(paths)).encode()
    request = b"WRITE %s %d\r\n%sREAD %s\r\nVERSION\r\n" % (path, len(value), value, path)
    assert talk(shared_lab.uris["u"], request).endswith(b"\0\n0.25.testbed\n")
