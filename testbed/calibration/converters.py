"""β of each station's converters on the signals that the bench really carries."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special

from testbed.analysis.estimators import KnownSignal, PilotEstimator, PilotSource
from testbed.analysis.retakes import observe
from testbed.calibration.links import CalibrationLink, best_link, borrowed_gains, probe
from testbed.calibration.procedure import Finding, ProcedurePlan, rms_check
from testbed.control.rig import Rig
from testbed.dsp.chain import receive_streams
from testbed.dsp.converters import Converter
from testbed.model.arrays import Complex, mean_power
from testbed.model.calibration import ConverterValues, DacBeta, beta_error_percent
from testbed.records.steps import NodeCapture

_Estimate = tuple[float, float]  # a value and its standard error
_DEPTHS = range(1, 7)
_BLOCKS = 32


def measure_converters(rig: Rig, plan: ProcedurePlan) -> Iterator[Finding]:
    """Measure β of each station's ADC and DAC, and check both on other waveforms."""
    for name, converter in plan.converters.items():
        if converter.bits is None:
            continue
        rig.say(f'Measuring the converters of "{name}"')
        with borrowed_gains(rig):
            up, down = best_link(rig, name, sending=False), best_link(rig, name, sending=True)
            for link in (up, down):
                rig.gains.set_pilot(link.sender, link.loudest_dbm)
                rig.gains.set_rx_gain(link.receiver, link.rx_gain_db_for(link.loudest_dbm))
            step, _ = probe(rig, "converters", up.sender, [name], plan.symbols)
            samples = _clear_streams(step.captures[name].streams, step.captures[name])
            bits = sorted({*_DEPTHS, converter.bits})
            depths = [replace(converter, bits=each) for each in bits]
            adcs = {depth: _beta(samples, depth.convert(samples), depth) for depth in depths}
            adc, adc_error = adcs[converter]
            dac, dac_error = _dac_beta(down, "converters", plan)
            rig.say(f'Checking the converters of "{name}"')
            adc_again = _nodes_adc_beta(up, plan)
            dac_again = _dac_beta(down, "converters-check", plan)[0]
        errors = {
            "the node's ADC": beta_error_percent(adc_again, adc),
            "DAC with another waveform": beta_error_percent(dac_again, dac),
        }
        yield Finding(
            name,
            f"{converter.bits} bits: ADC {adc:.4g} ± {adc_error:.1g}, DAC {dac:.4g} ± "
            f"{dac_error:.1g}, model {converter.beta:.4g}",
            tuple(rms_check(*each, plan["limit_percent"], "%") for each in errors.items()),
            ConverterValues(
                quantizer=converter.quantizer,
                bits=bits,
                model_beta=[depth.beta for depth in depths],
                adc_beta=[beta for beta, _ in adcs.values()],
                adc_uncertainty=[error for _, error in adcs.values()],
                dac=DacBeta(bits=converter.bits, beta=dac, uncertainty=dac_error),
                check={"adc_beta": adc_again, "dac_beta": dac_again},
            ),
        )


def _clear_streams(streams: Complex, capture: NodeCapture) -> Complex:
    """Return the symbols outside a capture's bursts, cut to fill `_BLOCKS` equal blocks."""
    clear = streams.compress(capture.clear, axis=1)
    return clear[:, : clear.shape[1] // _BLOCKS * _BLOCKS]


def _beta(samples: Complex, converted: Complex, converter: Converter) -> _Estimate:
    """Estimate β = E|Q(x) − x|² / E|x|², averaged over the antennas."""
    error = np.abs(converted - samples) ** 2 / mean_power(samples)[:, None]
    blocks = error.reshape(len(error), _BLOCKS, -1).mean(axis=(0, 2), dtype=float)
    # A capture that happens to lack overloads has a low β, and too little scatter to show it.
    expected = _beta_deviation(converter) / np.sqrt(samples.shape[1])
    return float(blocks.mean()), float(max(blocks.std(ddof=1) / np.sqrt(_BLOCKS), expected))


@cache
def _beta_deviation(converter: Converter) -> float:
    """Return the standard deviation of |Q(x) − x|² for one unit complex Gaussian sample."""
    parts = special.ndtri((np.arange(2**17) + 0.5) / 2**17).astype(np.float32)
    converted = converter.convert(parts.view(np.complex64)[None]).view(np.float32)
    return float(np.std((converted - parts) ** 2) / np.sqrt(2))


def _nodes_adc_beta(link: CalibrationLink, plan: ProcedurePlan) -> float:
    """Measure β of the node's own ADC, from its quantised streams and the words behind them."""
    name, purpose = link.receiver, "converters-check"
    adc = {name: plan.converters[name]}
    step, _ = probe(link.rig, purpose, link.sender, [name], plan.symbols, converters=adc)
    capture, unlimited = step.captures[name], replace(step.weights[name], converter=Converter())
    assert capture.words is not None
    samples = receive_streams(link.rig.setup.plan_of(name), unlimited, capture.words, step.period)
    before, after = (_clear_streams(each, capture) for each in (samples, capture.streams))
    return _beta(before, after, step.weights[name].converter)[0]


def _dac_beta(link: CalibrationLink, purpose: str, plan: ProcedurePlan) -> _Estimate:
    """Measure the DAC's β over the air, as distortion / (signal + distortion).

    The distortion is what a fit of the ideal waveform leaves of the capture, beyond the noise that
    a fit of the quantised waveform leaves.
    """
    name, dac = link.sender, {link.sender: plan.converters[link.sender]}
    step, links = probe(link.rig, purpose, name, [link.receiver], plan.symbols, converters=dac)
    sent, floor = step.weights[name], float(links.responses[link.receiver].noise[0])
    source = PilotSource(KnownSignal.of(link.rig.setup.plan, name, sent), step.period)
    ideal = PilotEstimator((source,), (name,))
    if (fit := observe(ideal, step.captures[link.receiver]).estimate.get(name)) is None:
        return np.nan, np.nan
    distortion = max(float(fit.noise[0]) - floor, 0.0)
    total = float(fit.signal[0]) + distortion
    by_sampling = _beta_deviation(sent.converter) / np.sqrt(step.period)
    by_noise = np.sqrt(2 * distortion * floor / step.period) / total
    return distortion / total, float(np.hypot(by_sampling, by_noise))
