"""The Python API of the live loop: a whole run, or a bench held open to step through."""

import atexit
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from testbed._text import html_table
from testbed.analysis.outcome import solution_arrays
from testbed.analysis.planning import checked_array, given_beams, transmit_power_mw
from testbed.analysis.prediction import predict
from testbed.bench.override import override
from testbed.bench.schema import Bench
from testbed.control.controller import Controller
from testbed.control.live_page import live_page
from testbed.control.own_streams import Reception, send_streams
from testbed.control.preparation import (
    GivenChannel,
    check_simulated_channel,
    compared_methods,
    power_cycled,
    prepare_bench,
    resumed_bench,
    run_header,
)
from testbed.control.rig import Progress, open_rig
from testbed.control.stored_calibration import apply_records
from testbed.errors import InfeasibleError, InputError
from testbed.model.arrays import Complex, Real, db
from testbed.model.network import DIRECTIONS, Direction, Plan, station_gains
from testbed.model.results import RoundResult, RunHeader, RunStatus
from testbed.model.stored import plain
from testbed.records.files import new_folder
from testbed.records.manifest import MANIFEST
from testbed.records.result import Result, build_result
from testbed.records.run import open_run, result_of
from testbed.records.writer import RunWriter
from testbed.solver.channel import with_cell_sizes
from testbed.solver.problem import Solution
from testbed.solver.solve import antenna_power_mw


def run(
    bench: str | Path | Bench,
    *,
    out: str | Path | None = None,
    record: bool = True,
    resume: bool = False,
    channel: Any = None,
    progress: Progress | None = None,
    live: bool = False,
    **settings: Any,
) -> Result:
    """Sound, solve, push the weights and measure, for as many rounds as are asked.

    bench: a bench file, or the name of a built-in one, such as "lab".
    out: the run's folder; a new one under runs/ by default. With record=False nothing is written.
    resume: go on with the unfinished run in `out`.
    channel: an array, a channel file or a run, to simulate in place of the bench's own channel.
    progress: called with a line of text at each stage.
    live: serve the live page, and print its address. Unless `rounds` is given, the run records the
        bench's rounds and then goes on, unrecorded, until Ctrl-C.
    settings: any of bits, target_db, quantizer, method, ignore_quantization, rounds, seed,
        sounding, downlink, added_noise_db, bandwidth_hz, subcarriers, objective, modulation,
        payload, compare, radios and impairments, in place of the bench's.
    """
    options = {"out": out, "record": record, "resume": resume, "channel": channel, "live": live}
    session = Session(bench, progress=progress, **options | settings)
    if finished := session._finished_already():
        return finished
    try:
        with session:
            while session.rounds_left:
                session._round(None)
            if live and settings.get("rounds") is None:
                session._go_on_unrecorded()
    except KeyboardInterrupt:
        if not (live and session.result and session.result["status"] == "complete"):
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
    uplink_uncertainty: Real  # standard errors; NaN where a link was too weak to hear
    downlink_uncertainty: Real
    subcarrier_hz: Real | None = None  # from the signal's centre

    def _repr_html_(self) -> str:
        tables = []
        for title, H in ("Uplink", self.uplink), ("Downlink", self.downlink):
            mean = station_gains(H)
            gains_db = np.where(mean > 0, db(mean), np.nan).T.tolist()
            header = ["User", *(f"Station {cell}" for cell in range(len(H)))]
            caption = f"{title} {H.shape}: SNR at 1 mW in dB, the mean of a station's antennas"
            tables.append(
                html_table(caption, header, ([k, *row] for k, row in enumerate(gains_db)))
            )
        return "".join(tables)


class Session:
    """A bench held open, to step through sound, solve, push and measure.

    It takes the arguments of `run`. Use it in a `with` block, or between `open` and `close`. The
    radios are muted between calls, and whatever ends the session closes the record.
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
        live: bool = False,
        **settings: Any,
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
        self._rounds: list[RoundResult] = []  # when there is no writer to keep them
        self._solved: Plan | None = None
        self._pushed: Plan | None = None
        self.result: Result | None = None  # set when the session ends

    def __enter__(self) -> "Session":
        if self._used:
            raise InputError("a session opens only once: make a new testbed.Session(...).")
        self._used = True
        with ExitStack() as stack:
            bench, self._header = self._open_record(stack)
            # Pushed before the nodes, so that it runs after they are muted.
            stack.push(self._close_record)
            if self._with_page:
                print(f"Live page: {stack.enter_context(live_page())}", file=sys.stderr, flush=True)
            rig = stack.enter_context(open_rig(bench, self._writer, self._progress))
            if self._header.devices and self._header.radio_kind != rig.nodes.radio_kind:
                raise InputError(
                    f"this run began on {self._header.radio_kind} radios, but its addresses now "
                    f"lead to {rig.nodes.radio_kind} ones. Put those back, or start a new run."
                )
            calibration = apply_records(rig, self._header.calibration)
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
            method = self._settings.get("method")
            method = method if callable(method) else bench.experiment.method
            self._live = Controller(rig, method, compared_methods(bench, self._settings))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._live = None
        self._stack.__exit__(*exception)

    def open(self) -> "Session":
        """Start the radios, muted, and return the session. It lasts until `close`, or exit."""
        atexit.register(self.__enter__().close)
        return self

    def close(self) -> Result | None:
        """Let go of the radios, close the record and return the result. It may be called again."""
        atexit.unregister(self.close)
        self.__exit__(None, None, None)
        return self.result

    def sound(self) -> Channels:
        """Synchronise, range the gains, and measure the noise and both channels."""
        self._solved = self._pushed = None
        self._controller.sound()
        return self.channels

    @property
    def channels(self) -> Channels:
        """The latest sounding. `solve` sounds again when its powers need other gains."""
        if not self._controller.gains_held:
            raise InputError("there is no channel under the present gains: call sound().")
        up, down = (self._controller.sounder.latest[direction] for direction in DIRECTIONS)
        topology = self._controller.rig.bench.topology
        uplink, downlink = with_cell_sizes(up.H, topology), with_cell_sizes(down.H, topology)
        hz = self._controller.rig.bench.subcarrier_hz
        return Channels(uplink, downlink, up.H_uncertainty, down.H_uncertainty, hz)

    def solve(self, target_db: Any = None, method: Any = None) -> Solution:
        """Run the bench's method on the sounded channels, corrected by the rounds so far.

        `target_db` and `method` take the place of the bench's, for this call. It sounds first if
        there is no channel yet, or if the channel has moved.
        """
        self._pushed = None
        self._solved = self._controller.design(target_db, method)
        return _as_solution(self._controller, self._solved)

    def push(self, solution: Solution) -> None:
        """Check weights against the bench, and make them the ones that `measure` sends.

        Any object with `uplink_power`, `combiners` and `precoders` will do. In wideband, its
        `uplink_subcarrier_power` counts if it has one.
        """
        self._pushed = None
        plan = _checked_plan(self._controller, solution, self._solved)
        moved = [self._controller.sounder.adjust_gains(beams) for beams in plan.values()]
        if any(moved):
            raise InputError(
                "these powers need other gains than the sounding had, and phase moves with gain. "
                "The gains now suit them: call sound() again, and solve on the new channels."
            )
        self._pushed = plan

    def measure(self) -> dict[str, Any]:
        """Put each direction on the air in turn, and return the round's record."""
        controller = self._controller
        if self._pushed is None:
            raise InputError("there are no weights to send: call push(solution) first.")
        try:
            return dict(plain(self._round(self._pushed)))
        finally:
            if not controller.gains_held:
                self._solved = self._pushed = None

    def send(self, direction: Direction, streams: Any) -> Reception:
        """Send your own streams through the pushed beams, and return what each link delivered.

        `streams` is (all users, samples) at the symbol rate, each of at most unit mean power.
        """
        controller = self._controller
        if direction not in DIRECTIONS:
            raise InputError(f'the direction is {direction!r}. Give "uplink" or "downlink".')
        if self._pushed is None:
            raise InputError("there are no weights to send: call push(solution) first.")
        noise = controller.sounder.latest[direction].noise
        with controller.rig.stage("streams", f"Sending your streams on the {direction}"):
            return send_streams(controller.rig, self._pushed[direction], noise, streams)

    @property
    def rounds_left(self) -> int:
        """How many of the rounds that the bench or `rounds=` asks for are still to do."""
        rig = self._controller.rig
        return max(rig.bench.experiment.rounds + 1 - rig.round, 0)

    @property
    def _controller(self) -> Controller:
        if self._live is None:
            raise InputError(
                "this session is not open: call open(), or use "
                "`with testbed.Session(...) as session`."
            )
        return self._live

    def _round(self, plan: Plan | None) -> RoundResult:
        result = self._controller.measure(plan)
        if not self._writer:
            self._rounds.append(result)
        return result

    def _go_on_unrecorded(self) -> NoReturn:
        """Close the record, and keep nothing of the rounds that follow."""
        controller = self._controller
        self._close_record(None, None, None)
        controller.rig.writer = None
        print("The rounds from here on are not recorded. Ctrl-C stops.", file=sys.stderr)
        while True:
            controller.measure()

    def _finished_already(self) -> Result | None:
        """A resumed run with nothing left to do needs no radio."""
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
        if self._with_page and not bench.modulation:  # for the page's constellations
            bench = override(bench, modulation="qpsk")
        check_simulated_channel(bench, self._channel)
        header = run_header(bench, self._channel)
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
            cure = "" if isinstance(error, InfeasibleError) else "; --resume goes on from it"
            error.add_note(f"What was measured is in {self._writer.folder}{cure}.")


def _as_solution(controller: Controller, plan: Plan) -> Solution:
    bench, up, down = controller.rig.bench, plan["uplink"], plan["downlink"]
    topology, predicted_db = bench.topology, {}
    for direction, sounding in controller.sounder.latest.items():
        predicted_db[direction] = (
            np.full(topology.users, np.nan)
            if sounding.own_links_only
            else predict(bench, sounding, plan[direction]).sinr_db
        )
    status = down.status if up.status == "met" else up.status
    arrays = vars(solution_arrays(bench, up, down))
    return Solution(
        **{name: array for name, array in arrays.items() if name != "subcarrier_hz"},
        antenna_power=antenna_power_mw(topology, down.vectors, bench.betas),
        target_db=topology.by_cell(up.target_db),
        uplink_sinr_db=topology.by_cell(predicted_db["uplink"]),
        downlink_sinr_db=topology.by_cell(predicted_db["downlink"]),
        beta=bench.betas,
        method=up.method or bench.experiment.method,
        steps=max(up.steps, down.steps),
        status=status if status == "met" or status == "diverged" else "missed",
        binding=up.binding + down.binding,
        antennas_per_cell=topology.antennas_per_cell,
        users_per_cell=topology.users_per_cell,
    )


def _checked_plan(controller: Controller, weights: object, solved: Plan | None) -> Plan:
    """Weights that come back unchanged from `solve` keep their history."""
    if not controller.gains_held:
        raise InputError("weights need a channel under the present gains: call sound() first.")
    bench = controller.rig.bench
    subcarriers, power = bench.plan.band.axis_length, "uplink_subcarrier_power"
    if not subcarriers or getattr(weights, power, None) is None:
        power = "uplink_power"
    power_mw, combiners, precoders = (
        checked_array(bench.topology, name, getattr(weights, name, None), subcarriers)
        for name in (power, "combiners", "precoders")
    )
    if np.any(power_mw.imag != 0) or np.any(power_mw.real < 0):
        raise InputError(f"{power} has a value that is negative or complex: give mW.")
    if power != "uplink_power" and (stated := getattr(weights, "uplink_power", None)) is not None:
        mean_mw = checked_array(bench.topology, "uplink_power", stated)
        if not np.allclose(mean_mw, power_mw.mean(axis=1), rtol=1e-6, atol=0):
            raise InputError(f"uplink_power is not the mean of {power}. Change both, or drop one.")
    if solved:
        up, down = solved["uplink"], solved["downlink"]
        pairs = (power_mw, up.density_mw), (combiners, up.vectors), (precoders, down.vectors)
        if all(np.array_equal(*pair) for pair in pairs):
            return solved
    if hasattr(weights, "target_db"):
        target_db = checked_array(bench.topology, "target_db", weights.target_db).real
    else:
        target_db = controller.strategy.target_db()
    plan = given_beams(bench, power_mw.real, combiners, precoders, target_db)
    for beams in plan.values():
        for name, sent_mw in transmit_power_mw(bench, beams).items():
            ceiling_dbm = controller.rig.gains[name].data_ceiling_dbm
            if (power_dbm := db(sent_mw.max())) > ceiling_dbm + 1e-6:
                raise InputError(
                    f'the weights put {power_dbm:.2f} dBm on an antenna of "{name}", over '
                    f"its ceiling of {ceiling_dbm:.2f}. Lower them, or raise rf.max_power_dbm."
                )
    return plan
