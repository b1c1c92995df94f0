"""Other people's recordings, against a separate estimator's figures.

Those hold to 2 samples, 2 dB, and 500 Hz at 3 to 5 MS/s.
"""

import numpy as np
import pytest

from testbed.errors import InputError
from testbed.offline.sound_file import sound_file
from testbed.records.channels import read_channel
from testbed.records.foreign.capture import read_capture, read_pilot
from tests.records.foreign.helpers import find, noise

PLUTO = ["pluto/tx_samples_393.csv"]
AD9361 = ["ad9361/TX_signal.mat", "ad9361/TX_signal_2.mat"]
RENEW = ["renew/pilot.npy"]


@pytest.fixture
def sound(reference_data):
    def run(capture, pilots, rate_hz):
        folder = reference_data / "captures"
        opened = [read_pilot(folder / pilot) for pilot in pilots]
        return sound_file(read_capture(folder / capture), opened, rate_hz=rate_hz).detections

    return run


def within(values, low, high):
    return low - 2 <= np.min(values) and np.max(values) <= high + 2


@pytest.mark.parametrize(
    ("name", "start", "cfo_hz", "snr_db"),
    [("rx_samples", 353, -5591, (28, 29)), ("rx_samples_32768", 206, -8970, (30, 32))],
)
def test_pluto_loops(sound, name, start, cfo_hz, snr_db):
    found = sound(f"pluto/{name}.csv", PLUTO, 3e6)
    assert [one.start for one in found] == pytest.approx(range(start, 32768 - 391, 392), abs=2)
    assert all(one.valid and abs(one.cfo_hz - cfo_hz) < 500 for one in found)
    assert within([one.snr_db for one in found], *snr_db)


def test_ad9361_with_a_slip(sound):
    broken, whole = sound("ad9361/RX.mat", AD9361, 20e6)
    assert (broken.start, broken.break_at) == pytest.approx((500, 1176), abs=2)
    assert (broken.problems, whole.valid) == (("slip",), True)
    assert whole.start == pytest.approx(1939, abs=2)
    assert whole.gain_db.ravel() == pytest.approx([17.5, 17.0, 6.9, 15.3], abs=2)


def test_ad9361_with_isolated_channels(sound):
    [frame] = [one for one in sound("ad9361/RX2.mat", AD9361, 20e6) if one.valid]
    assert frame.start == pytest.approx(1474, abs=2)
    assert frame.gain_db.diagonal() == pytest.approx([18.5, 18.7], abs=2)
    # The other estimator's -11.9 and -12.4 dB are upper bounds: see the next test.
    assert frame.gain_db[0, 1] < -11.9 and frame.gain_db[1, 0] < -12.4


def test_a_short_fit_sees_crosstalk_where_there_is_none(reference_data):
    """The tap energy of a 17-tap fit gives the other estimator's figures on the recording, and
    nearly the same on a copy that has only the direct links. The sounder tells what is there."""
    folder = reference_data / "captures"
    pilots = [read_pilot(folder / name).read()[0] for name in AD9361]
    real = read_capture(folder / "ad9361/RX2.mat").read(1474, 1474 + 1248)

    def columns(waves, reach):
        return np.array([np.roll(p, k) for p in waves for k in range(-reach, reach + 1)]).T

    def short_fit_db(samples):
        taps = np.linalg.lstsq(columns(pilots, 8)[8:-8], samples.T[8:-8], rcond=1e-4)[0]
        return 10 * np.log10((np.abs(taps.reshape(2, 17, 2)) ** 2).sum(1)).T

    def rebuilt(crosstalk):
        direct = [columns([pilot], 24) for pilot in pilots]
        clean = np.array([X @ np.linalg.lstsq(X, y)[0] for X, y in zip(direct, real, strict=True)])
        return clean + crosstalk * clean[::-1] + 0.012 * noise(np.random.default_rng(0), 2, 1248)

    assert short_fit_db(real).ravel() == pytest.approx([18.5, -11.9, -12.4, 18.7], abs=2)
    assert short_fit_db(rebuilt(0))[[0, 1], [1, 0]] == pytest.approx([-11.9, -12.4], abs=2)
    [none], [some] = (find(rebuilt(level), *pilots) for level in (0, 10 ** (-30.2 / 20)))
    assert none.gain_db[[0, 1], [1, 0]].max() < -25
    assert some.gain_db[[0, 1], [1, 0]] == pytest.approx([-12, -12], abs=1)


def test_renew_arrays(sound):
    first, second = sound("renew/mimo_60_145_try_2.mat", RENEW, 5e6)
    [single] = sound("renew/simo_103_180_145.mat", RENEW, 5e6)
    assert (first.start, second.start, single.start) == pytest.approx((78, 237, 74), abs=2)
    assert first.valid and second.valid and single.valid
    assert within(first.snr_db, 18, 24) and within(second.snr_db, 26, 28)
    assert within(single.snr_db, 23, 23)
    assert (len(first.snr_db), len(single.snr_db)) == (8, 2)


@pytest.mark.parametrize(
    ("capture", "pilots"),
    [
        ("pluto/rx_samples.csv", RENEW + AD9361[:1]),
        ("ad9361/RX.mat", PLUTO + RENEW),
        ("renew/mimo_60_145_try_2.mat", PLUTO + AD9361),
    ],
)
def test_other_radios_pilots_are_not_found(sound, capture, pilots):
    assert sound(capture, pilots, 1e6) == ()


def test_sigmf_from_real_tools(reference_data):
    folder = reference_data / "sigmf"
    beacon = read_capture(folder / "V16-beacon-NB-IoT-uplink")
    assert (beacon.samples, beacon.rate_hz, beacon.notes) == (512000, 640e3, ())
    assert beacon.read(0, 2).tolist() == [[-5 - 1j, -2 + 1j]]
    odd = read_capture(folder / "0x1.sigmf-meta")
    assert (odd.read().shape, odd.rate_hz) == ((1, 400), None)
    assert "past the end" in odd.notes[0]
    with pytest.raises(InputError, match="not IQ: 2 channel"):
        read_capture(folder / "sigmf_logo.sigmf-meta")
    with pytest.raises(InputError, match=r"metadata only \(ci32_le"):
        read_capture(folder / "763450KHz_7680KSPS_low_gain.sigmf-meta")


def test_measured_channels(reference_data):
    for name, shape in (("techtile_2cells", (2, 16, 4)), ("renew_1cell", (1, 8, 2))):
        H = read_channel(path := reference_data / "channels" / f"{name}.npz")
        assert H.shape == shape
        assert read_channel(path, snr_db=30) == pytest.approx(H, rel=1e-6)
