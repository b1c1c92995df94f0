"""Running a sweep: each point from its task to its record, and the whole grid."""

import itertools
from collections.abc import Generator, Iterable, Sequence
from contextlib import ExitStack, closing
from importlib import metadata
from pathlib import Path

import numpy as np

from testbed.analysis.planning import quoted_names
from testbed.analysis.prediction import harmonic_db
from testbed.bench.load import with_defaults
from testbed.bench.schema import Bench
from testbed.control.preparation import GivenChannel
from testbed.errors import ConvergenceError, Error, InfeasibleError, InputError
from testbed.model.arrays import Complex, Real, db
from testbed.model.network import DIRECTIONS, Direction
from testbed.model.results import DirectionResult, RunResult, UserResult
from testbed.records.files import lock_folder, new_folder, remove_partial
from testbed.records.sweep import MANIFEST, POINTS, Point, Sweep, SweepManifest, open_sweep
from testbed.sim.scenario import modelled_channels
from testbed.solver.limits import lower_limit
from testbed.solver.methods import find_method
from testbed.solver.solve import model_sinr, solve_direction
from testbed.study.cluster import connect, on_cluster
from testbed.study.pool import Lost, Progress, on_local_workers, ticker, worker_count
from testbed.study.sweep.plan import Request, Task, plan_resumed, plan_sweep


def simulate_point(task: Task) -> Point:
    """Run a point without recording it. Whatever goes wrong becomes its status."""
    try:
        return run_point(task, None)
    except Error as error:
        return failed_point(task, str(error))
    except Exception as error:
        return failed_point(task, f"{type(error).__name__}: {error}")


def run_point(task: Task, out: Path | None) -> Point:
    """Run a point, recorded in `out` if given. A failure of a radio, bus or disk is raised."""
    bench, channel = task.prepared()
    try:
        if task.solver_only:
            units, (up, down) = "model", _solve_both(bench, channel)
        else:
            from testbed.control.session import run  # slow to import, and the solver does without

            ran = run(bench, out=out, record=out is not None, channel=channel)
            result = RunResult.model_validate(ran)
            units, (up, down) = result.power_units, map(result.rounds[-1].of, DIRECTIONS)
    except InfeasibleError as error:
        limit_db, why = error.max_target_db, str(error)
        return _point(task, bench, status="infeasible", max_target_db=limit_db, message=why)
    except (ConvergenceError, InputError) as error:
        # A researcher's own solver fails as bad input. Any other is about the bench's radios.
        if isinstance(error, InputError) and ":" not in bench.experiment.method:
            raise
        return failed_point(task, str(error))
    status = "met" if all(user.met for user in (*up.users, *down.users)) else "missed"
    if "diverged" in (up.solver_status, down.solver_status):
        status = "diverged"
    return _point(task, bench, status=status, power_units=units, uplink=up, downlink=down)


def failed_point(task: Task, message: str) -> Point:
    """Return a point with the status "failed"."""
    return _point(task, task.prepared()[0], status="failed", message=message)


def _point(task: Task, bench: Bench, **outcome: object) -> Point:
    settings = {
        "antennas": _common(bench.topology.antennas_per_cell),
        "bits": _common(bench.converter(station).bits or "inf" for station in bench.stations),
        "method": bench.experiment.method,
        "target_db": _common(_targets_db(bench)),
        "seed": bench.experiment.seed,
    }
    return Point.model_validate({**settings, "source": task.source, **outcome})


def _common(values: Iterable[object]) -> object:
    first, *others = set(values)
    return "mixed" if others else first


def _targets_db(bench: Bench) -> list[float | str]:
    return [bench.experiment.target_db if u.target_db is None else u.target_db for u in bench.users]


def _solve_both(bench: Bench, given: GivenChannel | None) -> list[DirectionResult]:
    if given is None:
        channels = modelled_channels(bench)
    else:
        channels = given.uplink, given.uplink if given.downlink is None else given.downlink

    def solve(target_db: Real | float | str) -> list[DirectionResult]:
        found, refusals = [], {}
        for way, H in zip(DIRECTIONS, channels, strict=True):
            try:
                found.append(_solve(bench, way, H, target_db))
            except InfeasibleError as error:
                refusals[way] = error
        if refusals:
            raise lower_limit(refusals)
        return found

    if bench.experiment.target_db == "max":
        return solve(min(user.target_db for part in solve("max") for user in part.users))
    return solve(np.array(_targets_db(bench), float))


def _solve(
    bench: Bench, way: Direction, H: Complex, target_db: Real | float | str
) -> DirectionResult:
    """Return one direction as in a run's result, but with nothing measured."""
    method = bench.experiment.method
    beams = solve_direction(
        way,
        H,
        bench.topology,
        target_db,
        bench.betas,
        method=method,
        ceiling_dbm=[bench.ceiling_dbm(bench.radio(name)) for name in bench.transmitters(way)],
        ignore_quantization=bench.experiment.ignore_quantization,
        objective=bench.experiment.objective,
        names=quoted_names(bench),
        pilots=bench.distributed.pilots if method == "distributed" else None,
        steps=bench.distributed.steps if method == "distributed" else None,
        seed=bench.experiment.seed,
    )
    sinr = model_sinr(H, bench.topology, beams, bench.betas).reshape(len(bench.users), -1)
    sinr_db = harmonic_db(db(sinr))
    met = sinr_db >= beams.target_db - find_method(method).met_within_db
    columns = zip(bench.users, beams.target_db, sinr_db, beams.power_mw, met.tolist(), strict=True)
    return DirectionResult(
        total_power_dbm=db(beams.power_mw.sum()),
        solver_status=beams.status,
        binding=beams.binding,
        users=[
            UserResult(name=user.name, target_db=target, model_db=sinr, power_dbm=db(mw), met=ok)
            for user, target, sinr, mw, ok in columns
        ],
    )


def run_sweep(
    source: str | Path,
    request: Request,
    say: Progress,
    *,
    channel: GivenChannel | None = None,
    out: Path | None = None,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Sweep:
    """Run every point of a grid, or with `resume` those of `out` that are missing or failed."""
    if resume and out is None:
        raise InputError("--resume needs the sweep's folder: add --out DIR.")
    if scheduler is not None and workers is not None:
        raise InputError("--workers counts this host's workers. Leave it out with --scheduler.")
    count = worker_count(workers)
    with ExitStack() as stack:
        # A sweep that was killed before it wrote anything simply starts.
        if resume and out and (out / MANIFEST).exists():
            stack.enter_context(lock_folder(out))
            sweep = open_sweep(out)
            plan = plan_resumed(sweep, source, request, channel)
        else:
            sweep, plan = None, plan_sweep(source, request, channel)
        on_air = plan[0].bench.radios == "hardware"
        if on_air and (scheduler is not None or (workers or 1) > 1):
            raise InputError(
                "points on real radios run one after another. Leave --workers and --scheduler "
                "out, or add --solver-only or `--radios simulated`."
            )
        client = None if scheduler is None else stack.enter_context(connect(scheduler))
        if sweep is None:
            folder = new_folder(out, f"sweep-{plan[0].bench.name}")
            stack.enter_context(lock_folder(folder))
            sweep = _begin(folder, request, plan[0])
        remove_partial(sweep.folder / POINTS)
        numbers = sweep.unfinished()
        tasks = [plan[number - 1] for number in numbers]
        say(f"{len(tasks)} of {len(plan)} points to run, into {sweep.folder}")
        answers: Generator[tuple[int, Point | Lost], None, None]
        if on_air:
            answers = _one_by_one(tasks, numbers, sweep.folder)
        elif client is None:
            answers = on_local_workers(simulate_point, tasks, count)
        else:
            answers = on_cluster(simulate_point, tasks, client, say)
        stack.callback(sweep.write_table)
        stack.enter_context(closing(answers))
        tick = ticker(say, len(tasks), "points")
        try:
            for index, answer in answers:
                if isinstance(answer, Lost):
                    answer = failed_point(tasks[index], answer.message)
                sweep.commit(numbers[index], answer)
                tick()
        except (Error, KeyboardInterrupt) as stop:
            # The sweep is what goes on, not the run of one point.
            notes = [note for note in getattr(stop, "__notes__", ()) if "--resume" not in note]
            kept = f"{sweep.size - len(sweep.unfinished())} of {sweep.size} points are kept"
            stop.__notes__ = [*notes, f"{kept} in {sweep.folder}; --resume goes on from them."]
            raise
    return sweep


def _begin(folder: Path, request: Request, first: Task) -> Sweep:
    if first.channel:
        first.channel.store(first.bench, folder)
    manifest = SweepManifest(
        kind="sweep",
        version=metadata.version("comp-testbed"),
        source=first.source,
        **vars(request),
        channel_source=first.channel.source if first.channel else None,
        bench=with_defaults(first.bench),
    )
    return Sweep.create(folder, manifest)


def _one_by_one(
    tasks: Sequence[Task], numbers: Sequence[int], folder: Path
) -> Generator[tuple[int, Point], None, None]:
    """Run points in this process, whose end mutes the radios, and keep each as a whole run."""
    for index, (task, number) in enumerate(zip(tasks, numbers, strict=True)):
        # A measurement cannot be had again, so a second attempt leaves the first alone.
        names = (f"runs/{number:06d}" + f"-{n}" * (n > 1) for n in itertools.count(1))
        name = next(name for name in names if not (folder / name).exists())
        try:
            point = run_point(task, folder / name)
        except Error as error:
            yield index, failed_point(task, str(error)).model_copy(update={"run": name})
            raise
        yield index, point.model_copy(update={"run": name})
