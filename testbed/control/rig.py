"""The controller's hold on a bench: it takes steps through the nodes, and records them."""

import hashlib
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from testbed.bench.schema import Bench
from testbed.bus.nodes import Nodes
from testbed.control.gain_control import Levels
from testbed.dsp.chain import Weights
from testbed.dsp.converters import Converter
from testbed.dsp.waveform import Waveforms
from testbed.model.arrays import Complex, from_db
from testbed.model.calibration import CalibrationRecord
from testbed.model.events import Phase
from testbed.records.steps import Step
from testbed.records.writer import RunWriter

Progress = Callable[[str], None]


@dataclass(frozen=True, eq=False)
class Transmission:
    waveforms: Waveforms
    precoders: Complex  # (antennas, streams) in √mW, ahead of the b-bit DAC


class Rig:
    def __init__(
        self, bench: Bench, nodes: Nodes, writer: RunWriter | None, progress: Progress | None
    ) -> None:
        self.bench, self.nodes, self.writer = bench, nodes, writer
        self.levels = {radio.name: Levels.initial(bench, radio) for radio in bench.all_radios}
        self.calibration: dict[tuple[str, str], CalibrationRecord] = {}  # by kind and radio
        self._progress = progress
        self._numbers = itertools.count(writer.next_step if writer else 1)

    def say(self, text: str) -> None:
        self.nodes.publish(Phase(text=text))
        if self._progress:
            self._progress(text)

    def seeds(self, label: str, count: int) -> tuple[int, ...]:
        """Waveform seeds that differ by label, and repeat with the bench's seed."""
        names = (f"{self.bench.experiment.seed}/{label}/{index}" for index in range(count))
        return tuple(int(hashlib.sha256(name.encode()).hexdigest()[:12], 16) for name in names)

    def pilots(self, name: str, period: int, *, quantized: bool) -> Transmission:
        """An independent waveform on each antenna, at the radio's pilot power."""
        level = self.levels[name]
        passed = 1 - self.bench.converter(level.radio).beta if quantized else 1
        precoders = np.eye(level.radio.channels) * np.sqrt(from_db(level.pilot_dbm) / passed)
        seeds = self.seeds(f"pilot/{name}", level.radio.channels)
        return Transmission(Waveforms(seeds, period), precoders + 0j)

    def weights(
        self,
        sending: Mapping[str, Transmission],
        *,
        quantized: bool = False,
        combiners: Mapping[str, Complex] | None = None,
    ) -> dict[str, Weights]:
        """Every node's weights under the levels now held. Those that do not send are muted."""
        weights = {}
        for name, level in self.levels.items():
            sent, count = sending.get(name), level.radio.channels
            weights[name] = Weights(
                rx_gain_db=(level.rx_gain_db,) * count,
                tx_gain_db=(level.tx_gain_db,) * count,
                offset_ppm=level.offset_ppm,
                converter=self.bench.converter(level.radio) if quantized else Converter(),
                waveforms=sent.waveforms if sent else None,
                precoders=sent.precoders * level.amplitude()[:, None] if sent else None,
                combiners=(combiners or {}).get(name),
            )
        return weights

    def step(
        self,
        purpose: str,
        weights: Mapping[str, Weights],
        listeners: Iterable[str],
        period: int,
        *,
        keep: bool = True,
        words: bool = False,
        retake: bool = True,
    ) -> Step:
        """Pushes the weights, captures at the listeners, and commits the step.

        `keep=False` leaves the samples out of the record, and `words` fetches them regardless.
        """
        keep = keep and self.writer is not None and self.bench.recording.captures == "all"
        self.nodes.push(weights)
        captures = self.nodes.capture(list(listeners), period, words=words or keep, retake=retake)
        step = Step(
            next(self._numbers), purpose, period, weights, dict(self.nodes.settings), captures
        )
        if self.writer:
            bare = {name: replace(capture, words=None) for name, capture in captures.items()}
            self.writer.add_step(step if keep else replace(step, captures=bare))
        return step
