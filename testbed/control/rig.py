"""The controller's hold on a bench: its nodes, their gains and offsets, and the record."""

import hashlib
import itertools
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from testbed.bench.schema import Bench
from testbed.bus.nodes import Nodes
from testbed.control.background import Background
from testbed.control.filters import filter_gains
from testbed.control.gain_control import GainControl
from testbed.dsp.waveform import Waveforms
from testbed.errors import Error
from testbed.model.arrays import Complex
from testbed.model.calibration import CalibrationRecord
from testbed.model.events import Phase
from testbed.model.network import Direction
from testbed.model.results import Fault
from testbed.node.launch import open_nodes
from testbed.records.writer import RunWriter

Progress = Callable[[str], None]
_MOST_JOBS = 3  # that wait for the disk, and hold their captures meanwhile


@dataclass(frozen=True, eq=False)
class Transmission:
    """What one radio sends."""

    waveforms: Waveforms
    precoders: Complex  # (antennas, streams), perhaps by subcarrier, in √mW ahead of the b-bit DAC
    samples: Complex | None = None  # (streams, period), in place of the seeds' waveforms


class Rig:
    """The state that all measurements on one bench share. Get it from `open_rig`."""

    def __init__(
        self, bench: Bench, nodes: Nodes, writer: RunWriter | None, progress: Progress | None
    ) -> None:
        self.bench, self.nodes, self.writer = bench, nodes, writer
        self.gains = GainControl(bench, filter_gains(bench, nodes))
        self.background = Background()
        self.offsets_ppm = dict.fromkeys(self.gains, 0.0)  # each crystal against the first
        self.islands: list[list[str]] = []  # the stations whose carriers no link ties to the rest
        self.calibration: dict[tuple[str, str], CalibrationRecord] = {}  # by kind and radio
        self.analyse_at_nodes = False
        self.step_numbers = itertools.count(writer.next_step if writer else 1)
        self.round = writer.next_round if writer else 1
        # Both of these count from the start of the round.
        self.retakes: defaultdict[str, Counter[Fault]] = defaultdict(Counter)  # by receiver
        self.timing_s: defaultdict[str, float] = defaultdict(float)  # by stage
        self._progress = progress
        self._worker: ThreadPoolExecutor | None = None
        self._jobs: deque[Future[object]] = deque()

    @property
    def nodes_retake(self) -> bool:
        """Whether nodes analyse, and take their own captures again as the first release's do."""
        return self.analyse_at_nodes and self.nodes.revision == 1

    def say(self, text: str) -> None:
        """Tell the user and any monitor what is happening."""
        self.nodes.publish(Phase(text=text))
        if self._progress:
            self._progress(text)

    def in_turns(self, senders: Sequence[str], groups: int) -> list[list[str]]:
        """Deal senders into so many groups. A node's own analysis takes one sender at a time."""
        groups = len(senders) if self.analyse_at_nodes else min(groups, len(senders))
        return [list(senders[first::groups]) for first in range(groups)]

    @contextmanager
    def on_air(self) -> Iterator[None]:
        """Let radios send from one step to the next, while another thread records the last.

        However the outermost such block ends, the radios are muted, and then the record is whole.
        """
        if self._worker:
            yield
            return
        with ThreadPoolExecutor(1) as self._worker:
            try:
                yield
                self.nodes.mute()
                self._catch_up(0)
            except BaseException:
                # A notebook may catch this and keep the session open.
                with suppress(Error):
                    self.nodes.mute()
                raise
            finally:
                self._worker = None
                self._jobs.clear()

    def meanwhile(self, job: Callable[[], object]) -> None:
        """Do some work beside the next steps, in its turn. An error comes with a later call."""
        if self._worker is None:
            job()
        else:
            self._catch_up(_MOST_JOBS - 1)
            self._jobs.append(self._worker.submit(job))

    def _catch_up(self, left: int) -> None:
        while self._jobs and (len(self._jobs) > left or self._jobs[0].done()):
            self._jobs.popleft().result()

    @contextmanager
    def stage(self, name: str, text: str) -> Iterator[None]:
        """Announce and time a stage of a round."""
        rounds = self.bench.experiment.rounds
        which = f"Round {self.round}" + f" of {rounds}" * (self.round <= rounds)
        self.say(f"{which}: {text.lower()}" if max(rounds, self.round) > 1 else text)
        start = time.perf_counter()
        try:
            with self.on_air():
                yield
        finally:
            self.timing_s[name] += time.perf_counter() - start

    def ceilings_dbm(self, direction: Direction) -> list[float]:
        """Return the most mean power that data may put on an antenna of each transmitter."""
        return [self.gains[name].data_ceiling_dbm for name in self.bench.transmitters(direction)]

    def retakes_at(self, receivers: Collection[str]) -> dict[Fault, int]:
        """Return how many captures these receivers have discarded, by reason."""
        return dict(sum((self.retakes[name] for name in receivers), Counter()))

    def seeds(self, label: str, count: int) -> tuple[int, ...]:
        """Return waveform seeds that differ by label, and repeat with the bench's seed."""
        names = (f"{self.bench.experiment.seed}/{label}/{index}" for index in range(count))
        return tuple(int(hashlib.sha256(name.encode()).hexdigest()[:12], 16) for name in names)


@contextmanager
def open_rig(bench: Bench, writer: RunWriter | None, progress: Progress | None) -> Iterator[Rig]:
    """Start and tune a bench's nodes. Every radio is muted and let go of on every exit."""
    if progress:
        progress(f"Starting {len(bench.all_radios)} {bench.radios} radios")
    with open_nodes(bench) as nodes:
        nodes.configure(bench.plan)
        yield Rig(bench, nodes, writer, progress)
