"""What one capture holds: every sender through its path, and the receiver's own noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from testbed.dsp.chain import SignalPlan
from testbed.dsp.resample import make_chirps, resample
from testbed.model.arrays import Complex, Real, Words, phasor, to_words
from testbed.sim.impairments import Impairments
from testbed.sim.outside import Outside
from testbed.sim.propagation import Path, tap_phases
from testbed.sim.randomness import complex_normal, stream
from testbed.sim.transceiver import Chip, State, Transceiver

_WANDER_KNOTS = 257
_INAUDIBLE = 1e-3  # a tone this far under a sample's noise power is left out
# Kept apart from the receivers' own, which they would push out.
_link_chirps = lru_cache(maxsize=16)(make_chirps)


@dataclass(frozen=True)
class Sender:
    """A transmitter's state during a capture, and its path to the receiver."""

    radio: Transceiver
    state: State
    path: Path


@dataclass(frozen=True)
class Reception:
    """All that decides one capture, so that it can be computed later."""

    radio: Transceiver
    state: State
    senders: tuple[Sender, ...]
    start_s: float
    count: int
    phase: float
    plan: SignalPlan  # at its centre, a path's taps add up to its narrowband gain
    faults: Impairments
    seed: int
    key: str


@dataclass(frozen=True, eq=False)
class _Group:
    """Channels of one board that are tuned alike and sampled together."""

    chip: Chip
    channels: slice
    lag: int


def render(r: Reception) -> Words:
    """Compute a capture's words, (channels, samples, 2)."""
    rng = stream(r.seed, "capture", r.key)
    front, gain_db = r.radio.front_end, r.state.rx_gain_db
    samples = complex_normal(rng, r.radio.channels, r.count)
    for group in _groups(r.radio, r.state):
        chip, rows = group.chip, group.channels
        noise_mw = front.rx_noise_mw(chip.rx_lo_hz, gain_db, chip.sample_rate_hz)[rows]
        samples[rows] *= np.sqrt(noise_mw, dtype=np.float32)[:, None]
        jitter = front.phase_noise(r.count, chip.sample_rate_hz, rng)
        for sender in r.senders:
            for source in _groups(sender.radio, sender.state):
                if source.chip.tx_lo_on:
                    link = _Link(r, group, sender, source)
                    for signal in link.signals(float(noise_mw.min()), jitter, rng):
                        samples[rows] += signal
    Outside(r.faults, r.plan, r.seed, r.radio.name, r.state.chips[0], r.start_s).add_to(
        samples, rng
    )
    response = front.rx_response(gain_db) * phasor(r.phase - r.state.rx_lo_phase[r.radio.chip_of])
    samples *= response[:, None].astype(np.complex64)
    return to_words(front.rx_distort(samples), r.radio.board.word_bits)


def _groups(radio: Transceiver, state: State) -> list[_Group]:
    if not state.skew and len(set(state.chips)) == 1:
        return [_Group(state.chips[0], slice(None), 0)]
    edges = np.searchsorted(radio.chip_of, range(radio.chip_of[-1] + 2))
    return [
        _Group(state.chips[chip], slice(first, end), state.skew * chip)
        for chip, (first, end) in enumerate(pairwise(edges))
    ]


class _Link:
    """One group of a sender's channels, as heard by one group of the receiver's."""

    def __init__(self, r: Reception, group: _Group, sender: Sender, source: _Group) -> None:
        self._r, self._rx, self._sender, self._source = r, group.chip, sender, source
        self._start_s = r.start_s - group.lag / group.chip.sample_rate_hz
        self._columns = source.channels
        self._taps = sender.path.at(r.start_s)[group.channels, self._columns]
        self._tx_crystal = sender.radio.front_end.crystal
        self._rx_crystal = r.radio.front_end.crystal
        self._middle_s = r.start_s + r.count / group.chip.sample_rate_hz / 2
        self._rate_hz = group.chip.sample_rate_hz * (1 + self._rx_crystal.error(self._middle_s))
        self._tx_scale = 1 + self._tx_crystal.error(self._middle_s)
        self._offset_hz = source.chip.tx_lo_hz * self._tx_scale
        self._offset_hz -= group.chip.rx_lo_hz * (1 + self._rx_crystal.error(self._middle_s))
        self._edge_hz = min(group.chip.sample_rate_hz, group.chip.rx_bandwidth_hz) / 2

    def signals(
        self, noise_mw: float, jitter: Real | float, rng: np.random.Generator
    ) -> Iterator[Complex]:
        """Yield the waveform and each tone, in √mW at the receiver's ports."""
        sender, chip = self._sender, self._source.chip
        if abs(self._offset_hz) > self._edge_hz + chip.sample_rate_hz / 2:
            return
        front, state = sender.radio.front_end, sender.state
        lo = phasor(state.tx_lo_phase[sender.radio.chip_of])
        response = front.tx_response(chip.tx_lo_hz, state.tx_gain_db) * lo
        tones = {0.0: front.tx_leakage(state.tx_gain_db) * lo}
        for tone in state.tones:
            ports = tones.setdefault(tone.frequency_hz, np.zeros_like(response))
            ports[tone.channel] += tone.amplitude * response[tone.channel]
        for frequency_hz, ports in tones.items():
            heard = self._taps @ self._tap_turns(frequency_hz) @ ports[self._columns]
            if self._passes(frequency_hz) and np.abs(heard).max() ** 2 > _INAUDIBLE * noise_mw:
                wave = phasor(self._cycles(frequency_hz) + jitter)
                yield heard[:, None].astype(np.complex64) * wave
        if state.spectrum is not None:
            jitter = jitter + front.phase_noise(self._r.count, self._rate_hz, rng)
            carrier = phasor(self._cycles(0.0) + jitter)
            yield self._waveform(state.spectrum[self._columns], response[self._columns], carrier)

    def _waveform(self, spectrum: Complex, response: Complex, carrier: Complex) -> Complex:
        length, rate_hz = spectrum.shape[1], self._source.chip.sample_rate_hz
        spectrum = spectrum * self._passes(np.fft.fftfreq(length) * rate_hz)
        taps = (self._taps * self._tap_turns(0.0) * response[:, None]).astype(np.complex64)
        delays = tap_phases(self._sender.path.delays_s, length, rate_hz)
        sent_s = self._start_s + self._tx_crystal.lead_s(self._start_s)
        start = (self._sender.state.start - self._source.lag + sent_s * rate_hz) % length
        grid = start, rate_hz * self._tx_scale / self._rate_hz, self._r.count, _link_chirps
        receivers, senders, count = taps.shape
        if senders * count < receivers:
            # Resampling costs the most, so do it on whichever side has fewer rows.
            delayed = (spectrum[:, None] * delays).reshape(-1, length)
            return taps.reshape(receivers, -1) @ (resample(delayed, *grid) * carrier)
        if count == 1:
            return resample(taps[..., 0] @ spectrum, *grid) * carrier
        return resample(((taps @ delays) * spectrum).sum(axis=1), *grid) * carrier

    def _tap_turns(self, frequency_hz: float) -> Complex:
        from_centre_hz = self._source.chip.tx_lo_hz * self._tx_scale - self._r.plan.centre_hz
        return phasor(-np.array(self._sender.path.delays_s) * (from_centre_hz + frequency_hz))

    def _passes(self, frequency_hz: Real | float) -> NDArray[np.bool_]:
        """The filters on both sides, as brick walls."""
        sent = np.abs(frequency_hz) <= self._source.chip.tx_bandwidth_hz / 2
        passes: NDArray[np.bool_] = sent & (np.abs(frequency_hz + self._offset_hz) < self._edge_hz)
        return passes

    def _cycles(self, frequency_hz: float) -> Real:
        """The phase of a tone at each of the receiver's samples."""
        tx_hz, rx_hz = self._source.chip.tx_lo_hz + frequency_hz, self._rx.rx_lo_hz
        now = self._middle_s
        phase = (tx_hz - rx_hz) * now
        phase += tx_hz * self._tx_crystal.lead_s(now) - rx_hz * self._rx_crystal.lead_s(now)
        drift = tx_hz * self._tx_crystal.slope(now) - rx_hz * self._rx_crystal.slope(now)
        time_s = np.arange(self._r.count) / self._rate_hz + (self._start_s - now)
        beat_hz = self._offset_hz + frequency_hz * self._tx_scale
        cycles: Real = phase % 1 + time_s * (beat_hz + drift / 2 * time_s)
        if self._r.faults.frequency_wander_hz:
            knots_s = np.linspace(time_s[0], time_s[-1], _WANDER_KNOTS)
            sender, receiver = self._sender.radio.wander, self._r.radio.wander
            walked = sender.cycles(now + knots_s) - receiver.cycles(now + knots_s)
            cycles += np.interp(time_s, knots_s, walked)
        return cycles
