"""The controller's state on an open bench: the nodes, their gains and offsets, and the record."""

import hashlib
import itertools
import logging
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from testbed import _interrupts
from testbed.bench.checks import band_warning
from testbed.bench.schema import Bench, Setup
from testbed.bench.trial import ResolvedTrial
from testbed.bus.nodes import Nodes
from testbed.compat.nodes import retakes_by_itself, unstated_filter_gain
from testbed.control.background import Background
from testbed.control.gain_control import GainControl
from testbed.dsp.waveform import Waveforms
from testbed.errors import Error
from testbed.model.arrays import Complex
from testbed.model.calibration import CalibrationRecord
from testbed.model.devices import FilterGain
from testbed.model.events import Phase
from testbed.model.network import Direction
from testbed.model.results import Fault
from testbed.node.launch import open_nodes
from testbed.records.steps import Step
from testbed.records.writer import RunWriter

Progress = Callable[[str], None]
_MOST_JOBS = 3  # each job that waits for the disk holds its captures in memory


@dataclass(frozen=True, eq=False)
class Transmission:
    """What one radio sends."""

    waveforms: Waveforms
    precoders: Complex  # (antennas, streams[, subcarriers]), in √mW ahead of the b-bit DAC
    samples: Complex | None = None  # (streams, period), sent in place of the seeds' waveforms


class Rig:
    """The state that all measurements on one bench share. Get it from `open_rig`."""

    def __init__(
        self, setup: Setup, nodes: Nodes, writer: RunWriter | None, progress: Progress | None
    ) -> None:
        self.setup, self.nodes, self.writer = setup, nodes, writer
        self.gains = GainControl(setup, filter_gains(setup, nodes))
        self.background = Background()
        self.offsets_ppm = dict.fromkeys(self.gains, 0.0)  # relative to the first radio's crystal
        self.islands: list[list[str]] = []  # groups of stations that no link ties to the first
        self.calibration: dict[tuple[str, str], CalibrationRecord] = {}  # by kind and radio
        self.analyse_at_nodes = False
        self.step_numbers = itertools.count(writer.next_step if writer else 1)
        # A cycle is one pass through both directions. Trials that are compared share one.
        self.cycle = writer.next_round if writer else 1
        self.heading = ""  # what progress messages begin with
        # By receiver, the discarded captures that no result has counted yet.
        self.retakes: defaultdict[str, Counter[Fault]] = defaultdict(Counter)
        self.timing_s: defaultdict[str, float] = defaultdict(float)  # by stage, in this round
        self._thinned: set[int] = set()  # the steps that were recorded without their samples
        self._progress = progress
        self._worker: ThreadPoolExecutor | None = None
        self._jobs: deque[Future[object]] = deque()

    @property
    def nodes_retake(self) -> bool:
        """Whether the nodes analyse their own captures, and take faulty ones again unasked."""
        return self.analyse_at_nodes and retakes_by_itself(self.nodes.revision)

    @property
    def records_samples(self) -> bool:
        """Whether there is a record, and it keeps any samples."""
        return self.writer is not None and self.setup.recording.captures == "all"

    def record(self, step: Step, *, with_samples: bool) -> None:
        """Queue a step for the record, if there is one."""
        if self.writer is None:
            return
        if not with_samples:
            self._thinned.add(step.number)
            captures = {name: replace(each, words=None) for name, each in step.captures.items()}
            step = replace(step, captures=captures)
        self.meanwhile(partial(self.writer.add_step, step))

    def as_sounding(self, step: Step) -> Step:
        """Return a measurement as a step that later rounds can rest on.

        A replay needs every sounding's samples. If the record has left this step's out, it gets
        them now, in a step of their own.
        """
        if self.records_samples and step.number in self._thinned:
            purpose = f"{step.purpose}-as-pilots"
            step = replace(step, number=next(self.step_numbers), purpose=purpose)
            self.record(step, with_samples=True)
        return step

    def next_cycle(self) -> None:
        """Move on to new waveforms, and count the time under bursts afresh."""
        self.cycle += 1
        self.background.end_round()

    def say(self, text: str) -> None:
        """Tell the user and any monitor what is happening."""
        self.nodes.publish(Phase(text=text))
        if self._progress:
            with _interrupts.allowed():
                self._progress(text)

    def in_turns(self, senders: Sequence[str], groups: int) -> list[list[str]]:
        """Split the senders into groups. For analysis at the nodes, each sender is on its own."""
        groups = len(senders) if self.analyse_at_nodes else min(groups, len(senders))
        return [list(senders[first::groups]) for first in range(groups)]

    @contextmanager
    def on_air(self) -> Iterator[None]:
        """Let the radios transmit from step to step, while another thread records finished steps.

        However the outermost such block ends, the radios are muted first. Then the steps that are
        still waiting are written.
        """
        if self._worker:
            yield
            return
        with _interrupts.deferred(), ThreadPoolExecutor(1) as self._worker:
            try:
                yield
                self.nodes.mute()
                self._wait_for_jobs(0)
            except BaseException as cause:
                # A notebook may catch this and keep the session open.
                try:
                    self.nodes.mute()
                except Error as error:
                    if str(error) != str(cause):
                        logging.getLogger("testbed").warning("%s", error)
                raise
            finally:
                self._worker = None
                self._jobs.clear()

    def meanwhile(self, job: Callable[[], object]) -> None:
        """Queue a job to run beside the next steps. If it fails, a later call raises its error."""
        if self._worker is None:
            job()
        else:
            self._wait_for_jobs(_MOST_JOBS - 1)
            self._jobs.append(self._worker.submit(job))

    def _wait_for_jobs(self, most_pending: int) -> None:
        while self._jobs and (len(self._jobs) > most_pending or self._jobs[0].done()):
            self._jobs.popleft().result()

    @contextmanager
    def stage(self, name: str, text: str) -> Iterator[None]:
        """Announce and time a stage of a round."""
        self.say(f"{self.heading}: {text[0].lower()}{text[1:]}" if self.heading else text)
        start = time.perf_counter()
        try:
            with self.on_air():
                yield
        finally:
            self.timing_s[name] += time.perf_counter() - start

    def ceilings_dbm(self, trial: ResolvedTrial, direction: Direction) -> list[float]:
        """Return the most mean power that a trial may put on an antenna of each transmitter."""
        levels = (self.gains[name] for name in self.setup.transmitters(direction))
        return [level.data_ceiling_dbm(trial.conditions.symbols) for level in levels]

    def take_retakes(self, receivers: Collection[str]) -> Counter[Fault]:
        """Return how many captures these receivers have discarded since they were last asked."""
        return sum((self.retakes.pop(name, Counter()) for name in receivers), Counter())

    def seeds(self, label: str, count: int) -> tuple[int, ...]:
        """Return waveform seeds that differ by label, and repeat with the bench's seed."""
        names = (f"{self.setup.experiment.seed}/{label}/{index}" for index in range(count))
        return tuple(int(hashlib.sha256(name.encode()).hexdigest()[:12], 16) for name in names)


def filter_gains(setup: Setup, nodes: Nodes) -> dict[str, FilterGain]:
    """Return the gains of each radio's filters, once the nodes are configured."""
    return {
        radio.name: nodes.filters.get(radio.name)
        or unstated_filter_gain(setup, radio, nodes.info[radio.name])
        for radio in setup.all_radios
    }


@contextmanager
def open_rig(bench: Bench, writer: RunWriter | None, progress: Progress | None) -> Iterator[Rig]:
    """Start and tune a bench's nodes. However the block ends, every radio is muted and released."""
    if warning := band_warning(bench):
        logging.getLogger("testbed").warning("Warning: %s", warning)
    if progress:
        progress(f"Starting {len(bench.all_radios)} {bench.radios} radios")
    with open_nodes(bench) as nodes:
        nodes.configure(bench.plan)
        yield Rig(bench, nodes, writer, progress)
