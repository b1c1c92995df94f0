"""Sounding within each cell. While a radio sends its pilots, no other cell listens."""

from dataclasses import replace

import numpy as np

from testbed.analysis.cfo import LinkOffset
from testbed.analysis.channel import Heard, Noise, Sounding, assemble, snr
from testbed.bench.topology import listeners, partners, senders
from testbed.bus import analysis_messages as s
from testbed.control.ranging import relieve
from testbed.control.rig import Rig
from testbed.control.strategies.asking import broken, check_size, examine, source
from testbed.control.sync import correct_offsets, pilot_not_found
from testbed.dsp.response import TERMS, Response
from testbed.errors import RadioError
from testbed.model.arrays import from_db
from testbed.model.topology import Direction

_NOISE_SYMBOLS = 32768
_UNRECORDED = 0  # in place of a step's number


def sound_own(rig: Rig, direction: Direction) -> Sounding:
    """Every cross-cell entry is NaN: nobody measured it."""
    bench = rig.bench
    heard = None
    while heard is None:
        noise = _noise(rig, direction)
        heard = _hear_all(rig, direction)
    correct_offsets(rig, [link for pilots in heard for link in pilots.offsets])
    sounding = assemble(bench, direction, noise, heard)
    unknown = np.isnan(sounding.uncertainty)[..., None]
    terms = np.where(unknown, np.nan, sounding.terms)
    return replace(sounding, terms=terms, unheard=(), pilot_steps=())


def hear_own(
    rig: Rig, sender: str, period: int, *, quantized: bool
) -> tuple[Heard, dict[str, s.Sounded]]:
    """The sender's pilots, at those of its own cell's receivers that found them."""
    level, pilots = rig.levels[sender], rig.pilots(sender, period, quantized=quantized)
    weights = rig.weights({sender: pilots}, quantized=quantized)
    sent = weights[sender]
    asked = {"source": source(rig, sender, sent), **vars(sent.converter)}
    fields = dict.fromkeys(partners(rig.bench, sender), asked)
    replies = examine(rig, weights, s.Sound, period, fields, s.Sounded)
    # The node fitted waveforms of unit power, and the attenuator may not hold what was asked.
    held_db = np.subtract(rig.nodes.settings[sender].tx_gain_db, sent.tx_gain_db)
    amplitude = pilots.precoders.diagonal().real * from_db(held_db / 2)
    responses, offsets = {}, []
    for name, reply in replies.items():
        if reply.clipped or (fit := reply.fit) is None:
            continue
        if not fit.steady:
            raise broken(sender, name)
        shape = (rig.levels[name].radio.channels, level.radio.channels, TERMS)
        check_size(name, (fit.terms.shape, fit.error.shape), (shape, shape[:2]))
        scale = 1 / (amplitude * (1 - weights[name].converter.beta))
        responses[name] = Response(
            fit.terms * scale[:, None], fit.error * scale, fit.signal, fit.noise, False, False
        )
        offsets.append(LinkOffset(sender, name, fit.offset, period * snr(responses[name])))
    return Heard(_UNRECORDED, responses, tuple(offsets)), replies


def _hear_all(rig: Rig, direction: Direction) -> list[Heard] | None:
    """None if a receiver clipped: its gain is now lower, and all has to be heard again."""
    experiment, everyone = rig.bench.experiment, []
    for radio in senders(rig.bench, direction):
        heard, replies = hear_own(
            rig, radio.name, experiment.pilot_symbols, quantized=experiment.sounding == "quantized"
        )
        if clipped := [name for name, reply in replies.items() if reply.clipped]:
            relieve(rig, clipped)
            return None
        if missing := [name for name in replies if name not in heard.responses]:
            raise pilot_not_found(radio.name, missing[0], rig.levels[radio.name].pilot_dbm)
        everyone.append(heard)
    return everyone


def _noise(rig: Rig, direction: Direction) -> Noise:
    period = min(rig.bench.experiment.symbols or _NOISE_SYMBOLS, _NOISE_SYMBOLS)
    fields: dict[str, dict[str, object]] = {r.name: {} for r in listeners(rig.bench, direction)}
    replies = examine(rig, rig.weights({}), s.Survey, period, fields, s.Surveyed)
    for name, reply in replies.items():
        check_size(name, len(reply.noise), rig.levels[name].radio.channels)
        if not all(reply.noise):
            raise RadioError(
                f'radio "{name}": antenna {np.argmin(reply.noise)} delivers constant samples, not '
                "even noise. Power-cycle the radio, and check it with `testbed doctor`."
            )
    bursts = tuple(name for name, reply in replies.items() if reply.burst)
    return Noise(_UNRECORDED, {name: np.array(r.noise) for name, r in replies.items()}, bursts)
