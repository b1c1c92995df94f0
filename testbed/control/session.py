"""The Python API of the live loop: radios held open for trials, and a whole run on them."""

from __future__ import annotations

import atexit
import itertools
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NoReturn, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from testbed import _interrupts
from testbed._text import html_table
from testbed.analysis.link import Link
from testbed.bench.override import override
from testbed.bench.schema import Bench
from testbed.bench.settings import PathLike, RunSettings, Targets, lists_keywords
from testbed.bench.trial import ResolvedTrial, Trial, resolve
from testbed.compat.shapes import as_solution, beams_from, outer_shape
from testbed.control.controller import Controller
from testbed.control.live_page import live_page
from testbed.control.own_streams import Reception, send_streams
from testbed.control.preparation import (
    ChannelLike,
    GivenChannel,
    check_simulated_channel,
    own_trials,
    power_cycled,
    prepare_bench,
    run_header,
)
from testbed.control.resuming import resumed_bench
from testbed.control.rig import Progress, open_rig
from testbed.control.schemes.central import CentralScheme
from testbed.control.stored_calibration import apply_records
from testbed.errors import ConvergenceError, Error, InfeasibleError, InputError
from testbed.model.arrays import Complex, Real, db
from testbed.model.network import DIRECTIONS, Direction, station_gains
from testbed.model.results import RoundResult, RunHeader, RunStatus
from testbed.records.files import new_folder
from testbed.records.manifest import MANIFEST
from testbed.records.result import HeaderRecord, Result, RoundRecord, TrialResult, build_result
from testbed.records.run import open_run, result_of
from testbed.records.writer import RunWriter
from testbed.solver.channel import with_cell_sizes
from testbed.solver.methods import MethodChoice
from testbed.solver.problem import Solution

Links = Mapping[Direction, Link]


@lists_keywords(RunSettings)
def run(
    bench: PathLike | Bench,
    *,
    out: PathLike | None = None,
    record: bool = True,
    resume: bool = False,
    channel: ChannelLike | None = None,
    progress: Progress | None = None,
    live: bool = False,
    **settings: Unpack[RunSettings],
) -> Result:
    """Sound, solve, push the weights and measure, for as many rounds as are asked.

    bench: a bench file, or the name of a built-in one, such as "lab".
    out: the run's folder; a new one under runs/ by default. With record=False nothing is written.
    resume: go on with the unfinished run in `out`.
    channel: an array, a channel file or a run, to simulate in place of the bench's own channel.
    progress: called with a line of text at each stage.
    live: serve the live page, and print its address. Unless `rounds` is given, the run records the
        bench's rounds and then goes on, unrecorded, until Ctrl-C.

    The other keywords take the place of the bench's keys. None leaves a key alone.
    """
    session = Session(
        bench,
        out=out,
        record=record,
        resume=resume,
        channel=channel,
        progress=progress,
        live=live,
        **settings,
    )
    if finished := session._finished_already():
        return finished
    try:
        with _interrupts.deferred(), session:
            while session.rounds_left:
                session._measure_own()
            if live and settings.get("rounds") is None:
                session._go_on_unrecorded()
    except KeyboardInterrupt as stop:
        # Ctrl-C is how a live run ends, unless it came with a failure, such as an unconfirmed mute.
        if stop.__cause__ or not (live and session.result and session.result.status == "complete"):
            raise
    assert session.result is not None
    return session.result


@dataclass(frozen=True, eq=False)
class Channels:
    """Both sounded channels. Each is (cells, antennas, all users), and |h|² is SNR per mW.

    In wideband, the subcarriers in use are a last axis.
    """

    uplink: Complex
    downlink: Complex
    uplink_uncertainty: Real  # standard errors; NaN where a link was too weak to detect
    downlink_uncertainty: Real
    subcarrier_hz: Real | None = None  # from the signal's centre

    def _repr_html_(self) -> str:
        tables = []
        for title, H in ("Uplink", self.uplink), ("Downlink", self.downlink):
            mean = station_gains(H)
            gains_db = np.where(mean > 0, db(mean), np.nan).T.tolist()
            header = ["User", *(f"Station {cell}" for cell in range(len(H)))]
            caption = f"{title} {H.shape}: SNR at 1 mW in dB, the mean of a station's antennas"
            rows = ([user, *row] for user, row in enumerate(gains_db))
            tables.append(html_table(caption, header, rows))
        return "".join(tables)


class Session:
    """A bench's radios held open, to run trials or to step through sound, solve, push and measure.

    It takes the arguments of `run`. Use it in a `with` block, or between `open` and `close`. The
    radios are muted between calls, and whatever ends the session closes the record.
    """

    @lists_keywords(RunSettings)
    def __init__(
        self,
        bench: PathLike | Bench,
        *,
        out: PathLike | None = None,
        record: bool = True,
        resume: bool = False,
        channel: ChannelLike | None = None,
        progress: Progress | None = None,
        live: bool = False,
        **settings: Unpack[RunSettings],
    ) -> None:
        if out is not None and not record:
            raise InputError("`out` names a folder, but record=False. Leave one of them out.")
        if resume and out is None:
            raise InputError("--resume needs the run's folder: add --out DIR.")
        self._channel = None if channel is None else GivenChannel.of(channel)
        self._source, self._settings = bench, settings
        self._out = None if out is None else Path(out)
        # A run that was killed before it wrote anything simply starts.
        self._resumed = self._out if resume and Path(out or "", MANIFEST).exists() else None
        self._record, self._progress, self._with_page = record, progress, live
        self._writer: RunWriter | None = None
        self._live: Controller | None = None
        self._used = False
        self._stack = ExitStack()
        self._rounds: list[RoundResult] = []  # kept here only when there is no writer
        self._trials: dict[str, ResolvedTrial] = {}  # those that `run` was given, by name
        self._solved: Links | None = None
        self._pushed: Links | None = None
        self.result: Result | None = None  # set when the session ends

    def __enter__(self) -> Session:
        if self._used:
            raise InputError("a session opens only once: make a new testbed.Session(...).")
        self._used = True
        with _interrupts.deferred(), _interrupts.HeldExitStack() as stack:
            _interrupts.checkpoint()
            self._bench, self._header = self._open_record(stack)
            # This is pushed before the nodes, so that it runs after they are muted.
            stack.push(self._close_record)
            self._own, *self._baselines = own_trials(self._bench, self._settings)
            if self._with_page:
                print(f"Live page: {stack.enter_context(live_page())}", file=sys.stderr, flush=True)
            rig = stack.enter_context(open_rig(self._bench, self._writer, self._progress))
            if self._header.devices and self._header.radio_kind != rig.nodes.radio_kind:
                raise InputError(
                    f"this run began on {self._header.radio_kind} radios, but its addresses now "
                    f"lead to {rig.nodes.radio_kind} ones. Put those back, or start a new run."
                )
            calibration = apply_records(rig, self._own, self._header.calibration)
            metered = any(record.kind == "power" for record in calibration.records.values())
            self._header = self._header.model_copy(
                update={
                    "calibration": calibration,
                    "power_units": "calibrated" if metered else "nominal",
                    "devices": rig.nodes.info,
                    "radios": rig.nodes.radio_kind,
                }
            )
            if self._writer:
                self._writer.set_header(self._header)
            self._live = Controller(rig, self._own, self._bench.experiment.rounds)
            _interrupts.checkpoint()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._live = None
        self._stack.__exit__(*exception)  # type: ignore[arg-type]

    def open(self) -> Session:
        """Start the radios, muted, and return the session. It lasts until `close`, or exit."""
        atexit.register(self.__enter__().close)
        return self

    def close(self) -> Result | None:
        """Let go of the radios, close the record and return the result. It may be called again."""
        atexit.unregister(self.close)
        self.__exit__(None, None, None)
        return self.result

    @overload
    def run(
        self, trials: Iterable[Trial], *, rounds: int = 1, return_errors: Literal[False] = False
    ) -> list[TrialResult]: ...

    @overload
    def run(
        self, trials: Iterable[Trial], *, rounds: int = 1, return_errors: bool
    ) -> list[TrialResult | Error]: ...

    def run(
        self, trials: Iterable[Trial], *, rounds: int = 1, return_errors: bool = False
    ) -> Sequence[TrialResult | Error]:
        """Measure trials in order, and return the last of each one's `rounds`.

        The channel is sounded again only when a trial needs it. Neighbours in the list that differ
        only in their methods always share a sounding, and take turns on the air.

        A trial that cannot be solved, as for targets out of reach, raises its error. With
        `return_errors`, the error takes that trial's place in the list, and the others go on.
        """
        if type(rounds) is not int or rounds < 1:
            raise InputError(f"rounds is {rounds!r}. Give a whole number from 1.")
        results: list[TrialResult | Error] = []
        for group in _sharing_a_sounding(self._resolved(trials)):
            self._solved = self._pushed = None
            latest: dict[ResolvedTrial, RoundResult | Error] = {}
            for _ in range(rounds):
                if left := [each for each in group if not isinstance(latest.get(each), Error)]:
                    latest |= self._measure(left)
            for trial in group:
                answer = latest[trial]
                if isinstance(answer, Error) and not return_errors:
                    answer.add_note(
                        f'This is trial {len(results) + 1}, "{trial.name}". With '
                        "return_errors=True, the other trials' results are returned."
                    )
                    raise answer
                results.append(answer if isinstance(answer, Error) else TrialResult(answer))
        return results

    def sound(self) -> Channels:
        """Synchronise, set the levels, and measure the noise and both channels."""
        self._solved = self._pushed = None
        self._controller.sound(self._own)
        return self.channels

    @property
    def channels(self) -> Channels:
        """The latest sounding. `solve` sounds again when its powers need other gains."""
        sounder, topology = self._controller.sounder, self._bench.topology
        if not sounder.gains_held:
            raise InputError("there is no channel under the present gains: call sound().")
        up, down = (sounder.latest[direction] for direction in DIRECTIONS)
        return Channels(
            uplink=with_cell_sizes(outer_shape(up.H), topology),
            downlink=with_cell_sizes(outer_shape(down.H), topology),
            uplink_uncertainty=outer_shape(up.H_uncertainty),
            downlink_uncertainty=outer_shape(down.H_uncertainty),
            subcarrier_hz=self._bench.subcarrier_hz,
        )

    def solve(
        self, target_db: Targets | None = None, method: MethodChoice | None = None
    ) -> Solution:
        """Run the bench's method on the sounded channels, corrected by the rounds so far.

        `target_db` and `method` take the place of the bench's, for this call. It sounds first if
        there is no channel yet, or if the channel has moved.
        """
        controller, trial, self._pushed = self._controller, self._own, None
        if target_db is not None or method is not None:
            bench = self._bench if method is None else self._bench.with_method("optimal")
            other = resolve(bench, Trial(target_db=target_db, method=method), trial, {})
            if other.distributed or trial.distributed:
                raise InputError(
                    "the distributed method learns its beams on the air, and takes soundings of "
                    "its own. Give other targets or methods as trials to `Session.run`."
                )
            # Without a name, it shares the closed loop of the bench's own trial.
            trial = replace(other, name="", label=None if method is None else other.label)
        self._solved = controller.design(trial)
        return _as_solution(self._solved)

    def push(self, solution: Solution | object) -> None:
        """Check weights against the bench, and make them the ones that `measure` sends.

        Any object with `uplink_power`, `combiners` and `precoders` will do. In wideband, its
        `uplink_subcarrier_power` counts if it has one.
        """
        self._pushed = None
        links = self._checked_links(solution)
        moved = [self._controller.sounder.fit([link]) for link in links.values()]
        if any(moved):
            raise InputError(
                "these powers need other gains than the sounding had, and phase moves with gain. "
                "The gains now suit them: call sound() again, and solve on the new channels."
            )
        self._pushed = links

    def measure(self) -> RoundRecord:
        """Put each direction of the pushed weights on the air, and return the round's record."""
        controller, links = self._controller, self._pushed_links
        try:
            return RoundRecord(self._measure_own(links))
        finally:
            if not controller.sounder.gains_held:
                self._solved = self._pushed = None

    def send(self, direction: Direction, streams: ArrayLike) -> Reception:
        """Send your own streams through the pushed beams, and return what each link delivered.

        `streams` is (all users, samples) at the symbol rate, each of at most unit mean power.
        """
        rig = self._controller.rig
        if direction not in DIRECTIONS:
            raise InputError(f'the direction is {direction!r}. Give "uplink" or "downlink".')
        link = self._pushed_links[direction]
        with rig.stage("streams", f"Sending your streams on the {direction}"):
            return send_streams(rig, link, streams)

    @property
    def header(self) -> HeaderRecord:
        """The bench's settings, what the radios turned out to be, and the calibration in use."""
        if not self._used:
            raise InputError("this session has not been opened: call open().")
        return HeaderRecord(self._header)

    @property
    def rounds_left(self) -> int:
        """How many of the rounds that the bench or `rounds=` asks for are still to do."""
        done = self._controller.round - 1
        return max(self._bench.experiment.rounds - done, 0)

    @property
    def _controller(self) -> Controller:
        if self._live is None:
            raise InputError(
                "this session is not open: call open(), or use "
                "`with testbed.Session(...) as session`."
            )
        return self._live

    @property
    def _pushed_links(self) -> Links:
        if self._pushed is None:
            raise InputError("there are no weights to send: call push(solution) first.")
        return self._pushed

    def _resolved(self, trials: Iterable[Trial]) -> list[ResolvedTrial]:
        """Check every trial before any of them goes on the air."""
        controller, resolved = self._controller, []
        if not isinstance(trials, Iterable):
            raise InputError("`run` takes a list of trials: give [testbed.Trial(...)].")
        for number, trial in enumerate(trials, 1):
            try:
                resolved.append(resolve(self._bench, trial, self._own, self._trials))
                controller.check(resolved[-1])
            except InputError as error:
                error.add_note(f"This is trial {number}. None has been measured.")
                raise
            self._trials[resolved[-1].name] = resolved[-1]
        return resolved

    def _measure(
        self, trials: Sequence[ResolvedTrial], given: Links | None = None
    ) -> dict[ResolvedTrial, RoundResult | Error]:
        with _interrupts.deferred():
            answers = self._controller.measure(trials, given)
        if not self._writer and self.result is None:
            self._rounds += [each for each in answers.values() if isinstance(each, RoundResult)]
        return answers

    def _measure_own(self, given: Links | None = None) -> RoundResult:
        """Measure one round of the bench's own trial, with its baselines beside it."""
        answer = self._measure([self._own, *self._baselines], given)[self._own]
        if isinstance(answer, Error):
            raise answer
        return answer

    def _checked_links(self, weights: object) -> Links:
        """Return the links for some weights. Those that `solve` gave keep their history."""
        controller, trial = self._controller, self._own
        sounder, scheme = controller.sounder, controller.scheme
        if not sounder.gains_held or sounder.trial.distributed != trial.distributed:
            raise InputError("weights need a channel under the present gains: call sound() first.")
        target_db = (
            scheme.target_db(trial) if isinstance(scheme, CentralScheme) else trial.target_db
        )
        assert target_db is not None
        beams = beams_from(self._bench, weights, trial.betas("downlink"), target_db)
        if self._solved and all(beams[way].equals(self._solved[way].beams) for way in DIRECTIONS):
            return self._solved
        links = {way: Link(self._bench, trial, sounder.latest[way], beams[way]) for way in beams}
        for direction, link in links.items():
            ceilings_dbm = controller.rig.ceilings_dbm(trial, direction)
            for (name, mw), ceiling_dbm in zip(
                link.radiated_mw().items(), ceilings_dbm, strict=True
            ):
                if (power_dbm := db(mw.max())) > ceiling_dbm + 1e-6:
                    raise InputError(
                        f'the weights put {power_dbm:.2f} dBm on an antenna of "{name}", over '
                        f"its ceiling of {ceiling_dbm:.2f}. Lower them, or raise rf.max_power_dbm."
                    )
        return links

    def _go_on_unrecorded(self) -> NoReturn:
        """Close the record, and keep nothing of the rounds that follow."""
        self._close_record(None, None, None)
        self._controller.rig.writer = None
        print("The rounds from here on are not recorded. Ctrl-C stops.", file=sys.stderr)
        while True:
            self._measure_own()

    def _finished_already(self) -> Result | None:
        """Return the result of a resumed run that has nothing left to do, and needs no radio."""
        if (folder := self._resumed) is None:
            return None
        asked = resumed_bench(folder, self._source, self._channel, self._settings)
        stored = result_of(open_run(folder))
        done = stored.status == "complete" and stored.rounds_done >= asked.experiment.rounds
        return Result(stored, folder) if done else None

    def _open_record(self, stack: ExitStack) -> tuple[Bench, RunHeader]:
        if folder := self._resumed:
            bench = resumed_bench(folder, self._source, self._channel, self._settings)
            self._writer = RunWriter.resume(folder)
            assert isinstance(self._writer.header, RunHeader)
            return power_cycled(bench, self._writer.sessions), self._writer.header
        bench = prepare_bench(self._source, self._channel, **self._settings)
        if self._with_page and not bench.modulation:  # the page draws constellations
            bench = override(bench, modulation="qpsk")
        check_simulated_channel(bench, self._channel)
        header = run_header(bench, self._channel, self._settings)
        if self._record:
            folder = new_folder(self._out, bench.name)
        else:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if self._channel:
            bench = self._channel.store(bench, folder)
        if self._record:
            self._writer = RunWriter.create(folder, bench, header)
        return bench, header

    def _close_record(self, kind: object, error: BaseException | None, trace: object) -> None:
        if self.result:
            return
        status: RunStatus = "incomplete" if error else "complete"
        reason = (str(error) or "interrupted") if error else None
        if self._writer is None:
            self.result = Result(build_result(self._header, self._rounds, status, reason), None)
            return
        self.result = self._writer.finish(status, reason, keep_empty=bool(self._header.devices))
        if error and self._writer.next_step > 1:
            # Resuming repeats the bench's own trial, with the settings that it began with.
            hopeless = self._trials or isinstance(error, InfeasibleError | ConvergenceError)
            cure = "" if hopeless else "; --resume goes on from it"
            error.add_note(f"What was measured is in {self._writer.folder}{cure}.")


def _sharing_a_sounding(trials: Sequence[ResolvedTrial]) -> Iterator[list[ResolvedTrial]]:
    """Yield the runs of neighbouring trials that differ from each other only in their methods."""
    for _, alike in itertools.groupby(trials, lambda trial: (trial.conditions, trial.distributed)):
        group: list[ResolvedTrial] = []
        for trial in alike:
            if trial in group or (group and trial.distributed):
                yield group
                group = []
            group.append(trial)
        yield group


def _as_solution(links: Links) -> Solution:
    """Return links as users get them. The SINRs are the predicted ones, or NaN without any."""
    sinr_db = {
        direction: link.prediction.subcarrier_db
        if link.prediction
        else np.full_like(link.beams.subcarrier_power_mw, np.nan)
        for direction, link in links.items()
    }
    beams = {direction: link.beams for direction, link in links.items()}
    setup, trial = links["uplink"].setup, links["uplink"].trial
    betas = trial.betas("downlink")
    return as_solution(setup.topology, beams, sinr_db, betas, trial.label or trial.method)
