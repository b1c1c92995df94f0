"""Running a whole sweep: its folder, its workers, and its table."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import ExitStack, closing
from importlib import metadata
from pathlib import Path
from typing import Unpack

from testbed.bench.load import with_defaults
from testbed.bench.schema import Bench
from testbed.bench.settings import PathLike, SharedSettings, lists_keywords
from testbed.bench.trial import Trial
from testbed.control.preparation import ChannelLike, GivenChannel, payload_checksum
from testbed.errors import Error, InputError
from testbed.records.channels import log_notes
from testbed.records.files import lock_folder, new_folder, remove_partial
from testbed.records.sweep import (
    MANIFEST,
    POINTS,
    Point,
    Sweep,
    SweepManifest,
    SweepResult,
    open_sweep,
)
from testbed.solver.methods import MethodChoice
from testbed.study.cluster import connect, on_cluster
from testbed.study.pool import Lost, Progress, on_local_workers, ticker, worker_count
from testbed.study.sweep.plan import Request, SweepPlan, Task, plan_resumed, plan_sweep
from testbed.study.sweep.points import Points, all_points, failed_points, run_task


@lists_keywords(SharedSettings)
def sweep(
    bench: PathLike | Bench,
    *,
    bits: Iterable[float | str] | float | None = None,
    target_db: Iterable[float | str] | float | None = None,
    method: Iterable[MethodChoice | Trial] | MethodChoice | None = None,
    seed: Iterable[int] | int | str | None = None,
    antennas: Iterable[int] | int | str | None = None,
    solver_only: bool = False,
    channel: ChannelLike | None = None,
    out: PathLike | None = None,
    record: bool = True,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **settings: Unpack[SharedSettings],
) -> SweepResult:
    """Run every combination of some lists of settings, and return a row for each.

    bits, target_db, method, seed, antennas: the values to try, each for every station or user. A
        method is a name, a function, or a `Trial` that gives one a name.
    solver_only: use no radios, and solve on the modelled channel.
    workers: the processes on this host; by default one for each core.
    scheduler: the address of a Dask scheduler, to use a cluster.

    The other keywords are those of `run`.
    """
    if out is not None and not record:
        raise InputError("`out` names a folder, but record=False. Leave one of them out.")
    lists = {"antennas": antennas, "bits": bits, "target_db": target_db, "seed": seed}
    with tempfile.TemporaryDirectory() as scratch:
        done = run_sweep(
            bench,
            Request.of(lists, method, solver_only, settings),
            progress or (lambda _: None),
            channel=None if channel is None else GivenChannel.of(channel),
            out=Path(scratch) if not record else None if out is None else Path(out),
            resume=resume,
            workers=workers,
            scheduler=scheduler,
        )
    return SweepResult(done, recorded=record)


def run_sweep(
    source: PathLike | Bench,
    request: Request,
    say: Progress,
    *,
    channel: GivenChannel | None = None,
    out: Path | None = None,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Sweep:
    """Run every point of a grid, or with `resume` those in `out` that are missing or failed."""
    if resume and out is None:
        raise InputError("--resume needs the sweep's folder: add --out DIR.")
    if scheduler is not None and workers is not None:
        raise InputError("--workers counts this host's workers. Leave it out with --scheduler.")
    count = worker_count(workers)
    with ExitStack() as stack:
        # A sweep that was killed before it wrote anything simply starts.
        if resume and out and (out / MANIFEST).exists():
            stack.enter_context(lock_folder(out))
            stored = open_sweep(out)
            plan = plan_resumed(stored, source, request, channel)
        else:
            stored, plan = None, plan_sweep(source, request, channel)
        on_air = plan.source == "hardware"
        if on_air and (scheduler is not None or (workers or 1) > 1):
            raise InputError(
                "points on real radios run one after another. Leave --workers and --scheduler "
                "out, or add --solver-only or `--radios simulated`."
            )
        client = None if scheduler is None else stack.enter_context(connect(scheduler))
        if stored is None:
            folder = new_folder(out, f"sweep-{plan.bench.name}")
            stack.enter_context(lock_folder(folder))
            stored = _begin(folder, plan)
        remove_partial(stored.folder / POINTS)
        tasks = plan.tasks(stored)
        total = sum(len(group) for task in tasks for group in task.groups)
        say(f"{total} of {stored.size} points to run, into {stored.folder}")
        if client is not None:
            points = _unpacked(tasks, on_cluster(all_points, tasks, client, say))
        elif on_air or (plan.source == "emulated" and min(count, len(tasks)) == 1):
            # The end of this process mutes the radios, and each point is kept as it is done.
            recorded_in = stored.folder if on_air else None
            points = (each for task in tasks for each in run_task(task, recorded_in))
        else:
            points = _unpacked(tasks, on_local_workers(all_points, tasks, count))
        stack.callback(stored.write_table)
        _commit_all(stored, stack.enter_context(closing(points)), ticker(say, total, "points"))
    return stored


def _begin(folder: Path, plan: SweepPlan) -> Sweep:
    if plan.channel:
        log_notes(plan.channel.on(plan.bench).notes)
        plan.channel.store(plan.bench, folder)
    manifest = SweepManifest(
        kind="sweep",
        version=metadata.version("comp-testbed"),
        source=plan.source,
        grid=plan.request.grid,
        solver_only=plan.request.solver_only,
        settings=plan.request.settings,
        payload_sha512=payload_checksum(plan.bench),
        channel_source=plan.channel.source if plan.channel else None,
        bench=with_defaults(plan.bench),
    )
    return Sweep.create(folder, manifest)


def _unpacked(
    tasks: Sequence[Task],
    answers: Generator[tuple[int, list[tuple[int, Point]] | Lost], None, None],
) -> Generator[tuple[int, Point], None, None]:
    """Yield the points of the tasks that workers have answered."""
    with closing(answers):
        for index, answer in answers:
            if isinstance(answer, Lost):
                yield from failed_points(tasks[index], tasks[index].groups, answer.message)
            else:
                yield from answer


def _commit_all(stored: Sweep, points: Points, tick: Callable[[], None]) -> None:
    try:
        for number, point in points:
            # A point that was measured again for its neighbours' sake keeps its earlier result.
            earlier = stored.points.get(number)
            if point.status != "failed" or earlier is None or earlier.status == "failed":
                stored.commit(number, point)
            tick()
    except (Error, KeyboardInterrupt) as stop:
        kept = f"{stored.size - len(stored.unfinished())} of {stored.size} points are kept"
        stop.add_note(f"{kept} in {stored.folder}; --resume goes on from them.")
        raise
