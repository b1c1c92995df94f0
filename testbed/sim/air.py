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
from testbed.sim.propagation import draw_paths
from testbed.sim.randomness import stream
from testbed.sim.reception import Reception, render
from testbed.sim.scene import Scene
from testbed.sim.shared_paths import between_units
from testbed.sim.transceiver import BYTES_PER_S, Chip, State, Transceiver

_LATENCY_S = (1e-3, 10e-3)
_DROPPED_SAMPLES = (64, 4096)
_HOST_SHARE = 0.6  # the time to analyse a capture, over the time to fetch it
# More captures at once than cores would only push each other out of the caches.
_RENDERING = threading.Semaphore(os.cpu_count() or 1)


@dataclass
class _Cursor:
    """Where one radio's last capture ended."""

    rng: np.random.Generator
    time_s: float = 0.0
    phase: float = 0.0
    captures: int = 0


class Air:
    """A bench's transceivers, the paths between them, and each one's virtual time."""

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
        self._states: dict[Transceiver, State] = {}
        self._scenes: dict[Chip, Scene] = {}  # of those states, by the receivers' tuning
        self._longest_echo_s = max(max(map(abs, path.delays_s)) for path in self.paths.values())
        self.latest_capture_s = 0.0  # when it began

    def listen(self, name: str, count: int, *, contiguous: bool = False) -> Callable[[], Words]:
        """Take `count` samples of the air as it is now. Calling the result computes them.

        A capture starts at an unknown time and phase, unless it is `contiguous` with the last.
        """
        radio, cursor = self.radios[name], self._cursors[name]
        with self._lock:
            # Captures under the same transmissions overlap in time; a change waits for them all.
            changes = sum(other.changes for other in self.radios.values())
            if changes != self._changes:
                self._changes = changes
                self._epoch_s = max(map(self._free_s, self.radios))
                for other in self.radios.values():
                    other.transfers_s = 0.0
            if not contiguous:
                latency_s = cursor.rng.uniform(*_LATENCY_S)
                cursor.time_s = max(self._free_s(name), self._epoch_s) + latency_s
                radio.transfers_s = 0.0
                cursor.phase = cursor.rng.uniform()
            self.latest_capture_s = max(self.latest_capture_s, cursor.time_s)
            gap = None
            if cursor.rng.uniform() < self.faults.drop_probability:
                gap = int(cursor.rng.integers(count)), int(cursor.rng.integers(*_DROPPED_SAMPLES))
            cursor.captures += 1
            reception = Reception(
                radio=radio,
                state=radio.state,
                scenes={chip: self._scene(chip) for chip in radio.state.chips},
                paths={s: self.paths[s, name] for s in self.radios if (s, name) in self.paths},
                company=self._company(count / radio.state.chips[0].sample_rate_hz),
                start_s=cursor.time_s,
                count=count + (gap[1] if gap else 0),
                phase=cursor.phase,
                plan=self._plan,
                faults=self.faults,
                seed=self.seed,
                key=f"{name}/{self._boot}/{cursor.captures}",
            )
            rate_hz = radio.state.chips[0].sample_rate_hz
            rate_hz *= 1 + radio.front_end.crystal.error(cursor.time_s)
            cursor.time_s += reception.count / rate_hz
            fetch_s = count * radio.channels * BYTES_PER_SAMPLE / BYTES_PER_S
            radio.transfers_s += fetch_s * (1 + _HOST_SHARE)

        def words() -> Words:
            with _RENDERING:
                whole = render(reception)
            return whole if gap is None else np.delete(whole, np.s_[gap[0] : sum(gap)], axis=1)

        return words

    def _company(self, duration_s: float) -> float:
        listeners = sum(radio.state.spectrum is None for radio in self.radios.values())
        return max(listeners * duration_s / (duration_s + float(np.ptp(_LATENCY_S))), 1)

    def _scene(self, tuning: Chip) -> Scene:
        if (states := {radio: radio.state for radio in self.radios.values()}) != self._states:
            self._states, self._scenes = states, {}
        if tuning not in self._scenes:
            self._scenes[tuning] = Scene(states, tuning, self._longest_echo_s)
        return self._scenes[tuning]

    def _free_s(self, name: str) -> float:
        """When a radio has done all that it was asked."""
        transfers_s = self.radios[name].transfers_s * self.faults.transfer_time
        return max(self._cursors[name].time_s, self._epoch_s) + transfers_s
