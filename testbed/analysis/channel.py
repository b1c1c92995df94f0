"""From each receiver's noise floor and pilot fits to one direction's channel."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from testbed.analysis.cfo import LinkCfo
from testbed.analysis.estimators import PilotEstimator, PilotFit, Source
from testbed.bench.schema import Bench
from testbed.dsp.chain import Weights
from testbed.dsp.response import Response
from testbed.model.arrays import Real, from_db
from testbed.model.network import Direction, Noise, NoiseFloor, Sounding, link_name
from testbed.records.steps import Step


@dataclass(frozen=True, eq=False)
class LinkEstimates:
    """One sender's links to the listeners that found its pilots."""

    step: int
    responses: Mapping[str, Response]  # per √mW sent, at the input of the listener's b-bit ADC
    cfos: tuple[LinkCfo, ...]


def collect_noise(step: Step, floors: Mapping[str, NoiseFloor]) -> Noise:
    """Join the noise floors that one step found."""
    beside = {name: each.floor for name, each in step.captures.items() if each.floor is not None}
    return Noise(step.number, {name: floor.power for name, floor in floors.items()}, floors, beside)


def pilot_estimators(
    bench: Bench,
    sender: str,
    listeners: Iterable[str],
    noise: Noise | None,
    weights: Mapping[str, Weights],
) -> dict[str, PilotEstimator]:
    """Return each listener's estimator for a step in which only `sender` transmits.

    Given the `noise`, a link between cells is also found after its carrier has drifted.
    """
    sent, own = weights[sender], bench.partners(sender)
    source = Source.of(bench.plan, sender, sent)
    return {
        name: PilotEstimator(
            source,
            sent.converter,
            required=name in own,
            noise_power=noise.power[name] * (1 - weights[name].converter.beta) if noise else None,
        )
        for name in listeners
    }


def estimate_channel(
    step: Step, sender: str, full_scale_dbm: Real, fits: Mapping[str, PilotFit | None]
) -> LinkEstimates:
    """Scale a step's pilot fits to the power that was really sent, by the read-back gains."""
    precoders = step.weights[sender].precoders
    assert precoders is not None
    full_scale_mw = from_db(full_scale_dbm + np.array(step.settings[sender].tx_gain_db))
    sent_root_mw = precoders.diagonal().real * np.sqrt(full_scale_mw)
    responses, cfos = {}, []
    for name, fit in fits.items():
        if fit is not None:
            found, bussgang_gain = fit.response, 1 - step.weights[name].converter.beta
            scale = 1 / (sent_root_mw * bussgang_gain)
            terms, error = found.terms * scale[:, None], found.error * scale
            responses[name] = replace(found, terms=terms, error=error)
            cfos.append(LinkCfo(sender, name, fit.cfo, step.period * found.snr))
    return LinkEstimates(step.number, responses, tuple(cfos))


def assemble_sounding(
    bench: Bench,
    direction: Direction,
    noise: Noise,
    senders: Sequence[LinkEstimates],
    *,
    own_links_only: bool = False,
) -> Sounding:
    """Whiten every link by its receiver's noise. `senders` is in the bench's order."""
    topology, band = bench.topology, bench.plan.band
    terms = np.zeros((*topology.channel_shape, band.terms), complex)
    uncertainty = np.zeros(topology.channel_shape)
    unheard = []
    for s, (sender, links) in enumerate(zip(bench.transmitters(direction), senders, strict=True)):
        for r, listener in enumerate(bench.receivers(direction)):
            cell, user = (r, s) if direction == "uplink" else (s, r)
            link = np.s_[cell, : topology.antennas_per_cell[cell], user]
            if response := links.responses.get(listener):
                rms = np.sqrt(noise.power[listener])[:, None]
                terms[link] = (response.terms / rms[..., None]).reshape(-1, band.terms)
                uncertainty[link] = (response.error / rms).ravel()
            elif own_links_only:
                terms[link] = uncertainty[link] = np.nan
            else:
                uncertainty[link] = np.nan
                unheard.append(link_name(sender, listener))
    steps = tuple(links.step for links in senders)
    return Sounding(terms, uncertainty, noise, tuple(unheard), steps, own_links_only, band)
