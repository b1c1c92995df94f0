"""What every Radio must do. `pytest tests/radio/test_contract.py --bench FILE` tries real ones.

The tests keep to the bench's own carrier, and send at most -30 dBm or its ceiling on each port.
"""

import math
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np
import pytest

from testbed.bench.load import load_bench
from testbed.bench.override import override
from testbed.errors import InputError, RadioError
from testbed.radio.protocol import RadioConfig
from testbed.radio.registry import driver_for
from testbed.sim.air import Air
from testbed.sim.iiod.emulator import Emulator
from testbed.sim.iiod.server import serve
from testbed.sim.radio import SimulatedRadio
from tests.radio.helpers import as_complex, small_bench, tone

COUNT, CYCLES, AMPLITUDE = 4096, 1024, 512
RX_GAIN_DB = 30


def pytest_generate_tests(metafunc):
    cases = []
    for kind in ("simulated", "emulated"):
        marks = [pytest.mark.libiio] if kind == "emulated" else []
        for board, pair in (("pluto-2r2t", "su"), ("pluto-2r2t", "us"), ("fmcomms5", "su")):
            bench = override(small_bench(board, impairments="typical"), radios=kind)
            name = f"{kind}-{bench.radio(pair[0]).board}"
            cases.append(pytest.param((bench, *pair), id=name, marks=marks))
    if file := metafunc.config.getoption("--bench"):
        bench = override(load_bench(file), radios="hardware")
        for cell in bench.cells:
            pairs = [(cell.station, cell.users[0]), *((user, cell.station) for user in cell.users)]
            for a, b in pairs:
                reached = pytest.mark.skipif(bool(a.endpoint or b.endpoint), reason="behind a node")
                marks = [pytest.mark.libiio, reached]
                cases.append(
                    pytest.param((bench, a.name, b.name), id=f"hardware-{a.name}", marks=marks)
                )
    metafunc.parametrize("case", cases, indirect=True)


@dataclass
class Case:
    """The radio under test, and a peer in the same cell."""

    bench: object
    radio: object
    peer: object
    specs: dict

    def tune(self, radio):
        plan = self.bench.plan
        radio.configure(plan.carrier_hz, plan.sample_rate_hz, plan.bandwidth_hz)
        radio.set_rx_gain([RX_GAIN_DB] * radio.info.channels)
        return radio

    def send(self, radio, port=0, lower_db=0):
        """A tone one symbol rate above the LO, on one port."""
        spec = self.specs[radio]
        full_dbm = spec.profile.tx_full_scale_dbm(self.bench.rf.carrier_hz)
        power_dbm = min(-30, self.bench.ceiling_dbm(spec)) - lower_db
        gain_db = math.floor(power_dbm - full_dbm - 20 * math.log10(AMPLITUDE / 2048))
        words = tone(spec.channels, self.bench.rf.oversampling * CYCLES, CYCLES, AMPLITUDE)
        words[np.arange(spec.channels) != port] = 0
        radio.transmit(words, [gain_db] * spec.channels)
        return gain_db

    def heard_db(self, radio):
        """Per channel, the strongest line within two crystals' reach of the tone."""
        plan = self.bench.plan
        spectrum = np.abs(np.fft.fft(as_complex(radio.capture(COUNT)) * np.hanning(COUNT))) ** 2
        away_hz = np.fft.fftfreq(COUNT, 1 / plan.sample_rate_hz) - plan.symbol_rate_hz
        return 10 * np.log10(spectrum[:, np.abs(away_hz) < 60e-6 * plan.carrier_hz].max(axis=1))


@pytest.fixture
def case(request):
    bench, *names = request.param
    specs = [bench.radio(name) for name in names]
    with ExitStack() as stack:
        if bench.radios == "simulated":
            air = Air(bench)
            radios = [SimulatedRadio(air, name) for name in names]
        else:
            uris = {spec.name: spec.uri for spec in specs}
            if bench.radios == "emulated":
                uris = stack.enter_context(serve(Emulator(bench)))
            radios = (
                driver_for(spec.profile).open_radio(
                    RadioConfig(
                        spec.name,
                        uris[spec.name],
                        spec.profile,
                        spec.channels,
                        spec.serial,
                        spec.filter,
                    )
                )
                for spec in specs
            )
        radios = [stack.enter_context(closing(radio)) for radio in radios]
        yield Case(bench, *radios, dict(zip(radios, specs, strict=True)))


def test_it_reports_what_it_is_and_holds(case):
    radio, spec, plan = case.tune(case.radio), case.specs[case.radio], case.bench.plan
    assert (radio.info.board, radio.info.channels) == (spec.board, spec.channels)
    held = radio.settings
    assert held.carrier_hz == pytest.approx(plan.carrier_hz, abs=5)
    assert held.sample_rate_hz == pytest.approx(plan.sample_rate_hz, abs=10)
    assert held.bandwidth_hz == pytest.approx(plan.bandwidth_hz, abs=1)
    assert held.tx_gain_db == (-89.75,) * spec.channels
    radio.set_rx_gain(np.arange(spec.channels, dtype=np.float32) + 20.2)
    assert radio.settings.rx_gain_db == tuple(range(20, 20 + spec.channels))
    radio.transmit(0 * tone(spec.channels), [-80.1] * spec.channels)
    assert radio.settings.tx_gain_db == (-80.25,) * spec.channels
    radio.mute()
    assert radio.settings.tx_gain_db == held.tx_gain_db


def test_a_capture_has_the_length_asked_for_and_is_new(case):
    radio = case.tune(case.radio)
    for count in (1, 1001, np.int64(4096), 1001):
        words = radio.capture(count)
        assert (words.shape, words.dtype) == ((radio.info.channels, count, 2), np.int16)
        assert -2048 <= words.min() <= words.max() <= 2047
    assert not np.array_equal(words, radio.capture(1001))


def test_every_port_sends_and_every_way_of_stopping_silences_it(case):
    radio, peer = case.tune(case.radio), case.tune(case.peer)
    idle_db = case.heard_db(peer).max()
    for port in range(radio.info.channels):
        case.send(radio, port)
        assert case.heard_db(peer).max() > idle_db + 15
    for stop in (radio.mute, lambda: case.tune(radio), radio.close):
        case.send(radio)
        stop()
        assert case.heard_db(peer).max() < idle_db + 6


def test_every_port_receives_and_the_very_next_capture_follows_the_gains(case):
    radio, peer = case.tune(case.radio), case.tune(case.peer)
    idle_db = case.heard_db(radio)
    gain_db = case.send(peer)
    first_db = case.heard_db(radio)
    assert peer.settings.tx_gain_db[0] == gain_db
    assert (first_db > idle_db + 15).all()
    case.send(peer, lower_db=6)
    assert case.heard_db(radio) == pytest.approx(first_db - 6, abs=2)
    radio.set_rx_gain([RX_GAIN_DB + 10] * radio.info.channels)
    assert case.heard_db(radio) == pytest.approx(first_db + 4, abs=2)


def test_bad_arguments_are_refused_and_change_nothing(case):
    radio, plan = case.tune(case.radio), case.bench.plan
    count, held = radio.info.channels, radio.settings
    carrier, rate, width = plan.carrier_hz, plan.sample_rate_hz, plan.bandwidth_hz
    words, quiet = tone(count), [-89] * count
    for complaint, call, *arguments in (
        ("a carrier", radio.configure, 7e9, rate, width),
        ("a carrier", radio.configure, math.nan, rate, width),
        ("not a number", radio.configure, "2.4e9", rate, width),
        ("a sample rate", radio.configure, carrier, 1e5, width),
        ("a sample rate", radio.configure, carrier, 1e8, width),
        ("a bandwidth", radio.configure, carrier, rate, 1e5),
        ("a bandwidth", radio.configure, carrier, rate, 6e7),
        ("a receive gain", radio.set_rx_gain, [80] * count),
        ("a receive gain", radio.set_rx_gain, [-20] * count),
        ("one for each", radio.set_rx_gain, [20] * (count + 1)),
        ("a transmit gain", radio.transmit, words, [1] * count),
        ("a transmit gain", radio.transmit, words, [-90] * count),
        ("one for each", radio.transmit, words, -89),
        ("integers", radio.transmit, words / 2048, quiet),
        ("shaped", radio.transmit, words[0], quiet),
        ("multiple of 4", radio.transmit, words[:, :1023], quiet),
        ("multiple of 4", radio.transmit, words[:, :0], quiet),
        ("wrap", radio.transmit, words * 3, quiet),
        ("does not fit", radio.transmit, np.zeros((count, 2**22 + 4, 2), np.int16), quiet),
        ("whole number", radio.capture, 0),
        ("whole number", radio.capture, 10.5),
        ("does not fit", radio.capture, 2**22 + 1),
    ):
        with pytest.raises(InputError, match=f'radio "{case.specs[radio].name}".*{complaint}'):
            call(*arguments)
        assert radio.settings == held


def test_it_works_only_between_configure_and_close(case):
    radio, count = case.radio, case.radio.info.channels
    calls = (
        lambda: radio.settings,
        lambda: radio.capture(4),
        lambda: radio.set_rx_gain([20] * count),
        lambda: radio.transmit(tone(count), [-89] * count),
    )
    for call in calls:
        with pytest.raises(RadioError, match="not tuned"):
            call()
    case.tune(radio).close()
    radio.close()
    radio.mute()
    for call in (*calls, lambda: case.tune(radio)):
        with pytest.raises(RadioError, match="closed"):
            call()
