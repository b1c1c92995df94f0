"""A bench held open, to step through sound, solve, push and measure."""

import tempfile
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from types import TracebackType
from typing import Any

from testbed.analysis.planning import Method
from testbed.bench.schema import Bench
from testbed.control.controller import Controller, Plan
from testbed.control.given import as_solution, checked_plan
from testbed.control.preparation import GivenChannel, power_cycled, prepare_bench, run_header
from testbed.control.resuming import resumed_bench
from testbed.control.rig import Progress, Rig
from testbed.control.stored_calibration import adopt
from testbed.errors import InfeasibleError, InputError
from testbed.model.arrays import Complex, Real
from testbed.model.results import RoundResult, RunHeader
from testbed.model.stored import plain
from testbed.model.topology import DIRECTIONS
from testbed.node.launch import open_nodes
from testbed.records.files import new_folder
from testbed.records.manifest import MANIFEST
from testbed.records.result import Result, build_result
from testbed.records.sealed import Record
from testbed.records.writer import RunWriter
from testbed.solver.solution import Solution


@dataclass(frozen=True, eq=False)
class Channels:
    """Each is (cells, antennas, all users), and |h|² is SNR per mW."""

    uplink: Complex
    downlink: Complex
    uplink_uncertainty: Real  # standard errors; NaN where a link was too weak to hear
    downlink_uncertainty: Real


class Session:
    """Use it in a `with` block: whatever ends the block mutes the radios and closes the record.

    It takes the arguments of `run`. The radios are muted between calls too.
    """

    def __init__(
        self,
        bench: str | Path | Bench,
        *,
        out: str | Path | None = None,
        record: bool = True,
        resume: bool = False,
        channel: Any = None,
        progress: Progress | None = None,
        **settings: Any,
    ) -> None:
        if out is not None and not record:
            raise InputError("`out` names a folder, but record=False. Leave one of them out.")
        if resume and out is None:
            raise InputError("--resume needs the run's folder: add --out DIR.")
        self._channel = None if channel is None else GivenChannel.of(channel)
        self._source, self._settings = bench, settings
        self._out = None if out is None else Path(out)
        self._record, self._resume, self._progress = record, resume, progress
        self._writer: RunWriter | None = None
        self._live: Controller | None = None
        self._used = False
        self._stack = ExitStack()
        self._rounds: list[Record] = []
        self._solved: tuple[Solution, Plan] | None = None
        self._pushed: Plan | None = None
        self.result: Result | None = None  # set when the block ends

    def __enter__(self) -> "Session":
        if self._used:
            raise InputError("a session opens only once: make a new testbed.Session(...).")
        self._used = True
        with ExitStack() as stack:
            bench = self._open_record(stack)
            # Pushed before the nodes, so that it runs after they are muted.
            stack.push(self._close_record)
            if self._progress:
                self._progress(f"Starting {len(bench.all_radios)} {bench.radios} radios")
            nodes = stack.enter_context(open_nodes(bench))
            nodes.configure(bench.plan)
            rig = Rig(bench, nodes, self._writer, self._progress)
            self._header |= adopt(rig, self._header.get("calibration"))
            self._header["devices"] = {name: asdict(info) for name, info in nodes.info.items()}
            if self._writer:
                self._writer.set_header(RunHeader(**plain(self._header)))
            method = self._settings.get("method")
            self._live = _controller_for(
                rig, method if callable(method) else bench.experiment.method
            )
            self._stack = stack.pop_all()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self._live = None
        self._stack.__exit__(kind, error, trace)

    def sound(self) -> Channels:
        """Synchronises, ranges the gains, and measures the noise and both channels."""
        self._solved = self._pushed = None
        self._controller.sound(list(DIRECTIONS))
        return self.channels

    @property
    def channels(self) -> Channels:
        """The latest sounding. `solve` sounds again when its powers need other gains."""
        if not self._controller.gains_held:
            raise InputError("there is no channel under the present gains: call sound().")
        up, down = (self._controller.soundings[direction] for direction in DIRECTIONS)
        return Channels(up.H, down.H, up.uncertainty, down.uncertainty)

    def solve(self) -> Solution:
        """The bench's method on the sounded channels, corrected by the rounds measured so far.

        It sounds first if there is no channel yet, or if the channel has moved.
        """
        controller = self._controller
        self._pushed = None
        if controller.stale:
            controller.sound(controller.stale)
        plan = controller.solve()
        self._solved = as_solution(controller, plan), plan
        return self._solved[0]

    def push(self, solution: Solution) -> None:
        """Checks weights against the bench, and makes them the ones that `measure` sends.

        Any object with `uplink_power`, `combiners` and `precoders` will do.
        """
        self._pushed = None
        plan = checked_plan(self._controller, solution, self._solved)
        fitting = [self._controller.fits(beams) for beams in plan.values()]
        if not all(fitting):
            raise InputError(
                "these powers need other gains than the sounding had, and phase moves with gain. "
                "The gains now suit them: call sound() again, and solve on the new channels."
            )
        self._pushed = plan

    def measure(self) -> Record:
        """One round: each direction in turn goes on the air. Returns the round's record."""
        controller = self._controller
        if self._pushed is None:
            raise InputError("there are no weights to send: call push(solution) first.")
        try:
            record = controller.measure(self._pushed)
        finally:
            if not controller.gains_held:
                self._solved = self._pushed = None
        if not self._writer:
            self._rounds.append(record)
        return record

    @property
    def rounds_left(self) -> int:
        """Of those that the bench or `rounds=` asks for."""
        return max(
            self._controller.rig.bench.experiment.rounds + 1 - self._controller.next_round, 0
        )

    @property
    def _controller(self) -> Controller:
        if self._live is None:
            raise InputError(
                "this session is not open: use `with testbed.Session(...) as session`."
            )
        return self._live

    def _open_record(self, stack: ExitStack) -> Bench:
        # A run that was killed before it wrote anything simply starts.
        if self._resume and self._out and (self._out / MANIFEST).exists():
            bench = resumed_bench(self._out, self._source, self._channel, self._settings)
            self._writer = RunWriter.resume(self._out)
            self._header = plain(self._writer.header)
            return power_cycled(bench, self._writer.sessions)
        bench = prepare_bench(self._source, self._channel, **self._settings)
        self._header = run_header(bench, self._channel)
        if self._record:
            folder = new_folder(self._out, bench.name)
        else:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if self._channel:
            bench = self._channel.store(bench, folder)
        if self._record:
            self._writer = RunWriter.create(folder, bench, RunHeader(**self._header))
        return bench

    def _close_record(self, kind: object, error: BaseException | None, trace: object) -> None:
        status: Any = "incomplete" if error else "complete"
        reason = (str(error) or "interrupted") if error else None
        if self._writer is None:
            self.result = Result(
                build_result(
                    RunHeader(**plain(self._header)),
                    [RoundResult(**r) for r in self._rounds],
                    status,
                    reason,
                ),
                None,
            )
            return
        self.result = self._writer.finish(status, reason)
        if error and self._writer.next_step > 1:
            folder = self._writer.folder
            cure = "" if isinstance(error, InfeasibleError) else "; --resume goes on from it"
            error.add_note(f"What was measured is in {folder}{cure}.")


def _controller_for(rig: Rig, method: Method) -> Controller:
    if method == "distributed":
        from testbed.control.strategies.controller import DistributedController

        return DistributedController(rig, method)
    return Controller(rig, method)
