"""What one capture holds: the scene through the receiver's paths, and its own noise."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from testbed.dsp.chain import SignalPlan
from testbed.model.arrays import Complex, Words, phasor, to_words
from testbed.sim.impairments import Impairments
from testbed.sim.outside import Outside
from testbed.sim.propagation import Path, tap_phases
from testbed.sim.randomness import stream, white_noise
from testbed.sim.scene import Scene
from testbed.sim.transceiver import Chip, Group, State, Transceiver

_AT_ONCE: tuple[float, ...] = (0.0,)  # the delays of a single tap


@dataclass(frozen=True)
class Reception:
    """All that decides one capture, so that it can be computed later."""

    radio: Transceiver
    state: State
    scenes: Mapping[Chip, Scene]  # by the tuning of each of its chips
    paths: Mapping[str, Path]  # by sender
    company: float  # how many radios are likely to capture the same stretch of time
    start_s: float
    count: int
    phase: float
    plan: SignalPlan  # at its centre, a path's taps add up to its narrowband gain
    faults: Impairments
    seed: int
    key: str


def render(r: Reception) -> Words:
    """Compute a capture's words, (channels, samples, 2)."""
    rng = stream(r.seed, "capture", r.key)
    front, gain_db = r.radio.front_end, r.state.rx_gain_db
    parts = []
    for group in r.radio.groups(r.state):
        chip = group.chip
        noise_mw = front.rx_noise_mw(chip.rx_lo_hz, gain_db, chip.sample_rate_hz)
        parts.append(white_noise(rng, noise_mw[group.channels], r.count))
        if r.scenes[chip].emissions:
            _add_scene(r, group, parts[-1])
    samples = np.concatenate(parts) if parts[1:] else parts[0]
    Outside(r.faults, r.plan, r.seed, r.radio.name, r.state.chips[0], r.start_s).add_to(
        samples, rng
    )
    response = front.rx_response(gain_db) * phasor(r.phase - r.state.rx_lo_phase[r.radio.chip_of])
    samples *= response[:, None].astype(np.complex64)
    return to_words(front.rx_distort(samples), r.radio.board.word_bits)


def _add_scene(r: Reception, group: Group, samples: Complex) -> None:
    """Mix the emissions bin by bin, and put their sum on the receiver's own clock and carrier."""
    scene, lo_hz = r.scenes[group.chip], group.chip.rx_lo_hz
    blocks, rate_hz = scene.blocks, scene.blocks.rate_hz
    scene, mixing = _mixing(r, group, len(samples))
    step = 1 / (1 + r.radio.front_end.crystal.error(r.start_s + r.count / rate_hz / 2))
    start = r.start_s * rate_hz - group.lag  # on the blocks' grid
    cycles = r.radio.lo_cycles(lo_hz, lo_hz, start / rate_hz, step / rate_hz, r.count)
    cycles += r.radio.phase_noise(math.floor(start), r.count, rate_hz, sending=False)
    carrier, end = phasor(-cycles), start + step * r.count
    for chunk in range(math.floor(start / blocks.span), math.ceil(end / blocks.span)):
        origin = chunk * blocks.span
        first = max(math.floor((start - origin) / blocks.hop), 0)
        last = min(math.ceil((end - origin) / blocks.hop), blocks.count)
        begin, stop = (math.ceil((origin + b * blocks.hop - start) / step) for b in (first, last))
        spectra = (mixing @ scene.spectra(chunk)[..., first:last]).transpose(1, 2, 0)
        offset = start + step * begin - (origin + first * blocks.hop)
        heard = blocks.to_samples(spectra, offset, step, min(stop, r.count) - begin)
        kept = slice(max(begin, 0), stop)
        samples[:, kept] += heard[:, max(-begin, 0) :] * carrier[kept]


def _mixing(r: Reception, group: Group, ports: int) -> tuple[Scene, Complex]:
    """The scene to render, and the gain from each of its rows to each port, (bins, ports, rows).

    Where few captures overlap in time, arrays cost less through the receiver's own paths first.
    """
    scene = r.scenes[group.chip]
    size, rate_hz = scene.blocks.size, scene.blocks.rate_hz
    rows = np.array([emission.ports.shape[1] for emission in scene.emissions])
    alone = rows.sum() > r.company * np.minimum(rows, ports).sum() and rows.max() > ports
    emissions = []
    columns: list[Complex] = []
    for emission in scene.emissions:
        if (path := r.paths.get(emission.radio.name)) is None:
            taps, delays_s = np.zeros((1, ports, emission.ports.shape[1]), np.complex64), _AT_ONCE
        else:
            turns = phasor(np.array(path.delays_s) * (r.plan.centre_hz - group.chip.rx_lo_hz))
            by_port = path.at(r.start_s)[group.channels, emission.channels] * turns
            taps = (by_port.transpose(2, 0, 1) @ emission.ports).astype(np.complex64)
            delays_s = path.delays_s
        if alone and taps.shape[2] > ports and emission.is_periodic:
            emission = emission.through(taps, delays_s)
            taps, delays_s = np.eye(ports, dtype=np.complex64)[None], _AT_ONCE
        gains = tap_phases(delays_s, size, rate_hz).T @ taps.reshape(len(taps), -1)
        emissions.append(emission)
        columns.append(gains.reshape(size, ports, -1))
    return scene.of(emissions) if alone else scene, np.concatenate(columns, axis=2)
