"""The air that all of a bench's simulated radios share.

Time is virtual: it moves as radios capture and, with `transfer_time`, by what transfers and the
host's work would take. So a seed gives the same run on any machine.
"""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from testbed.bench.schema import Bench
from testbed.bench.units import units
from testbed.model.arrays import Words
from testbed.radio.protocol import BYTES_PER_SAMPLE
from testbed.sim.impairments import impairments_of
from testbed.sim.outside import OutsideSignals
from testbed.sim.propagation import draw_paths
from testbed.sim.randomness import stream
from testbed.sim.reception import PendingCapture, render
from testbed.sim.scene import Scene
from testbed.sim.shared_paths import between_units
from testbed.sim.transceiver import BYTES_PER_S, BoardState, Chip, Transceiver

_LATENCY_S = (1e-3, 10e-3)
_DROPPED_SAMPLES = (64, 4096)
_ANALYSIS_PER_FETCH = 0.6  # the time to analyse a capture, over the time to fetch it
# More captures at once than cores would only push each other out of the caches.
_RENDERING = threading.Semaphore(os.cpu_count() or 1)


@dataclass
class _Cursor:
    """The time and the LO phase at which one radio's last capture ended."""

    rng: np.random.Generator
    time_s: float = 0.0
    phase: float = 0.0
    captures: int = 0


def draw_dropped(rng: np.random.Generator, probability: float, count: int) -> range:
    """Draw the samples that a capture of `count` loses. The range is empty if it loses none."""
    if rng.uniform() >= probability:
        return range(0)
    first = rng.integers(count)
    return range(first, first + rng.integers(*_DROPPED_SAMPLES))


class Air:
    """A bench's transceivers, the paths between them, and each transceiver's virtual time."""

    def __init__(self, bench: Bench) -> None:
        self.faults = impairments_of(bench.simulation)
        self.paths = between_units(bench, draw_paths(bench, self.faults))
        self.radios = {u.name: Transceiver(bench, u.whole, self.faults) for u in units(bench)}
        self.seed, self._boot = bench.experiment.seed, bench.simulation.power_cycle
        self._plan = bench.plan
        self._cursors = {
            name: _Cursor(stream(self.seed, "timing", name, self._boot)) for name in self.radios
        }
        self._lock = threading.Lock()
        self._epoch_s, self._changes = 0.0, 0
        self._states: dict[Transceiver, BoardState] = {}
        self._scenes: dict[Chip, Scene] = {}  # the scene of `_states` for each receiver tuning
        self._longest_echo_s = max(max(map(abs, path.delays_s)) for path in self.paths.values())
        self.latest_capture_s = 0.0  # when the latest capture began

    def listen(self, name: str, count: int, *, contiguous: bool = False) -> Callable[[], Words]:
        """Capture `count` samples of the air as it is now, and return a function that renders them.

        A capture starts at an unknown time and phase, unless it is `contiguous` with the last.
        """
        radio, cursor = self.radios[name], self._cursors[name]
        with self._lock:
            chip = radio.state.chips[0]
            # Captures under the same transmissions overlap in time; a change waits for them all.
            changes = sum(other.changes for other in self.radios.values())
            if changes != self._changes:
                self._changes = changes
                self._epoch_s = max(map(self._free_s, self.radios))
                for other in self.radios.values():
                    other.transfers_s = 0.0
            if not contiguous:
                latency_s = cursor.rng.uniform(*_LATENCY_S)
                # A scan sets its gain while other radios capture, so that must not move the epoch.
                latency_s += radio.rx_gain_writes_s * self.faults.transfer_time
                cursor.time_s = max(self._free_s(name), self._epoch_s) + latency_s
                radio.transfers_s = radio.rx_gain_writes_s = 0.0
                cursor.phase = cursor.rng.uniform()
            self.latest_capture_s = max(self.latest_capture_s, cursor.time_s)
            dropped = draw_dropped(cursor.rng, self.faults.drop_probability, count)
            cursor.captures += 1
            outside = OutsideSignals(self.faults, self._plan, self.seed, name, chip, cursor.time_s)
            capture = PendingCapture(
                radio=radio,
                state=radio.state,
                scenes={each: self._scene(each) for each in radio.state.chips},
                paths={s: self.paths[s, name] for s in self.radios if (s, name) in self.paths},
                concurrent_receivers=self._concurrent_receivers(count / chip.sample_rate_hz),
                start_s=cursor.time_s,
                count=count + len(dropped),
                phase=cursor.phase,
                centre_hz=self._plan.centre_hz,
                outside=outside,
                noise_key=(self.seed, "capture", f"{name}/{self._boot}/{cursor.captures}"),
            )
            rate_hz = chip.sample_rate_hz * (1 + radio.front_end.crystal.error(cursor.time_s))
            cursor.time_s += capture.count / rate_hz
            fetch_s = count * radio.channels * BYTES_PER_SAMPLE / BYTES_PER_S
            radio.transfers_s += fetch_s * (1 + _ANALYSIS_PER_FETCH)

        def words() -> Words:
            with _RENDERING:
                whole = render(capture)
            return np.delete(whole, np.s_[dropped.start : dropped.stop], 1) if dropped else whole

        return words

    def _concurrent_receivers(self, duration_s: float) -> float:
        """Estimate how many radios capture the same stretch of time, given their latencies."""
        receivers = sum(radio.state.spectrum is None for radio in self.radios.values())
        return max(receivers * duration_s / (duration_s + float(np.ptp(_LATENCY_S))), 1)

    def _scene(self, tuning: Chip) -> Scene:
        if (states := {radio: radio.state for radio in self.radios.values()}) != self._states:
            self._states, self._scenes = states, {}
        if tuning not in self._scenes:
            self._scenes[tuning] = Scene(states, tuning, self._longest_echo_s)
        return self._scenes[tuning]

    def _free_s(self, name: str) -> float:
        """Return the time at which a radio has finished its captures and transfers."""
        transfers_s = self.radios[name].transfers_s * self.faults.transfer_time
        return max(self._cursors[name].time_s, self._epoch_s) + transfers_s
