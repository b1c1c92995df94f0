"""What all the transmitters send, worked out once for every receiver that is tuned alike."""

import math
import threading
from collections.abc import Mapping
from copy import copy
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from testbed.dsp.resample import resample
from testbed.model.arrays import Complex, Real, phasor
from testbed.sim.blocks import Blocks
from testbed.sim.propagation import tap_phases
from testbed.sim.transceiver import BoardState, ChannelGroup, Chip, Transceiver

_MOST_CHUNKS, _MOST_BYTES = 64, 2**30  # limits of the cache that receivers share


class Emission:
    """The signal that one group of a board's channels sends, in a receiver's baseband.

    It is held as rows of samples, and the matrix `ports` maps those rows onto the board's ports.
    """

    def __init__(
        self, radio: Transceiver, state: BoardState, group: ChannelGroup, receiver: Chip
    ) -> None:
        self.radio, self.channels = radio, group.channels
        self._state, self._group, self._receiver = state, group, receiver
        chip, front = group.chip, radio.front_end
        lo = phasor(state.tx_lo_phase[radio.chip_of])
        self._response = front.tx_response(chip.tx_lo_hz, state.tx_gain_db) * lo
        tones = {0.0: front.tx_leakage(state.tx_gain_db) * lo}
        for tone in state.tones:
            ports = tones.setdefault(tone.frequency_hz, np.zeros_like(self._response))
            ports[tone.channel] += tone.amplitude * self._response[tone.channel]
        self._tones = {
            frequency_hz: ports[self.channels, None].astype(np.complex64)
            for frequency_hz, ports in tones.items()
            if ports[self.channels].any() and self._passes(frequency_hz)
        }
        reach_hz = (receiver.sample_rate_hz + chip.sample_rate_hz) / 2
        self._loops = state.spectrum is not None and abs(self._offset_hz) < reach_hz
        # A lone tone, such as a muted radio's leakage, needs one row for all the ports.
        self.ports: Complex = np.eye(len(self._response[self.channels]), dtype=np.complex64)
        if not self._loops and len(self._tones) == 1:
            ((frequency_hz, self.ports),) = self._tones.items()
            self._tones = {frequency_hz: np.ones((1, 1), np.complex64)}
        self.is_in_band = chip.tx_lo_on and (self._loops or bool(self._tones))

    @property
    def is_periodic(self) -> bool:
        """Whether the emission is one looped waveform, with at most LO leakage beside it."""
        return self._loops and not any(self._tones)

    def through(self, taps: Complex, delays_s: tuple[float, ...]) -> "Emission":
        """Return a periodic emission as received through these taps, (taps, ports, rows)."""
        assert self._state.spectrum is not None
        spectrum, rate_hz = self._state.spectrum[self.channels], self._group.chip.sample_rate_hz
        taps = taps * phasor(-np.array(delays_s) * self._offset_hz)[:, None, None]
        by_tap = (taps * self._response[self.channels].astype(np.complex64)).reshape(
            -1, len(spectrum)
        )
        delayed = (by_tap @ spectrum).reshape(*taps.shape[:2], -1)
        delayed *= tap_phases(delays_s, spectrum.shape[1], rate_hz)[:, None]
        heard = copy(self)
        heard.ports = np.eye(taps.shape[1], dtype=np.complex64)
        heard._tones = {hz: taps.sum(axis=0) @ ports for hz, ports in self._tones.items()}
        heard._spectrum = self._filtered(delayed.sum(axis=0))
        heard._period = fft.ifft(heard._spectrum)
        return heard

    def spectra(self, blocks: Blocks, chunk: int) -> Complex:
        """Return the rows' spectra in one chunk, (rows, blocks, bins)."""
        rate_hz, crystal = blocks.rate_hz, self.radio.front_end.crystal
        start_s = (chunk * blocks.span - blocks.guard) / rate_hz
        count = blocks.span + 2 * blocks.guard
        # Samples are counted on the sender's clock, at the receiver's nominal rate.
        loop_s = (self._state.start - self._group.lag) / self._group.chip.sample_rate_hz
        position = (loop_s + start_s + crystal.lead_s(start_s)) * rate_hz
        first, step = math.floor(position), 1 / (1 + crystal.error(start_s))
        lag = (first - position) * step
        times = start_s + lag / rate_hz, step / rate_hz, count
        cycles = self.radio.lo_cycles(self._group.chip.tx_lo_hz, self._receiver.rx_lo_hz, *times)
        cycles += self.radio.phase_noise(first, count, rate_hz, sending=True)
        samples = self._samples(first, count)
        samples *= phasor(cycles)
        return blocks.to_spectra(samples, lag, step)

    def _samples(self, first: int, count: int) -> Complex:
        rate_hz, own_hz = self._receiver.sample_rate_hz, self._group.chip.sample_rate_hz
        if not self._loops:
            samples = np.zeros((self.ports.shape[1], count), np.complex64)
        elif own_hz == rate_hz:
            samples = self._period.take(np.arange(first, first + count) % self._period.shape[1], 1)
        else:
            spectrum, ratio = self._spectrum, own_hz / rate_hz
            samples = resample(spectrum, first * ratio % spectrum.shape[1], ratio, count)
        for frequency_hz, ports in self._tones.items():
            cycles = frequency_hz / rate_hz
            samples += ports * phasor(cycles * (first + np.arange(count))) if cycles else ports
        return samples

    @cached_property
    def _period(self) -> Complex:
        return np.asarray(fft.ifft(self._spectrum))

    @cached_property
    def _spectrum(self) -> Complex:
        assert self._state.spectrum is not None
        response = self._response[self.channels, None].astype(np.complex64)
        return self._filtered(self._state.spectrum[self.channels] * response)

    def _filtered(self, spectrum: Complex) -> Complex:
        spectrum *= self._passes(fft.fftfreq(spectrum.shape[1]) * self._group.chip.sample_rate_hz)
        return spectrum

    @property
    def _offset_hz(self) -> float:
        lo_hz = self._group.chip.tx_lo_hz * (1 + self.radio.front_end.crystal.mean)
        return lo_hz - self._receiver.rx_lo_hz

    def _passes(self, frequency_hz: Real | float) -> NDArray[np.bool_]:
        """Return which frequencies pass the sender's and the receiver's brick-wall filters."""
        edge_hz = min(self._receiver.sample_rate_hz, self._receiver.rx_bandwidth_hz) / 2
        sent = np.abs(frequency_hz) <= self._group.chip.tx_bandwidth_hz / 2
        return np.asarray(sent & (np.abs(frequency_hz + self._offset_hz) < edge_hz))


class Scene:
    """Every board's emissions in one state of the air, for receivers with this `tuning`."""

    def __init__(
        self, states: Mapping[Transceiver, BoardState], tuning: Chip, longest_echo_s: float
    ) -> None:
        self.blocks = Blocks(tuning.sample_rate_hz, longest_echo_s)
        self._states, self._tuning = states, tuning
        self._lock = threading.Lock()
        self._emissions: list[Emission] | None = None
        self._chunks: dict[int, _Chunk] = {}

    @property
    def emissions(self) -> list[Emission]:
        """The emissions within the receivers' band, in the order of their rows."""
        with self._lock:
            if self._emissions is None:
                every = (
                    Emission(radio, state, group, self._tuning)
                    for radio, state in self._states.items()
                    for group in radio.groups(state)
                )
                self._emissions = [emission for emission in every if emission.is_in_band]
            return self._emissions

    def of(self, emissions: list[Emission]) -> "Scene":
        """Return a scene of other emissions, on the same blocks."""
        other = Scene({}, self._tuning, self.blocks.longest_echo_s)
        other._emissions = emissions
        return other

    def spectra(self, chunk: int) -> Complex:
        """Return the spectra of every emission's rows in one chunk, (bins, rows, blocks)."""
        emissions = self.emissions
        with self._lock:
            if (found := self._chunks.get(chunk)) is None:
                found = self._chunks[chunk] = _Chunk(self.blocks, chunk, emissions)
                if len(self._chunks) > min(_MOST_CHUNKS, _MOST_BYTES / found.spectra.nbytes):
                    del self._chunks[next(iter(self._chunks))]
        return found.finished()


class _Chunk:
    """A chunk's spectra. The receivers that wait for it share the work."""

    def __init__(self, blocks: Blocks, index: int, emissions: list[Emission]) -> None:
        edges = np.cumsum([0, *(emission.ports.shape[1] for emission in emissions)])
        self.spectra = np.empty((blocks.size, edges[-1], blocks.count), np.complex64)
        self._blocks, self._index = blocks, index
        self._to_do = {
            emission: (slice(first, last), threading.Lock())
            for emission, first, last in zip(emissions, edges[:-1], edges[1:], strict=True)
        }

    def finished(self) -> Complex:
        """Return the spectra: compute those that no thread has begun, then wait for the rest."""
        for wait in (False, True):
            for emission, (rows, lock) in list(self._to_do.items()):
                if lock.acquire(wait):
                    try:
                        if emission in self._to_do:
                            spectra = emission.spectra(self._blocks, self._index)
                            self.spectra[:, rows] = spectra.transpose(2, 0, 1)
                            del self._to_do[emission]
                    finally:
                        lock.release()
        return self.spectra
