"""Each quirk bites a plain pyadi-iio script first, and then the driver meets the same radio."""

import errno
import traceback
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from testbed.dsp.chain import Weights
from testbed.errors import InputError, RadioError
from testbed.node.launch import open_nodes
from testbed.radio.boards import load_board
from tests.radio.helpers import (
    LOUD_DBFS,
    QUIET_DBFS,
    TUNING,
    as_complex,
    dbfs,
    fresh,
    is_one_tone,
    noise,
    record_requests,
    tone,
    tune,
)

pytestmark = pytest.mark.libiio


@contextmanager
def refused(number):
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno == number
    traceback.clear_frames(caught.tb)  # which would keep a buffer open


def loop(sdr, words):
    waves = 16 * as_complex(words)
    sdr.tx_cyclic_buffer = True
    sdr.tx(list(waves) if len(waves) > 1 else waves[0])


def period(samples):
    power = np.abs(np.fft.ifft(np.abs(np.fft.fft(samples, 2 * len(samples))) ** 2))
    return 50 + power[50 : len(samples)].argmax()


def test_an_fmcomms_sends_tones_from_power_up(lab):
    lab = lab("fmcomms3")
    watcher = lab.pyadi("u")
    watcher.rx_lo, watcher.rx_rf_bandwidth = 2_450_000_000, 20_000_000
    watcher.gain_control_mode_chan0, watcher.rx_hardwaregain_chan0 = "manual", 40
    lab.pyadi("s").tx_rf_bandwidth = 20_000_000
    heard = fresh(watcher)
    assert dbfs(heard) > LOUD_DBFS
    line_hz = np.fft.fftfreq(1024, 1 / 30.72e6)[np.abs(np.fft.fft(heard)).argmax()]
    assert line_hz == pytest.approx(9.28e6, abs=30e3)
    lab.driver("s", tuned=False)
    assert dbfs(fresh(watcher)) < QUIET_DBFS


def test_the_dds_comes_back_when_a_buffer_closes(lab):
    lab = lab()
    watcher, naive = tune(lab.pyadi("u")), tune(lab.pyadi("s"))
    naive.dds_single_tone(500_000, 0.5)
    loop(naive, 0 * tone(2))
    assert dbfs(fresh(watcher)) < QUIET_DBFS
    naive.tx_destroy_buffer()
    assert dbfs(fresh(watcher)) > LOUD_DBFS
    station = lab.driver("s")
    station.transmit(noise(2), [-10, -10])
    station._sdr.tx_destroy_buffer()  # all that happens when a process is killed
    assert dbfs(fresh(watcher)) < QUIET_DBFS


def test_a_channel_left_out_of_a_buffer_plays_the_dds(lab):
    lab = lab()
    watcher, naive = tune(lab.pyadi("u")), tune(lab.pyadi("s"))
    naive.dds_single_tone(500_000, 0.5, channel=1)
    naive.tx_enabled_channels = [0]
    loop(naive, 0 * tone(1))
    assert dbfs(fresh(watcher)) > LOUD_DBFS
    naive.tx_destroy_buffer()
    lab.driver("s", channels=1).transmit(0 * tone(1), [-10])
    assert dbfs(fresh(watcher)) < QUIET_DBFS


def test_any_dds_switch_cuts_off_a_running_buffer(lab):
    lab = lab()
    watcher, naive = tune(lab.pyadi("u")), tune(lab.pyadi("s"))
    loop(naive, noise(2))
    naive.dds_enabled = [0]
    assert dbfs(fresh(watcher)) < QUIET_DBFS
    naive.tx_destroy_buffer()
    station = lab.driver("s")
    station.transmit(noise(2), [-10, -10])
    station.set_rx_gain([20, 20])
    station.capture(64)
    assert dbfs(fresh(watcher)) > LOUD_DBFS


def test_zero_samples_still_leak_the_lo(lab):
    lab = lab(faults={"lo_leakage": True})
    watcher, naive = tune(lab.pyadi("u")), tune(lab.pyadi("s"))
    watcher.rx_lo, watcher.rx_hardwaregain_chan0 = 2_439_500_000, 60
    watcher._ctrl.find_channel("TX_LO", True).attrs["powerdown"].value = "1"

    def line_db():
        spectrum = np.abs(np.fft.fft(fresh(watcher)))
        return 20 * np.log10(spectrum[128] / np.median(spectrum))

    naive.disable_dds()
    assert line_db() > 25
    lab.driver("s").close()
    assert line_db() < 12


@pytest.mark.parametrize(("blocks", "stale"), [(4, 3), (8, 7), (1, 0)])
def test_kernel_buffers_hold_old_samples(lab, blocks, stale):
    lab = lab()
    station = lab.driver("s")
    lab.pyadi("u")._rxadc.set_kernel_buffers_count(blocks)  # the next client inherits it
    naive = tune(lab.pyadi("u"))
    naive.rx()
    station.transmit(noise(2), [-10, -10])
    assert [dbfs(naive.rx()) < QUIET_DBFS for _ in range(stale + 1)] == [True] * stale + [False]
    with refused(errno.EBUSY):
        naive._rxadc.set_kernel_buffers_count(2)
    naive.rx_destroy_buffer()
    user = lab.driver("u")
    assert dbfs(user.capture(1024)) > LOUD_DBFS
    station.mute()
    assert dbfs(user.capture(1024)) < QUIET_DBFS


def test_reads_join_up_until_the_queue_overflows(lab):
    lab = lab()
    lab.driver("s").transmit(tone(2, cycles=101), [-10, -10])
    naive = tune(lab.pyadi("u"))
    assert is_one_tone(np.concatenate([naive.rx() for _ in range(6)]))
    naive._rxadc.reg_write(0x80000088, 4)
    assert naive._rxadc.reg_read(0x80000088) == 0
    naive.rx_hardwaregain_chan0 = 40
    assert naive._rxadc.reg_read(0x80000088) == 4
    assert not is_one_tone(np.concatenate([naive.rx() for _ in range(6)]))
    naive.rx_destroy_buffer()
    assert is_one_tone(as_complex(lab.driver("u").capture(6 * 1024))[0])


def test_samples_get_dropped(lab):
    lab = lab(faults={"drop_probability": 0.3})
    lab.driver("s").transmit(tone(2, cycles=101), [-10, -10])
    naive = tune(lab.pyadi("u"))
    assert not all(is_one_tone(fresh(naive)) for _ in range(20))
    user = lab.driver("u")
    assert all(is_one_tone(as_complex(user.capture(1024))[0]) for _ in range(20))


def test_a_node_counts_the_transfers_that_its_driver_repeats(lab, monkeypatch):
    lab = lab(faults={"drop_probability": 0.5})
    with open_nodes(lab.bench, open_radio=lambda spec: lab.driver(spec.name, tuned=False)) as nodes:
        nodes.configure(lab.bench.plan)
        nodes.push({"s": Weights((40, 40), (-80, -80)), "u": Weights((40,), (-80,))})
        requests = record_requests(monkeypatch)
        retakes = sum(nodes.capture(["u"], 64, words=False)["u"].retakes for _ in range(8))
    assert 0 < retakes == [words[0] for words in requests].count("READBUF") - 8


def test_the_standard_filter_halves_the_amplitude_at_20_ms_per_s_and_below(lab):
    lab = lab()
    sender, watcher, levels = tune(lab.pyadi("u")), tune(lab.pyadi("s")), []
    for rate_hz in (20_000_000, 25_000_000):
        sender.sample_rate = rate_hz
        sender.dds_single_tone(500_000, 0.5)
        levels.append(dbfs(fresh(watcher)[0]))
    sender._ctrl.find_channel("out").attrs["voltage_filter_fir_en"].value = "0"
    assert np.array(levels) - dbfs(fresh(watcher)[0]) == pytest.approx([-6.02, 0], abs=0.1)


def test_a_second_reader_takes_blocks_from_the_first(lab, monkeypatch):
    lab = lab()
    lab.driver("s").transmit(tone(2, cycles=101), [-10, -10])
    user, first, second = lab.driver("u"), lab.pyadi("u"), lab.pyadi("u")
    before = first.rx()
    second.rx()
    assert not is_one_tone(np.concatenate([before, first.rx()]))
    with pytest.raises(RadioError, match="in use by another program"):
        user.capture(1024)
    # Newer servers hide that refusal.
    monkeypatch.setattr(lab.emulator.boards["u"].adc, "set_blocks", lambda count: None)
    assert is_one_tone(as_complex(user.capture(4096))[0])
    lab.driver("s")
    assert dbfs(user.capture(512)) < QUIET_DBFS


def test_a_cyclic_buffer_takes_one_push_from_one_client(lab):
    lab = lab()
    station, naive = lab.driver("s"), lab.pyadi("s")
    loop(naive, tone(2))
    with refused(errno.EBUSY):
        naive._txbuf.push()
    with refused(errno.EBUSY):
        loop(lab.pyadi("s"), tone(2))
    with pytest.raises(RadioError, match="in use by another program"):
        station.transmit(tone(2), [-10, -10])
    assert set(lab.on_air("s").tx_gain_db) == {-89.75}
    naive.tx_destroy_buffer()
    for count in (64, 128):
        station.transmit(tone(2, count), [-10, -10])
        assert lab.on_air("s").spectrum.shape == (2, count)


def test_an_odd_waveform_loses_its_last_sample(lab):
    lab = lab()
    station, naive = lab.driver("s"), tune(lab.pyadi("u"))
    loop(naive, noise(1, 393))
    assert period(as_complex(station.capture(2048))[0]) == 392
    naive.tx_destroy_buffer()
    user = lab.driver("u")
    with pytest.raises(InputError, match="multiple of 4"):
        user.transmit(noise(1, 393), [-10])
    user.transmit(noise(1, 396), [-10])
    assert period(as_complex(station.capture(2048))[0]) == 396


def test_a_huge_buffer_is_trimmed(lab, monkeypatch):
    monkeypatch.setattr(
        "testbed.bench.schema.load_board", lambda n: replace(load_board(n), max_buffer_bytes=2**21)
    )
    lab = lab()
    loop(lab.pyadi("u"), noise(1, 2**20))
    assert lab.on_air("u").spectrum.shape == (1, 2**19)
    with pytest.raises(InputError, match="holds 524288"):
        lab.driver("u").transmit(noise(1, 2**20), [-10])


def test_the_dac_takes_the_top_twelve_bits(lab):
    lab = lab()
    station, naive = lab.driver("s"), tune(lab.pyadi("u"))
    naive.tx_cyclic_buffer = True
    naive.tx(as_complex(tone())[0])
    quiet_db = dbfs(station.capture(1024))
    naive.tx_destroy_buffer()
    lab.driver("u").transmit(tone(), [-10])
    assert dbfs(station.capture(1024)) - quiet_db == pytest.approx(24.1, abs=0.5)


def test_an_fmcomms5_cannot_send_three_channels(lab):
    lab = lab("fmcomms5")
    naive = lab.pyadi("s")
    naive.tx_enabled_channels = [0, 1, 2]
    with refused(errno.EINVAL):
        loop(naive, tone(3))
    lab.driver("s", channels=3).transmit(tone(3), [-10] * 3)
    assert lab.on_air("s").spectrum.any(axis=1).tolist() == [True, True, True, False]


def test_a_stock_pluto_opens_as_two_channels_and_fails_later(lab):
    import adi

    lab = lab()
    with pytest.raises(Exception, match="voltage2 not found"):
        adi.ad9361(lab.uris["u"]).rx()
    with pytest.raises(RadioError, match="switched to 2r2t"):
        lab.driver("s", uri=lab.uris["u"])


def test_shrinking_the_channels_deals_samples_to_both(lab):
    lab = lab()
    naive = lab.pyadi("s")
    loop(naive, tone(2))
    naive.tx_destroy_buffer()
    naive.tx_enabled_channels = [0]
    loop(naive, tone(1))
    assert lab.on_air("s").spectrum[1].any()
    naive.tx_destroy_buffer()
    lab.driver("s", channels=1).transmit(tone(1), [-10])
    assert not lab.on_air("s").spectrum[1].any()


def test_settings_out_of_range_are_a_bare_einval(lab):
    lab = lab()
    naive = tune(lab.pyadi("u"))
    for name, value in (
        ("rx_lo", 5_800_000_000),
        ("tx_lo", 100_000_000),
        ("tx_hardwaregain_chan0", 1),
        ("tx_hardwaregain_chan0", -90),
        ("rx_hardwaregain_chan0", 72),
    ):
        with refused(errno.EINVAL):
            setattr(naive, name, value)
    with refused(errno.EINVAL):
        lab.pyadi("s").sample_rate = 40_000_000
    with pytest.raises(InputError, match=r"Give 3.25e\+08 to 3.8e\+09 Hz"):
        lab.driver("u").configure(5.8e9, 4e6, 4e6)
    with pytest.raises(InputError, match=r"to 3.072e\+07 Hz"):
        lab.driver("s").configure(2.44e9, 40e6, 4e6)


def test_low_rates_need_the_fir_filter(lab):
    lab = lab()
    with refused(errno.EINVAL):
        lab.pyadi("u")._ctrl.find_channel("voltage0").attrs["sampling_frequency"].value = "1000000"
    user = lab.driver("u")
    for rate_hz in (1e6, 521e3, 61.44e6, 2e6):
        user.configure(2.44e9, rate_hz, 1e6)
        assert lab.on_air("u").chips[0].sample_rate_hz == pytest.approx(rate_hz, abs=2)


def test_bandwidth_and_low_gain_are_clamped_in_silence(lab):
    lab = lab()
    naive = tune(lab.pyadi("u"))
    naive.rx_rf_bandwidth, naive.rx_hardwaregain_chan0 = 50_000_000, -10
    assert (naive.rx_rf_bandwidth, naive.rx_hardwaregain_chan0) == (20_000_000, -3)
    naive.rx_lo = 915_000_000
    assert naive.rx_hardwaregain_chan0 == -1
    user = lab.driver("u")
    with pytest.raises(InputError, match="a bandwidth"):
        user.configure(2.44e9, 4e6, 50e6)
    with pytest.raises(InputError, match="a receive gain"):
        user.set_rx_gain([-10])


def test_values_are_rounded(lab):
    lab = lab()
    naive = tune(lab.pyadi("u"))
    naive.tx_hardwaregain_chan0, naive.rx_hardwaregain_chan0 = -10.2, 20.9
    naive.rx_lo, naive.sample_rate = 2_412_000_001, 3_333_335
    assert (naive.tx_hardwaregain_chan0, naive.rx_hardwaregain_chan0) == (-10, 20)
    assert 0 < abs(naive.rx_lo - 2_412_000_001) <= 5
    assert 0 < abs(naive.sample_rate - 3_333_335) <= 5
    held = naive.rx_lo, naive.sample_rate
    user = lab.driver("u")
    user.configure(2_412_000_001, 3_333_335, 3e6)
    user.transmit(tone(), [-10.2])
    assert (user.settings.carrier_hz, user.settings.sample_rate_hz) == held
    assert user.settings.tx_gain_db == tuple(lab.on_air("u").tx_gain_db) == (-10.25,)


def test_automatic_gain_ignores_a_gain_and_hides_a_level(lab):
    lab = lab()
    station, naive = lab.driver("s"), tune(lab.pyadi("u"))

    def step_db(capture):
        levels = []
        for gain_db in (-10, -25):
            station.transmit(noise(2), [gain_db] * 2)
            levels.append(dbfs(capture()))
        return levels[0] - levels[1]

    naive.gain_control_mode_chan0 = "slow_attack"
    naive.rx_hardwaregain_chan0 = 10
    assert naive.rx_hardwaregain_chan0 == 71
    with refused(errno.EOPNOTSUPP):
        naive._ctrl.find_channel("voltage0").attrs["hardwaregain"].value = "10"
    assert abs(step_db(lambda: fresh(naive))) < 4
    user = lab.driver("u")
    assert step_db(lambda: user.capture(1024)) == pytest.approx(15, abs=0.3)


@pytest.mark.parametrize("leftover", ["loopback", "decimator", "alert", "lo off"])
def test_settings_outlive_the_last_client(lab, leftover):
    lab = lab()
    lab.driver("s").transmit(tone(2), [-10, -10])
    last = tune(lab.pyadi("u"))
    if leftover == "loopback":
        last.loopback = 1
    elif leftover == "decimator":
        last.rx_dec8_filter_en = True
    elif leftover == "alert":
        last._ctrl.attrs["ensm_mode"].value = "alert"
    else:
        last._ctrl.find_channel("RX_LO", True).attrs["powerdown"].value = "1"
    naive = tune(lab.pyadi("u"))
    if leftover == "alert":
        with refused(errno.ETIMEDOUT):
            naive.rx()
    else:
        assert dbfs(fresh(naive)) < LOUD_DBFS
    assert dbfs(lab.driver("u").capture(1024)) > LOUD_DBFS


def test_tuning_sends_a_burst_past_the_attenuator(lab):
    lab = lab()
    station, watcher = lab.driver("s"), tune(lab.pyadi("u"))

    def loudest_during(action):
        watcher.rx_destroy_buffer()
        watcher.rx()
        action()
        return max(dbfs(watcher.rx()) for _ in range(4))

    station.close()
    naive = lab.pyadi("s")
    assert loudest_during(lambda: setattr(naive, "tx_rf_bandwidth", 5_000_000)) > -20
    assert loudest_during(lambda: lab.driver("s").configure(2.44e9, 8e6, 3e6)) < QUIET_DBFS


def test_writing_the_same_rate_again_scrambles_phases(lab):
    lab = lab(faults={"phase_scramble": True})
    naive = lab.pyadi("s")
    naive.sample_rate = 1_000_000
    before = lab.on_air("s").tx_lo_phase
    naive.sample_rate = 1_000_000
    assert lab.on_air("s").tx_lo_phase != before
    station = lab.driver("s")
    station.configure(2.44e9, 1e6, 1e6)
    before = lab.on_air("s").tx_lo_phase
    station.configure(2.44e9, 1e6, 1e6)
    assert lab.on_air("s").tx_lo_phase == before


def test_an_fmcomms5s_second_chip_stays_behind(lab):
    lab = lab("fmcomms5")
    lab.driver("u").transmit(noise(1, 1024), [-10])

    def lag(channels):
        first, last = np.fft.fft(channels[0]), np.fft.fft(channels[3])
        return np.abs(np.fft.ifft(last * first.conj())).argmax()

    naive = tune(lab.pyadi("s"))
    naive.dds_scales = [0] * 16
    naive.gain_control_mode_chip_b_chan1, naive.rx_hardwaregain_chip_b_chan1 = "manual", 40
    assert dbfs(fresh(naive)[3]) < QUIET_DBFS
    naive.rx_lo_chip_b = naive.rx_lo
    assert lag(fresh(naive)) != 0
    station = lab.driver("s")
    assert lag(as_complex(station.capture(1024))) == 0
    station.configure(TUNING[0] + 1000, *TUNING[1:])
    assert lag(as_complex(station.capture(1024))) == 0


def test_a_long_capture_times_out(lab):
    lab, count = lab(), 1_400_000
    user, naive = lab.driver("u"), lab.pyadi("u")
    user.configure(2.44e9, 521e3, 500e3)
    naive.rx_buffer_size = count
    with refused(errno.ETIMEDOUT):
        naive.rx()
    assert user.capture(count).shape == (1, count, 2)
