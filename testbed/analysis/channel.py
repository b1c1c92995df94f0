"""Building one direction's channel from each receiver's noise floor and pilot fits."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from testbed.analysis.cfo import LinkCfo
from testbed.analysis.estimators import KnownSignal, PilotEstimator, PilotSource, Responses
from testbed.analysis.retakes import observe_all
from testbed.bench.schema import Setup
from testbed.compat.shapes import outer_shape
from testbed.dsp.chain import Weights, receive
from testbed.dsp.converters import Converter
from testbed.dsp.response import Response
from testbed.model.arrays import Complex, Real, from_db
from testbed.model.network import ChannelState, Direction, Noise, NoiseFloor, link_name
from testbed.records.steps import Step


@dataclass(frozen=True, eq=False)
class LinkEstimates:
    """One sender's links to the receivers that found its pilots."""

    step: int
    responses: Mapping[str, Response]  # per √mW sent, at the input of the receiver's b-bit ADC
    cfos: tuple[LinkCfo, ...]
    time_s: float | None = None  # when the pilots were captured, in a live run


def collect_noise(step: Step, floors: Mapping[str, NoiseFloor]) -> Noise:
    """Join the noise floors that one step measured at its receivers."""
    power = {name: floor.power for name, floor in floors.items()}
    beside = {name: each.floor for name, each in step.captures.items() if each.floor is not None}
    return Noise(step.number, power, floors, out_of_band=beside)


def pilot_estimators(
    setup: Setup, receivers: Iterable[str], noise: Noise | None, weights: Mapping[str, Weights]
) -> dict[str, PilotEstimator]:
    """Return each receiver's estimator for a step in which each sending antenna has a waveform.

    If the `noise` is given, a link between cells is found even after its carrier has drifted.
    """
    senders = {
        name: PilotSource(
            KnownSignal.of(setup.plan, name, sent), sent.waveforms.period, sent.converter
        )
        for name, sent in weights.items()
        if sent.waveforms
    }
    return {
        name: PilotEstimator(
            tuple(senders.values()),
            tuple(own for own in setup.partners(name) if own in senders),
            noise.power[name] if noise else None,
            weights[name].converter,
        )
        for name in receivers
    }


def estimate_channel(
    step: Step,
    full_scale_dbm: Mapping[str, Real],
    fits: Mapping[str, Responses],
    time_s: float | None = None,
) -> dict[str, LinkEstimates]:
    """Return each sender's links per √mW, from a step's fits and the gains that were read back.

    Each fit is divided by the amplitude that was sent, and by the Bussgang gain 1 − β of the
    receiver's ADCs.
    """
    estimates = {}
    for sender in step.senders:
        full_scale_mw = from_db(full_scale_dbm[sender] + np.array(step.settings[sender].tx_gain_db))
        precoders = step.weights[sender].precoders
        assert precoders is not None
        sent_root_mw = precoders.diagonal().real * np.sqrt(full_scale_mw)
        responses, cfos = {}, []
        for name, by_sender in fits.items():
            if found := by_sender.get(sender):
                scale = 1 / (sent_root_mw * (1 - step.weights[name].converter.beta))
                coefficients, error = found.coefficients * scale[:, None], found.error * scale
                responses[name] = replace(found, coefficients=coefficients, error=error)
                cfos.append(LinkCfo(sender, name, found.cfo, step.period * found.snr))
        estimates[sender] = LinkEstimates(step.number, responses, tuple(cfos), time_s)
    return estimates


def fit_links(
    setup: Setup,
    step: Step,
    noise: Noise,
    full_scale_dbm: Mapping[str, Real],
    time_s: float | None = None,
) -> tuple[dict[str, LinkEstimates], bool]:
    """Fit the links in a step that was taken earlier, and say whether no capture had a fault."""
    estimators = pilot_estimators(setup, step.captures, noise, step.weights)
    observations = observe_all(estimators, step.captures)
    fits = {name: each.estimate for name, each in observations.items()}
    clean = not any(each.fault for each in observations.values())
    return estimate_channel(step, full_scale_dbm, fits, time_s), clean


def received_again(
    setup: Setup, step: Step, converters: Mapping[str, Converter], combiners: Mapping[str, Complex]
) -> Step:
    """Return an uplink step as its stations would have received it with these ADCs and combiners.

    A station without combiners gives one stream for each antenna, as it does for pilots.
    """
    weights, captures = dict(step.weights), dict(step.captures)
    for name, capture in step.captures.items():
        before, converter = weights[name], converters[name]
        combiner = outer_shape(combiners[name]) if name in combiners else None
        if combiner is None and before.combiners is None and before.converter == converter:
            continue
        assert capture.words is not None
        weights[name] = replace(before, converter=converter, combiners=combiner)
        received = receive(setup.plan_of(name), weights[name], capture.words, step.period)
        captures[name] = replace(capture, **vars(received))
    return replace(step, weights=weights, captures=captures)


def assemble_channel(
    setup: Setup,
    direction: Direction,
    noise: Noise,
    senders: Mapping[str, LinkEstimates],
    *,
    own_links_only: bool = False,
) -> ChannelState:
    """Join every sender's links into one channel, dividing each by its receiver's rms noise.

    A link that was not found is zero, or NaN if only each cell's own links were sounded.
    """
    topology, band = setup.topology, setup.plan.band
    coefficients = np.zeros((*topology.channel_shape, band.terms), complex)
    uncertainty = np.zeros(topology.channel_shape)
    undetected = []
    for s, sender in enumerate(setup.transmitters(direction)):
        for r, receiver in enumerate(setup.receivers(direction)):
            cell, user = (r, s) if direction == "uplink" else (s, r)
            link = np.s_[cell, : topology.antennas_per_cell[cell], user]
            if response := senders[sender].responses.get(receiver):
                rms = np.sqrt(noise.power[receiver])[:, None]
                whitened = response.coefficients / rms[..., None]
                coefficients[link] = whitened.reshape(-1, band.terms)
                uncertainty[link] = (response.error / rms).ravel()
            elif own_links_only:
                coefficients[link] = uncertainty[link] = np.nan
            else:
                uncertainty[link] = np.nan
                undetected.append(link_name(sender, receiver))
    steps = tuple(senders[name].step for name in setup.transmitters(direction))
    time_s = min(
        (each.time_s for each in senders.values() if each.time_s is not None), default=None
    )
    measured = coefficients, uncertainty, noise, tuple(undetected)
    return ChannelState(direction, *measured, steps, own_links_only, band, time_s)
