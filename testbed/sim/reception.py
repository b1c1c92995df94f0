"""Rendering one capture: the scene through the receiver's paths, plus the receiver's noise."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from testbed.model.arrays import Complex, Words, phasor, to_words
from testbed.sim.outside import OutsideSignals
from testbed.sim.propagation import Path, tap_phases
from testbed.sim.randomness import stream, white_noise
from testbed.sim.scene import Scene
from testbed.sim.transceiver import BoardState, ChannelGroup, Chip, Transceiver

_NO_DELAY: tuple[float, ...] = (0.0,)  # the delays of a single tap


@dataclass(frozen=True)
class PendingCapture:
    """All that decides one capture, so that it can be computed later."""

    radio: Transceiver
    state: BoardState
    scenes: Mapping[Chip, Scene]  # by the tuning of each of the radio's chips
    paths: Mapping[str, Path]  # by sender
    concurrent_receivers: float  # how many radios are likely to capture the same stretch of time
    start_s: float
    count: int
    phase: float  # in cycles
    centre_hz: float  # the frequency at which a path's taps add up to its narrowband gain
    outside: OutsideSignals
    noise_key: tuple[int, str, str]  # the seed and the names of the noise's random stream


def render(capture: PendingCapture) -> Words:
    """Compute a capture's words, (channels, samples, 2)."""
    radio, state, rng = capture.radio, capture.state, stream(*capture.noise_key)
    front, gain_db = radio.front_end, state.rx_gain_db
    parts = []
    for group in radio.groups(state):
        chip = group.chip
        noise_mw = front.rx_noise_mw(chip.rx_lo_hz, gain_db, chip.sample_rate_hz)
        parts.append(white_noise(rng, noise_mw[group.channels], capture.count))
        if capture.scenes[chip].emissions:
            _add_scene(capture, group, parts[-1])
    samples = np.concatenate(parts) if len(parts) > 1 else parts[0]
    capture.outside.add_to(samples, rng)
    response = front.rx_response(gain_db) * phasor(capture.phase - state.rx_lo_phase[radio.chip_of])
    samples *= response[:, None].astype(np.complex64)
    return to_words(front.rx_distort(samples), radio.board.word_bits)


def _add_scene(capture: PendingCapture, group: ChannelGroup, samples: Complex) -> None:
    """Mix the emissions bin by bin, and put their sum on the receiver's own clock and carrier."""
    radio, count, lo_hz = capture.radio, capture.count, group.chip.rx_lo_hz
    scene, mixing = _mixing(capture, group, len(samples))
    blocks, rate_hz = scene.blocks, scene.blocks.rate_hz
    step = 1 / (1 + radio.front_end.crystal.error(capture.start_s + count / rate_hz / 2))
    start = capture.start_s * rate_hz - group.lag  # on the blocks' grid
    cycles = radio.lo_cycles(lo_hz, lo_hz, start / rate_hz, step / rate_hz, count)
    cycles += radio.phase_noise(math.floor(start), count, rate_hz, sending=False)
    carrier, end = phasor(-cycles), start + step * count
    for chunk in range(math.floor(start / blocks.span), math.ceil(end / blocks.span)):
        origin = chunk * blocks.span
        first = max(math.floor((start - origin) / blocks.hop), 0)
        last = min(math.ceil((end - origin) / blocks.hop), blocks.count)
        begin, stop = (math.ceil((origin + b * blocks.hop - start) / step) for b in (first, last))
        spectra = (mixing @ scene.spectra(chunk)[..., first:last]).transpose(1, 2, 0)
        offset = start + step * begin - (origin + first * blocks.hop)
        heard = blocks.to_samples(spectra, offset, step, min(stop, count) - begin)
        kept = slice(max(begin, 0), stop)
        samples[:, kept] += heard[:, max(-begin, 0) :] * carrier[kept]


def _mixing(capture: PendingCapture, group: ChannelGroup, ports: int) -> tuple[Scene, Complex]:
    """Return the scene to render, and the gain from its rows to the ports, (bins, ports, rows).

    Receivers normally share one scene. If few capture at the same time, it is cheaper to put each
    large array through this receiver's paths first, which leaves fewer rows to render.
    """
    scene = capture.scenes[group.chip]
    size, rate_hz = scene.blocks.size, scene.blocks.rate_hz
    rows = np.array([emission.ports.shape[1] for emission in scene.emissions])
    rows_if_unshared = capture.concurrent_receivers * np.minimum(rows, ports).sum()
    paths_first = rows.sum() > rows_if_unshared and rows.max() > ports
    emissions = []
    columns: list[Complex] = []
    for emission in scene.emissions:
        if (path := capture.paths.get(emission.radio.name)) is None:
            taps, delays_s = np.zeros((1, ports, emission.ports.shape[1]), np.complex64), _NO_DELAY
        else:
            turns = phasor(np.array(path.delays_s) * (capture.centre_hz - group.chip.rx_lo_hz))
            by_port = path.at(capture.start_s)[group.channels, emission.channels] * turns
            taps = (by_port.transpose(2, 0, 1) @ emission.ports).astype(np.complex64)
            delays_s = path.delays_s
        if paths_first and taps.shape[2] > ports and emission.is_periodic:
            emission = emission.through(taps, delays_s)
            taps, delays_s = np.eye(ports, dtype=np.complex64)[None], _NO_DELAY
        gains = tap_phases(delays_s, size, rate_hz).T @ taps.reshape(len(taps), -1)
        emissions.append(emission)
        columns.append(gains.reshape(size, ports, -1))
    return scene.of(emissions) if paths_first else scene, np.concatenate(columns, axis=2)
