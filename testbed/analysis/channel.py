"""The channel from recorded steps. Pure, so that a live run and a replay share it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from testbed.analysis.cfo import LinkOffset
from testbed.bench.schema import Bench
from testbed.bench.topology import link_name, listeners, partners, senders
from testbed.dsp.arrival import MAX_CFO_BINS, find_arrival
from testbed.dsp.chain import antenna_symbols, residual_cfo
from testbed.dsp.disturbance import has_common_source, steady_noise
from testbed.dsp.response import TERMS, Pilots, Response, basis
from testbed.dsp.waveform import OCCUPANCY
from testbed.model.arrays import Complex, Real, from_db, mean_power
from testbed.model.topology import Direction
from testbed.records.steps import Step

_CROSS_CELL_REACH = 2
# A capture this many standard errors over the noise holds a signal, so the search goes wide.
_OCCUPIED = 6.0
_SUBCARRIERS = np.linspace(-OCCUPANCY / 2, OCCUPANCY / 2, 17)


@dataclass(frozen=True, eq=False)
class Heard:
    """One sender's pilots, at the listeners that found them."""

    step: int
    responses: Mapping[str, Response]  # per √mW sent, as at the input of the b-bit ADC
    offsets: tuple[LinkOffset, ...]


@dataclass(frozen=True, eq=False)
class Noise:
    step: int
    power: Mapping[str, Real]  # per antenna, as a share of full scale
    bursts: tuple[str, ...]  # the listeners that heard someone else
    steady: tuple[str, ...] = ()  # and those whose noise is largely someone else's signal


@dataclass(frozen=True, eq=False)
class Sounding:
    """One direction's channel, whitened by the measured noise, so |h|² is SNR per mW.

    The downlink's entries are the gains from a station's antennas to a user. The paper's user
    hears hᴴw, so a station sends the conjugate of the paper's precoder.
    """

    terms: Complex  # (cells, antennas, all users, TERMS): see dsp/response.py
    uncertainty: Real  # (cells, antennas, all users): the standard error of H
    noise: Noise
    unheard: tuple[str, ...]  # links too weak to find; they count as zero
    pilot_steps: tuple[int, ...]

    @property
    def H(self) -> Complex:
        return np.ascontiguousarray(self.terms[..., 0])

    @property
    def response(self) -> Complex:
        """H with a last axis over `subcarriers_hz`."""
        return self.terms @ basis(_SUBCARRIERS)


def subcarriers_hz(bench: Bench) -> Real:
    """Relative to the middle of the signal."""
    return _SUBCARRIERS * bench.rf.symbol_rate_hz


def estimate_noise(step: Step) -> Noise:
    found = {name: steady_noise(capture.streams) for name, capture in step.captures.items()}
    bursts = tuple(name for name, (_, loud) in found.items() if loud)
    steady = tuple(
        name
        for name, capture in step.captures.items()
        if name not in bursts and has_common_source(capture.streams)
    )
    return Noise(step.number, {name: power for name, (power, _) in found.items()}, bursts, steady)


def hear(
    bench: Bench, step: Step, sender: str, full_scale_dbm: Real, noise: Noise | None = None
) -> Heard:
    """Fits the pilots of a step in which only `sender` transmits.

    Given the `noise`, a cross-cell link is also found after its carrier has drifted.
    """
    sent = step.weights[sender]
    pilots = Pilots(antenna_symbols(sent))
    residue = residual_cfo(bench.plan, sent.offset_ppm, step.period)
    amplitude = from_db(-(full_scale_dbm + np.array(step.settings[sender].tx_gain_db)) / 2)
    own = partners(bench, sender)
    responses, offsets = {}, []
    for name, capture in step.captures.items():
        passed = 1 - step.weights[name].converter.beta
        occupied = noise is not None and (
            np.mean(mean_power(capture.streams) / noise.power[name]) / passed
            > 1 + _OCCUPIED / np.sqrt(step.period)
        )
        reach = MAX_CFO_BINS if name in own or occupied else _CROSS_CELL_REACH
        arrival = find_arrival(capture.streams, pilots.spectra, residue, sent.offset_ppm, reach)
        if arrival is None:
            continue
        fit = pilots.fit(arrival)
        scale = amplitude / passed
        responses[name] = Response(
            fit.terms * scale[:, None], fit.error * scale, fit.signal, fit.noise, fit.gap, fit.burst
        )
        offsets.append(LinkOffset(sender, name, arrival.cfo, step.period * snr(fit)))
    return Heard(step.number, responses, tuple(offsets))


def snr(response: Response) -> float:
    """A pilot's SNR per symbol, added over the antennas."""
    return float((response.signal / np.maximum(response.noise, 1e-30)).sum())


def assemble(bench: Bench, direction: Direction, noise: Noise, heard: Sequence[Heard]) -> Sounding:
    """`heard` has one entry per sender, in the bench's order."""
    cells, users, antennas = bench.shape
    terms = np.zeros((cells, antennas, cells * users, TERMS), complex)
    uncertainty = np.full(terms.shape[:3], np.nan)
    unheard = []
    for s, (sender, pilots) in enumerate(zip(senders(bench, direction), heard, strict=True)):
        for r, listener in enumerate(listeners(bench, direction)):
            response = pilots.responses.get(listener.name)
            if response is None:
                unheard.append(link_name(sender.name, listener.name))
                continue
            cell, user = (r, s) if direction == "uplink" else (s, r)
            rms = np.sqrt(noise.power[listener.name])[:, None]
            terms[cell, :, user] = (response.terms / rms[..., None]).reshape(antennas, TERMS)
            uncertainty[cell, :, user] = (response.error / rms).ravel()
    return Sounding(terms, uncertainty, noise, tuple(unheard), tuple(h.step for h in heard))
