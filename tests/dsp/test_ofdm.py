"""The modem, and wideband SINR, on channels and noise made here."""

import numpy as np
import pytest
from scipy import special

from testbed.dsp.arrival import MAX_CFO_BINS, find_arrival
from testbed.dsp.chain import MARGIN
from testbed.dsp.demodulation import equalise
from testbed.dsp.ofdm import BITS_PER_ELEMENT, Frame, bit_error_rate, to_bits, to_elements
from testbed.dsp.sinr import measure_sinr
from testbed.dsp.waveform import Waveforms
from testbed.model.band import SignalBand
from tests.dsp.test_receiver import arriving, noise

BAND, PERIOD = SignalBand(64), 16384
FREQUENCY = np.fft.fftfreq(PERIOD)
ECHOES = 1 + 0.4j * np.exp(-2j * np.pi * 2.3 * FREQUENCY) - 0.2 * np.exp(2j * np.pi * FREQUENCY)


def q(x):
    return special.erfc(x / np.sqrt(2)) / 2


@pytest.mark.parametrize("modulation", BITS_PER_ELEMENT)
def test_the_constellation_is_gray_mapped_at_unit_power(modulation):
    width = BITS_PER_ELEMENT[modulation]
    bits = np.unpackbits(np.arange(2**width, dtype=np.uint8)[:, None], axis=1)[:, -width:]
    elements = to_elements(bits.ravel(), modulation)
    distance = np.abs(elements - elements[:, None])
    neighbours = np.isclose(distance, distance[distance > 0].min())
    assert np.mean(np.abs(elements) ** 2) == pytest.approx(1)
    assert ((bits != bits[:, None]).sum(axis=2)[neighbours] == 1).all()
    assert np.array_equal(to_bits(elements, modulation), bits.ravel())


@pytest.mark.parametrize("sinr", [0.5, 10, 300])
def test_the_error_rates_are_the_textbooks(sinr):
    x, y = np.sqrt(sinr / 5), np.sqrt(sinr / 21)
    assert bit_error_rate("qpsk", sinr) == pytest.approx(q(np.sqrt(sinr)), rel=1e-9, abs=0)
    assert bit_error_rate("16qam", sinr) == pytest.approx((3 * q(x) + 2 * q(3 * x) - q(5 * x)) / 4)
    tails = 7 * q(y) + 6 * q(3 * y) - q(5 * y) + q(9 * y) - q(13 * y)
    assert bit_error_rate("64qam", sinr) == pytest.approx(tails / 12)


@pytest.mark.parametrize("modulation", BITS_PER_ELEMENT)
def test_a_receiver_decodes_a_payload_that_it_was_never_given(modulation):
    rng = np.random.default_rng(0)
    sender, receiver = (Frame(modulation, PERIOD, BAND.occupancy, seed=3) for _ in range(2))
    payload = rng.integers(0, 2, sender.capacity, np.uint8)
    stream = arriving(np.fft.fft(sender.modulate(payload)) * ECHOES, 4321.6, 7.4 / PERIOD, 30)
    stream *= np.exp(0.5j * np.sin(np.linspace(0, 5, len(stream))))
    stream = (stream + 0.01 * noise(rng, len(stream))).astype(np.complex64)

    training = np.fft.fft(receiver.training)[None]
    found = equalise(receiver, find_arrival(stream[None], training, 0, 30, MAX_CFO_BINS), BAND)
    assert found.clear.all()
    assert np.array_equal(receiver.decode(found.grid[~receiver.is_pilot]), payload)


@pytest.mark.parametrize("snr_db", [0, 20])
@pytest.mark.parametrize("gaps", [False, True])
def test_wideband_sinr_is_the_harmonic_mean_and_its_interval_covers(snr_db, gaps):
    rng, known = np.random.default_rng(1), Waveforms((9,), PERIOD, BAND.occupancy).spectra()
    clean = arriving(known[0] * ECHOES, 1234.4) * 10 ** (snr_db / 20)
    gain = np.abs(ECHOES) ** 2 * 10 ** (snr_db / 10) / BAND.occupancy
    true = np.array([gain[abs(FREQUENCY - f) < 1 / 128].mean() for f in BAND.frequencies])
    true_db = -10 * np.log10(np.mean(1 / true))
    clear = (np.arange(PERIOD + MARGIN) % 3000 > 900) | (not gaps)
    found = []
    for _ in range(60):
        stream = (clean + noise(rng, len(clean))).astype(np.complex64)
        found.append(
            measure_sinr(find_arrival(stream[None], known, 0, 0, 2, clear), known[0], BAND)
        )
    assert np.mean([each.value_db for each in found]) == pytest.approx(true_db, abs=0.03)
    assert np.mean([low < true_db < high for low, high in (f.interval_db for f in found)]) > 0.85
    by_subcarrier_db = np.mean([each.subcarrier_db for each in found], axis=0)
    assert by_subcarrier_db == pytest.approx(10 * np.log10(true), abs=0.5)
