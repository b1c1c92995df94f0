import math

import numpy as np
import pytest
from scipy.integrate import quad

from testbed.dsp import converters as design
from testbed.dsp.converters import Converter, converters_for
from testbed.errors import InputError

# Bits: β for a Gaussian input, as tabulated since J. Max, "Quantizing for minimum distortion".
TABLE = {
    "truncate": {
        1: 0.36338,
        2: 0.11885,
        3: 0.03744,
        4: 0.011543,
        5: 0.0034952,
        6: 0.00104,
        8: 8.769e-5,
    },
    "lloyd-max": {1: 0.36338, 2: 0.11748, 3: 0.034548, 4: 0.009501, 5: 0.0025047},
}
ROWS = [(name, bits, beta) for name, row in TABLE.items() for bits, beta in row.items()]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / math.sqrt(2)


def power(samples):
    return np.mean(abs(samples) ** 2, axis=-1, dtype=float)


@pytest.mark.parametrize(("quantizer", "bits", "beta"), ROWS)
def test_measured_distortion_matches_the_table(quantizer, bits, beta):
    converter = Converter(bits, quantizer)
    assert converter.beta == pytest.approx(beta, rel=1e-4)
    samples = noise(2, 2**17) * [[1e-9], [3e4]]
    output = converter.convert(samples)
    assert (output.dtype, output.shape) == (np.complex64, samples.shape)
    # At many bits, much of the error is in a few saturated samples.
    tolerance = 0.015 if bits <= 4 else 0.03 if bits == 5 else 0.08
    distortion = power(output - (1 - beta) * samples) / power(samples)
    np.testing.assert_allclose(distortion, beta * (1 - beta), rtol=tolerance)
    gain = np.mean(output * samples.conj(), axis=1) / power(samples)
    np.testing.assert_allclose(gain, 1 - beta, atol=0.004)
    assert 0.9 * 2**bits < len(np.unique(output[0].real)) <= 2**bits


def test_the_steps_and_the_high_resolution_limit():
    steps = [np.diff(design.uniform(bits).levels)[0] for bits in (1, 2, 3, 4, 5, 6, 8)]
    expected = [1.5958, 0.99569, 0.58602, 0.33520, 0.18814, 0.10406, 0.030762]
    np.testing.assert_allclose(steps, expected, rtol=5e-5)
    ratios = [Converter(b, "lloyd-max").beta * 4**b / (math.pi * 3**0.5 / 2) for b in range(1, 13)]
    assert np.all(np.diff(ratios) > 0)
    assert 0.999 < ratios[-1] < 1


@pytest.mark.parametrize("bits", range(1, 13))
def test_truncation_is_the_saturating_mid_rise_quantiser(bits):
    samples = noise(1, 40_000)
    samples[0, :2] = 50, -50j
    step = np.diff(design.uniform(bits).levels)[0] * math.sqrt(power(samples)[0] / 2)
    codes = np.clip(np.floor(samples.real / step), -(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
    wrong = abs(Converter(bits).convert(samples).real / step - (codes + 0.5))
    assert wrong.max() < 1.001
    assert np.mean(wrong > 0.001) < 0.002


@pytest.mark.parametrize("quantizer", TABLE)
@pytest.mark.parametrize("bits", [1, 3])
def test_weak_integer_samples_get_no_dc_bias(quantizer, bits):
    counts = np.random.default_rng(0).normal(0, 2, (1, 2**16, 2)).round().astype(np.int16)
    counts = np.concatenate([counts, -counts], axis=1)
    output = Converter(bits, quantizer).convert(counts)
    assert abs(output.mean()) < 0.005 * math.sqrt(power(output)[0])
    np.testing.assert_allclose(
        output, Converter(bits, quantizer).convert(counts @ [1, 1j]), rtol=1e-5
    )


def test_silence_emptiness_and_unlimited_resolution():
    samples = (noise(100, 2) * [1, 0]).T
    kept = samples.copy()
    assert not Converter(1).convert(samples)[1].any()
    assert Converter(3).convert(samples[:, :0]).shape == (2, 0)
    np.testing.assert_array_equal(Converter().convert(samples), kept.astype(np.complex64))
    np.testing.assert_array_equal(samples, kept)
    assert Converter().beta == 0
    assert not Converter().distortion_covariance(np.eye(2)).any()


def test_one_bit_distortion_follows_the_arcsine_law():
    for rho in np.outer([0, 0.2, 0.7, 0.99, 0.999999, 1], np.exp([0j, 0.01j, 2j, -2.8j])).flat:
        covariance = np.array([[4, 6 * rho, 0], [6 * np.conj(rho), 9, 0], [0, 0, 0]])
        law = np.arcsin(rho.real) + 1j * np.arcsin(rho.imag) - rho
        found = Converter(1).distortion_covariance(covariance)
        assert found[0, 1] == pytest.approx(6 * (2 / math.pi) ** 2 * law, abs=1e-4)
        assert found[1, 0] == found[0, 1].conj()
        assert not found[2].any()


@pytest.mark.parametrize(
    "converter", [Converter(2), Converter(3, "lloyd-max"), Converter(5)], ids=str
)
@pytest.mark.parametrize("rho", [0.5, 0.95, 0.9999])
def test_distortion_covariance_is_prices_integral(converter, rho):
    staircase = {"truncate": design.uniform, "lloyd-max": design.lloyd_max}[converter.quantizer](
        converter.bits
    )
    jumps, edge = np.diff(staircase.levels), staircase.thresholds

    def slope(angle):
        exponent = edge**2 + edge[:, None] ** 2 - 2 * math.sin(angle) * np.outer(edge, edge)
        return jumps @ np.exp(-exponent / (2 * math.cos(angle) ** 2)) @ jumps / (2 * math.pi)

    expected = quad(slope, 0, math.asin(rho))[0] - (1 - converter.beta) ** 2 * rho
    found = converter.distortion_covariance([[1, rho], [rho, 1]])[0, 1]
    assert found == pytest.approx(expected, abs=2e-4 * converter.beta)


@pytest.mark.parametrize(
    "converter", [Converter(2), Converter(4), Converter(3, "lloyd-max")], ids=str
)
def test_distortion_covariance_matches_monte_carlo(converter):
    mixing = np.array([[1, 0], [2j, 0], [0.5 * np.exp(0.05j), 0.02], [1, 1j]])
    samples = mixing @ noise(2, 2**18)
    error = converter.convert(samples) - (1 - converter.beta) * samples
    scale = converter.beta * np.outer(*[np.linalg.norm(mixing, axis=1)] * 2)
    found = converter.distortion_covariance(mixing @ mixing.conj().T) / scale
    np.testing.assert_allclose(found, error @ error.conj().T / 2**18 / scale, atol=0.02)
    assert abs(found[0, 1]) == pytest.approx(1 - converter.beta)


def test_depths_in_their_usual_spellings():
    for unlimited in (None, math.inf, "inf"):
        assert converters_for(unlimited, "truncate", 2) == (Converter(), Converter())
    found = converters_for([np.int64(2), 3.0, "4", "inf"], "lloyd-max", 4)
    assert [converter.bits for converter in found] == [2, 3, 4, None]


@pytest.mark.parametrize("bits", [0, 13, -1, 2.5, True, "three", math.nan, -math.inf, [[3], 3]])
def test_bad_depths_are_refused(bits):
    with pytest.raises(InputError, match="1 to 12"):
        converters_for(bits, "truncate", 2)


@pytest.mark.parametrize(
    "samples", [np.ones(4, complex), np.ones((2, 4, 2)), [[1j, math.nan]], [[1e-35j]]]
)
def test_bad_samples_are_refused(samples):
    with pytest.raises(InputError, match="samples"):
        Converter(3).convert(samples)
