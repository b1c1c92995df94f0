"""Signals that do not come from the bench: Wi-Fi, a plain bursty interferer, and spurs.

Each is a function of the seed and of time alone, so that all radios hear the same frames.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.dsp.chain import SignalPlan
from testbed.model.arrays import Complex, from_db, phasor
from testbed.sim.frontend import thermal_noise_mw
from testbed.sim.impairments import Impairments
from testbed.sim.randomness import complex_normal, stream
from testbed.sim.transceiver import Chip

_WIFI_CHANNELS_HZ = (2412e6, 2437e6, 2462e6, 5180e6, 5745e6)  # 1, 6, 11, 36 and 149
_WIFI_WIDTH_HZ = 20e6
_WIFI_EDGE_HZ, _WIFI_TAIL_S = 500e3, 40e-6  # a brick wall would ring far beyond each frame
_BEACON_INTERVAL_S = 102.4e-3
_BEACON_S = (1e-3, 2e-3)
_FRAME_S = (0.1e-3, 2e-3)
_TRAFFIC_SLOT_S = 10e-3  # each slot's frames are drawn from a random stream of its own
_INTERFERER_SLOT_S = 2e-3


@dataclass(frozen=True)
class _Burst:
    start_s: float
    length_s: float
    level_db: float  # over the thermal noise in the same bandwidth
    source: str  # frames of one source come from one direction


@dataclass(frozen=True)
class OutsideSignals:
    """The outside signals at one receiver during one capture."""

    faults: Impairments
    plan: SignalPlan
    seed: int
    radio: str
    chip: Chip
    start_s: float

    def add_to(self, samples: Complex, rng: np.random.Generator) -> None:
        """Add the outside signals to (ports, samples) in √mW."""
        faults, end_s = self.faults, self.start_s + samples.shape[1] / self.chip.sample_rate_hz
        if faults.interferer_db is not None:
            self._add_frames(samples, self._interferer(faults.interferer_db, end_s), rng)
        if faults.wifi_beacon_db is not None or faults.wifi_traffic_db is not None:
            for channel_hz in _WIFI_CHANNELS_HZ:
                self._add_wifi(samples, channel_hz, end_s, rng)
        if faults.spur_db is not None:
            self._add_spur(samples, faults.spur_db)

    def _add_frames(
        self,
        samples: Complex,
        frames: Iterator[_Burst],
        rng: np.random.Generator,
        off_hz: float | None = None,
    ) -> None:
        """Add frames that fill the band, or else the Wi-Fi channel `off_hz` under the LO."""
        rate_hz = self.chip.sample_rate_hz
        noise_mw = thermal_noise_mw(self.chip.rx_lo_hz, rate_hz)
        for frame in frames:
            first, last = (
                max(math.ceil((time_s - self.start_s) * rate_hz), 0)
                for time_s in (frame.start_s, frame.start_s + frame.length_s)
            )
            if count := samples[:, first:last].shape[1]:
                level = np.float32(np.sqrt(noise_mw * from_db(frame.level_db)))
                direction = self._direction(frame.source, len(samples))
                wave = complex_normal(rng, count)
                if off_hz is not None:
                    tail = math.ceil(_WIFI_TAIL_S * rate_hz)
                    wave = _in_channel(np.pad(wave, tail), off_hz, rate_hz)[max(tail - first, 0) :]
                    first = max(first - tail, 0)
                during = samples[:, first : first + len(wave)]
                during += level * direction * wave[: during.shape[1]]

    def _direction(self, source: str, ports: int) -> Complex:
        return phasor(stream(self.seed, source, self.radio).uniform(size=(ports, 1)))

    def _interferer(self, level_db: float, end_s: float) -> Iterator[_Burst]:
        for slot in _slots(self.start_s, end_s, _INTERFERER_SLOT_S):
            if stream(self.seed, "burst", slot).uniform() < self.faults.interferer_duty:
                yield _Burst(slot * _INTERFERER_SLOT_S, _INTERFERER_SLOT_S, level_db, "interferer")

    def _add_wifi(
        self, samples: Complex, channel_hz: float, end_s: float, rng: np.random.Generator
    ) -> None:
        off_hz, rate_hz = self.chip.rx_lo_hz - channel_hz, self.chip.sample_rate_hz
        if abs(off_hz) >= (_WIFI_WIDTH_HZ + rate_hz) / 2:
            return
        frames = self._wifi(f"wifi {channel_hz:.0f}", end_s)
        fills_band = abs(off_hz) <= (_WIFI_WIDTH_HZ - rate_hz) / 2
        self._add_frames(samples, frames, rng, None if fills_band else off_hz)

    def _wifi(self, network: str, end_s: float) -> Iterator[_Burst]:
        faults, earliest_s = self.faults, self.start_s - _FRAME_S[1]
        if faults.wifi_beacon_db is not None:
            rng = stream(self.seed, network)
            first_s, length_s = rng.uniform(0, _BEACON_INTERVAL_S), rng.uniform(*_BEACON_S)
            for slot in _slots(earliest_s - first_s, end_s - first_s, _BEACON_INTERVAL_S):
                start_s = first_s + slot * _BEACON_INTERVAL_S
                yield _Burst(start_s, length_s, faults.wifi_beacon_db, network)
        if faults.wifi_traffic_db is not None:
            # Poisson arrivals leave the air free for a share exp(-load) of the time.
            load = -math.log1p(-faults.wifi_traffic_duty)
            for slot in _slots(earliest_s, end_s, _TRAFFIC_SLOT_S):
                rng = stream(self.seed, network, slot)
                for _ in range(rng.poisson(load * _TRAFFIC_SLOT_S / np.mean(_FRAME_S))):
                    yield _Burst(
                        start_s=(slot + rng.uniform()) * _TRAFFIC_SLOT_S,
                        length_s=rng.uniform(*_FRAME_S),
                        level_db=faults.wifi_traffic_db - rng.uniform(0, faults.wifi_spread_db),
                        source=f"{network} client {rng.integers(4)}",
                    )

    def _add_spur(self, samples: Complex, level_db: float) -> None:
        """Add a tone within the bench's band, at a frequency that differs from radio to radio."""
        plan, chip = self.plan, self.chip
        place = stream(self.seed, "spur frequency", self.radio).uniform(-0.3, 0.3)
        beat_hz = plan.centre_hz + place * plan.symbol_rate_hz - chip.rx_lo_hz
        if abs(beat_hz) < min(chip.sample_rate_hz, chip.rx_bandwidth_hz) / 2:
            power_mw = thermal_noise_mw(chip.rx_lo_hz, plan.symbol_rate_hz) * from_db(level_db)
            wave = phasor(
                beat_hz * (self.start_s + np.arange(samples.shape[1]) / chip.sample_rate_hz)
            )
            samples += np.float32(np.sqrt(power_mw)) * self._direction("spur", len(samples)) * wave


def _in_channel(wave: Complex, off_hz: float, rate_hz: float) -> Complex:
    size = fft.next_fast_len(len(wave))
    inside_hz = _WIFI_WIDTH_HZ / 2 - abs(off_hz + fft.fftfreq(size, 1 / rate_hz))
    edge = np.sin(np.pi / 2 * np.clip(inside_hz / _WIFI_EDGE_HZ, 0, 1).astype(np.float32)) ** 2
    return np.asarray(fft.ifft(fft.fft(wave, size) * edge))


def _slots(start_s: float, end_s: float, slot_s: float) -> range:
    return range(math.floor(start_s / slot_s), math.floor(end_s / slot_s) + 1)
